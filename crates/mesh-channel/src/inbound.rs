//! The subscribing node's end of one subscription: a task that reads the stream, and opens it again if it breaks.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use mesh_link::Channel;
use mesh_realm::Context;
use mesh_wire::codec;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::authorizer::{Authorizer, ChannelGrant, Participant};
use crate::error::{ChannelError, ChannelRefusal};
use crate::protocol::{
    ACCEPTED, ACK, CREDIT, ENDED, GAP, MAX_CONTROL_FRAME, MESSAGE, REFUSED, RELIABLE, SUBSCRIBE,
    Subscribe, UNSUBSCRIBE,
};
use crate::slots::SubscriptionSlot;
use crate::window::{PendingCredit, WINDOW, cost};

/// The pause before a stream that broke is opened again.
const RETRY: Duration = Duration::from_millis(100);

/// One message of a channel.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ChannelMessage {
    /// What was published.
    pub payload: Bytes,
    /// Whether messages before it were left out, or may have been lost with a link.
    pub after_gap: bool,
}

/// A message with the account to which reading it adds credit, or the error that ended the subscription.
pub(crate) type Received = Result<(ChannelMessage, Arc<PendingCredit>), ChannelError>;

/// A subscription of this node to a channel on another.
pub(crate) struct Inbound {
    pub(crate) context: Context,
    pub(crate) authorizer: Arc<Authorizer>,
    pub(crate) slot: SubscriptionSlot,
    pub(crate) participant: Arc<Participant>,
    /// How long the publishing node has to answer.
    pub(crate) timeout: Duration,
    /// It never fills up, since it has room for a whole window of messages and an error.
    pub(crate) queue: mpsc::Sender<Received>,
    /// Is cancelled when the program unsubscribes.
    pub(crate) leave: CancellationToken,
}

/// A stream on which the publishing node has accepted the subscription.
pub(crate) struct AcceptedStream {
    channel: Channel,
    grant: ChannelGrant,
}

impl Inbound {
    /// Asks the publishing node until it answers, dies, or runs out of time.
    pub(crate) async fn connect(&self) -> Result<AcceptedStream, ChannelError> {
        let answered = async {
            loop {
                match self.ask().await {
                    Some(answer) => break answer,
                    None => sleep(RETRY).await,
                }
            }
        };
        let answer = self.slot.peer_gone.run_until_cancelled(timeout(self.timeout, answered)).await;
        answer.ok_or(ChannelError::NodeGone)?.map_err(|_| ChannelError::Timeout)?
    }

    /// Opens a stream and asks once. Returns `None` if the stream breaks before the answer.
    async fn ask(&self) -> Option<Result<AcceptedStream, ChannelError>> {
        let Self { context, authorizer, participant, .. } = self;
        let request = Subscribe {
            name: participant.config.name.clone(),
            token: participant.token_text.clone(),
            max_size: context.max_message_size() as u64,
        };
        let mut channel = context.links().peer(self.slot.peer).open_channel().await.ok()?;
        channel.sender.send(SUBSCRIBE, codec::encode(&request)).await.ok()?;
        // Acknowledgements and credit are small, and must not wait behind this node's own events.
        channel.sender.set_priority(u8::MAX);
        loop {
            match channel.receiver.recv(MAX_CONTROL_FRAME).await.ok()? {
                (ACCEPTED, token) => {
                    let peer = (channel.remote.claims(), str::from_utf8(&token).unwrap_or(""));
                    let grant = ChannelGrant::new(authorizer, participant, Some(peer));
                    return Some(grant.check().map(|()| AcceptedStream { channel, grant }));
                }
                (REFUSED, body) => {
                    return Some(Err(ChannelError::Refused(ChannelRefusal::decode(&body))));
                }
                _ => {}
            }
        }
    }

    /// Passes messages to the queue until the subscription ends. If it fails, the error is the last item.
    pub(crate) async fn run(self, stream: AcceptedStream) {
        let overdue = async {
            self.leave.cancelled().await;
            sleep(self.timeout).await;
        };
        let outcome = tokio::select! {
            // The stream comes first: a node that leaves in good order has ended it before it counts as gone.
            biased;
            outcome = self.follow(stream) => outcome,
            () = self.slot.peer_gone.cancelled() => Err(ChannelError::NodeGone),
            () = overdue => Err(ChannelError::Timeout),
        };
        if let Err(error) = outcome {
            let _ = self.queue.try_send(Err(error));
        }
    }

    /// Reads one stream after another. The first message of each new stream is marked as following a gap.
    async fn follow(&self, mut stream: AcceptedStream) -> Result<(), ChannelError> {
        let mut after_gap = false;
        loop {
            if let Some(outcome) = self.read(stream, after_gap).await {
                return outcome;
            }
            let again = async {
                sleep(RETRY).await;
                // A new stream has a new window, so the reader must have emptied the old one.
                drop(self.queue.reserve_many(self.queue.max_capacity()).await);
                self.connect().await
            };
            let Some(next) = self.leave.run_until_cancelled(again).await else { return Ok(()) };
            (stream, after_gap) = (next?, true);
        }
    }

    /// Reads one stream until the subscription ends. Returns `None` if the stream breaks, or overruns the window.
    async fn read(
        &self,
        AcceptedStream { mut channel, grant }: AcceptedStream,
        mut after_gap: bool,
    ) -> Option<Result<(), ChannelError>> {
        let (context, credit) = (&self.context, Arc::<PendingCredit>::default());
        // `held` is the cost of the messages that have arrived, and whose credit has not been returned.
        let (mut revoked, mut held, mut leaving) = (pin!(grant.revoked()), 0, false);
        loop {
            let (kind, body) = tokio::select! {
                frame = channel.receiver.recv(context.max_message_size().max(MAX_CONTROL_FRAME)) => frame.ok()?,
                error = &mut revoked => return Some(Err(error)),
                taken = credit.take_when_due() => {
                    held -= taken;
                    // A failure is ignored: the publisher may have ended the stream, with messages still to be read.
                    let _ = channel.sender.send(CREDIT, codec::encode(&taken)).await;
                    continue;
                }
                () = self.leave.cancelled(), if !leaving => {
                    leaving = true;
                    let _ = channel.sender.send(UNSUBSCRIBE, Bytes::new()).await;
                    continue;
                }
            };
            match kind {
                MESSAGE | RELIABLE if !leaving => {
                    held = Some(held + cost(&body)).filter(|&held| held <= WINDOW)?;
                    self.authorizer.refresh();
                    if let Err(error) = grant.check() {
                        return Some(Err(error));
                    }
                    let message =
                        ChannelMessage { payload: body, after_gap: std::mem::take(&mut after_gap) };
                    if self.queue.try_send(Ok((message, credit.clone()))).is_ok()
                        && kind == RELIABLE
                    {
                        let _ = channel.sender.send(ACK, Bytes::new()).await;
                    }
                }
                GAP => after_gap = true,
                REFUSED => return Some(Err(ChannelError::Refused(ChannelRefusal::decode(&body)))),
                ENDED => return Some(Ok(())),
                _ => {}
            }
        }
    }
}
