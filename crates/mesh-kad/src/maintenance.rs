//! Keeps the buckets full of peers that answer.

use std::time::{Duration, Instant};

use mesh_rt::Backoff;
use mesh_wire::NodeId;

use crate::context::Context;
use crate::message::Request;
use crate::requests::{RequestInfo, Requests};

/// The most pings that are sent in each `PING_PAUSE`.
const PING_BATCH: usize = 16;
const PING_PAUSE: Duration = Duration::from_millis(100);
/// The longest wait between retries of lapsed peers, as a multiple of the shortest.
const MAX_BACKOFF: u32 = 16;

/// The timers of the routing table.
pub(crate) struct Maintenance {
    ping_at: Option<Instant>,
    ping_window_end: Instant,
    pings_left: usize,
    audit_at: Instant,
    /// When the next automatic refresh is due. It is `None` while one runs.
    refresh_at: Option<Instant>,
    /// Whether that refresh is for every bucket, rather than a second look for neighbours.
    refill: bool,
    retry_at: Option<Instant>,
    /// The waits between retries of lapsed peers, after the first.
    retry_backoff: Backoff,
}

/// A random time from three quarters of `wait` to all of it from now, so that nodes that started
/// together drift apart.
fn after(cx: &mut Context, wait: Duration) -> Instant {
    cx.now + wait - wait / 1024 * (cx.random.number() % 256) as u32
}

fn bring_forward(timer: &mut Option<Instant>, to: Instant) {
    *timer = Some(timer.map_or(to, |at| at.min(to)));
}

impl Maintenance {
    pub(crate) fn new(cx: &mut Context) -> Self {
        let first = after(cx, cx.config.refresh_interval);
        let give_up = cx.config.give_up_after();
        Self {
            ping_at: None,
            ping_window_end: cx.now,
            pings_left: 0,
            audit_at: first,
            refresh_at: Some(first),
            refill: true,
            retry_at: None,
            retry_backoff: Backoff::new(give_up * 2, give_up * MAX_BACKOFF),
        }
    }

    /// Asks for pings at the next time-out. Waiting for it lets the table choose among a whole run
    /// of suggestions, instead of pinging the first ones.
    pub(crate) fn want_pings(&mut self, now: Instant) {
        self.ping_at.get_or_insert(now);
    }

    pub(crate) fn next_timeout(&self) -> Instant {
        [self.ping_at, self.retry_at].into_iter().flatten().fold(self.audit_at, Instant::min)
    }

    pub(crate) fn next_refresh(&self) -> Option<Instant> {
        self.refresh_at
    }

    /// Starts a refresh if one is due, and returns whether it is for every bucket.
    pub(crate) fn poll_refresh(&mut self, now: Instant) -> Option<bool> {
        self.refresh_at.take_if(|at| *at <= now).map(|_| self.refill)
    }

    pub(crate) fn refreshed(&mut self, cx: &mut Context, again_soon: bool) {
        let config = &cx.config;
        let wait = if again_soon { config.give_up_after() * 2 } else { config.refresh_interval };
        bring_forward(&mut self.refresh_at, after(cx, wait));
        self.refill = !again_soon;
    }

    pub(crate) fn offer(&mut self, cx: &mut Context, peer: NodeId, vouched: bool) {
        if cx.table.offer(peer, vouched) {
            self.want_pings(cx.now);
        }
    }

    pub(crate) fn peer_answered(&mut self, cx: &mut Context, peer: NodeId) {
        if cx.table.is_lapsed(&peer) {
            // A partition may have healed, with more nodes behind it.
            self.refreshed(cx, true);
            self.refill = true;
        }
        if cx.table.answered(peer) {
            cx.provided.peer_arrived(cx.now, &peer);
        }
    }

    pub(crate) fn peer_failed(&mut self, cx: &mut Context, peer: NodeId) {
        let now = cx.now;
        if cx.table.failed(peer) {
            self.retry_backoff.reset();
            bring_forward(&mut self.retry_at, now + cx.config.give_up_after());
        }
        cx.provided.peer_left(now, &peer);
        self.want_pings(now);
    }

    pub(crate) fn run(&mut self, cx: &mut Context, requests: &mut Requests) {
        let now = cx.now;
        if self.audit_at <= now {
            self.audit_at = after(cx, cx.config.refresh_interval);
            cx.table.audit();
            self.want_pings(now);
        }
        if self.retry_at.take_if(|at| *at <= now).is_some() && cx.table.retry_lapsed() {
            self.retry_at = Some(after(cx, self.retry_backoff.next_delay()));
            self.want_pings(now);
        }
        if self.ping_at.take_if(|at| *at <= now).is_some() {
            self.ping(cx, requests);
        }
    }

    fn ping(&mut self, cx: &mut Context, requests: &mut Requests) {
        if self.ping_window_end <= cx.now {
            self.ping_window_end = cx.now + PING_PAUSE;
            self.pings_left = PING_BATCH;
        }
        while self.pings_left > 0 {
            let Some(peer) = cx.table.next_ping() else { return };
            self.pings_left -= 1;
            cx.ask(requests, RequestInfo { peer, requester: None }, Request::Ping);
        }
        self.ping_at = Some(self.ping_window_end);
    }
}
