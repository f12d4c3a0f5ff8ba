//! How a route is doing.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use mesh_telemetry::{Histogram, Timings};
use mesh_wire::Realm;

/// What a gateway is doing about one route.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum RouteState {
    /// It is finding out about its realms and the other gateways.
    Starting,
    /// It carries its share, and makes any aggregates.
    Serving,
    /// It carries its share, and another gateway makes the aggregates.
    Standby,
    /// It carries nothing, since an earlier gateway has another pseudonym key.
    Aside,
}

impl fmt::Display for RouteState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Starting => "starting",
            Self::Serving => "serving",
            Self::Standby => "standby",
            Self::Aside => "aside",
        })
    }
}

/// One route of a gateway. The counts are since the gateway started.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct RouteStatus {
    /// The realm that it exports from.
    pub from: Realm,
    /// The realm that it exports to.
    pub to: Realm,
    /// What the gateway is doing about it.
    pub state: RouteState,
    /// What an operator should look into.
    pub problem: Option<String>,
    /// Events, aggregates, calls and replies that crossed.
    pub crossed: u64,
    /// Those that a policy or the rules refused, and readings of groups that were too small.
    pub denied: u64,
    /// How often a rate limit made one wait, or dropped it.
    pub rate_limited: u64,
    /// Those that were lost for another reason. A gap of unknown size counts as one.
    pub dropped: u64,
    /// The events that it has read, and not yet passed on.
    pub backlog: u64,
    /// How long the oldest event of each batch stayed.
    #[doc(hidden)]
    pub delay: Timings,
}

#[derive(Debug, Default)]
pub(crate) struct Count(AtomicU64);

impl Count {
    pub(crate) fn add(&self, count: u64) {
        self.0.fetch_add(count, Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Counts {
    pub(crate) crossed: Count,
    pub(crate) denied: Count,
    pub(crate) rate_limited: Count,
    pub(crate) dropped: Count,
    pub(crate) transit: Arc<Transit>,
}

/// The events on their way through one route.
#[derive(Debug, Default)]
pub(crate) struct Transit {
    pub(crate) backlog: Count,
    pub(crate) delay: Histogram,
}

/// Some events that are in the backlog for as long as this lives.
#[derive(Debug)]
pub(crate) struct Stay {
    transit: Arc<Transit>,
    count: u64,
    since: Instant,
}

impl Stay {
    pub(crate) fn begin(transit: &Arc<Transit>) -> Self {
        Self { transit: transit.clone(), count: 0, since: Instant::now() }
    }

    pub(crate) fn add(&mut self, count: usize) {
        self.count += count as u64;
        self.transit.backlog.add(count as u64);
    }

    /// They have been passed on.
    pub(crate) fn end(self) {
        self.transit.delay.observe(self.since.elapsed());
    }
}

impl Drop for Stay {
    fn drop(&mut self) {
        self.transit.backlog.0.fetch_sub(self.count, Relaxed);
    }
}
