//! Stores on real nodes, over loopback and with real files.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::sync::Arc;

use mesh_event::{Message, Qos, Receipt, Start};
use mesh_identity::Identity;
use mesh_realm::{Error, Handle};
use mesh_router::{Listener, ListenerKind, Router};
use mesh_store::{OpenedStorage, StorageConfig, Store};
use mesh_testkit::{TestRealm, join, soon, until};

struct Node {
    handle: Handle,
    store: Arc<Store>,
}

impl Node {
    async fn start(realm: &TestRealm, identity: &Identity, seed: Option<&Self>) -> Self {
        let seed = seed.map(|seed| &seed.handle);
        let mut setup = realm.setup(identity, seed, |_| ());
        let mut config = StorageConfig::default();
        config.dir = Some(realm.dir(identity));
        let storage = Box::pin(OpenedStorage::open(&mut setup, config)).await.unwrap();
        let handle = setup.attach().unwrap();
        let router = Router::start(handle.context(), Default::default()).unwrap();
        let store = Store::start(&router, storage).unwrap();
        join(&handle, seed).await;
        Self { handle, store }
    }

    async fn wait_for_storage_nodes(&self, count: usize) {
        let nodes = self.store.watch_storage_nodes();
        until(|| nodes.borrow().len() == count).await;
    }

    async fn publish(&self, message: Message) -> Result<Receipt, Error> {
        soon(self.store.publish(self.handle.actor(), message).await?).await
    }

    async fn history(&self) -> Vec<String> {
        let page = soon(self.store.history(&self.handle, "orders.*")).await.unwrap();
        assert_eq!(page.gaps, []);
        page.events.iter().map(|event| String::from_utf8_lossy(event.payload()).into()).collect()
    }

    async fn stop(self) {
        self.handle.begin_leaving();
        self.store.drain().await;
        self.handle.leave().await;
        self.store.close().await;
    }
}

fn order(payload: &'static str) -> Message {
    Message::new("orders.new", payload).unwrap().qos(Qos::AtLeastOnce)
}

#[tokio::test]
async fn history_is_read_from_another_nodes_log() {
    let realm = TestRealm::default();
    let origin = Node::start(&realm, &realm.identity("origin"), None).await;
    origin.publish(order("a")).await.unwrap();
    origin.publish(Message::new("other", "x").unwrap().qos(Qos::AtLeastOnce)).await.unwrap();
    origin.publish(order("b")).await.unwrap();

    let reader = Node::start(&realm, &realm.identity("reader"), Some(&origin)).await;
    reader.wait_for_storage_nodes(1).await;
    assert_eq!(reader.history().await, ["a", "b"]);
}

#[tokio::test]
async fn an_event_is_refused_if_there_are_too_few_nodes_for_its_replicas() {
    let realm = TestRealm::default();
    let node = Node::start(&realm, &realm.identity("alone"), None).await;
    assert!(node.publish(order("a").replicas(2)).await.is_err());
    assert_eq!(node.store.own_tail(), 0);
}

#[tokio::test]
async fn a_replica_replays_a_log_whose_origin_is_gone() {
    let realm = TestRealm::default();
    let replica = Node::start(&realm, &realm.identity("replica"), None).await;
    let origin = Node::start(&realm, &realm.identity("origin"), Some(&replica)).await;
    origin.wait_for_storage_nodes(1).await;
    replica.wait_for_storage_nodes(1).await;
    for payload in ["a", "b", "c"] {
        origin.publish(order(payload).replicas(2)).await.unwrap();
    }
    let log = origin.store.own_log().unwrap();
    origin.stop().await;
    replica.wait_for_storage_nodes(0).await;

    let reader = Node::start(&realm, &realm.identity("reader"), Some(&replica)).await;
    reader.wait_for_storage_nodes(1).await;
    let mut events = reader.store.router().open_mailbox();
    let kind = ListenerKind::Subscriber(reader.handle.actor().clone());
    let listener = Listener::new(vec!["orders.*".parse().unwrap()], events.mailbox().clone(), kind);
    let listening = reader.store.listen(listener, Start::Beginning, None);
    reader.store.replay(&listening);
    for payload in ["a", "b", "c"] {
        assert_eq!(soon(events.recv()).await.unwrap().unwrap().payload(), payload);
    }

    let (orphans, is_complete) = reader.store.find_orphans(&"orders.*".parse().unwrap()).await;
    let found: Vec<_> = orphans.iter().map(|orphan| (orphan.log(), orphan.tail())).collect();
    assert_eq!((found, is_complete), (vec![(log, 3)], true));
}

#[tokio::test]
async fn a_restarted_node_keeps_its_events_and_recognises_a_repeated_key() {
    let realm = TestRealm::default();
    let identity = realm.identity("node");
    let once = || order("a").qos(Qos::ExactlyOnce).idempotency_key("k");
    let node = Node::start(&realm, &identity, None).await;
    assert!(!node.store.has_earlier_events());
    let first = node.publish(once()).await.unwrap();
    node.stop().await;

    let node = Node::start(&realm, &identity, None).await;
    assert!(node.store.has_earlier_events());
    let repeat = node.publish(once()).await.unwrap();
    assert_eq!((repeat.is_duplicate(), repeat.id()), (true, first.id()));
    node.publish(order("b")).await.unwrap();
    assert_eq!(node.history().await, ["a", "b"]);
}
