//! When to ask a silent node again.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use mesh_rt::Backoff;
use mesh_wire::NodeId;
use xxhash_rust::xxh3::xxh3_64;

/// The waits before a node is asked again. Only live members are asked, so they can stay short.
const RETRY: Backoff = Backoff::new(Duration::from_millis(200), Duration::from_millis(1600));

/// Picks routes for repeated messages, because the best route may lead through a dead node.
#[derive(Default)]
pub(super) struct PathPicker(u32);

impl PathPicker {
    /// One of the three best first hops. Taking them in turn would give each of three silent nodes
    /// the same one every time.
    pub(super) fn path(&mut self, repeated: bool) -> u8 {
        self.0 = self.0.wrapping_add(u32::from(repeated));
        if repeated { (xxh3_64(&self.0.to_le_bytes()) % 3) as u8 } else { 0 }
    }
}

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
        let at = now + RETRY.delay(tries);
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
