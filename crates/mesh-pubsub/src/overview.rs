//! What the dashboard, the metrics and traces show of a realm. It is for `mesh-api`, and is not a stable interface.

use std::collections::BTreeMap;

use mesh_auth::Action;
use mesh_identity::Claims;
use mesh_wire::scoped::{self, Scoped};
use mesh_wire::{NodeId, Realm, Topic};

use crate::PubSub;
pub use crate::access::recent::{Denial, Party};
use crate::port::Operations;
pub use crate::trace::{Finding, trace};

/// The latest denials at this node. A realm's admin gets all, a tenant's admin those of the tenant's
/// clients, and any other client its own.
pub fn denials(realm: &PubSub) -> Vec<Denial> {
    let client = realm.actor().principal();
    realm.shared().access.recent.latest(|denial| {
        client.is_none_or(|client| {
            client.is_admin() && client.tenant().is_none()
                || denial.party == Party::Client
                    && denial.tenant.as_ref() == client.tenant()
                    && (client.is_admin() || denial.who == client.client())
        })
    })
}

/// The certificate of a member, present or departed.
pub fn claims_of(realm: &PubSub, node: &NodeId) -> Option<Claims> {
    realm.shared().access.claims_of(node)
}

/// Each gateway and a realm that it brings something of into this one, and whether that works now.
pub fn ways_in(realm: &PubSub) -> BTreeMap<(NodeId, Realm), bool> {
    let mut ways = BTreeMap::new();
    for (gateway, pattern, detail) in realm.shared().crossings.routes.borrow().keys() {
        if let Some(other) = Scoped::of(pattern.as_str()).realm() {
            *ways.entry((*gateway, other)).or_default() |=
                !Operations::of(detail).contains(Operations::DOWN);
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
    let shared = realm.shared();
    (shared.own_count(), shared.durable.fetched.load(std::sync::atomic::Ordering::Relaxed))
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
    let shared = realm.shared();
    Health {
        latency: shared.local.latency.read(),
        logs: shared.durable.storage.iter().flat_map(|storage| storage.stats()).collect(),
        lags: shared.durable.lags(),
        under_replicated: shared.durable.under_replicated(),
        clock_skew: shared.local.clock.skew(),
        expires: shared.identity.current_claims().expires(),
    }
}
