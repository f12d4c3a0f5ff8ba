//! What a gateway tells its own realm about each realm that it reaches through partners.

use std::collections::BTreeMap;
use std::time::Duration;

use mesh_event::Partnership;
use mesh_realm::{Operations, RouteGuard};
use mesh_wire::{Pattern, Realm};
use tokio::time::Instant;

use crate::realm_handle::RealmHandle;

/// How often the figures that members see are brought up to date.
const REFRESH_INTERVAL: Duration = Duration::from_secs(30);

/// Counts how often the path to one realm has changed, or has come back after a failure. Each time,
/// that realm's QoS 0 events may have been lost, so members give their subscribers a gap when the
/// count rises.
#[derive(Default)]
struct Interruptions {
    count: u64,
    has_worked: bool,
    path: Option<Vec<Realm>>,
}

impl Interruptions {
    /// Records the path that works now, if one does, and returns the count.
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
struct Advertised {
    partnership: Partnership,
    interruptions: u64,
    at: Instant,
    _advert: RouteGuard,
}

impl Advertised {
    fn is_current(&self, partnership: &Partnership, interruptions: u64) -> bool {
        (&self.partnership.via, self.partnership.hops, &self.partnership.problem)
            == (&partnership.via, partnership.hops, &partnership.problem)
            && self.interruptions == interruptions
            && self.at.elapsed() < REFRESH_INTERVAL
    }
}

/// The notes that tell the home realm's members how each other realm is reached.
#[derive(Default)]
pub(super) struct Notes(BTreeMap<Realm, (Interruptions, Option<Advertised>)>);

impl Notes {
    /// Advertises a note for each of `partnerships` that has changed, and withdraws the notes about
    /// other realms. `paths` holds the realms that can be reached now.
    pub(super) fn advertise(
        &mut self,
        home: &RealmHandle,
        partnerships: BTreeMap<Realm, Partnership>,
        mut paths: BTreeMap<Realm, Vec<Realm>>,
    ) -> Option<()> {
        self.0.retain(|realm, _| partnerships.contains_key(realm));
        for (realm, partnership) in partnerships {
            let (counter, advertised) = self.0.entry(realm.clone()).or_default();
            let interruptions = counter.observe(paths.remove(&realm));
            if advertised
                .as_ref()
                .is_some_and(|advertised| advertised.is_current(&partnership, interruptions))
            {
                continue;
            }
            let note = partnership.clone().encode(&realm, interruptions, 500);
            match home.advertise(Pattern::new("$realm").ok()?, Operations::default(), &note) {
                Ok(_advert) => {
                    *advertised = Some(Advertised {
                        partnership,
                        interruptions,
                        at: Instant::now(),
                        _advert,
                    });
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
    fn a_path_counts_as_interrupted_when_it_changes_or_comes_back_but_not_when_it_first_works() {
        let mut counter = Interruptions::default();
        let counts = ["", "ab", "ab", "", "", "ab", "ac", "ac"].map(|path| {
            let realms = path.chars().map(|name| Realm::new(&name.to_string()).unwrap());
            counter.observe((!path.is_empty()).then(|| realms.collect()))
        });
        assert_eq!(counts, [0, 0, 0, 0, 0, 1, 2, 2]);
    }
}
