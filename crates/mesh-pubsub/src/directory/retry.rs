//! When to ask a silent node again.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use mesh_wire::NodeId;

const FIRST_WAIT: Duration = Duration::from_millis(200);
/// The wait doubles this many times, to 6.4 s.
const DOUBLINGS: u32 = 5;

/// The nodes that owe an answer.
#[derive(Default)]
pub(super) struct Retries {
    waiting: BTreeMap<NodeId, (Instant, u32)>,
    due: BTreeSet<(Instant, NodeId)>,
}

impl Retries {
    /// Starts waiting for `id`, afresh.
    pub(super) fn start(&mut self, now: Instant, id: NodeId) {
        self.schedule(now, id, 0);
    }

    fn schedule(&mut self, now: Instant, id: NodeId, tries: u32) {
        self.stop(&id);
        let at = now + FIRST_WAIT * (1 << tries.min(DOUBLINGS));
        self.waiting.insert(id, (at, tries));
        self.due.insert((at, id));
    }

    pub(super) fn stop(&mut self, id: &NodeId) {
        if let Some((at, _)) = self.waiting.remove(id) {
            self.due.remove(&(at, *id));
        }
    }

    pub(super) fn contains(&self, id: &NodeId) -> bool {
        self.waiting.contains_key(id)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = &NodeId> {
        self.waiting.keys()
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.due.first().map(|(at, _)| *at)
    }

    /// A node to ask again now. Its next turn comes after a longer wait.
    pub(super) fn pop_due(&mut self, now: Instant) -> Option<NodeId> {
        let (_, id) = *self.due.first().filter(|(at, _)| *at <= now)?;
        let tries = self.waiting.get(&id).map_or(0, |(_, tries)| tries.saturating_add(1));
        self.schedule(now, id, tries);
        Some(id)
    }
}
