//! Tenants and origins that share a node's logs.

use std::time::SystemTime;

use mesh_node::auth::{Grant, Principal, Rules};
use mesh_node::{Error, GapCause, Retention};
use serde_json::{Value, json};

use super::*;

pub(crate) fn rules(tenants: Value) -> Rules {
    serde_json::from_value(json!({ "tenants": tenants })).unwrap()
}

fn client(node: &PubSub, tenant: &str) -> PubSub {
    let grant = Grant::new("c").unwrap().admin().tenant(tenant.parse().unwrap());
    let expires = SystemTime::now() + Duration::from_secs(3600);
    node.as_client(Principal::new(node.realm().clone(), grant, expires))
}

fn small_logs(builder: NodeBuilder) -> NodeBuilder {
    builder.configure(|realm| {
        let log = &mut realm.storage.log;
        (log.max_bytes, log.retention_interval) = (256 << 10, Some(Duration::from_millis(50)));
        log.rules = vec![Retention::new("*.state".parse().unwrap()).compact(Duration::ZERO)];
    })
}

/// Publishes several times what a small log holds, and waits until its first events are gone at `node`.
async fn flood(node: &PubSub, topic: &str, replicas: u8) {
    for round in 0..60 {
        store_with(node, topic, round * 100..round * 100 + 100, replicas).await;
    }
    bounded(async { while replay(node, topic).await.0[0] < 3000 {} }).await;
}

#[tokio::test]
async fn a_tenant_that_floods_a_log_removes_only_its_own_events() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [node] = farm.nodes(small_logs).await;
    // One tenant is listed only while the node runs, and one is never listed.
    store(&node, "listed.events", 0..50).await;
    let unlisted = client(&node, "unlisted");
    for n in 0..20 {
        unlisted.publish_message(numbered("unlisted.state", n).key(n.to_string())).await.unwrap();
    }
    store(&node, "nobody.events", 0..50).await;
    let cursor = node.history("big.events").await.unwrap().cursor;
    node.set_rules(rules(json!([{ "id": "t", "topic_prefix": "listed" }])));

    flood(&client(&node, "big"), "big.events", 1).await;
    assert_eq!(replay(&node, "listed.events").await, all(0..50));
    assert_eq!(replay(&node, "unlisted.state").await, all(0..20));
    assert_eq!(replay(&node, "nobody.events").await, all(0..50));
    let page = node.history("big.events").start(Start::Cursor(cursor)).await.unwrap();
    assert_eq!(page.gaps[0].cause(), GapCause::Retention);
}

#[tokio::test]
async fn a_busy_origin_does_not_push_a_quiet_one_out_of_its_replicas() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [busy, replica, quiet] = farm.nodes(small_logs).await;
    store_with(&quiet, "quiet.events", 0..100, 3).await;
    flood(&busy, "busy.events", 3).await;
    for node in [quiet, busy] {
        node.shutdown().await;
    }
    until(|| alive(&replica) == 1).await;
    bounded(async { while replay(&replica, "busy.events").await.0[0] < 3000 {} }).await;
    assert_eq!(replay(&replica, "quiet.events").await.0, all(0..100).0);
}

#[tokio::test]
async fn a_tenant_with_all_the_topics_does_not_stop_another_from_publishing() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let limited = |builder: NodeBuilder| {
        builder.configure(|realm| {
            realm.storage.log.max_topics = 10;
            realm.rules = rules(json!([{ "id": "a" }, { "id": "b" }]));
        })
    };
    let [node, _replica] = farm.nodes(limited).await;
    for n in 0..10 {
        store_with(&node, &format!("a.{n}"), n..n + 1, 2).await;
    }
    let refused = node.publish_message(numbered("a.more", 0)).await;
    assert_eq!(refused.unwrap_err().code(), "limit_reached");
    store_with(&node, "b.first", 0..1, 2).await;
    assert_eq!(replay(&node, "a.*").await, all(0..10));
}

#[tokio::test]
async fn a_quota_of_bytes_holds_over_logs_and_queues_and_across_a_restart() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let start_node = async || {
        let rules = rules(json!([{ "id": "t", "quotas": { "max_bytes": "64 KiB" } }]));
        start(small_logs(farm.builder("n", None)).configure(|realm| realm.rules = rules.clone()))
            .await
    };
    let is_refused = |outcome: Result<Receipt, Error>| matches!(outcome, Err(Error::Quota(quota)) if quota.quota() == "max_bytes");
    let large = |topic: &str| Message::new(topic, vec![0; 10_000]).unwrap().qos(Qos::AtLeastOnce);
    let node = start_node().await;
    let (tenant, queue) = (client(&node, "t"), node.queue("t.jobs").unwrap());
    queue.declare(mesh_node::QueueOptions::new()).await.unwrap();
    queue.send(vec![0; 20_000]).await.unwrap();
    tenant.publish_message(large("t.state").key("k")).await.unwrap();
    assert!(tenant.publish_all(vec![large("t.x"); 4]).await.is_err());

    // A burst is counted before any of it has reached the disk.
    let mut acks = Vec::new();
    for _ in 0..10 {
        acks.extend(tenant.publish_pipelined(large("t.x")).await);
    }
    assert_eq!(try_join_all(acks).await.unwrap().len(), 3);
    assert_eq!(queue.send(vec![0; 10_000]).await.unwrap_err().code(), "quota_exceeded");
    let stored = |node: &Node| {
        let (_, usage) = node.usage().into_iter().find(|(tenant, _)| tenant == "t")?;
        serde_json::to_value(usage).unwrap()["stored_bytes"].as_u64()
    };
    until(|| stored(&node).is_some_and(|bytes| (60_000..61_500).contains(&bytes))).await;
    tenant.publish("t.live", vec![0; 10_000]).await.unwrap();
    client(&node, "other").publish_message(large("other.x")).await.unwrap();
    node.shutdown().await;

    let node = start_node().await;
    let (tenant, queue) = (client(&node, "t"), node.queue("t.jobs").unwrap());
    assert!(is_refused(tenant.publish_message(large("t.x")).await));
    // Finishing a message and deleting a key both make room.
    queue.ack(&queue.receive(1, Duration::from_secs(60)).await.unwrap()).await.unwrap();
    tenant.publish_all(vec![large("t.x"); 2]).await.unwrap();
    let deletion = Message::new("t.state", "").unwrap().qos(Qos::AtLeastOnce).key("k");
    tenant.publish_message(deletion).await.unwrap();
    until(|| stored(&node).is_some_and(|bytes| bytes < 55_000)).await;
    tenant.publish_message(large("t.x")).await.unwrap();
}

#[tokio::test]
async fn events_whose_acknowledgements_are_not_awaited_yet_count_once_against_a_quota() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let rules = rules(json!([{ "id": "t", "quotas": { "max_bytes": "64 KiB" } }]));
    let node = start(farm.builder("n", None).configure(|realm| realm.rules = rules.clone())).await;
    let large = || Message::new("t.x", vec![0; 10_000]).unwrap().qos(Qos::AtLeastOnce);
    let mut acks = Vec::new();
    for _ in 0..4 {
        acks.push(node.publish_pipelined(large()).await.unwrap());
    }
    store(&node, "t.x", 0..1).await;
    // A refusal has the logs measured, with the first four events in them.
    assert!(node.publish_all(vec![large(); 3]).await.is_err());
    bounded(async {
        while node.publish_all(vec![large(); 2]).await.is_err() {
            tokio::task::yield_now().await;
        }
    })
    .await;
    assert_eq!(try_join_all(acks).await.unwrap().len(), 4);
}
