//! One link to a pair, its health, and its return.

use std::time::Duration;

use mesh_link::{Config, LinkEvent, LinkState};
use mesh_wire::Protocol;

use crate::support::*;

fn quick_heartbeats(disconnect_after: u32) -> Config {
    config(|config| {
        config.heartbeat_interval = Duration::from_millis(50);
        config.disconnect_after = disconnect_after;
    })
}

#[tokio::test(flavor = "multi_thread")]
async fn when_both_dial_the_higher_ids_link_stays_and_no_event_is_lost() {
    let ca = authority("com.acme");
    for round in 0..8 {
        let (mut a, mut b) =
            (Host::new(&ca, &format!("a{round}")), Host::new(&ca, &format!("b{round}")));
        let (to_b, to_a) = (a.peer(&b), b.peer(&a));
        let dials = async { tokio::join!(a.links.dial(&b.address), b.links.dial(&a.address)) };
        let (dials, (), ()) =
            tokio::join!(dials, send(&to_b, 0..2000, 100), send(&to_a, 0..2000, 100));
        assert_eq!(dials, (Ok(b.id), Ok(a.id)));
        tokio::join!(a.expect(0..2000), b.expect(0..2000));

        let outbound =
            |host: &Host| host.links.status().iter().map(|link| link.outbound).collect::<Vec<_>>();
        until(|| outbound(&a) == [a.id > b.id] && outbound(&b) == [b.id > a.id]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn events_keep_their_order_while_links_replace_each_other() {
    let ca = authority("com.acme");
    let (a, mut b) = (Host::new(&ca, "a"), Host::new(&ca, "b"));
    let (peer, address) = (a.peer(&b), b.address.clone());
    let sending = async {
        for round in 0..10 {
            let (dialled, ()) = tokio::join!(
                a.links.dial(&address),
                send(&peer, round * 3000..(round + 1) * 3000, 200)
            );
            dialled.unwrap();
        }
    };
    tokio::join!(sending, b.expect(0..30_000));
}

#[tokio::test]
async fn a_restarted_node_replaces_its_old_link() {
    let ca = authority("com.acme");
    let (a, mut b) = (Host::new(&ca, "a"), Host::new(&ca, "b"));
    let wire = Wire::to(&b).await;
    a.links.dial(&wire.address).await.unwrap();
    // It dies with no word to its peer.
    wire.cut(true);
    drop(a);

    let a = Host::new(&ca, "a");
    assert_eq!(a.links.dial(&b.address).await, Ok(b.id));
    send(&a.peer(&b), 0..3, 1).await;
    b.expect(0..3).await;
    assert_eq!(b.links.status().len(), 1);
}

#[tokio::test]
async fn events_for_a_restarted_member_do_not_go_into_its_old_link() {
    let ca = authority("com.acme");
    let (a, b) = (Host::new(&ca, "a"), Host::new(&ca, "b"));
    let wire = Wire::to(&b).await;
    let peer = a.peer_at(&b, &wire.address);
    a.links.dial(&wire.address).await.unwrap();
    wire.cut(true);
    drop(b);

    let mut b = Host::new(&ca, "b");
    a.links.set_member(b.id, &b.address, 1);
    send(&peer, 0..3, 1).await;
    b.expect(0..3).await;
}

#[tokio::test]
async fn missed_heartbeats_make_a_link_unhealthy_until_it_answers_again() {
    let ca = authority("com.acme");
    let (mut a, b) = (Host::with(identity(&ca, "a"), quick_heartbeats(1000)), Host::new(&ca, "b"));
    let wire = Wire::to(&b).await;
    a.links.dial(&wire.address).await.unwrap();

    wire.cut(true);
    a.change(|change| (change == LinkEvent::Unhealthy(b.id)).then_some(())).await;
    until(|| a.links.status()[0].state == LinkState::Unhealthy && a.links.neighbours().is_empty())
        .await;

    wire.cut(false);
    a.change(|change| (change == LinkEvent::Healthy(b.id)).then_some(())).await;
    until(|| a.links.neighbours() == [b.id]).await;
}

#[tokio::test]
async fn a_lost_link_comes_back_and_its_lost_events_are_counted() {
    let ca = authority("com.acme");
    let (mut a, mut b) =
        (Host::with(identity(&ca, "a"), quick_heartbeats(20)), Host::new(&ca, "b"));
    let wire = Wire::to(&b).await;
    let peer = a.peer_at(&b, &wire.address);
    // A node keeps count only for its members.
    b.links.set_member(a.id, &a.address, 0);
    send(&peer, 0..5, 10).await;
    b.expect(0..5).await;

    wire.cut(true);
    send(&peer, 5..12, 10).await;
    assert_eq!(a.disconnection().await.to_string(), "20 heartbeats in a row went unanswered");
    wire.cut(false);
    // Nothing more is sent, and the loss is reported all the same.
    assert_eq!(b.next().await, Seen::Gap(7));
    send(&peer, 12..15, 10).await;
    b.expect(12..15).await;
}

#[tokio::test]
async fn a_seed_that_starts_late_is_found() {
    let ca = authority("com.acme");
    let impatient = config(|config| config.handshake_timeout = Duration::from_secs(1));
    let (mut a, b) = (Host::with(identity(&ca, "a"), impatient), Host::new(&ca, "b"));
    let wire = Wire::to(&b).await;
    wire.cut(true);
    a.links.add_seed(&wire.address);
    a.failure().await;
    wire.cut(false);
    until(|| a.links.neighbours() == [b.id]).await;
}

#[tokio::test]
async fn a_dead_member_is_dialled_again() {
    let ca = authority("com.acme");
    let eager = config(|config| config.backoff_max = Duration::from_millis(200));
    let (a, b) = (Host::with(identity(&ca, "a"), eager), Host::new(&ca, "b"));
    a.links.set_member(b.id, &b.address, 0);
    a.links.remove_member(b.id, true);
    until(|| a.links.neighbours() == [b.id]).await;
}

#[tokio::test]
async fn an_idle_link_closes_unless_the_overlay_needs_it_and_reopens_on_demand() {
    let ca = authority("com.acme");
    let mut restless = quick_heartbeats(1000);
    restless.idle_timeout = Duration::from_millis(200);
    let [mut a, mut b, c] =
        ["a", "b", "c"].map(|name| Host::with(identity(&ca, name), restless.clone()));
    c.links.set_member(a.id, &a.address, 0);
    c.links.set_overlay(&[a.id], false);
    until(|| a.links.status().len() == 1).await;

    let peer = a.peer(&b);
    for round in 0..2 {
        send(&peer, round..round + 1, 1).await;
        b.expect(round..round + 1).await;
        let closed = |change| {
            if let LinkEvent::Disconnected(id, why) = change { Some((id, why)) } else { None }
        };
        let (id, why) = a.change(closed).await;
        assert!(id == b.id && why.to_string().contains("the link is idle"), "{why}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn control_traffic_passes_a_link_whose_events_are_stuck() {
    let ca = authority("com.acme");
    let mut hasty = quick_heartbeats(1000);
    hasty.stall_timeout = Duration::from_millis(200);
    let (a, mut b) = (Host::with(identity(&ca, "a"), hasty), Host::new(&ca, "b"));
    a.links.dial(&b.address).await.unwrap();
    send(&a.peer(&b), 0..1000, 16 << 10).await;
    // Each new round trip is a heartbeat that was answered.
    let mut beats = std::collections::BTreeSet::new();
    until(|| {
        let status = a.links.status().remove(0);
        assert!(status.lagging);
        beats.insert(status.round_trip);
        beats.len() > 10 && status.state == LinkState::Healthy
    })
    .await;

    assert!(a.links.send(b.id, Protocol(99), "ahead".into(), 0));
    assert_eq!(bounded(b.inbox.next()).await.unwrap().payload, "ahead");
}

#[tokio::test]
async fn a_restarted_node_resets_its_old_links_without_waiting_for_heartbeats() {
    let (ca, slow) =
        (authority("com.acme"), config(|it| it.heartbeat_interval = Duration::from_secs(600)));
    let (mut a, restarting) = (Host::with(identity(&ca, "a"), slow.clone()), identity(&ca, "b"));
    let mut b = Host::with(restarting.clone(), slow.clone());
    let (wire, address) = (Wire::to(&b).await, b.endpoint.local_address());
    let peer = a.peer_at(&b, &wire.address);
    send(&peer, 0..1, 100).await;
    b.expect(0..1).await;

    wire.cut(true);
    drop(b);
    let mut again = None;
    until(|| {
        again = mesh_link::Endpoint::bind(address, std::slice::from_ref(&restarting), slow.clone())
            .ok();
        again.is_some()
    })
    .await;
    wire.cut(false);
    send(&peer, 1..2, 100).await;
    let reason = a.disconnection().await.to_string();
    assert!(reason.contains("reset") || reason.contains("restart"), "{reason}");
}

#[tokio::test]
async fn a_member_that_is_sought_is_dialled_with_nothing_to_send() {
    let ca = authority("com.acme");
    let [a, b, c] = ["a", "b", "c"].map(|name| Host::new(&ca, name));
    let _known = (a.peer(&b), a.peer(&c));
    a.links.seek(b.id);
    until(|| !a.links.neighbours().is_empty()).await;
    assert_eq!(a.links.neighbours(), [b.id]);
}
