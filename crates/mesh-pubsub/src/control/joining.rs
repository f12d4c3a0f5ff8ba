//! When a starting node has heard enough to call itself joined.
//!
//! A seed that has only just started knows few members, and so is the first to have told them all.
//! A node with several seeds therefore gives the others a moment too.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use mesh_wire::NodeId;

/// How long after the first exchange of members the others are waited for.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Joining {
    seeds: usize,
    /// The exchanges that are under way, of those that began before any had ended.
    awaited: BTreeSet<NodeId>,
    heard: BTreeSet<NodeId>,
    /// The end of the wait, and the last peer that was heard.
    wait: Option<(Instant, NodeId)>,
}

impl Joining {
    pub(super) fn new(seeds: usize) -> Self {
        Self { seeds, ..Self::default() }
    }

    pub(super) fn asked(&mut self, peer: NodeId) {
        if self.seeds > 1 && self.heard.is_empty() {
            self.awaited.insert(peer);
        }
    }

    pub(super) fn heard(&mut self, now: Instant, peer: NodeId) {
        self.awaited.remove(&peer);
        self.heard.insert(peer);
        self.wait = Some((self.due().unwrap_or(now + PATIENCE), peer));
    }

    pub(super) fn due(&self) -> Option<Instant> {
        self.wait.map(|(end, _)| end)
    }

    /// A peer through which the node has joined, once the wait is over.
    pub(super) fn finish(&mut self, now: Instant) -> Option<NodeId> {
        let all = self.awaited.is_empty() && self.heard.len() >= self.seeds;
        self.wait.take_if(|(end, _)| all || *end <= now).map(|(_, peer)| peer)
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
        assert_eq!(after_a(2).finish(now + PATIENCE), Some(a));
        let mut joining = after_a(2);
        assert_eq!(joining.finish(now), None);
        joining.heard(now, b);
        assert_eq!((joining.finish(now), joining.due()), (Some(b), None));
    }
}
