//! Reads the replies of the provider that has accepted a call.

use std::collections::VecDeque;

use bytes::Bytes;
use mesh_event::call::{Reply, ReplyReceiver};
use mesh_realm::{Error, Exchange};
use mesh_wire::codec;
use tokio::sync::mpsc;

use crate::protocol::{CREDIT, MAX_CONTROL_FRAME, enforce_size, reply_of};
use crate::window::ReceiveWindow;

/// Where a call's replies come from: a provider on this node, or a channel to another node.
pub(crate) enum ReplySource {
    Local(ReplyReceiver),
    Remote(Box<Exchange>),
}

impl ReplySource {
    /// Waits for the next reply, whose payload may have up to `limit` bytes. Safe to cancel.
    pub(crate) async fn next(&mut self, limit: usize) -> Reply {
        match self {
            Self::Local(replies) => enforce_size(replies.next().await, limit),
            Self::Remote(exchange) => loop {
                let Some((kind, body)) = exchange.recv(limit.max(MAX_CONTROL_FRAME)).await else {
                    break Reply::Lost;
                };
                if let Some(reply) = reply_of(kind, body) {
                    break reply;
                }
            },
        }
    }

    /// Sends `first` and the following parts to `to`, and returns the reply that ends the stream.
    pub(crate) async fn forward_parts(
        &mut self,
        first: Reply,
        limit: usize,
        to: &mpsc::Sender<Result<Bytes, Error>>,
    ) -> Reply {
        let (mut parts, mut last, mut next) = (VecDeque::new(), None, Some(first));
        let mut window = ReceiveWindow::default();
        loop {
            match next.take() {
                Some(Reply::Part(part)) if window.admit(&part) => parts.push_back(part),
                Some(Reply::Part(_)) => last = Some(Reply::Lost),
                Some(other) => last = Some(other),
                None => {}
            }
            if parts.is_empty()
                && let Some(last) = last.take()
            {
                return last;
            }
            // A channel is read at once, since its unread bytes would hold up the whole link.
            let reads = last.is_none() && (parts.is_empty() || matches!(self, Self::Remote(_)));
            tokio::select! {
                reply = self.next(limit), if reads => next = Some(reply),
                slot = to.reserve(), if !parts.is_empty() => {
                    let Some((slot, part)) = slot.ok().zip(parts.pop_front()) else { return Reply::Lost };
                    window.consume(&part);
                    slot.send(Ok(part));
                }
            }
            if let Some(credit) = window.take_credit()
                && let Self::Remote(exchange) = self
            {
                // A failure is ignored: the provider may have ended the call, with replies still to be read.
                exchange.send(CREDIT, codec::encode(&credit)).await;
            }
        }
    }
}
