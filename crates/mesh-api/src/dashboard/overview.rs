//! `GET /dashboard/overview`: what this node knows without asking others, limited to what the
//! caller may see.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use mesh_bridge::{RouteState, RouteStatus};
use mesh_ingress::Caller;
use mesh_link::{LinkState, LinkStatus, Path};
use mesh_pubsub::{Member, PubSub};
use mesh_realm::access::{Denial, Party};
use mesh_realm::{Operations, RouteAdvert};
use mesh_wire::scoped::Scoped;
use mesh_wire::{NodeId, Realm};
use serde_json::{Value, json};

use crate::json::reply;
use crate::services::Services;

const MAX_MEMBERS: usize = 500;
const MAX_CROSSINGS: usize = 200;

fn millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

pub(super) async fn overview(caller: Caller, State(services): State<Arc<Services>>) -> Response {
    let (principal, realm) = (caller.principal(), caller.pubsub());
    let crossings = crossings(&caller, &services).await;
    let (members, member_count) = members(&caller);
    let answer = json!({
        "now": millis(SystemTime::now()),
        "realm": realm.realm(),
        "node": { "id": realm.id(), "name": realm.name(), "problem": services.why_not_ready() },
        "viewer": {
            "client": principal.client(),
            "tenant": principal.tenant(),
            "admin": principal.is_admin(),
            "expires": millis(principal.expires()),
        },
        "counters": counters(&caller),
        "members": members,
        "member_count": member_count,
        "crossings": crossings,
        "denials": realm.handle().actor().recent_denials().iter().map(denial).collect::<Vec<_>>(),
    });
    reply(StatusCode::OK, &answer)
}

/// The realm's counters for an operator, a tenant's usage for its admin, and nothing for anyone else.
fn counters(caller: &Caller) -> Option<Value> {
    let (principal, realm) = (caller.principal(), caller.pubsub());
    if !principal.is_admin() {
        return None;
    }
    if let Some(tenant) = principal.tenant() {
        let own = realm.usage().into_iter().find(|(other, _)| other == tenant);
        let mesh_auth::Usage { messages, bytes, calls, refused, .. } = own?.1;
        return Some(
            json!({ "messages": messages, "bytes": bytes, "calls": calls, "refused": refused }),
        );
    }
    let (stats, store) = (realm.stats(), realm.store());
    Some(json!({
        "published": stats.published + store.published(),
        "received": stats.received + store.fetched(),
        "denied": stats.denied,
        "dropped": stats.dropped + stats.links.events_dropped,
    }))
}

/// Returns the members to show, and the number of all members.
fn members(caller: &Caller) -> (Vec<Value>, usize) {
    let (realm, all) = (caller.pubsub(), caller.members());
    let links = if caller.is_operator() { realm.links() } else { Vec::new() };
    let links: HashMap<NodeId, _> = links.iter().map(|link| (link.id, link)).collect();
    let describe = |Member { id, name, address, state, .. }| {
        let claims = realm.handle().context().access().claims_of(&id);
        let (state, is_gateway) =
            (state.to_string(), claims.as_ref().is_some_and(|claims| claims.is_gateway()));
        let tenant =
            claims.as_ref().and_then(|claims| claims.tenant()).filter(|_| caller.is_operator());
        // The list is cut at `MAX_MEMBERS`, so the most telling come first: this node, gateways,
        // linked peers, and members that are not alive.
        let rank = (id != realm.id(), !is_gateway, !links.contains_key(&id), state == "alive");
        let member = json!({
            "id": id,
            "name": name,
            "address": address,
            "state": state,
            "gateway": is_gateway,
            "tenant": tenant,
            "link": links.get(&id).copied().map(link),
        });
        (rank, member)
    };
    let mut all: Vec<_> = all.into_iter().map(describe).collect();
    all.sort_by_key(|(rank, _)| *rank);
    let count = all.len();
    (all.into_iter().take(MAX_MEMBERS).map(|(_, member)| member).collect(), count)
}

fn link(link: &LinkStatus) -> Value {
    json!({
        "relayed": matches!(link.path, Path::Relayed),
        "healthy": link.state == LinkState::Healthy,
        "lagging": link.lagging,
        "round_trip_micros": link.round_trip.map(|time| time.as_micros() as u64),
        "queued_bytes": link.queued_bytes,
        "events_dropped": link.events_dropped,
        "bytes_sent": link.bytes_sent,
        "bytes_received": link.bytes_received,
    })
}

/// The gateway routes into the caller's realm and, if this node is a gateway, those out of it.
async fn crossings(caller: &Caller, services: &Services) -> Vec<Value> {
    let realm = caller.pubsub();
    // This fails on a strictly isolated node, which no route leads to.
    let (usable, routes_in) = match realm.other_realms().await {
        Ok(usable) => (usable, inbound_routes(realm)),
        Err(_) => Default::default(),
    };
    let inward = routes_in.into_iter().filter_map(|((gateway, other), working)| {
        let known = usable.iter().find(|known| known.realm == other);
        let problem = known.and_then(|known| known.partnership.as_ref()?.problem.as_ref());
        (caller.is_operator() || known.is_some()).then(|| {
            json!({
                "realm": other,
                "gateway": Some(gateway).filter(|_| caller.principal().tenant().is_none()),
                "working": working,
                "state": if working { "serving" } else { "down" },
                "problem": problem,
            })
        })
    });
    // Only routes that start in the caller's realm are shown in full. A route's counts, and even
    // the name of its source realm, are private to that realm.
    let routes = services.routes().into_iter();
    let outward = routes.filter(|route| caller.is_operator() && route.from == *realm.realm());
    outward.map(|route| outward_route(realm, &route)).chain(inward).take(MAX_CROSSINGS).collect()
}

fn outward_route(realm: &PubSub, route: &RouteStatus) -> Value {
    json!({
        "realm": route.to,
        "gateway": realm.id(),
        "working": matches!(route.state, RouteState::Serving | RouteState::Standby),
        "state": route.state.to_string(),
        "problem": route.problem,
        "counts": {
            "crossed": route.crossed,
            "denied": route.denied,
            "rate_limited": route.rate_limited,
            "dropped": route.dropped,
        },
    })
}

fn denial(denial: &Denial) -> Value {
    json!({
        "time": millis(denial.time),
        "count": denial.count,
        "kind": denial.kind,
        "party": match denial.party {
            Party::Client => "client",
            Party::Node => "node",
            Party::RouteTo => "route to",
            Party::RouteFrom => "route from",
        },
        "who": denial.who,
        "tenant": denial.tenant,
        "action": denial.action,
        "name": denial.name,
        "realm": denial.realm,
        "detail": denial.detail,
    })
}

/// Each gateway and a realm that it brings something of into this one, and whether that works now.
fn inbound_routes(realm: &PubSub) -> BTreeMap<(NodeId, Realm), bool> {
    let mut routes = BTreeMap::new();
    for RouteAdvert { node, pattern, operations, .. } in
        realm.handle().context().gateways().current().iter()
    {
        if let Some(other) = Scoped::of(pattern.as_str()).realm() {
            *routes.entry((*node, other)).or_default() |= !operations.contains(Operations::DOWN);
        }
    }
    routes
}
