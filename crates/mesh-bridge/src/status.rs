//! How a route is doing.

use std::fmt;

use mesh_telemetry::Timings;
use mesh_wire::Realm;

/// What a gateway is doing about one route.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum RouteState {
    /// The gateway is still learning about the route's realms and its other gateways.
    Starting,
    /// The gateway carries its share of the traffic, and makes any aggregates.
    Serving,
    /// The gateway carries its share of the traffic, and another gateway makes the aggregates.
    Standby,
    /// The gateway carries nothing, because one that began to serve the route earlier has another
    /// pseudonym key.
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
    /// The realm that the route exports from.
    pub from: Realm,
    /// The realm that the route exports to.
    pub to: Realm,
    /// What the gateway is doing about the route.
    pub state: RouteState,
    /// A problem that an operator should look into.
    pub problem: Option<String>,
    /// How many events, aggregates, calls and replies have crossed.
    pub crossed: u64,
    /// How many a policy or the access rules refused. This includes the readings of groups that
    /// were too small.
    pub denied: u64,
    /// How often a rate limit delayed or dropped something.
    pub rate_limited: u64,
    /// How many were lost for another reason. A gap of unknown size counts as one.
    pub dropped: u64,
    /// How many events the gateway has read and not yet passed on.
    pub backlog: u64,
    /// How long the oldest event of each batch spent in the gateway.
    pub delay: Timings,
}
