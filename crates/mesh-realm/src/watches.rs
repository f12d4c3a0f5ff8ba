//! The prefixes whose adverts this node follows in the DHT.

use mesh_directory::Prefix;
use mesh_rt::HashMap;
use mesh_wire::Topic;

/// The most prefixes that are watched. Beyond it, those that are least sure to be in use are dropped.
const MAX_WATCHES: usize = 16_384;

/// Each watched prefix, and whether it has been used since the last sweep.
#[derive(Default)]
pub(crate) struct Watches(HashMap<Prefix, bool>);

impl Watches {
    /// Marks the prefixes of `topic` as used. Returns those that are not watched yet.
    pub(crate) fn touch(&mut self, topic: &Topic) -> Vec<Prefix> {
        let mut prefixes = Prefix::all_of(topic);
        prefixes.retain(|prefix| self.0.get_mut(prefix).map(|used| *used = true).is_none());
        prefixes
    }

    /// Adds a prefix. If the table was full, returns the prefixes that were dropped to make room.
    pub(crate) fn insert(&mut self, prefix: Prefix) -> Option<Vec<Prefix>> {
        let evicted = (self.0.len() >= MAX_WATCHES).then(|| {
            let mut evicted = self.sweep().unwrap_or_default();
            let excess = self.0.len().saturating_sub(MAX_WATCHES * 3 / 4);
            evicted.extend(self.0.extract_if(|_, _| true).take(excess).map(|(prefix, _)| prefix));
            evicted.retain(|other| *other != prefix);
            evicted
        });
        self.0.insert(prefix, true);
        evicted
    }

    /// Removes and returns the prefixes that have not been used since the last sweep. Returns `None` if
    /// nothing is watched.
    pub(crate) fn sweep(&mut self) -> Option<Vec<Prefix>> {
        if self.0.is_empty() {
            return None;
        }
        Some(self.0.extract_if(|_, used| !std::mem::take(used)).map(|(prefix, _)| prefix).collect())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..Default::default()
        })]

        #[test]
        fn exactly_the_prefixes_used_in_this_period_or_the_last_are_watched(
            steps in prop::collection::vec(prop::option::of((0..3, 0..3)), 0..40),
        ) {
            let (mut watches, mut this, mut last) = (Watches::default(), BTreeSet::new(), BTreeSet::new());
            for step in steps {
                if let Some((first, second)) = step {
                    let topic = Topic::new(format!("a{first}.b{second}").as_str()).unwrap();
                    watches.touch(&topic).into_iter().for_each(|new| drop(watches.insert(new)));
                    this.extend(Prefix::all_of(&topic));
                } else {
                    let dropped: BTreeSet<_> = watches.sweep().into_iter().flatten().collect();
                    prop_assert_eq!(dropped, &last - &this);
                    last = std::mem::take(&mut this);
                }
                prop_assert_eq!(watches.0.keys().cloned().collect::<BTreeSet<_>>(), &this | &last);
            }
        }
    }
}
