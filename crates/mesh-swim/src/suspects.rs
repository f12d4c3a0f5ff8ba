//! The members that are under suspicion, with their timers. The rules are in `suspicion`.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use mesh_wire::NodeId;

/// One entry for each member in the state `Suspect`.
#[derive(Default)]
pub(crate) struct Suspects {
    open: BTreeMap<NodeId, Suspicion>,
    timers: BTreeSet<(Instant, NodeId)>,
}

pub(crate) struct Suspicion {
    pub(crate) since: Instant,
    pub(crate) due: Instant,
    /// The nodes whose own probes failed. There is at most one more than `Config::confirmations`.
    pub(crate) accusers: Vec<NodeId>,
    /// Whether another node has already declared the member dead.
    pub(crate) reported_dead: bool,
    /// How many last calls have been made.
    pub(crate) calls: u32,
    /// Whether the suspicion was already extended because this node stalled.
    pub(crate) extended: bool,
}

impl Suspects {
    pub(crate) fn due(&self) -> Option<Instant> {
        self.timers.first().map(|&(due, _)| due)
    }

    pub(crate) fn get(&self, id: &NodeId) -> Option<&Suspicion> {
        self.open.get(id)
    }

    /// Removes and returns a suspicion whose timer has run out by `now`.
    pub(crate) fn take_due(&mut self, now: Instant) -> Option<(NodeId, Suspicion)> {
        let &(_, id) = self.timers.first().filter(|(due, _)| *due <= now)?;
        Some((id, self.take(id)?))
    }

    pub(crate) fn clear(&mut self, id: NodeId) {
        self.take(id);
    }

    pub(crate) fn take(&mut self, id: NodeId) -> Option<Suspicion> {
        let suspicion = self.open.remove(&id)?;
        self.timers.remove(&(suspicion.due, id));
        Some(suspicion)
    }

    pub(crate) fn put(&mut self, id: NodeId, suspicion: Suspicion) {
        self.timers.insert((suspicion.due, id));
        self.open.insert(id, suspicion);
    }
}
