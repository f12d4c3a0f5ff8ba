//! Tenants that share a node's queues and outbox.

use serde_json::json;

use super::*;
use crate::stored::sharing::rules;

/// Sends messages of 1 KiB each, as they count, until one is refused. Returns how many, and why.
async fn fill(node: &Node, name: &str) -> (usize, QueueError) {
    for count in 0..1000 {
        if let Err(error) = node.queue(name).unwrap().send(vec![0; 512]).await {
            return (count, error);
        }
    }
    panic!("queue {name} never fills");
}

fn with_tenants(builder: NodeBuilder) -> NodeBuilder {
    let rules = rules(json!([{ "id": "a" }, { "id": "b" }, { "id": "c" }]));
    patient(builder)
        .configure(|realm| realm.rules = rules.clone())
        .configure_queues(|queues| (queues.max_bytes, queues.outbox_bytes) = (16 << 10, 16 << 10))
}

#[tokio::test]
async fn a_tenant_that_fills_a_nodes_queues_does_not_block_another() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [node] = farm.nodes(with_tenants).await;
    let mut taken = Vec::new();
    for name in ["a.jobs", "a.more", "b.jobs", "c.jobs"] {
        node.queue(name).unwrap().declare(QueueOptions::new()).await.unwrap();
        let (count, refusal) = fill(&node, name).await;
        assert_eq!(refusal.code(), "queue_full");
        taken.push(count);
    }
    assert_eq!(taken, [16, 0, 8, 4]);
}

#[tokio::test]
async fn a_tenant_that_fills_the_outbox_does_not_block_another() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [node, host] = farm.nodes(with_tenants).await;
    stop(&host, &node).await;
    let mut taken = Vec::new();
    for name in ["a.1", "a.2", "a.3", "a.4", "a.5", "b.1"] {
        taken.push(fill(&node, name).await.0);
    }
    assert_eq!(taken, [4, 4, 4, 4, 0, 4]);
}

#[tokio::test]
async fn a_quota_of_bytes_holds_at_the_queues_node_and_in_the_outbox() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let rules = rules(json!([{ "id": "t", "quotas": { "max_bytes": 5120 } }]));
    let [node, host] =
        farm.nodes(|builder| patient(builder).configure(|realm| realm.rules = rules.clone())).await;
    host.queue("t.jobs").unwrap().declare(QueueOptions::new()).await.unwrap();
    let (count, refusal) = fill(&node, "t.jobs").await;
    assert_eq!((count, refusal.code()), (5, "queue_full"));
    assert!(refusal.to_string().contains("quota max_bytes of 5120"), "{refusal}");

    stop(&host, &node).await;
    let (count, refusal) = fill(&node, "t.away").await;
    assert_eq!((count, refusal.code()), (5, "quota_exceeded"));
}
