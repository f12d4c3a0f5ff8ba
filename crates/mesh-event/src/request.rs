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

/// One message from a provider to its caller. Every kind but `Part` ends the call.
#[derive(Debug)]
pub enum Reply {
    /// A reply that further replies may follow.
    Part(Bytes),
    /// The only or last reply.
    Last(Bytes),
    /// No more replies.
    End,
    /// The provider's error.
    Fault(Fault),
    /// A provider took the request, and dropped it without an answer.
    Lost,
    /// No provider has seen the request, so another may be asked.
    Undelivered,
}

/// One call to answer. If it is dropped with no answer, the caller is told that its provider was lost.
///
/// ```
/// use mesh_event::{Fault, Request};
///
/// fn echo(request: Request) {
///     match request.payload().clone() {
///         payload if payload.is_empty() => request.fail(Fault::new("empty", "send something")),
///         payload => request.reply(payload),
///     }
/// }
/// ```
pub struct Request {
    procedure: Topic,
    headers: Headers,
    payload: Bytes,
    deadline: Instant,
    streamed: bool,
    parts: mpsc::Sender<Bytes>,
    /// Present until the call is ended.
    last: Option<oneshot::Sender<Reply>>,
    /// Whether a provider has seen the request.
    delivered: bool,
}

impl Request {
    /// Creates a request, and the receiver of its replies. Nodes and SDKs call this, and so can a test
    /// of a provider. `streamed` says whether the caller accepts many replies.
    pub fn new(
        procedure: Topic,
        headers: Headers,
        payload: Bytes,
        deadline: Instant,
        streamed: bool,
    ) -> (Self, ReplyReceiver) {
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
        (request, ReplyReceiver { parts: streamed_parts, last: ending })
    }

    /// Records whether a provider has seen the request, which at first none has. A request that is
    /// dropped unanswered ends with [`Reply::Lost`] if one has, and [`Reply::Undelivered`] otherwise.
    #[inline]
    pub fn set_delivered(&mut self, delivered: bool) {
        self.delivered = delivered;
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

    /// Whether the caller accepts many replies. Otherwise it takes the first, and cancels the call.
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

    /// Waits until the caller no longer waits for a reply.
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

/// The caller's end of a [`Request`], which yields the provider's replies. Dropping it cancels the call.
#[derive(Debug)]
pub struct ReplyReceiver {
    parts: mpsc::Receiver<Bytes>,
    last: oneshot::Receiver<Reply>,
}

impl ReplyReceiver {
    /// Polls for the next reply. Every [`Reply::Part`] comes before the reply that ends the call.
    pub fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Reply> {
        match std::task::ready!(self.parts.poll_next_unpin(cx)) {
            Some(part) => Poll::Ready(Reply::Part(part)),
            None => self.last.poll_unpin(cx).map(|last| last.unwrap_or(Reply::Lost)),
        }
    }

    /// Waits for the next reply. No reply is lost if the future is dropped.
    pub async fn next(&mut self) -> Reply {
        poll_fn(|cx| self.poll_next(cx)).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn call() -> (Request, ReplyReceiver) {
        Request::new("p".parse().unwrap(), Headers::new(), Bytes::new(), Instant::now(), true)
    }

    #[test]
    fn a_part_arrives_before_the_end_of_the_call() {
        let (mut request, mut replies) = call();
        assert_eq!(request.send("a").now_or_never(), Some(Ok(())));
        assert_eq!(request.send("b").now_or_never(), None, "the caller is behind");
        request.finish();
        assert!(matches!(replies.next().now_or_never(), Some(Reply::Part(part)) if part == "a"));
        assert!(matches!(replies.next().now_or_never(), Some(Reply::End)));
    }

    #[test]
    fn a_dropped_request_is_lost_only_if_a_provider_has_seen_it() {
        let ending = |delivered| {
            let (mut request, mut replies) = call();
            request.set_delivered(delivered);
            drop(request);
            replies.next().now_or_never()
        };
        assert!(matches!(ending(true), Some(Reply::Lost)));
        assert!(matches!(ending(false), Some(Reply::Undelivered)));
    }

    #[test]
    fn dropping_the_receiver_cancels_the_call() {
        let (mut request, replies) = call();
        assert!(!request.is_cancelled() && request.cancelled().now_or_never().is_none());
        drop(replies);
        assert!(request.is_cancelled() && request.cancelled().now_or_never().is_some());
        assert_eq!(request.send("a").now_or_never(), Some(Err(Cancelled)));
    }
}
