//! Queues, limits and draining.

use std::time::Duration;

use bytes::Bytes;
use mesh_link::{Config, OutgoingEvent, Overflow};
use mesh_wire::{Headers, Topic};

use crate::support::*;

fn narrow(stall: Duration, overflow: Overflow) -> Config {
    config(|config| {
        (config.send_queue, config.stream_window) = (32 << 10, 32 << 10);
        (config.stall_timeout, config.overflow) = (stall, overflow);
    })
}

#[tokio::test(flavor = "multi_thread")]
async fn topics_headers_and_payloads_arrive_whole_however_many_topics_there_are() {
    let ca = authority("com.acme");
    let (a, mut b) = (Host::new(&ca, "a"), Host::new(&ca, "b"));
    let peer = a.peer(&b);
    // Enough topics to fill the alias table and have it renewed, and sizes around each threshold.
    let event = |n: u64| {
        let topic = Topic::new(&format!("t.{}", if n.is_multiple_of(7) { 0 } else { n })).unwrap();
        let headers = if n.is_multiple_of(3) {
            Headers::new().with("n", &n.to_string()).unwrap()
        } else {
            Headers::new()
        };
        let size =
            [0, 4096, 4097, 70_000].get(n as usize % 1000).map_or(n as usize % 50, |size| *size);
        (topic, headers, Bytes::from(vec![n as u8; size]))
    };
    for round in 0..6 {
        let numbers = round * 5000..(round + 1) * 5000;
        for n in numbers.clone() {
            let (topic, headers, payload) = event(n);
            peer.send(&OutgoingEvent::new(&topic, n, 0, &headers, &payload)).await;
        }
        for sequence in numbers {
            let (topic, headers, payload) = event(sequence);
            assert_eq!(
                b.next().await,
                Seen::Event { from: a.id, topic, sequence, headers, payload }
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sender_that_outruns_a_working_link_waits_and_loses_nothing() {
    let ca = authority("com.acme");
    let settings = narrow(Duration::from_secs(30), Overflow::DropOldest);
    let [a, mut b] = ["a", "b"].map(|name| Host::with(identity(&ca, name), settings.clone()));
    let peer = a.peer(&b);
    let sending = async {
        for round in 0..100 {
            send(&peer, round * 200..(round + 1) * 200, 500).await;
            assert!(a.links.status().iter().all(|link| link.queued_bytes < 33 << 10));
        }
    };
    tokio::join!(sending, b.expect(0..20_000));
    assert_eq!(a.links.counters().events_dropped, 0);
}

/// Sends 2,000 events to a node that reads none until all are sent. Returns those that it gets.
async fn overflow(policy: Overflow) -> Vec<u64> {
    let ca = authority("com.acme");
    let settings = narrow(Duration::from_millis(500), policy);
    let [a, mut b] = ["a", "b"].map(|name| Host::with(identity(&ca, name), settings.clone()));
    a.links.dial(&b.address).await.unwrap();
    let peer = a.peer(&b);
    send(&peer, 0..2000, 500).await;
    assert!(a.links.status()[0].lagging);

    let seen = b.account_for(2000).await;
    assert_eq!(a.links.counters().events_dropped, 2000 - seen.len() as u64);
    until(|| !a.links.status()[0].lagging).await;
    tokio::join!(send(&peer, 2000..2020, 500), b.expect(2000..2020));
    seen
}

#[tokio::test]
async fn a_stalled_link_can_drop_the_oldest() {
    let seen = overflow(Overflow::DropOldest).await;
    assert!(seen.len() < 1000 && seen.ends_with(&[1997, 1998, 1999]), "{seen:?}");
}

#[tokio::test]
async fn a_stalled_link_can_drop_the_newest() {
    let seen = overflow(Overflow::DropNewest).await;
    assert!(seen.starts_with(&[0, 1, 2]) && seen.last() < Some(&1000), "{seen:?}");
}

#[tokio::test]
async fn an_event_over_the_peers_limit_becomes_a_gap_and_the_link_stays() {
    let ca = authority("com.acme");
    let small = config(|config| config.max_message_size = 8192);
    let (a, mut b) = (Host::new(&ca, "a"), Host::with(identity(&ca, "b"), small));
    let peer = a.peer(&b);
    for (sequence, size) in (0..).zip([8192, 8193, 1]) {
        send(&peer, sequence..sequence + 1, size).await;
    }
    assert_eq!(b.account_for(3).await, [0, 2]);
    assert_eq!(a.links.status()[0].events_dropped, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_largest_allowed_event_crosses() {
    let ca = authority("com.acme");
    let huge = config(|config| config.max_message_size = 64 << 20);
    let [a, mut b] = ["a", "b"].map(|name| Host::with(identity(&ca, name), huge.clone()));
    send(&a.peer(&b), 0..1, 64 << 20).await;
    assert!(matches!(b.next().await, Seen::Event { payload, .. } if payload.len() == 64 << 20));
}

#[tokio::test(flavor = "multi_thread")]
async fn shutdown_delivers_what_is_queued_even_before_there_is_a_link() {
    let ca = authority("com.acme");
    let patient = config(|config| config.drain_timeout = Duration::from_secs(60));
    let (a, mut b) = (Host::with(identity(&ca, "a"), patient), Host::new(&ca, "b"));
    send(&a.peer(&b), 0..10_000, 300).await;
    let leaving = async {
        assert!(a.links.flush().await);
        a.links.close().await;
        a.endpoint.close().await;
    };
    tokio::join!(leaving, b.expect(0..10_000));
    assert_eq!(
        b.disconnection().await.to_string(),
        "closed by the peer: the node is shutting down"
    );
}

#[tokio::test]
async fn a_flush_says_when_events_did_not_get_through() {
    let ca = authority("com.acme");
    let hasty = config(|config| config.drain_timeout = Duration::from_millis(100));
    let (a, b) = (Host::with(identity(&ca, "a"), hasty), Host::new(&ca, "b"));
    let wire = Wire::to(&b).await;
    wire.cut(true);
    send(&a.peer_at(&b, &wire.address), 0..4, 1).await;
    assert!(!a.links.flush().await);
    bounded(a.links.close()).await;
    assert!(a.links.counters().events_dropped == 4 && b.saw_nothing());
}
