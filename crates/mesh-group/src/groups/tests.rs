//! Tests with real nodes that need to see inside one, or to make one misbehave.

#[path = "../../tests/support/mod.rs"]
mod support;

use mesh_event::delivery::LogKey;
use mesh_event::{Gap, GapCause, Start};
use mesh_testkit::{TestRealm, soon, until};
use mesh_wire::NodeId;

use self::support::{Node, payloads, stored};
use super::{Groups, SavedProgress};
use crate::batch::{BatchItem, EventSource};
use crate::key::GroupKey;
use crate::membership::Membership;
use crate::progress::Floors;
use crate::protocol::BatchHeader;
use crate::reader::MemberReader;
use crate::remote::RemoteMember;
use crate::sender::BatchSender;

fn key_at(node: &Node, pattern: &str) -> GroupKey {
    GroupKey::new(node.handle.actor(), &pattern.parse().unwrap(), "g")
}

fn sender_at(node: &Node) -> BatchSender {
    BatchSender::new(node.handle.context(), node.groups.registrar.local.clone())
}

#[tokio::test]
async fn a_group_has_no_hole_at_a_restart_once_a_replica_says_that_nothing_was_lost() {
    let realm = TestRealm::default();
    let replica = Node::start(&realm, "replica", None).await;
    let origin = Node::start(&realm, "origin", Some(&replica)).await;
    until(|| !origin.store.watch_storage_nodes().borrow().is_empty()).await;
    origin.store_event(stored("").replicas(2)).await;
    for node in [origin, replica] {
        node.shutdown().await;
    }

    let origin = Node::start(&realm, "origin", None).await;
    origin.store_event(stored("")).await;
    let mut member = origin.member("t", Start::Beginning).await;
    for _ in 0..2 {
        member.recv().await.unwrap();
    }
    let (store, log) = (&origin.store, origin.store.own_log().unwrap());
    let progress = origin.groups.registrar.progress.of(&key_at(&origin, "t"));
    until(|| progress.read().covers(log, store.own_tail(), store.own_tail())).await;
    assert_eq!(progress.read().floor(log), 1);

    let _replica = Node::start(&realm, "replica", Some(&origin)).await;
    until(|| progress.read().floor(log) == store.own_tail()).await;
}

#[tokio::test]
async fn a_tenants_node_cannot_send_a_gap_to_a_group_that_its_events_never_reach() {
    let realm = TestRealm::default();
    let host = Node::start(&realm, "host", None).await;
    let rogue = Node::start(&realm, "rogue@t1", Some(&host)).await;
    let (sender, to) = (sender_at(&rogue), host.handle.context().id());
    for (pattern, cause) in [("t2.x", GapCause::Partition), ("t1.x", GapCause::Link)] {
        let mut member = host.member(pattern, Start::Now).await;
        let header = BatchHeader::new(key_at(&host, pattern), EventSource::Own, Floors::new(), &[]);
        let sending = async {
            let gap = [BatchItem { item: Err(Gap::new(cause)), span: None }];
            while sender.send(to, header.clone(), &gap).await.unwrap().count == 0 {}
            host.publish(pattern, "own").await;
        };
        let (first, ()) = tokio::join!(member.recv(), soon(sending));
        assert_eq!(first.is_err(), pattern == "t1.x");
    }
}

#[tokio::test]
async fn a_node_that_may_not_read_a_groups_events_cannot_say_that_they_are_taken() {
    let realm = TestRealm::default();
    let host = Node::start(&realm, "host", None).await;
    let rogue = Node::start(&realm, "rogue", Some(&host)).await;
    let _member = host.member("t", Start::Now).await;
    let (key, sender, to) = (key_at(&host, "t"), sender_at(&rogue), host.handle.context().id());
    let gone = NodeId::from_bytes([7; 32]);
    let log = LogKey::new(&gone, 1);
    for (allow, floor) in [(true, 5), (false, 9)] {
        let acl = serde_json::json!({ "pattern": "t", "action": "subscribe", "allow": allow });
        let rules = serde_json::from_value(serde_json::json!({ "acl": [acl] })).unwrap();
        host.handle.context().set_rules(rules);
        let header =
            BatchHeader::new(key.clone(), EventSource::Orphan(gone), [(log, floor)].into(), &[]);
        soon(async { while sender.send(to, header.clone(), &[]).await.is_none() {} }).await;
        assert_eq!(host.groups.registrar.progress.of(&key).read().floor(log), 5);
    }
}

#[tokio::test]
async fn an_event_that_is_confirmed_after_its_lease_is_not_sent_again() {
    let realm = TestRealm::default();
    let node = Node::start(&realm, "n", None).await;
    let mut member = node.remote_member().await;
    node.store_event(stored("slow")).await;
    assert_eq!(payloads(&mut member).await, [Ok("slow".into())]);
    // Another member gets the event once the lease is over, and gives it back.
    let mut other = node.remote_member().await;
    assert_eq!(payloads(&mut other).await, [Ok("slow".into())]);
    other.leave().await;

    member.confirm(1);
    node.store_event(stored("next")).await;
    assert_eq!(payloads(&mut member).await, [Ok("next".into())]);
}
