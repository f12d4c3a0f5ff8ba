//! The caller's way to one provider, on this node or another.

use std::collections::VecDeque;

use bytes::Bytes;
use mesh_event::call::{Reply, ReplyReceiver};
use mesh_wire::codec;
use tokio::sync::mpsc;

use crate::protocol::{CREDIT, WINDOW, cost, reply_of};
use mesh_realm::Error;
use mesh_realm::Exchange;

/// Room for a fault, whatever the limit on payloads.
pub(crate) const MAX_NOTE: usize = 8 << 10;

pub(crate) enum Line {
    Local(ReplyReceiver),
    Remote(Box<Exchange>),
}

impl Line {
    /// `limit` is the largest payload. Safe to cancel.
    pub(crate) async fn next(&mut self, limit: usize) -> Reply {
        match self {
            Self::Local(answer) => within(answer.next().await, limit),
            Self::Remote(exchange) => loop {
                let Some((kind, body)) = exchange.recv(limit.max(MAX_NOTE)).await else {
                    break Reply::Lost;
                };
                if let Some(reply) = reply_of(kind, body) {
                    break reply;
                }
            },
        }
    }

    /// Passes on the parts from `first` on, and returns the reply that ends them.
    pub(crate) async fn pass_parts(
        &mut self,
        first: Reply,
        limit: usize,
        to: &mpsc::Sender<Result<Bytes, Error>>,
    ) -> Reply {
        let (mut parts, mut last, mut next) = (VecDeque::new(), None, Some(first));
        let (mut held, mut owed) = (0, 0);
        loop {
            match next.take() {
                Some(Reply::Part(part)) if held + cost(&part) <= WINDOW => {
                    held += cost(&part);
                    parts.push_back(part);
                }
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
                room = to.reserve(), if !parts.is_empty() => {
                    let Some((room, part)) = room.ok().zip(parts.pop_front()) else { return Reply::Lost };
                    (held, owed) = (held - cost(&part), owed + cost(&part));
                    room.send(Ok(part));
                }
            }
            if owed >= WINDOW / 4 {
                let credit = std::mem::take(&mut owed);
                if let Self::Remote(exchange) = self {
                    // The provider may have ended the call, whose rest is still to be read.
                    exchange.send(CREDIT, codec::encode(&credit)).await;
                }
            }
        }
    }
}

/// Turns a reply that is too large into a fault that says so.
pub(crate) fn within(reply: Reply, limit: usize) -> Reply {
    match reply {
        Reply::Part(payload) | Reply::Last(payload) if payload.len() > limit => Reply::Fault(
            mesh_event::Fault::new("reply_too_large", Error::too_large(payload.len(), limit)),
        ),
        other => other,
    }
}
