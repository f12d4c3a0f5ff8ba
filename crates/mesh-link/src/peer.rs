//! The handle through which events and channels reach one node.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use mesh_wire::NodeId;
use tokio::sync::{Notify, mpsc, watch};

use crate::channel::{Channel, UsageGuard};
use crate::error::LinkError;
use crate::handshake::Offer;
use crate::link::Link;
use crate::outbox::OutgoingEvent;
use crate::traffic::PeerTraffic;

/// Sends events and opens channels to one member. Get it from [`Links::peer`](crate::Links::peer).
///
/// Its queue outlives the links that carry the events, and keeps their order across a change of
/// link. If events are lost, the member is told how many. Clones share the queue.
///
/// Once a node is neither a member nor linked, its handles drop every event. Get a new handle if
/// the node becomes a member again.
///
/// ```
/// use mesh_link::{OutgoingEvent, Peer};
/// use mesh_wire::{Headers, Topic};
///
/// async fn report(peer: &Peer, topic: &Topic, sequence: u64, timestamp: u64) {
///     let (headers, payload) = (Headers::new(), "21.5".into());
///     let event = OutgoingEvent::new(topic, sequence, timestamp, &headers, &payload);
///     if !peer.try_send(&event) {
///         peer.send(&event).await;
///     }
/// }
/// ```
#[derive(Clone)]
pub struct Peer {
    pub(crate) traffic: Arc<PeerTraffic>,
    pub(crate) supervisor: Arc<SupervisorHandle>,
}

/// What other tasks share with a peer's supervisor.
pub(crate) struct SupervisorHandle {
    pub(crate) offers: mpsc::Sender<Offer>,
    /// The current link, as the supervisor publishes it.
    pub(crate) link: watch::Sender<Option<Arc<Link>>>,
    /// Makes the supervisor reconsider whether to dial or to stop.
    pub(crate) wake: Notify,
    /// Tells the supervisor to start its back-off afresh.
    pub(crate) reset_backoff: AtomicBool,
    /// Tells the supervisor to dial once, although nothing waits for a link.
    pub(crate) dial_once: AtomicBool,
}

impl Peer {
    pub(crate) fn new(traffic: PeerTraffic, offers: mpsc::Sender<Offer>) -> Self {
        let supervisor = SupervisorHandle {
            offers,
            link: watch::Sender::new(None),
            wake: Notify::new(),
            reset_backoff: AtomicBool::new(false),
            dial_once: AtomicBool::new(false),
        };
        Self { traffic: Arc::new(traffic), supervisor: Arc::new(supervisor) }
    }

    pub(crate) fn wake_supervisor(&self) {
        self.supervisor.wake.notify_one();
    }

    pub(crate) fn reset_backoff(&self) {
        self.supervisor.reset_backoff.store(true, Relaxed);
        self.wake_supervisor();
    }

    pub(crate) fn dial_once(&self) {
        self.supervisor.dial_once.store(true, Relaxed);
        self.wake_supervisor();
    }

    /// The node's id.
    pub fn id(&self) -> NodeId {
        self.traffic.id
    }

    /// Queues `event` if there is room. On a lagging link, it applies the
    /// [overflow policy](crate::Overflow) instead of asking the caller to wait.
    ///
    /// Returns `false` if the event was not taken, and the caller should [`send`](Self::send) it.
    #[inline]
    #[must_use]
    pub fn try_send(&self, event: &OutgoingEvent<'_>) -> bool {
        self.traffic.outbox.try_push(event).is_ok()
    }

    /// Queues `event`, waiting for room while the link makes progress.
    ///
    /// Once a full queue has stood still for [`stall_timeout`](crate::Config::stall_timeout), the
    /// link is lagging: until its queue is empty, nobody waits and the overflow is dropped.
    pub async fn send(&self, event: &OutgoingEvent<'_>) {
        self.traffic.outbox.push(event).await;
    }

    /// Opens a channel, waiting for as long as it takes to get a link and a free stream on it.
    ///
    /// It fails once the node is no longer a member. The other end learns of the channel only when
    /// the first frame is sent.
    pub async fn open_channel(&self) -> Result<Channel, LinkError> {
        let usage = UsageGuard::new(&self.traffic.channels);
        let mut links = self.supervisor.link.subscribe();
        self.wake_supervisor();
        loop {
            let link = links.borrow_and_update().clone().filter(|link| !link.ending.is_cancelled());
            match link {
                Some(link) => return link.open_channel(usage).await,
                None if self.traffic.outbox.is_closed() => {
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
        f.debug_tuple("Peer").field(&self.id()).finish()
    }
}
