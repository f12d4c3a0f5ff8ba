//! The task behind a subscription.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use mesh_link::Channel;
use mesh_wire::codec;
use tokio::sync::{Notify, mpsc};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::gate::{Pass, Role};
use crate::protocol::*;
use crate::{ChannelError, ChannelMessage, ChannelRefusal, Tie};

const RETRY: Duration = Duration::from_millis(100);

pub(crate) type Item = Result<(ChannelMessage, Arc<Credit>), ChannelError>;

/// What the reader has taken of one stream's messages, and the publisher has not been told of.
#[derive(Default)]
pub(crate) struct Credit {
    taken: AtomicU32,
    due: Notify,
}

impl Credit {
    pub(crate) fn add(&self, cost: u32) {
        if self.taken.fetch_add(cost, Relaxed) + cost >= WINDOW / 4 {
            self.due.notify_one();
        }
    }
}

pub(crate) struct Subscriber {
    pub(crate) tie: Tie,
    pub(crate) role: Arc<Role>,
    pub(crate) timeout: Duration,
    /// The window bounds it.
    pub(crate) queue: mpsc::Sender<Item>,
    pub(crate) leave: CancellationToken,
}

/// A stream on which the subscription was accepted.
pub(crate) struct Line {
    channel: Channel,
    pass: Pass,
}

impl Subscriber {
    pub(crate) async fn connect(&self) -> Result<Line, ChannelError> {
        let answered = async {
            loop {
                match self.ask().await {
                    Some(answer) => break answer,
                    None => sleep(RETRY).await,
                }
            }
        };
        let answer = self.tie.gone.run_until_cancelled(timeout(self.timeout, answered)).await;
        answer.ok_or(ChannelError::NodeGone)?.map_err(|_| ChannelError::Timeout)?
    }

    /// `None` if the stream breaks before the answer.
    async fn ask(&self) -> Option<Result<Line, ChannelError>> {
        let (channels, role) = (&self.tie.channels, &self.role);
        let asked = Subscribe {
            name: role.config.name.clone(),
            token: role.shown.clone(),
            max_size: channels.context.max_message_size() as u64,
        };
        let mut channel =
            channels.context.links().peer(self.tie.key.0).open_channel().await.ok()?;
        channel.sender.send(SUBSCRIBE, codec::encode(&asked)).await.ok()?;
        // Acknowledgements and credit are small, and must not wait behind this node's own events.
        channel.sender.set_priority(u8::MAX);
        loop {
            match channel.receiver.recv(MAX_NOTE).await.ok()? {
                (ACCEPTED, token) => {
                    let peer = (channel.remote.claims(), str::from_utf8(&token).unwrap_or(""));
                    let pass = Pass::new(channels, role, Some(peer));
                    return Some(pass.check().map(|()| Line { channel, pass }));
                }
                (REFUSED, body) => {
                    return Some(Err(ChannelError::Refused(ChannelRefusal::decode(&body))));
                }
                _ => {}
            }
        }
    }

    pub(crate) async fn run(self, line: Line) {
        let overdue = async {
            self.leave.cancelled().await;
            sleep(self.timeout).await;
        };
        let outcome = tokio::select! {
            // A node that leaves in good order has sent its last words first.
            biased;
            outcome = self.follow(line) => outcome,
            () = self.tie.gone.cancelled() => Err(ChannelError::NodeGone),
            () = overdue => Err(ChannelError::Timeout),
        };
        if let Err(error) = outcome {
            let _ = self.queue.try_send(Err(error));
        }
    }

    async fn follow(&self, mut line: Line) -> Result<(), ChannelError> {
        let mut after_gap = false;
        loop {
            if let Some(outcome) = self.read(line, after_gap).await {
                return outcome;
            }
            let again = async {
                sleep(RETRY).await;
                // A new stream has a new window, so the reader must have emptied the old one.
                drop(self.queue.reserve_many(self.queue.max_capacity()).await);
                self.connect().await
            };
            let Some(next) = self.leave.run_until_cancelled(again).await else { return Ok(()) };
            (line, after_gap) = (next?, true);
        }
    }

    /// Reads one stream until the subscription ends, or with `None` until the stream breaks.
    async fn read(
        &self,
        Line { mut channel, pass }: Line,
        mut after_gap: bool,
    ) -> Option<Result<(), ChannelError>> {
        let (channels, credit) = (&self.tie.channels, Arc::<Credit>::default());
        let (mut lapse, mut held, mut leaving) = (pin!(pass.lapse()), 0, false);
        loop {
            let (kind, body) = tokio::select! {
                frame = channel.receiver.recv(channels.context.max_message_size().max(MAX_NOTE)) => frame.ok()?,
                error = &mut lapse => return Some(Err(error)),
                () = credit.due.notified() => {
                    let taken = credit.taken.swap(0, Relaxed);
                    held -= taken;
                    // The publisher may have ended the stream, whose rest is still to be read.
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
                    channels.gate.refresh();
                    if let Err(error) = pass.check() {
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
