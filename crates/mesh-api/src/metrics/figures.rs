//! The metrics' names and meanings. No label holds a topic, a client or a tenant.

use std::time::SystemTime;

use mesh_bridge::{RouteState, RouteStatus};
use mesh_link::{LinkState, LinkStatus, Path};
use mesh_pubsub::PubSub;

use super::page::Page;

/// The most links of one realm that have series of their own.
const MAX_LINKS: usize = 256;

pub(super) fn realm(page: &mut Page, realm: &PubSub) {
    let name = ("realm", realm.realm().as_str());
    let (stats, store, links) = (realm.stats(), realm.store().stats(), realm.links());
    let (context, latency) = (realm.handle().context(), realm.router().latency());
    for (kind, published, received) in
        [("live", stats.published, stats.received), ("stored", store.published, store.fetched)]
    {
        let of = &mut page.with(&[name, ("kind", kind)]);
        of.counter("events_published_total", "Events published through this node.", published);
        of.counter("events_received_total", "Events that came from other nodes.", received);
    }
    for (at, count) in [("subscriber", stats.dropped), ("link", stats.links.events_dropped)] {
        let of = &mut page.with(&[name, ("at", at)]);
        of.counter("events_dropped_total", "QoS 0 events that were dropped here.", count);
    }
    let members = realm.members();
    for state in ["alive", "suspect", "dead", "left"] {
        let count = members.iter().filter(|member| member.state.to_string() == state).count();
        page.with(&[name, ("state", state)]).gauge("members", "Nodes, this one included.", count);
    }
    for (reader, lag) in [("subscriber", store.subscriber_lag), ("replica", store.replica_lag)] {
        let of = &mut page.with(&[name, ("reader", reader)]);
        of.gauge("log_lag_events", "How far the slowest node is behind this one's own log.", lag);
    }

    let of = &mut page.with(&[name]);
    of.histogram(
        "delivery_seconds",
        "From publishing to arriving here, for the last event of each batch.",
        &latency,
    );
    of.gauge(
        "under_replicated_events",
        "At most how many events have fewer copies than were asked for.",
        store.under_replicated,
    );
    of.gauge(
        "clock_skew_seconds",
        "How far this machine's clock is ahead of most other nodes'.",
        context.clock().skew() as f64 / 1e6,
    );
    of.gauge("subscriptions", "Subscriptions on this node.", stats.subscriptions);
    of.gauge(
        "routing_table_patterns",
        "Other nodes' patterns in the routing table.",
        stats.remote_patterns,
    );
    of.gauge("links", "Live links.", links.len());
    of.counter(
        "relayed_bytes_total",
        "Other nodes' packets that this one passed on.",
        stats.links.relayed_bytes,
    );
    of.counter(
        "denials_total",
        "What clients and nodes tried, and the rules refused.",
        stats.denied,
    );
    of.counter(
        "certificates_refused_total",
        "Links refused or closed for the peer's certificate.",
        stats.links.certificates_refused,
    );
    let left = match context.identity().current_claims().expires().duration_since(SystemTime::now())
    {
        Ok(left) => left.as_secs_f64(),
        Err(past) => -past.duration().as_secs_f64(),
    };
    of.gauge(
        "certificate_expiry_seconds",
        "The time until this node's certificate ends.",
        left.round(),
    );

    for (log, stats) in store.logs {
        let of = &mut page.with(&[name, ("log", log)]);
        of.gauge("log_bytes", "The size of a log's segments and indexes.", stats.bytes);
        of.gauge("log_records", "The records in a log.", stats.records);
        of.gauge("log_queued_bytes", "What waits to be written.", stats.queued_bytes);
        of.gauge("log_damage", "Damaged places that are not yet refilled.", stats.damage);
        of.histogram("log_sync_seconds", "The time to write and sync a commit.", &stats.sync_time);
    }
    links.iter().take(MAX_LINKS).for_each(|status| link(page, name, status));
}

fn link(page: &mut Page, realm: (&str, &str), link: &LinkStatus) {
    let of = &mut page.with(&[realm, ("peer", link.name.as_str())]);
    of.gauge("link_healthy", "1 if the link answers heartbeats.", link.state == LinkState::Healthy);
    of.gauge("link_relayed", "1 if it goes through other nodes.", link.path == Path::Relayed);
    of.gauge("link_lagging", "1 if it has stalled, and drops events.", link.lagging);
    of.gauge("link_queued_bytes", "Events that wait to be sent.", link.queued_bytes);
    of.counter("link_reconnects_total", "Links to the peer after the first.", link.reconnects);
    of.counter("link_sent_bytes_total", "QUIC packets sent.", link.bytes_sent);
    of.counter("link_received_bytes_total", "QUIC packets received.", link.bytes_received);
    of.counter("link_sent_events_total", "QoS 0 events sent.", link.events_sent);
    of.counter("link_received_events_total", "QoS 0 events received.", link.events_received);
    of.counter("link_dropped_events_total", "QoS 0 events dropped unsent.", link.events_dropped);
    of.summary(
        "link_send_delay_seconds",
        "How long each write's oldest event was queued.",
        &link.send_delay,
    );
    if let Some(time) = link.round_trip {
        of.gauge("link_round_trip_seconds", "Of the latest heartbeat.", time.as_secs_f64());
    }
}

pub(super) fn route(page: &mut Page, route: &RouteStatus) {
    let of = &mut page.with(&[("from", route.from.as_str()), ("to", route.to.as_str())]);
    let serves = matches!(route.state, RouteState::Serving | RouteState::Standby);
    of.gauge(
        "gateway_healthy",
        "1 if the route is in service, with no problem.",
        serves && route.problem.is_none(),
    );
    of.counter(
        "gateway_crossed_total",
        "Events, aggregates, calls and replies that crossed.",
        route.crossed,
    );
    of.counter("gateway_denied_total", "Those that a policy or the rules refused.", route.denied);
    of.counter(
        "gateway_rate_limited_total",
        "Those that a rate limit delayed or dropped.",
        route.rate_limited,
    );
    of.counter("gateway_dropped_total", "Those that were lost for another reason.", route.dropped);
    of.gauge("gateway_backlog_events", "Events read and not yet passed on.", route.backlog);
    of.histogram(
        "gateway_delay_seconds",
        "How long the oldest event of each batch stayed.",
        &route.delay,
    );
}
