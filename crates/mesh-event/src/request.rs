//! A call, as its provider sees it.

use std::fmt;
use std::future::poll_fn;
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::Bytes;
use futures_channel::{mpsc, oneshot};
use futures_util::{FutureExt, StreamExt};
use mesh_wire::{Headers, Topic};
use serde::{Deserialize, Serialize};

/// A provider's own error, which reaches the caller as it is.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message} ({code})")]
pub struct Fault {
    code: String,
    message: String,
}

impl Fault {
    /// `code` is for programs, and is cut to 128 bytes. `message` is for people, and is cut to 4 KiB.
    pub fn new(code: &str, message: impl ToString) -> Self {
        let cut = |text: &str, len| text[..text.floor_char_boundary(len)].to_owned();
        Self { code: cut(code, 128), message: cut(&message.to_string(), 4096) }
    }

    /// The kind of error.
    pub fn code(&self) -> &str {
        &self.code
    }

    /// What went wrong.
    pub fn message(&self) -> &str {
        &self.message
    }
}

/// The caller has given up, is gone, or has passed its deadline.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the caller no longer waits for a reply")]
#[non_exhaustive]
pub struct Cancelled;

/// One thing that a provider says. All but `Part` end the call.
#[derive(Debug)]
pub enum Reply {
    /// A reply that more may follow.
    Part(Bytes),
    /// The only or last reply.
    Last(Bytes),
    /// No more replies.
    End,
    /// The provider's error.
    Fault(Fault),
    /// The request was taken, and dropped with no answer.
    Lost,
    /// No provider has seen the request, so another may be asked.
    Undelivered,
}

/// One call to answer. If it is dropped with no answer, the caller is told that its provider was lost.
pub struct Request {
    procedure: Topic,
    headers: Headers,
    payload: Bytes,
    deadline: Instant,
    streamed: bool,
    parts: mpsc::Sender<Bytes>,
    /// Present until the call is ended.
    last: Option<oneshot::Sender<Reply>>,
    /// Whether a provider has had it in hand.
    #[doc(hidden)]
    pub delivered: bool,
}

impl Request {
    #[doc(hidden)]
    pub fn new(
        procedure: Topic,
        headers: Headers,
        payload: Bytes,
        deadline: Instant,
        streamed: bool,
    ) -> (Self, Answer) {
        let ((parts, streamed_parts), (last, ending)) = (mpsc::channel(0), oneshot::channel());
        let request = Self {
            procedure,
            headers,
            payload,
            deadline,
            streamed,
            parts,
            last: Some(last),
            delivered: false,
        };
        (request, Answer { parts: streamed_parts, last: ending })
    }

    /// The name that was called.
    pub fn procedure(&self) -> &Topic {
        &self.procedure
    }

    /// The caller's headers.
    pub fn headers(&self) -> &Headers {
        &self.headers
    }

    /// The caller's payload.
    pub fn payload(&self) -> &Bytes {
        &self.payload
    }

    /// When the caller stops waiting.
    pub fn deadline(&self) -> Instant {
        self.deadline
    }

    /// Whether the caller takes many replies. Otherwise it takes the first, and cancels the rest.
    pub fn is_streamed(&self) -> bool {
        self.streamed
    }

    /// Sends the only or last reply.
    pub fn reply(mut self, payload: impl Into<Bytes>) {
        self.end(Reply::Last(payload.into()));
    }

    /// Ends the call with an error.
    pub fn fail(mut self, fault: Fault) {
        self.end(Reply::Fault(fault));
    }

    /// Sends one of many replies, waiting while the caller is behind.
    pub async fn send(&mut self, payload: impl Into<Bytes>) -> Result<(), Cancelled> {
        poll_fn(|cx| self.parts.poll_ready(cx)).await.map_err(|_| Cancelled)?;
        self.parts.start_send(payload.into()).map_err(|_| Cancelled)
    }

    /// Ends the call after the replies that were [sent](Self::send).
    pub fn finish(mut self) {
        self.end(Reply::End);
    }

    /// Whether the caller no longer waits.
    pub fn is_cancelled(&self) -> bool {
        self.parts.is_closed()
    }

    /// Waits until the caller no longer does.
    pub async fn cancelled(&mut self) {
        if let Some(last) = &mut self.last {
            last.cancellation().await;
        }
    }

    fn end(&mut self, reply: Reply) {
        // An error only means that the caller has gone.
        let _ = self.last.take().map(|last| last.send(reply));
    }
}

impl Drop for Request {
    fn drop(&mut self) {
        self.end(if self.delivered { Reply::Lost } else { Reply::Undelivered });
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request").field("procedure", &self.procedure).finish_non_exhaustive()
    }
}

/// The other end of a [`Request`]. Dropping it cancels the call.
#[derive(Debug)]
pub struct Answer {
    parts: mpsc::Receiver<Bytes>,
    last: oneshot::Receiver<Reply>,
}

impl Answer {
    /// The parts end when the request is dropped, so they all come before the last word.
    pub fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Reply> {
        match std::task::ready!(self.parts.poll_next_unpin(cx)) {
            Some(part) => Poll::Ready(Reply::Part(part)),
            None => self.last.poll_unpin(cx).map(|last| last.unwrap_or(Reply::Lost)),
        }
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Reply {
        poll_fn(|cx| self.poll_next(cx)).await
    }
}
