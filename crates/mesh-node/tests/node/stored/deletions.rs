//! Keys that are set through one node and deleted through another.

use mesh_node::Retention;
use mesh_node::identity::Request;

use super::*;

fn compacting(builder: NodeBuilder) -> NodeBuilder {
    builder.configure(|realm| {
        let keep = Duration::from_millis(100);
        realm.storage.log.rules = vec![Retention::new("state.*".parse().unwrap()).compact(keep)];
        realm.storage.log.retention_interval = Some(Duration::from_millis(50));
    })
}

async fn set(node: &PubSub, key: &str, value: &str, replicas: u8) {
    let message = Message::new("state.x", value.to_owned()).unwrap().qos(Qos::AtLeastOnce);
    bounded(node.publish_message(message.key(key.to_owned()).replicas(replicas))).await.unwrap();
}

/// What a replay shows, each as `key=value`.
async fn table(node: &PubSub) -> Vec<String> {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let page = bounded(node.history("state.x").start(Start::Beginning)).await.unwrap();
    page.events.iter().map(|it| text(it.key().unwrap()) + "=" + &text(it.payload())).collect()
}

/// Returns once compaction has run in the log in which `node` stores its own events.
async fn compact(node: &PubSub, replicas: u8) {
    for n in 0..2 {
        let message = numbered("state.other", n).key("k").replicas(replicas);
        bounded(node.publish_message(message)).await.unwrap();
    }
    let own = || node.history("state.other").origin(node.id()).start(Start::Beginning);
    bounded(async { while own().await.unwrap().events.len() > 1 {} }).await;
}

/// Waits until the tombstone of `k` has gone, and returns what is left.
async fn after_expiry(node: &PubSub, replicas: u8) -> Vec<String> {
    bounded(async {
        loop {
            compact(node, replicas).await;
            match table(node).await {
                left if left.contains(&"k=".into()) => {}
                left => return left,
            }
        }
    })
    .await
}

/// Whether any log of a node has `text` on its disk.
fn on_disk(farm: &Farm, name: &str, text: &str) -> bool {
    let files = ["own", "replicas", "received"].into_iter().flat_map(|log| {
        std::fs::read_dir(farm.dir(name).join("realms/com.acme").join(log)).unwrap()
    });
    let mut contents = files.filter_map(|file| std::fs::read(file.ok()?.path()).ok());
    contents.any(|bytes| bytes.windows(text.len()).any(|window| window == text.as_bytes()))
}

#[tokio::test]
async fn a_key_deleted_through_another_node_stays_deleted_in_every_log() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a, b, c] = farm.nodes(compacting).await;
    let mut reader = subscribe(&c, "state.x").await;
    set(&a, "k", "the old value", 3).await;
    set(&a, "kept", "1", 3).await;
    next(&mut reader).await;
    set(&b, "again", "", 1).await;
    set(&b, "k", "", 1).await;
    // A later value outlives the deletion.
    set(&a, "again", "2", 1).await;

    assert_eq!(after_expiry(&b, 1).await, ["kept=1", "again=2"]);
    assert_eq!(["n0", "n1", "n2"].map(|name| on_disk(&farm, name, "the old value")), [false; 3]);
}

#[tokio::test]
async fn a_tombstone_waits_for_a_node_that_is_away() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [b, a] = farm.nodes(compacting).await;
    set(&a, "k", "old", 1).await;
    a.shutdown().await;
    until(|| alive(&b) == 1).await;
    set(&b, "k", "", 1).await;
    let deleted = std::time::Instant::now();
    while deleted.elapsed() < Duration::from_secs(2) {
        compact(&b, 1).await;
        assert_eq!(table(&b).await, ["k="]);
    }

    let _a = start(compacting(farm.builder("n1", Some(&b)))).await;
    until(|| alive(&b) == 2).await;
    assert_eq!(after_expiry(&b, 1).await, [""; 0]);
}

#[tokio::test]
async fn a_tombstone_that_only_replicas_have_still_deletes_and_then_goes() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a, _c] = farm.nodes(compacting).await;
    // It never expires the tombstone itself.
    let b = farm.node("b", Some(&a)).await;
    until(|| alive(&b) == 3).await;
    set(&a, "k", "old", 1).await;
    set(&b, "k", "", 3).await;
    b.shutdown().await;
    std::fs::remove_dir_all(farm.dir("b")).unwrap();
    let _b = start(compacting(farm.builder("b", Some(&a)))).await;
    assert_eq!(after_expiry(&a, 3).await, [""; 0]);
}

#[tokio::test]
async fn a_tombstone_that_only_a_subscriber_has_still_deletes() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a] = farm.nodes(compacting).await;
    // Neither of them expires a tombstone before it is restarted.
    let (b, c) = (farm.node("b", Some(&a)).await, farm.node("c", Some(&a)).await);
    until(|| alive(&b) == 3 && alive(&c) == 3).await;
    set(&a, "k", "old", 1).await;
    let mut reader = subscribe(&c, "state.x").await;
    set(&b, "k", "", 1).await;
    next(&mut reader).await;
    drop(reader);
    stop(&b, &[&a, &c]).await;
    std::fs::remove_dir_all(farm.dir("b")).unwrap();
    let _b = start(compacting(farm.builder("b", Some(&a)))).await;
    stop(&c, &[&a]).await;
    let c = start(compacting(farm.builder("c", Some(&a)))).await;
    until(|| alive(&a) == 3).await;
    assert_eq!(after_expiry(&c, 1).await, [""; 0]);
}

#[tokio::test]
async fn a_tombstone_of_a_node_that_may_not_publish_deletes_nothing_through_its_replica() {
    let acl = serde_json::json!({ "acl": [
        { "pattern": "**", "action": ["publish", "subscribe"], "allow": true },
        { "pattern": "state.x", "action": "publish", "role": "guest", "allow": false },
    ] });
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a] = farm.nodes(compacting).await;
    a.set_rules(serde_json::from_value(acl).unwrap());
    let guest = farm.realm.issue(Request::new("lax".parse().unwrap()).role("guest"));
    let lax = farm.realm.builder_of(guest).data_dir(farm.dir("lax")).seed(a.local_address());
    let lax = start(lax).await;
    until(|| alive(&lax) == 2).await;
    set(&a, "k", "the value", 1).await;
    set(&lax, "k", "", 2).await;

    // A deletion that it may make has been carried out by the time that this one would have been.
    let keyed = |value| Message::new("state.y", value).unwrap().qos(Qos::AtLeastOnce).key("k");
    for _ in 0..2 {
        a.publish_message(keyed("allowed to go")).await.unwrap();
        lax.publish_message(keyed("").replicas(2)).await.unwrap();
        until(|| !on_disk(&farm, "n0", "allowed to go")).await;
    }
    assert_eq!(table(&a).await, ["k=the value"]);
}
