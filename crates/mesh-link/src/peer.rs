//! The handle through which events reach one node.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use mesh_wire::NodeId;
use tokio::sync::{Notify, mpsc};

use crate::Outgoing;
use crate::handshake::Offer;
use crate::outbox::Outbox;

/// The queue of events for one node. It outlives the links that carry them, and keeps their order
/// across a change of link. Whatever is lost, the node is told how many.
#[derive(Clone)]
pub struct Peer(pub(crate) Arc<PeerState>);

pub(crate) struct PeerState {
    pub(crate) id: NodeId,
    pub(crate) outbox: Outbox,
    pub(crate) offers: mpsc::Sender<Offer>,
    /// Makes the supervisor look at the book again.
    pub(crate) wake: Notify,
    /// Tells the supervisor to start its back-off afresh.
    pub(crate) forgiven: AtomicBool,
}

impl PeerState {
    pub(crate) fn forgive(&self) {
        self.forgiven.store(true, Relaxed);
        self.wake.notify_one();
    }
}

impl Peer {
    /// The node's id.
    pub fn id(&self) -> NodeId {
        self.0.id
    }

    /// Deals with `event` if that needs no waiting: queues it, or drops and counts it if the link
    /// is lagging. Returns `false` if the caller should [`send`](Self::send) it instead.
    #[inline]
    #[must_use]
    pub fn try_send(&self, event: &Outgoing<'_>) -> bool {
        self.0.outbox.try_push(event).is_ok()
    }

    /// Queues `event`, waiting for room while the link makes progress.
    ///
    /// Once a full queue has stood still for [`stall_timeout`](crate::Config::stall_timeout), the
    /// link is lagging: until its queue is empty, nobody waits and the overflow is dropped.
    pub async fn send(&self, event: &Outgoing<'_>) {
        self.0.outbox.push(event).await;
    }
}

impl fmt::Debug for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Peer").field(&self.0.id).finish()
    }
}
