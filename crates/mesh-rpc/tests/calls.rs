//! Calls between real nodes on loopback.

#![allow(clippy::unwrap_used)]

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use mesh_auth::Action;
use mesh_event::Fault;
use mesh_realm::{Error, Handle};
use mesh_rpc::{Call, Provider, Rpc};
use mesh_testkit::{PATIENCE, TestRealm, join, soon};
use mesh_wire::{Headers, Topic};

struct Node {
    handle: Handle,
    rpc: Arc<Rpc>,
}

impl Node {
    async fn start(realm: &TestRealm, name: &str, seed: Option<&Self>) -> Self {
        let seed = seed.map(|seed| &seed.handle);
        let handle = realm.setup(&realm.identity(name), seed, |_| ()).attach().unwrap();
        let rpc = Rpc::start(handle.context()).unwrap();
        join(&handle, seed).await;
        Self { handle, rpc }
    }

    fn call(&self, payload: &'static str) -> Call {
        self.rpc.call(&self.handle, "p", payload.into()).timeout(PATIENCE)
    }

    async fn serve(&self) -> Provider {
        self.rpc.serve(&self.handle, "p").await.unwrap()
    }
}

async fn pair() -> (Node, Node) {
    let realm = TestRealm::default();
    let caller = Node::start(&realm, "caller", None).await;
    let server = Node::start(&realm, "server", Some(&caller)).await;
    (caller, server)
}

fn always_reply(mut provider: Provider, reply: &'static str) {
    tokio::spawn(async move {
        while let Some(request) = provider.recv().await {
            request.reply(reply);
        }
    });
}

#[tokio::test]
async fn a_call_carries_its_payload_and_headers_and_returns_a_reply_or_a_fault() {
    let (caller, server) = pair().await;
    let mut provider = server.serve().await;
    for node in [&caller, &server] {
        let call = node.call("ping").headers(Headers::new().with("h", "v").unwrap());
        let reply = tokio::spawn(call.into_future());
        let request = soon(provider.recv()).await.unwrap();
        assert_eq!((&request.payload()[..], request.headers().get("h")), (&b"ping"[..], Some("v")));
        request.reply("pong");
        assert_eq!(reply.await.unwrap().unwrap(), "pong");

        let reply = tokio::spawn(node.call("").into_future());
        soon(provider.recv()).await.unwrap().fail(Fault::new("no_stock", "sold out"));
        assert!(reply.await.unwrap().unwrap_err().to_string().contains("sold out"));
    }
}

#[tokio::test]
async fn nodes_take_turns_unless_the_call_names_one() {
    let (caller, server) = pair().await;
    always_reply(caller.serve().await, "near");
    always_reply(server.serve().await, "far");
    // A busy machine can make a node miss a turn, so this asks only that each gets one.
    for wanted in ["near", "far", "near"] {
        soon(async { while caller.call("").await.unwrap() != wanted {} }).await;
    }
    for _ in 0..4 {
        assert_eq!(caller.call("").at(server.handle.context().id()).await.unwrap(), "far");
    }
}

#[tokio::test]
async fn a_call_waits_for_a_provider_until_its_deadline() {
    let (caller, server) = pair().await;
    let hasty = || caller.call("").timeout(Duration::from_millis(20));
    assert!(matches!(hasty().await, Err(Error::NoProvider(_))));

    let reply = tokio::spawn(caller.call("").into_future());
    let mut provider = server.serve().await;
    soon(provider.recv()).await.unwrap().reply("late");
    assert_eq!(reply.await.unwrap().unwrap(), "late");

    provider.pause();
    assert!(matches!(hasty().await, Err(Error::NoProvider(_))));
    provider.resume();
    always_reply(provider, "back");
    assert_eq!(caller.call("").await.unwrap(), "back");
}

#[tokio::test]
async fn a_call_that_its_provider_drops_runs_again_only_if_it_is_idempotent() {
    let (caller, server) = pair().await;
    let mut provider = server.serve().await;
    let reply = tokio::spawn(caller.call("once").into_future());
    drop(soon(provider.recv()).await);
    assert!(matches!(reply.await.unwrap(), Err(Error::ProviderLost(_))));

    let reply = tokio::spawn(caller.call("again").idempotent().into_future());
    assert_eq!(soon(provider.recv()).await.unwrap().payload(), "again");
    always_reply(provider, "done");
    assert_eq!(reply.await.unwrap().unwrap(), "done");
}

#[tokio::test]
async fn a_stream_longer_than_the_window_arrives_in_order_and_dropping_it_cancels_the_call() {
    let (caller, server) = pair().await;
    let mut provider = server.serve().await;
    let mut replies = caller.call("").stream();
    let mut request = soon(provider.recv()).await.unwrap();
    let part = |index: usize| Bytes::from(vec![index as u8; 16 << 10]);
    let sending = tokio::spawn(async move {
        let mut index = 0;
        while request.send(part(index)).await.is_ok() {
            index += 1;
        }
        request.is_cancelled()
    });
    for index in 0..64 {
        assert_eq!(soon(replies.recv()).await.unwrap().unwrap(), part(index));
    }
    drop(replies);
    assert!(soon(sending).await.unwrap());
}

#[tokio::test]
async fn a_queue_is_listed_while_it_is_served_and_its_calls_name_their_action() {
    let (caller, server) = pair().await;
    let name: Topic = "jobs".parse().unwrap();
    let mut changes = caller.rpc.queue_changes();
    let mut until_listed = async |only_offered, count| {
        while caller.rpc.queues(only_offered).await.unwrap().len() != count {
            soon(changes.changed()).await;
        }
    };
    let mut provider = server.rpc.serve_queue(&server.handle, &name).await.unwrap();
    until_listed(false, 1).await;
    assert_eq!(caller.rpc.queue_nodes(&name).await.unwrap(), [server.handle.context().id()]);
    assert_eq!(caller.rpc.queues(true).await.unwrap(), []);
    let _offer = server.rpc.offer_queue(&name).unwrap();
    until_listed(true, 1).await;

    let call = caller.rpc.call_queue(&caller.handle, &name, Action::Subscribe, Bytes::new());
    let _replies = call.timeout(PATIENCE).stream();
    let request = soon(provider.recv()).await.unwrap();
    assert_eq!(request.headers().get("mesh-action"), Some("subscribe"));
    drop(provider);
    until_listed(false, 0).await;
}

#[tokio::test]
async fn leaving_ends_the_providers_and_the_waiting_calls() {
    let node = Node::start(&TestRealm::default(), "n", None).await;
    let mut provider = node.rpc.serve(&node.handle, "other").await.unwrap();
    let reply = tokio::spawn(node.call("").into_future());
    node.handle.leave().await;
    assert!(soon(provider.recv()).await.is_none());
    assert!(matches!(reply.await.unwrap(), Err(Error::Closed)));
}
