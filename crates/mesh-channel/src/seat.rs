//! One subscriber, as the publishing node serves it.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use mesh_auth::Action;
use mesh_link::{Channel, ChannelReceiver, ChannelSender};
use mesh_wire::{NodeId, codec};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::timeout;

use crate::channels::Channels;
use crate::gate::{Pass, by_rules};
use crate::protocol::*;
use crate::publisher::Source;
use crate::{ChannelError, ChannelRefusal, PeerError, Tie};

/// How long a subscriber has to read what was queued before its subscription ended.
const FAREWELL: Duration = Duration::from_secs(30);

/// One publish.
pub(crate) struct Sending {
    pub(crate) payload: Bytes,
    pub(crate) reliable: bool,
    pub(crate) priority: u8,
    pub(crate) timeout: Duration,
}

enum Out {
    Message { payload: Bytes, priority: u8, after_gap: bool, acked: Option<oneshot::Sender<()>> },
    Last(u8, Bytes),
}

pub(crate) struct Seat {
    pub(crate) node: NodeId,
    pass: Pass,
    max_size: u64,
    /// The window bounds it.
    queue: mpsc::Sender<Out>,
    window: Semaphore,
    /// Whether it has let a publish time out, and not caught up since.
    lagging: AtomicBool,
    missed: AtomicBool,
}

/// Notes a gap when dropped, so that a send that is abandoned leaves one too.
struct Unsent<'a>(Option<&'a AtomicBool>);

impl Drop for Unsent<'_> {
    fn drop(&mut self) {
        self.0.inspect(|missed| missed.store(true, Relaxed));
    }
}

/// What has been written, and awaits the subscriber's word.
#[derive(Default)]
struct Owing {
    acks: VecDeque<oneshot::Sender<()>>,
    credit: u32,
}

impl Seat {
    pub(crate) fn send(
        &self,
        sending: &Sending,
    ) -> impl Future<Output = Result<(), PeerError>> + Send {
        let mut unsent = Unsent(Some(&self.missed));
        async move {
            let Sending { ref payload, reliable, priority, timeout: patience } = *sending;
            if payload.len() as u64 > self.max_size {
                return Err(PeerError::TooLarge);
            }
            let start = tokio::time::Instant::now();
            let room = match self.window.try_acquire_many(cost(payload)) {
                Ok(room) => room,
                Err(_) if !reliable && self.lagging.load(Relaxed) => {
                    return Err(PeerError::Lagging);
                }
                Err(_) => {
                    let room = timeout(patience, self.window.acquire_many(cost(payload))).await;
                    self.lagging.store(room.is_err(), Relaxed);
                    room.map_err(|_| PeerError::Lagging)?.map_err(|_| PeerError::Gone)?
                }
            };
            self.pass.check().map_err(|_| PeerError::NotAuthorized)?;
            let (acked, ack) = reliable.then(oneshot::channel).unzip();
            let message = Out::Message {
                payload: payload.clone(),
                priority,
                after_gap: self.missed.swap(false, Relaxed),
                acked,
            };
            self.queue.try_send(message).map_err(|_| PeerError::Gone)?;
            room.forget();
            unsent.sent();
            let Some(ack) = ack else { return Ok(()) };
            let ack = timeout(patience.saturating_sub(start.elapsed()), ack).await;
            ack.map_err(|_| PeerError::Timeout)?.map_err(|_| PeerError::Gone)
        }
    }

