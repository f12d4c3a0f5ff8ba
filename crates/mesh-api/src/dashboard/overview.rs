//! `GET /dashboard/overview`: all that this node knows by itself, as far as the caller may see it.

use std::collections::HashMap;
use std::time::{SystemTime, UNIX_EPOCH};

use axum::http::StatusCode;
use axum::response::Response;
use mesh_bridge::{RouteState, RouteStatus};
use mesh_link::{LinkState, LinkStatus, Path};
use mesh_pubsub::overview::{self, Denial, Party};
use mesh_pubsub::{Member, PubSub};
use mesh_wire::NodeId;
use serde_json::{Value, json};

use crate::caller::Caller;
use crate::json::reply;

const MAX_MEMBERS: usize = 500;
const MAX_CROSSINGS: usize = 200;

fn millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

pub(super) async fn overview(caller: Caller) -> Response {
    let Caller { principal, realm, app, .. } = &caller;
    let crossings = crossings(&caller).await;
    let (members, member_count) = members(&caller);
    let answer = json!({
        "now": millis(SystemTime::now()),
        "realm": realm.realm(),
        "node": { "id": realm.id(), "name": realm.name(), "problem": app.why_not_ready() },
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
        "denials": overview::denials(realm).iter().map(denial).collect::<Vec<_>>(),
    });
    reply(StatusCode::OK, &answer)
}

fn counters(Caller { principal, realm, .. }: &Caller) -> Option<Value> {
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
    let (stats, (stored, fetched)) = (realm.stats(), overview::stored(realm));
    Some(json!({
        "published": stats.published + stored,
        "received": stats.received + fetched,
        "denied": stats.denied,
        "dropped": stats.dropped + stats.links.events_dropped,
    }))
}

/// Those that are listed, and how many there are.
fn members(caller: &Caller) -> (Vec<Value>, usize) {
    let (realm, all) = (&caller.realm, caller.members());
    let links = if caller.is_operator() { realm.links() } else { Vec::new() };
    let links: HashMap<NodeId, _> = links.iter().map(|link| (link.id, link)).collect();
    let describe = |Member { id, name, address, state, .. }| {
        let claims = overview::claims_of(realm, &id);
        let (state, is_gateway) =
            (state.to_string(), claims.as_ref().is_some_and(|claims| claims.is_gateway()));
        let tenant =
            claims.as_ref().and_then(|claims| claims.tenant()).filter(|_| caller.is_operator());
        // In a large realm, the list is cut after those that matter most.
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

/// The ways into the caller's realm, and on a gateway the ways out.
async fn crossings(caller: &Caller) -> Vec<Value> {
    let realm = &caller.realm;
    // It fails on a node that is strictly isolated, which nothing comes to.
    let (usable, ways) = match realm.other_realms().await {
        Ok(usable) => (usable, overview::ways_in(realm)),
        Err(_) => Default::default(),
    };
    let inward = ways.into_iter().filter_map(|((gateway, other), working)| {
        let known = usable.iter().find(|known| known.realm == other);
        let problem = known.and_then(|known| known.partnership.as_ref()?.problem.as_ref());
        (caller.is_operator() || known.is_some()).then(|| {
            json!({
                "realm": other,
                "gateway": Some(gateway).filter(|_| caller.principal.tenant().is_none()),
                "working": working,
                "state": if working { "serving" } else { "down" },
                "problem": problem,
            })
        })
    });
    // A route's counts, and even the name of the realm that it starts in, are that realm's own affair.
    let routes = caller.app.gateway.iter().flat_map(mesh_bridge::Gateway::routes);
    let outward = routes.filter(|route| caller.is_operator() && route.from == *realm.realm());
    outward.map(|route| way_out(realm, &route)).chain(inward).take(MAX_CROSSINGS).collect()
}

fn way_out(realm: &PubSub, route: &RouteStatus) -> Value {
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
