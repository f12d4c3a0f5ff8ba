//! Requests in flight, and the messages waiting to be sent.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;
use mesh_wire::{NodeId, codec};

use crate::message::{Message, Reply, Request, RequestId};
use crate::output::Transmit;

/// The most memory for messages that the driver has not polled. More count as lost.
const MAX_OUTBOX_BYTES: usize = 16 << 20;

/// Which part of which running query awaits a reply.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Requester {
    pub(crate) run: u64,
    pub(crate) part: usize,
}

/// The peer that a request went to, and the query that made it. A ping has no query.
#[derive(Debug, Clone, Copy)]
pub(crate) struct RequestInfo {
    pub(crate) peer: NodeId,
    pub(crate) requester: Option<Requester>,
}

pub(crate) enum Overdue {
    Repeated(RequestInfo),
    Failed(RequestInfo),
}

struct Pending {
    call: RequestInfo,
    payload: Bytes,
    attempts_left: usize,
}

pub(crate) struct Requests {
    timeout: Duration,
    pending: BTreeMap<u64, Pending>,
    /// The deadlines in order of time, which needs no sorting since all requests wait equally long.
    /// The first always belongs to a request that is still pending.
    deadlines: VecDeque<(Instant, u64)>,
    outbox: VecDeque<Transmit>,
    outbox_bytes: usize,
}

impl Requests {
    pub(crate) fn new(timeout: Duration) -> Self {
        let (pending, deadlines, outbox) = Default::default();
        Self { timeout, pending, deadlines, outbox, outbox_bytes: 0 }
    }

    pub(crate) fn len(&self) -> usize {
        self.pending.len()
    }

    pub(crate) fn ask(
        &mut self,
        now: Instant,
        id: u64,
        call: RequestInfo,
        request: Request,
        tries: usize,
    ) {
        let payload = codec::encode(&Message::Request(id.to_le_bytes(), request));
        self.send(call.peer, payload.clone());
        self.pending.insert(id, Pending { call, payload, attempts_left: tries - 1 });
        self.deadlines.push_back((now + self.timeout, id));
    }

    pub(crate) fn reply(&mut self, to: NodeId, id: RequestId, reply: Reply) {
        self.send(to, codec::encode(&Message::Reply(id, reply)));
    }

    fn send(&mut self, to: NodeId, payload: Bytes) {
        if self.outbox_bytes < MAX_OUTBOX_BYTES {
            self.outbox_bytes += size_of::<Transmit>() + payload.len();
            self.outbox.push_back(Transmit { to, payload });
        }
    }

    pub(crate) fn poll_transmit(&mut self) -> Option<Transmit> {
        let transmit = self.outbox.pop_front()?;
        self.outbox_bytes -= size_of::<Transmit>() + transmit.payload.len();
        Some(transmit)
    }

    /// Ends the request that a reply names, if it is still in flight.
    pub(crate) fn settle(&mut self, id: RequestId) -> Option<RequestInfo> {
        let pending = self.pending.remove(&u64::from_le_bytes(id))?;
        self.trim();
        Some(pending.call)
    }

    /// Ends every request to `peer`.
    pub(crate) fn cancel(&mut self, peer: NodeId) -> Vec<RequestInfo> {
        let cancelled = self.pending.extract_if(.., |_, pending| pending.call.peer == peer);
        let calls = cancelled.map(|(_, pending)| pending.call).collect();
        self.trim();
        calls
    }

    /// Sends an overdue request again, under the same id, or gives it up.
    pub(crate) fn poll_overdue(&mut self, now: Instant) -> Option<Overdue> {
        let (_, id) = self.deadlines.pop_front_if(|(deadline, _)| *deadline <= now)?;
        let mut pending = self.pending.remove(&id)?;
        let call = pending.call;
        let repeat = pending.attempts_left > 0;
        if repeat {
            pending.attempts_left -= 1;
            self.send(call.peer, pending.payload.clone());
            self.pending.insert(id, pending);
            self.deadlines.push_back((now + self.timeout, id));
        }
        self.trim();
        Some(if repeat { Overdue::Repeated(call) } else { Overdue::Failed(call) })
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.front().map(|(deadline, _)| *deadline)
    }

    fn trim(&mut self) {
        while self.deadlines.pop_front_if(|(_, id)| !self.pending.contains_key(id)).is_some() {}
    }
}
