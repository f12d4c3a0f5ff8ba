//! The live members that have storage.

use std::collections::{BTreeMap, BTreeSet};

use mesh_wire::NodeId;
use parking_lot::Mutex;
use tokio::sync::watch;

/// The other live members that have storage.
pub(crate) struct StorageNodes {
    own: NodeId,
    others: watch::Sender<BTreeSet<NodeId>>,
    /// How many times a storage node has joined, and that count at the time when each of the present ones did.
    incarnations: Mutex<(u64, BTreeMap<NodeId, u64>)>,
}

impl StorageNodes {
    pub(crate) fn new(own: NodeId) -> Self {
        Self { own, others: watch::Sender::default(), incarnations: Mutex::default() }
    }

    /// Borrows the set, which never includes this node. It cannot change while it is borrowed.
    pub(crate) fn others(&self) -> watch::Ref<'_, BTreeSet<NodeId>> {
        self.others.borrow()
    }

    /// Follows the changes of the set.
    pub(crate) fn subscribe(&self) -> watch::Receiver<BTreeSet<NodeId>> {
        self.others.subscribe()
    }

    /// Whether `node` is in the set, or is this node.
    pub(crate) fn is_live(&self, node: &NodeId) -> bool {
        *node == self.own || self.others.borrow().contains(node)
    }

    /// Waits until `node` is not in the set. For this node, it waits for ever.
    pub(crate) async fn gone(&self, node: NodeId) {
        let mut others = self.subscribe();
        // The sender is in `self`, so the wait cannot fail.
        let _ = others.wait_for(|others| node != self.own && !others.contains(&node)).await;
    }

    /// Returns a number that changes whenever `node` comes back, or `None` if it is not live.
    pub(crate) fn incarnation(&self, node: &NodeId) -> Option<u64> {
        (*node == self.own).then_some(0).or_else(|| self.incarnations.lock().1.get(node).copied())
    }

    /// Adds `node`, as a new incarnation.
    pub(crate) fn insert(&self, node: NodeId) {
        {
            let (count, present) = &mut *self.incarnations.lock();
            *count += 1;
            present.insert(node, *count);
        }
        self.others.send_modify(|others| _ = others.insert(node));
    }

    /// Ends the incarnation of `node`. Call it before [`remove`](Self::remove).
    pub(crate) fn end_incarnation(&self, node: &NodeId) {
        self.incarnations.lock().1.remove(node);
    }

    /// Takes `node` out of the set, and returns whether it was there.
    pub(crate) fn remove(&self, node: &NodeId) -> bool {
        self.others.send_if_modified(|others| others.remove(node))
    }
}
