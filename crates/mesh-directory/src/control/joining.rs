//! When a starting node has heard enough to call itself joined.
//!
//! A seed that has only just started knows few members, so it is the first to finish listing them. A node
//! with several seeds therefore waits a moment for the others too.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use mesh_wire::NodeId;

/// How long after the first exchange of members the other seeds are waited for.
const SEED_WAIT: Duration = Duration::from_secs(1);
/// How long a seed is waited for once an exchange with it has begun, since it may be repeating lost
/// messages.
const LINKED_SEED_WAIT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Joining {
    seeds: usize,
    /// The exchanges that are under way. Once one has ended, new ones count only up to `seeds`.
    awaited: BTreeSet<NodeId>,
    heard: BTreeSet<NodeId>,
    /// When the first exchange ended, and the last peer that was heard.
    wait: Option<(Instant, NodeId)>,
}

impl Joining {
    pub(super) fn new(seeds: usize) -> Self {
        Self { seeds, ..Self::default() }
    }

    pub(super) fn asked(&mut self, peer: NodeId) {
        let has_room = self.awaited.len() + self.heard.len() < self.seeds;
        if self.seeds > 1 && (has_room || self.heard.is_empty()) && !self.heard.contains(&peer) {
            self.awaited.insert(peer);
        }
    }

    pub(super) fn heard(&mut self, now: Instant, peer: NodeId) {
        self.awaited.remove(&peer);
        self.heard.insert(peer);
        self.wait = Some((self.wait.map_or(now, |(first, _)| first), peer));
    }

    pub(super) fn due(&self) -> Option<Instant> {
        let patience = if self.awaited.is_empty() { SEED_WAIT } else { LINKED_SEED_WAIT };
        self.wait.map(|(first, _)| first + patience)
    }

    /// A peer through which the node has joined, once the wait is over.
    pub(super) fn finish(&mut self, now: Instant) -> Option<NodeId> {
        let all = self.awaited.is_empty() && self.heard.len() >= self.seeds;
        let is_over = all || self.due()? <= now;
        self.wait.take_if(|_| is_over).map(|(_, peer)| peer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_other_seeds_are_waited_for_but_not_for_long() {
        let (now, [a, b]) = (Instant::now(), [1, 2].map(|n| NodeId::from_bytes([n; 32])));
        let after_a = |seeds| {
            let mut joining = Joining::new(seeds);
            [a, b].into_iter().for_each(|peer| joining.asked(peer));
            joining.heard(now, a);
            joining
        };
        assert_eq!(after_a(1).finish(now), Some(a));
        assert_eq!(after_a(2).finish(now + SEED_WAIT), None);
        assert_eq!(after_a(2).finish(now + LINKED_SEED_WAIT), Some(a));
        let [mut both, mut one_down] = [2, 3].map(after_a);
        both.heard(now, b);
        assert_eq!((both.finish(now), both.due()), (Some(b), None));
        one_down.heard(now, b);
        assert_eq!((one_down.finish(now), one_down.finish(now + SEED_WAIT)), (None, Some(b)));
    }
}
