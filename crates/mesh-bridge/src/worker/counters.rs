//! The figures behind a route's status.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use mesh_telemetry::Histogram;

#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add(&self, count: u64) {
        self.0.fetch_add(count, Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// The counters of one direction. [`RouteStatus`](crate::RouteStatus) says what each means.
#[derive(Debug, Default)]
pub(crate) struct Counters {
    pub(crate) crossed: Counter,
    pub(crate) denied: Counter,
    pub(crate) rate_limited: Counter,
    pub(crate) dropped: Counter,
    pub(crate) backlog: Counter,
    pub(crate) delay: Histogram,
}

/// Counts one batch of events in the route's backlog, until it is dropped.
#[derive(Debug)]
pub(crate) struct BacklogGuard {
    counters: Arc<Counters>,
    count: u64,
    since: Instant,
}

impl BacklogGuard {
    pub(super) fn new(counters: Arc<Counters>) -> Self {
        Self { counters, count: 0, since: Instant::now() }
    }

    pub(crate) fn add(&mut self, count: usize) {
        self.count += count as u64;
        self.counters.backlog.add(count as u64);
    }

    /// Records how long the batch took, now that it has been passed on.
    pub(crate) fn finish(self) {
        self.counters.delay.observe(self.since.elapsed());
    }
}

impl Drop for BacklogGuard {
    fn drop(&mut self) {
        self.counters.backlog.0.fetch_sub(self.count, Relaxed);
    }
}
