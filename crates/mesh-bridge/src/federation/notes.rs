//! What a gateway tells its own realm about each realm that it reaches through partners.

use std::collections::BTreeMap;
use std::time::Duration;

use mesh_event::Partnership;
use mesh_pubsub::port::{Operations, Port, Posted};
use mesh_wire::{Pattern, Realm};
use tokio::time::Instant;

/// How often the figures that members see are brought up to date.
const FIGURES: Duration = Duration::from_secs(30);

/// Counts how often the way to one realm has changed, or has come back after a failure. Each time, that
/// realm's QoS 0 events may have been lost, so members give their subscribers a gap when the count rises.
#[derive(Default)]
struct Interruptions {
    count: u64,
    has_worked: bool,
    path: Option<Vec<Realm>>,
}

impl Interruptions {
    /// Takes in the path that works now, if one does, and returns the count.
    fn observe(&mut self, path: Option<Vec<Realm>>) -> u64 {
        if path.is_some() {
            self.count += u64::from(self.has_worked && path != self.path);
            self.has_worked = true;
        }
        self.path = path;
        self.count
    }
}

/// The note that members have now.
struct Told {
    way: Partnership,
    interruptions: u64,
    at: Instant,
    _advert: Posted,
}

impl Told {
    fn is_current(&self, way: &Partnership, interruptions: u64) -> bool {
        (&self.way.via, self.way.hops, &self.way.problem) == (&way.via, way.hops, &way.problem)
            && self.interruptions == interruptions
            && self.at.elapsed() < FIGURES
    }
}

#[derive(Default)]
pub(super) struct Notes(BTreeMap<Realm, (Interruptions, Option<Told>)>);

impl Notes {
    /// Advertises a note for each of `ways` that has changed, and withdraws those of other realms. `paths`
    /// holds the realms that can be reached now.
    pub(super) fn post(
        &mut self,
        home: &Port,
        ways: BTreeMap<Realm, Partnership>,
        mut paths: BTreeMap<Realm, Vec<Realm>>,
    ) -> Option<()> {
        self.0.retain(|realm, _| ways.contains_key(realm));
        for (realm, way) in ways {
            let (counter, told) = self.0.entry(realm.clone()).or_default();
            let interruptions = counter.observe(paths.remove(&realm));
            if told.as_ref().is_some_and(|told| told.is_current(&way, interruptions)) {
                continue;
            }
            let note = way.clone().encode(&realm, interruptions, 500);
            match home.advertise(Pattern::new("$realm").ok()?, Operations::default(), &note) {
                Ok(_advert) => {
                    *told = Some(Told { way, interruptions, at: Instant::now(), _advert });
                }
                Err(error) => {
                    tracing::debug!("members are not told of the way to {realm}: {error}");
                }
            }
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_way_counts_as_interrupted_when_it_changes_or_comes_back_but_not_when_it_first_works() {
        let mut counter = Interruptions::default();
        let counts = ["", "ab", "ab", "", "", "ab", "ac", "ac"].map(|path| {
            let realms = path.chars().map(|name| Realm::new(&name.to_string()).unwrap());
            counter.observe((!path.is_empty()).then(|| realms.collect()))
        });
        assert_eq!(counts, [0, 0, 0, 0, 0, 1, 2, 2]);
    }
}
