//! The handle through which events reach one node.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use mesh_wire::NodeId;
use tokio::sync::{Notify, mpsc, watch};

use crate::channel::InUse;
use crate::handshake::Offer;
use crate::link::Link;
use crate::outbox::Outbox;
use crate::{Channel, LinkError, OutgoingEvent};

/// The queue of events for one node. It outlives the links that carry them, and keeps their order
/// across a change of link. Whatever is lost, the node is told how many.
#[derive(Clone)]
pub struct Peer(pub(crate) Arc<PeerState>);

pub(crate) struct PeerState {
    pub(crate) id: NodeId,
    pub(crate) outbox: Outbox,
    pub(crate) offers: mpsc::Sender<Offer>,
    /// The current link.
    pub(crate) link: watch::Sender<Option<Arc<Link>>>,
    /// The channels that are open or waiting for a link.
    pub(crate) channels: Arc<AtomicUsize>,
    pub(crate) room: crate::room::Room,
    /// Makes the supervisor look at the book again.
    pub(crate) wake: Notify,
    /// Tells the supervisor to start its back-off afresh.
    pub(crate) forgiven: AtomicBool,
    /// Tells the supervisor to dial once, although nothing waits for a link.
    pub(crate) sought: AtomicBool,
    pub(crate) links_made: AtomicU64,
    pub(crate) events_received: AtomicU64,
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
    pub fn try_send(&self, event: &OutgoingEvent<'_>) -> bool {
        self.0.outbox.try_push(event).is_ok()
    }

    /// Queues `event`, waiting for room while the link makes progress.
    ///
    /// Once a full queue has stood still for [`stall_timeout`](crate::Config::stall_timeout), the
    /// link is lagging: until its queue is empty, nobody waits and the overflow is dropped.
    pub async fn send(&self, event: &OutgoingEvent<'_>) {
        self.0.outbox.push(event).await;
    }

    /// Opens a channel, waiting for as long as it takes to get a link and room on it. It fails once
    /// the node is no longer a member. The other end sees the channel with its first frame.
    pub async fn open_channel(&self) -> Result<Channel, LinkError> {
        let (in_use, mut links) = (InUse::new(&self.0.channels), self.0.link.subscribe());
        self.0.wake.notify_one();
        loop {
            let link = links.borrow_and_update().clone().filter(|link| !link.ending.is_cancelled());
            match link {
                Some(link) => return link.open_channel(in_use).await,
                None if self.0.outbox.is_closed() => {
                    return Err(LinkError::lost("the node is not a member"));
                }
                // The sender is in `self`, so this cannot fail.
                None => drop(links.changed().await),
            }
        }
    }
}

impl fmt::Debug for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Peer").field(&self.0.id).finish()
    }
}
