//! The subscriptions between this node and each other node, in both directions.
//!
//! The table limits how many subscriptions one node may have here, and ends a node's subscriptions when it dies.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use mesh_wire::NodeId;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

/// Which way a subscription's messages go, seen from this node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SlotDirection {
    Outbound,
    Inbound,
}

pub(crate) struct SlotTable {
    max_outbound_per_peer: usize,
    /// The key is the other node and the slot's id.
    slots: Mutex<BTreeMap<(NodeId, u64), (SlotDirection, CancellationToken)>>,
    next_id: AtomicU64,
}

impl SlotTable {
    pub(crate) fn new(max_outbound_per_peer: usize) -> Self {
        Self { max_outbound_per_peer, slots: Mutex::default(), next_id: AtomicU64::new(0) }
    }

    /// Adds a subscription. Returns `None` if it is outbound, and `peer` already has as many here as it may.
    pub(crate) fn acquire(
        self: &Arc<Self>,
        peer: NodeId,
        direction: SlotDirection,
    ) -> Option<SubscriptionSlot> {
        let mut slots = self.slots.lock();
        let outbound = slots
            .range((peer, 0)..=(peer, u64::MAX))
            .filter(|(_, (other, _))| *other == SlotDirection::Outbound);
        if direction == SlotDirection::Outbound && outbound.count() >= self.max_outbound_per_peer {
            return None;
        }
        let (id, peer_gone) = (self.next_id.fetch_add(1, Relaxed), CancellationToken::new());
        slots.insert((peer, id), (direction, peer_gone.clone()));
        Some(SubscriptionSlot { table: self.clone(), peer, id, peer_gone })
    }

    /// Ends the subscriptions to and from `peer`, sooner than its link would time out.
    pub(crate) fn member_down(&self, peer: NodeId) {
        self.slots
            .lock()
            .range((peer, 0)..=(peer, u64::MAX))
            .for_each(|(_, (_, gone))| gone.cancel());
    }

    #[cfg(test)]
    pub(crate) fn keys(&self) -> Vec<(NodeId, u64)> {
        self.slots.lock().keys().copied().collect()
    }
}

/// Keeps this node's end of one subscription in the [`SlotTable`], until it is dropped.
pub(crate) struct SubscriptionSlot {
    table: Arc<SlotTable>,
    pub(crate) peer: NodeId,
    /// A later subscription has a higher id.
    pub(crate) id: u64,
    /// Is cancelled when the other node dies or leaves.
    pub(crate) peer_gone: CancellationToken,
}

impl Drop for SubscriptionSlot {
    fn drop(&mut self) {
        self.table.slots.lock().remove(&(self.peer, self.id));
    }
}
