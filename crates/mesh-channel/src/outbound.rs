//! The publishing node's end of one subscription: its queue, its credit, and its acknowledgements.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use mesh_link::{ChannelReceiver, ChannelSender};
use mesh_wire::{NodeId, codec};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::timeout;

use crate::authorizer::ChannelGrant;
use crate::protocol::{
    ACCEPTED, ACK, CREDIT, GAP, MAX_CONTROL_FRAME, MESSAGE, RELIABLE, UNSUBSCRIBE,
};
use crate::report::PeerError;
use crate::window::{MAX_MESSAGES, WINDOW, cost};

/// One published message, and how it is to be sent to each subscriber.
pub(crate) struct OutgoingMessage {
    pub(crate) payload: Bytes,
    pub(crate) reliable: bool,
    pub(crate) priority: u8,
    pub(crate) timeout: Duration,
}

/// What waits to be written to a subscription's stream.
pub(crate) enum QueuedFrame {
    Message {
        payload: Bytes,
        priority: u8,
        after_gap: bool,
        acked: Option<oneshot::Sender<()>>,
    },
    /// The type and body of the frame that ends the stream.
    Last(u8, Bytes),
}

/// A subscription of another node to a channel on this one.
pub(crate) struct Outbound {
    pub(crate) node: NodeId,
    pub(crate) grant: ChannelGrant,
    /// The largest payload that the subscriber's node takes.
    max_size: u64,
    /// It never fills up, since it has room for a whole window of messages and the last frame.
    pub(crate) queue: mpsc::Sender<QueuedFrame>,
    /// The credit that is left.
    window: Semaphore,
    /// Whether a publish has timed out waiting for credit, and the subscriber has not caught up since.
    /// Unreliable publishes do not wait for such a subscriber.
    lagging: AtomicBool,
    /// Whether a message was left out since the last one that was queued.
    missed: AtomicBool,
}

/// Records a missed message when it is dropped, unless it was disarmed. So a cancelled send leaves a gap too.
struct GapGuard<'a>(Option<&'a AtomicBool>);

impl GapGuard<'_> {
    fn disarm(&mut self) {
        self.0 = None;
    }
}

impl Drop for GapGuard<'_> {
    fn drop(&mut self) {
        self.0.inspect(|missed| missed.store(true, Relaxed));
    }
}

/// The acknowledgements and the credit that the subscriber owes for the messages written so far.
#[derive(Default)]
pub(crate) struct Outstanding {
    acks: VecDeque<oneshot::Sender<()>>,
    credit: u32,
}

impl Outbound {
    pub(crate) fn new(
        node: NodeId,
        grant: ChannelGrant,
        max_size: u64,
        queue: mpsc::Sender<QueuedFrame>,
    ) -> Self {
        let (window, (lagging, missed)) = (Semaphore::new(WINDOW as usize), Default::default());
        Self { node, grant, max_size, queue, window, lagging, missed }
    }

    /// Fails the sends that wait for credit, and all later ones.
    pub(crate) fn close_window(&self) {
        self.window.close();
    }

    /// Queues a message once there is credit for it, and waits for its acknowledgement if it is reliable.
    /// Unless the message gets queued, the subscriber sees a gap, even if the future is never polled.
    pub(crate) fn send(
        &self,
        outgoing: &OutgoingMessage,
    ) -> impl Future<Output = Result<(), PeerError>> + Send {
        let mut gap = GapGuard(Some(&self.missed));
        async move {
            let OutgoingMessage { ref payload, reliable, priority, timeout: time_limit } =
                *outgoing;
            if payload.len() as u64 > self.max_size {
                return Err(PeerError::TooLarge);
            }
            let start = tokio::time::Instant::now();
            let credit = match self.window.try_acquire_many(cost(payload)) {
                Ok(credit) => credit,
                Err(_) if !reliable && self.lagging.load(Relaxed) => {
                    return Err(PeerError::Lagging);
                }
                Err(_) => {
                    let credit = timeout(time_limit, self.window.acquire_many(cost(payload))).await;
                    self.lagging.store(credit.is_err(), Relaxed);
                    credit.map_err(|_| PeerError::Lagging)?.map_err(|_| PeerError::Gone)?
                }
            };
            self.grant.check().map_err(|_| PeerError::NotAuthorized)?;
            let (acked, ack) = reliable.then(oneshot::channel).unzip();
            let message = QueuedFrame::Message {
                payload: payload.clone(),
                priority,
                after_gap: self.missed.swap(false, Relaxed),
                acked,
            };
            self.queue.try_send(message).map_err(|_| PeerError::Gone)?;
            credit.forget();
            gap.disarm();
            let Some(ack) = ack else { return Ok(()) };
            let ack = timeout(time_limit.saturating_sub(start.elapsed()), ack).await;
            ack.map_err(|_| PeerError::Timeout)?.map_err(|_| PeerError::Gone)
        }
    }

    /// Reads acknowledgements and credit until the subscriber unsubscribes. Returns `None` if the stream breaks,
    /// or the subscriber sends more of either than it owes.
    pub(crate) async fn read_frames(
        &self,
        receiver: &mut ChannelReceiver,
        outstanding: &Mutex<Outstanding>,
    ) -> Option<()> {
        loop {
            match receiver.recv(MAX_CONTROL_FRAME).await.ok()? {
                (ACK, _) => _ = outstanding.lock().acks.pop_front()?.send(()),
                (CREDIT, body) => {
                    let (credit, mut outstanding) =
                        (codec::decode::<u32>(&body).ok()?, outstanding.lock());
                    outstanding.credit = outstanding.credit.checked_sub(credit)?;
                    self.window.add_permits(credit as usize);
                    if self.window.available_permits() >= WINDOW as usize / 2 {
                        self.lagging.store(false, Relaxed);
                    }
                }
                (UNSUBSCRIBE, _) => return Some(()),
                _ => {}
            }
        }
    }
}

/// Accepts the subscription with the publisher's `token`, and then writes what is queued, up to the last frame.
/// Returns `None` if the stream breaks, or the subscriber breaks the protocol.
pub(crate) async fn write_frames(
    sender: &mut ChannelSender,
    token: &str,
    mut queue: mpsc::Receiver<QueuedFrame>,
    outstanding: &Mutex<Outstanding>,
) -> Option<()> {
    sender.send(ACCEPTED, Bytes::copy_from_slice(token.as_bytes())).await.ok()?;
    let mut current = 0;
    loop {
        let (payload, priority, after_gap, acked) = match queue.recv().await? {
            QueuedFrame::Message { payload, priority, after_gap, acked } => {
                (payload, priority, after_gap, acked)
            }
            QueuedFrame::Last(kind, body) => return sender.send(kind, body).await.ok(),
        };
        let kind = if acked.is_some() { RELIABLE } else { MESSAGE };
        {
            let mut outstanding = outstanding.lock();
            outstanding.credit += cost(&payload);
            outstanding.acks.extend(acked);
            // Only a subscriber that gives credit and withholds acknowledgements gets here.
            if outstanding.acks.len() > MAX_MESSAGES {
                return None;
            }
        }
        if std::mem::replace(&mut current, priority) != priority {
            sender.set_priority(priority);
        }
        if after_gap {
            sender.send(GAP, Bytes::new()).await.ok()?;
        }
        sender.send(kind, payload).await.ok()?;
    }
}
