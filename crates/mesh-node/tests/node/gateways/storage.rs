//! What a gateway keeps: its windows and its export logs.

use std::time::Duration;

use mesh_node::RealmConfig;
use mesh_node::identity::Request;
use serde_json::json;

use super::*;
use crate::queues::restoring::copy_folder;
use crate::support::{next, until};

pub(super) fn summing() -> Policy {
    policy(
        "aggregations: [{from: a.x, to: b.sum, window: 200ms, lateness: 0s, fields: [value]},
                        {from: a.slow, to: b.hourly, window: 1h, lateness: 1h, fields: [value]}]",
    )
}

/// The sum in the next result.
pub(super) async fn next_sum(results: &mut Subscription) -> (mesh_node::EventId, f64) {
    let event = next(results).await;
    let result: Value = serde_json::from_slice(event.payload()).unwrap();
    (event.id(), result["fields"]["value"]["sum"].as_f64().unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_gateway_restored_from_a_backup_gives_new_aggregates_new_ids() {
    let pair = Pair::with(World::new(&["a", "b"]).unwrap(), summing(), |node| node).await;
    let (data, backup) = (pair.world.path("gateway"), pair.world.path("backup"));
    let restart = async || {
        let identity = |realm| {
            let request = Request::new("gateway".parse().unwrap()).role("gateway");
            pair.world.issue(realm, request).unwrap()
        };
        let joining = |seed: &Node| {
            let mut config = RealmConfig::default();
            config.seeds.push(seed.local_address().to_string());
            config
        };
        let builder = Node::builder(identity("a")).configure(|realm| *realm = joining(&pair.a));
        let builder = builder.also_join(identity("b"), joining(&pair.b)).gateway(summing());
        start(builder.data_dir(&data).join_timeout(Duration::from_secs(60))).await
    };
    let mut results = bounded(pair.b.subscribe("sum")).await.unwrap();
    let mut ids = Vec::new();
    // A restored gateway aggregates the stored readings since its backup again, so those may repeat.
    let mut expect = async |value: u64| {
        store(&pair.a, "x", value..value + 1).await;
        loop {
            let (id, sum) = next_sum(&mut results).await;
            assert!(!ids.contains(&id), "{id:?}");
            ids.push(id);
            if sum == value as f64 {
                return;
            }
        }
    };
    expect(1).await;
    pair.gateway.shutdown().await;
    copy_folder(&data, &backup);
    let gateway = restart().await;
    expect(2).await;
    gateway.shutdown().await;
    copy_folder(&backup, &data);
    let _gateway = restart().await;
    expect(4).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn one_tenants_flood_leaves_anothers_exports() {
    let text = text("allowed_topics: [a.**]", "");
    let small = Policy::parse(&text.replacen("realms:", "max_export_bytes: 1MiB, realms:", 1));
    let rules = crate::stored::sharing::rules(json!([{ "id": "big" }, { "id": "small" }]));
    let ruled = |node: NodeBuilder| node.configure(|realm| realm.rules = rules.clone());
    let pair = Pair::with(World::new(&["a", "b"]).unwrap(), small.unwrap(), ruled).await;
    store(&pair.a, "small.x", 0..20).await;
    for _ in 0..40 {
        let large = cases::stored("big.x", "x".repeat(10_000)).unwrap();
        pair.a.publish_all(vec![large; 10]).await.unwrap();
    }
    until(|| status(&pair.gateway).crossed == 420).await;
    let read = async |topic| {
        let page = pair.b.history(topic).realm("a").start(Start::Beginning).await.unwrap();
        page.events.iter().map(|event| event.id().sequence).collect::<Vec<_>>()
    };
    let first = pair.a.history("big.x").start(Start::Beginning).await.unwrap().events[0].id();
    bounded(async {
        while read("big.x").await.first().is_none_or(|it| *it < first.sequence + 200) {}
    })
    .await;
    assert_eq!(read("small.x").await.len(), 20);
}
