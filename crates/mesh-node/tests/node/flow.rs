//! Publishers that are faster than their subscribers.

use std::time::Duration;

use mesh_node::{DirectoryMode, Error, GapCause, MemberState, NodeBuilder, Subscription};

use crate::support::*;

fn narrow(builder: NodeBuilder) -> NodeBuilder {
    builder
        .configure(|realm| realm.subscription_queue = 64 << 10)
        .configure_links(|links| (links.send_queue, links.stream_window) = (64 << 10, 64 << 10))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_publisher_is_slowed_to_the_pace_of_a_working_subscriber() {
    let [a, b] = TestRealm::new(DirectoryMode::Gossip).nodes_with(narrow).await;
    for subscriber in [&a, &b] {
        let mut events = subscribe(subscriber, "t").await;
        let before = a.stats().published;
        let receiving = async {
            for round in 0..100 {
                expect_numbers(&mut events, round * 100..(round + 1) * 100).await;
                // All the queues on the way hold far fewer than 2,000 of these.
                assert!(a.stats().published - before < round * 100 + 2000);
            }
        };
        tokio::join!(publish_numbers(&a, "t", 0..10_000, 500), receiving);
    }
    assert_eq!((a.stats().dropped, b.stats().dropped, a.stats().links.events_dropped), (0, 0, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn members_stay_alive_across_a_link_that_is_full_for_as_long_as_a_verdict_takes() {
    let [a, b, c] = TestRealm::new(DirectoryMode::Gossip).nodes_with(narrow).await;
    let mut events = subscribe(&b, "t").await;
    let held_up = async {
        until(|| a.links().iter().any(|link| link.queued_bytes > 32 << 10)).await;
        drop(c);
        until(|| [&a, &b].iter().all(|it| state_of(it, "n2") == Some(MemberState::Dead))).await;
        assert!(a.stats().published < 2000);
        // A verdict on either would show as a gap.
        expect_numbers(&mut events, 0..10_000).await;
    };
    tokio::join!(publish_numbers(&a, "t", 0..10_000, 500), held_up);
}

/// Reads until `0..count` are accounted for. Returns how many were in gaps.
async fn missed_of(events: &mut Subscription, count: u64) -> u64 {
    let (mut next, mut missed) = (0, 0);
    while next < count {
        match bounded(events.recv()).await.unwrap() {
            Ok(event) => {
                assert_eq!(number(&event), next);
                next += 1;
            }
            Err(gap) => {
                assert_eq!(gap.cause(), GapCause::SlowSubscriber);
                next += gap.missed().unwrap();
                missed += gap.missed().unwrap();
            }
        }
    }
    assert_eq!(next, count);
    missed
}

#[tokio::test(flavor = "multi_thread")]
async fn stalled_subscribers_harm_only_themselves_and_are_told_what_they_missed() {
    let stall = |builder| {
        narrow(builder).configure(|realm| realm.subscriber_stall = Duration::from_secs(2))
    };
    let [a, b] = TestRealm::new(DirectoryMode::Gossip).nodes_with(stall).await;
    let mut stalled =
        [subscribe(&a, "t").await, subscribe(&b, "t").await, subscribe(&b, "*").await];
    let mut working = subscribe(&b, "t").await;
    tokio::join!(publish_numbers(&a, "t", 0..10_000, 500), expect_numbers(&mut working, 0..10_000));

    let mut missed = Vec::new();
    for events in &mut stalled {
        missed.push(missed_of(events, 10_000).await);
    }
    assert!(missed.iter().all(|missed| *missed > 9000), "{missed:?}");
    assert_eq!((a.stats().dropped, b.stats().dropped), (missed[0], missed[1] + missed[2]));

    publish_numbers(&a, "t", 0..10, 1).await;
    for events in &mut stalled {
        expect_numbers(events, 0..10).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn shutdown_delivers_what_was_published_and_ends_the_streams() {
    let [a, b] = TestRealm::new(DirectoryMode::Gossip).nodes().await;
    let (mut remote, mut local) = (subscribe(&b, "t").await, subscribe(&a, "t").await);
    publish_numbers(&a, "t", 0..10_000, 100).await;
    bounded(a.shutdown()).await;

    expect_numbers(&mut remote, 0..10_000).await;
    expect_numbers(&mut local, 0..10_000).await;
    assert!(bounded(local.recv()).await.is_none());
    assert!(matches!(a.publish("t", "").await, Err(Error::Closed)));
    assert!(matches!(a.subscribe("t").await, Err(Error::Closed)));
}
