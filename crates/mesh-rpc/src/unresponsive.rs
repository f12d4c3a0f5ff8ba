//! The nodes that left an offer unanswered. Callers ask them last, until they answer a probe.

use mesh_rt::HashMap;
use mesh_wire::NodeId;
use tokio::task::JoinHandle;
use tokio_util::task::AbortOnDropHandle;

/// Each unresponsive node, with the task that probes it. There is at most one entry for each member.
#[derive(Default)]
pub(crate) struct Unresponsive(HashMap<NodeId, AbortOnDropHandle<()>>);

impl Unresponsive {
    pub(crate) fn contains(&self, node: &NodeId) -> bool {
        self.0.get(node).is_some_and(|probe| !probe.is_finished())
    }

    /// Counts `node` as unresponsive until the task that `probe` starts has ended. A node that is
    /// being probed already gets no second task.
    pub(crate) fn insert(&mut self, node: NodeId, probe: impl FnOnce() -> JoinHandle<()>) {
        self.0.retain(|_, probe| !probe.is_finished());
        self.0.entry(node).or_insert_with(|| AbortOnDropHandle::new(probe()));
    }

    pub(crate) fn forget(&mut self, node: &NodeId) {
        self.0.remove(node);
    }
}