    /// Returns once the subscriber has unsubscribed, or with `None` if the stream breaks.
    async fn read(&self, receiver: &mut ChannelReceiver, owing: &Mutex<Owing>) -> Option<()> {
        loop {
            match receiver.recv(MAX_NOTE).await.ok()? {
                (ACK, _) => _ = owing.lock().acks.pop_front()?.send(()),
                (CREDIT, body) => {
                    let (credit, mut owing) = (codec::decode::<u32>(&body).ok()?, owing.lock());
                    owing.credit = owing.credit.checked_sub(credit)?;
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

impl Unsent<'_> {
    fn sent(&mut self) {
        self.0 = None;
    }
}

async fn write(
    sender: &mut ChannelSender,
    token: &str,
    mut queue: mpsc::Receiver<Out>,
    owing: &Mutex<Owing>,
) -> Option<()> {
    sender.send(ACCEPTED, Bytes::copy_from_slice(token.as_bytes())).await.ok()?;
    let mut current = 0;
    loop {
        let (payload, priority, after_gap, acked) = match queue.recv().await? {
            Out::Message { payload, priority, after_gap, acked } => {
                (payload, priority, after_gap, acked)
            }
            Out::Last(kind, body) => return sender.send(kind, body).await.ok(),
        };
        let kind = if acked.is_some() { RELIABLE } else { MESSAGE };
        {
            let mut owing = owing.lock();
            owing.credit += cost(&payload);
            owing.acks.extend(acked);
            // Only a subscriber that gives credit and withholds acknowledgements gets here.
            if owing.acks.len() > MAX_MESSAGES {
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

/// A seat's place on the roster.
struct Listed {
    source: Arc<Source>,
    seat: Arc<Seat>,
    tie: Tie,
}

impl Drop for Listed {
    fn drop(&mut self) {
        self.source.roster.lock().remove(&self.tie.key.1);
        self.seat.window.close();
    }
}

impl From<ChannelError> for ChannelRefusal {
    fn from(error: ChannelError) -> Self {
        Self::NotAuthorized(match error {
            ChannelError::PeerDenied(reason) => reason,
            _ => "the publisher may no longer publish on the channel".into(),
        })
    }
}

impl Channels {
    /// Serves a subscription until it ends.
    pub(crate) async fn serve_subscriber(
        self: &Arc<Self>,
        channel: &mut Channel,
        body: &[u8],
    ) -> Option<()> {
        let (queue, queued) = mpsc::channel(MAX_MESSAGES + 1);
        let listed = match self.seat(channel, codec::decode(body).ok()?, queue) {
            Ok(listed) => listed,
            Err(refusal) => return channel.sender.send(REFUSED, refusal.encode()).await.ok(),
        };
        let (source, seat, owing) = (listed.source.clone(), listed.seat.clone(), Mutex::default());
        let mut writing = pin!(write(&mut channel.sender, &source.role.shown, queued, &owing));
        let last = tokio::select! {
            _ = &mut writing => return None,
            () = listed.tie.gone.cancelled() => return None,
            asked = seat.read(&mut channel.receiver, &owing) => asked.map(|()| Out::Last(ENDED, Bytes::new()))?,
            () = source.closed.cancelled() => Out::Last(ENDED, Bytes::new()),
            error = seat.pass.lapse() => Out::Last(REFUSED, ChannelRefusal::from(error).encode()),
        };
        drop(listed);
        seat.queue.try_send(last).ok()?;
        timeout(FAREWELL, writing).await.ok()?
    }

    fn seat(
        self: &Arc<Self>,
        channel: &Channel,
        asked: Subscribe,
        queue: mpsc::Sender<Out>,
    ) -> Result<Listed, ChannelRefusal> {
        let (claims, topic) = (channel.remote.claims(), asked.name.topic());
        // First, so that a node learns nothing of the channels that the rules keep from it.
        if !self.access.peer_may(claims, Action::Subscribe, topic) {
            return Err(ChannelRefusal::NotAuthorized(by_rules(Action::Subscribe, topic)));
        }
        let source =
            self.sources.lock().get(&asked.name).cloned().ok_or(ChannelRefusal::UnknownChannel)?;
        let tie = Tie::new(self, claims.id(), true).ok_or(ChannelRefusal::TooManyChannels)?;
        let pass = Pass::new(self, &source.role, Some((claims, &asked.token)));
        pass.check()?;
        let (window, (lagging, missed)) = (Semaphore::new(WINDOW as usize), Default::default());
        let seat = Arc::new(Seat {
            node: claims.id(),
            pass,
            max_size: asked.max_size,
            queue,
            window,
            lagging,
            missed,
        });
        source.roster.lock().insert(tie.key.1, seat.clone());
        Ok(Listed { source, seat, tie })
    }
}
