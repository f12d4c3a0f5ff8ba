//! Groups on real nodes on loopback.

#![allow(clippy::unwrap_used)]

mod support;

use std::collections::BTreeSet;

use mesh_event::{GapCause, Start};
use mesh_group::{Groups, MemberReader, Membership, RemoteMember, SavedProgress};
use mesh_realm::Error;
use mesh_testkit::{TestRealm, until};

use self::support::{Node, payloads, stored};

#[tokio::test]
async fn each_event_goes_to_one_member_and_an_idle_member_hoards_nothing() {
    let realm = TestRealm::default();
    let a = Node::start(&realm, "a", None).await;
    let b = Node::start(&realm, "b", Some(&a)).await;
    let mut members = [a.member("t", Start::Now).await, b.member("t", Start::Now).await];
    for index in 0..12 {
        a.store_event(stored(&index.to_string())).await;
    }
    // Only one member reads at a time, so what was offered to the other has to come back.
    let mut seen = BTreeSet::new();
    for member in &mut members {
        for _ in 0..6 {
            assert!(seen.insert(member.recv().await.unwrap()));
        }
    }
    a.store_event(stored("last")).await;
    assert_eq!(members[1].recv().await.unwrap(), "last");
}

#[tokio::test]
async fn a_group_keeps_its_place_without_members_and_over_a_restart() {
    let realm = TestRealm::default();
    let node = Node::start(&realm, "n", None).await;
    node.store_event(stored("too early")).await;
    let mut member = node.member("t", Start::Now).await;
    node.store_event(stored("taken")).await;
    assert_eq!(member.recv().await.unwrap(), "taken");
    drop(member);
    node.store_event(stored("waiting")).await;
    node.shutdown().await;

    let node = Node::start(&realm, "n", None).await;
    assert_eq!(node.member("t", Start::Now).await.recv().await.unwrap(), "waiting");
}

#[tokio::test]
async fn the_events_of_an_origin_that_is_gone_come_from_a_replica() {
    let realm = TestRealm::default();
    let replica = Node::start(&realm, "replica", None).await;
    let origin = Node::start(&realm, "origin", Some(&replica)).await;
    until(|| !origin.store.watch_storage_nodes().borrow().is_empty()).await;
    for text in ["one", "two"] {
        origin.store_event(stored(text).replicas(2)).await;
    }
    origin.shutdown().await;

    let mut member = replica.member("t", Start::Beginning).await;
    for text in ["one", "two"] {
        assert_eq!(member.recv().await.unwrap(), text);
    }
}

#[tokio::test]
async fn a_stored_event_comes_again_until_a_remote_member_confirms_it() {
    let realm = TestRealm::default();
    let node = Node::start(&realm, "n", None).await;
    let (mut first, mut second) = (node.remote_member().await, node.remote_member().await);
    node.store_event(stored("job")).await;
    assert_eq!(payloads(&mut first).await, [Ok("job".into())]);
    drop(first);
    assert_eq!(payloads(&mut second).await, [Ok("job".into())]);
    second.confirm(1);
    node.store_event(stored("next")).await;
    assert_eq!(payloads(&mut second).await, [Ok("next".into())]);
}

#[tokio::test]
async fn a_live_event_comes_again_if_it_is_released_and_is_a_gap_if_it_is_in_doubt() {
    let realm = TestRealm::default();
    let node = Node::start(&realm, "n", None).await;
    let (mut first, mut second) = (node.remote_member().await, node.remote_member().await);
    node.publish("t", "live").await;
    for _ in 0..2 {
        assert_eq!(payloads(&mut first).await, [Ok("live".into())]);
    }
    drop(first);
    assert_eq!(payloads(&mut second).await, [Err(GapCause::Link)]);
}

#[tokio::test]
async fn an_invalid_name_is_refused() {
    let realm = TestRealm::default();
    let node = Node::start(&realm, "n", None).await;
    for name in ["", "a\nb", &"x".repeat(129)] {
        let prepared =
            node.groups.prepare_join(&node.handle, &"t".parse().unwrap(), name, Start::Now).await;
        assert!(matches!(prepared.join(), Err(Error::Invalid(_))));
    }
}
