//! Keeps the buckets full of peers that answer.

use std::time::{Duration, Instant};

use mesh_wire::NodeId;

use super::Kad;
use crate::local::Local;
use crate::message::Request;
use crate::requests::Call;

/// Pings go out in batches of this many, a pause apart.
const PING_BATCH: usize = 16;
const PING_PAUSE: Duration = Duration::from_millis(100);
/// The longest wait between tries of lapsed peers, in multiples of the shortest.
const MAX_BACKOFF: u32 = 16;

/// The timers of the routing table.
pub(super) struct Upkeep {
    ping_at: Option<Instant>,
    ping_window_end: Instant,
    pings_left: usize,
    audit_at: Instant,
    /// `None` while an automatic refresh runs.
    refresh_at: Option<Instant>,
    /// Whether that refresh is for every bucket, rather than a second look for neighbours.
    refill: bool,
    retry_at: Option<Instant>,
    backoff: u32,
}

/// Between three quarters of `wait` and all of it, so that nodes that started together drift apart.
fn after(local: &mut Local, wait: Duration) -> Instant {
    local.now + wait - wait / 1024 * (local.random.number() % 256) as u32
}

fn bring_forward(timer: &mut Option<Instant>, to: Instant) {
    *timer = Some(timer.map_or(to, |at| at.min(to)));
}

impl Upkeep {
    pub(super) fn new(local: &mut Local) -> Self {
        let first = after(local, local.config.refresh_interval);
        Self {
            ping_at: None,
            ping_window_end: local.now,
            pings_left: 0,
            audit_at: first,
            refresh_at: Some(first),
            refill: true,
            retry_at: None,
            backoff: 1,
        }
    }

    /// Pings wait for the timer, so a run of suggestions is sampled as a whole.
    pub(super) fn want_pings(&mut self, now: Instant) {
        self.ping_at.get_or_insert(now);
    }

    pub(super) fn next_timeout(&self) -> Instant {
        [self.ping_at, self.retry_at].into_iter().flatten().fold(self.audit_at, Instant::min)
    }

    pub(super) fn next_refresh(&self) -> Option<Instant> {
        self.refresh_at
    }

    /// If a refresh is due, whether it is for every bucket.
    pub(super) fn poll_refresh(&mut self, now: Instant) -> Option<bool> {
        self.refresh_at.take_if(|at| *at <= now).map(|_| self.refill)
    }

    pub(super) fn refreshed(&mut self, local: &mut Local, again_soon: bool) {
        let config = &local.config;
        let wait = if again_soon { config.patience() * 2 } else { config.refresh_interval };
        bring_forward(&mut self.refresh_at, after(local, wait));
        self.refill = !again_soon;
    }
}

impl Kad {
    pub(super) fn offer(&mut self, peer: NodeId, vouched: bool) {
        if self.local.table.offer(peer, vouched) {
            self.upkeep.want_pings(self.local.now);
        }
    }

    pub(super) fn peer_answered(&mut self, peer: NodeId) {
        if self.local.table.is_lapsed(&peer) {
            // A partition may have healed, with more nodes behind it.
            self.upkeep.refreshed(&mut self.local, true);
            self.upkeep.refill = true;
        }
        if self.local.table.answered(peer) {
            self.local.provided.peer_arrived(self.local.now, &peer);
        }
    }

    pub(super) fn peer_failed(&mut self, peer: NodeId) {
        let now = self.local.now;
        if self.local.table.failed(peer) {
            self.upkeep.backoff = 1;
            bring_forward(&mut self.upkeep.retry_at, now + self.local.config.patience());
        }
        self.local.provided.peer_left(now, &peer);
        self.upkeep.want_pings(now);
    }

    pub(super) fn keep_up(&mut self) {
        let (now, upkeep, local) = (self.local.now, &mut self.upkeep, &mut self.local);
        if upkeep.audit_at <= now {
            upkeep.audit_at = after(local, local.config.refresh_interval);
            local.table.audit();
            upkeep.want_pings(now);
        }
        if upkeep.retry_at.take_if(|at| *at <= now).is_some() && local.table.retry_lapsed() {
            upkeep.backoff = MAX_BACKOFF.min(upkeep.backoff * 2);
            upkeep.retry_at = Some(after(local, local.config.patience() * upkeep.backoff));
            upkeep.want_pings(now);
        }
        if upkeep.ping_at.take_if(|at| *at <= now).is_some() {
            self.ping();
        }
    }

    fn ping(&mut self) {
        if self.upkeep.ping_window_end <= self.local.now {
            self.upkeep.ping_window_end = self.local.now + PING_PAUSE;
            self.upkeep.pings_left = PING_BATCH;
        }
        while self.upkeep.pings_left > 0 {
            let Some(peer) = self.local.table.next_ping() else { return };
            self.upkeep.pings_left -= 1;
            self.ask(Call { peer, asker: None }, Request::Ping);
        }
        self.upkeep.ping_at = Some(self.upkeep.ping_window_end);
    }
}
