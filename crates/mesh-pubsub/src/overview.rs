//! What the dashboard, the metrics and traces show of a realm. It is for `mesh-api`, and is not a stable interface.

use std::collections::BTreeMap;

use mesh_auth::Action;
use mesh_identity::Claims;
use mesh_wire::scoped::{self, Scoped};
use mesh_wire::{NodeId, Realm, Topic};

use crate::PubSub;
use mesh_realm::Operations;
pub use mesh_realm::access::{Denial, Party};
pub use mesh_router::Finding;

/// See [`mesh_router::Tracer::trace`].
pub async fn trace(
    realm: &PubSub,
    topic: Topic,
    client: &str,
    tenant: Option<mesh_wire::TenantId>,
) -> Result<Vec<Finding>, crate::Error> {
    realm.tracer().trace(topic, client, tenant).await
}

/// The latest denials at this node. A realm's admin gets all, a tenant's admin those of the tenant's
/// clients, and any other client its own.
pub fn denials(realm: &PubSub) -> Vec<Denial> {
    realm.actor().recent_denials()
}

/// The certificate of a member, present or departed.
pub fn claims_of(realm: &PubSub, node: &NodeId) -> Option<Claims> {
    realm.context().access().claims_of(node)
}

/// Each gateway and a realm that it brings something of into this one, and whether that works now.
pub fn ways_in(realm: &PubSub) -> BTreeMap<(NodeId, Realm), bool> {
    let mut ways = BTreeMap::new();
    for mesh_realm::RouteAdvert { node: gateway, pattern, operations, .. } in
        realm.context().gateways().current().iter()
    {
        if let Some(other) = Scoped::of(pattern.as_str()).realm() {
            *ways.entry((*gateway, other)).or_default() |= !operations.contains(Operations::DOWN);
        }
    }
    ways
}

/// Whether the handle may ask how full a queue is. Unlike asking, this is no denial if it may not.
pub fn may_inspect(realm: &PubSub, queue: &Topic) -> bool {
    scoped::topic(true, None, queue)
        .is_ok_and(|wire| realm.actor().allows(Action::Subscribe, &wire))
}

/// The stored events that have been published through this node, and those read from others.
pub fn stored(realm: &PubSub) -> (u64, u64) {
    let stats = realm.store().stats();
    (stats.published, stats.fetched)
}

/// What only the metrics tell.
#[derive(Debug)]
pub struct Health {
    /// From publishing to arriving here.
    pub latency: mesh_telemetry::Timings,
    /// Each of the node's logs, by name.
    pub logs: Vec<(&'static str, mesh_log::Stats)>,
    /// How far the slowest subscribing node, and the slowest replica, are behind its own log.
    pub lags: (u64, u64),
    /// At most how many events have fewer copies than were asked for.
    pub under_replicated: u64,
    /// How many microseconds the system clock is ahead of most other nodes'.
    pub clock_skew: i64,
    /// When its certificate ends.
    pub expires: std::time::SystemTime,
}

/// See [`Health`].
pub fn health(realm: &PubSub) -> Health {
    let stats = realm.store().stats();
    Health {
        latency: realm.router().latency(),
        logs: stats.logs,
        lags: (stats.subscriber_lag, stats.replica_lag),
        under_replicated: stats.under_replicated,
        clock_skew: realm.context().clock().skew(),
        expires: realm.context().identity().current_claims().expires(),
    }
}
