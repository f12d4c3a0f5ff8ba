//! Calls between embedded nodes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use futures_util::future::join_all;
use mesh_node::{Bytes, Call, DirectoryMode, Error, Fault, Headers, Provider, PubSub, Request};
use tokio::task::JoinHandle;

use crate::support::*;

async fn serve(node: &PubSub, pattern: &str) -> Provider {
    let provider = bounded(node.serve(pattern)).await.unwrap();
    assert!(provider.confirmation().is_complete());
    provider
}

/// Answers every call with `name`.
async fn answer(node: &PubSub, pattern: &str, name: &'static str) -> JoinHandle<()> {
    let mut provider = serve(node, pattern).await;
    tokio::spawn(async move {
        while let Some(request) = provider.recv().await {
            request.reply(name);
        }
    })
}

fn call(node: &PubSub, procedure: &str) -> Call {
    node.call(procedure, "").timeout(Duration::from_secs(80))
}

fn spawn(call: Call) -> JoinHandle<Result<Bytes, Error>> {
    tokio::spawn(call.into_future())
}

async fn take(provider: &mut Provider) -> Request {
    bounded(provider.recv()).await.unwrap()
}

#[tokio::test]
async fn calls_are_balanced_over_nodes_and_over_the_providers_on_one() {
    for mode in BOTH_MODES {
        let [a, b, c] = TestRealm::new(mode).nodes().await;
        for (node, pattern, name) in
            [(&a, "sum.f", "a"), (&b, "sum.*", "b"), (&c, "sum.f", "c1"), (&c, "sum.**", "c2")]
        {
            answer(node, pattern, name).await;
        }
        let mut counts = BTreeMap::new();
        for _ in 0..120 {
            *counts.entry(call(&a, "sum.f").await.unwrap()).or_insert(0) += 1;
        }
        // A node that is slow to accept loses turns, so the shares are not exact.
        assert!(counts.len() == 4 && counts.values().all(|count| *count <= 80), "{counts:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn more_calls_at_once_than_a_link_has_streams_each_get_their_own_reply() {
    let [a, b] = TestRealm::new(DirectoryMode::Gossip).nodes().await;
    let mut provider = serve(&b, "echo").await;
    tokio::spawn(async move {
        while let Some(request) = provider.recv().await {
            let reply =
                [request.headers().get("n").unwrap().as_bytes(), request.payload()].concat();
            request.reply(reply);
        }
    });
    join_all((0..1000).map(async |n| {
        let payload = "x".repeat(if n % 250 == 0 { 900_000 } else { n });
        let call = a
            .call("echo", payload.clone())
            .headers(Headers::new().with("n", &n.to_string()).unwrap());
        let call = if n % 3 == 0 { call.idempotent() } else { call };
        assert!(call.timeout(Duration::from_secs(80)).await.unwrap() == format!("{n}{payload}"));
    }))
    .await;
}

#[tokio::test]
async fn calls_move_on_from_a_dead_provider() {
    for mode in BOTH_MODES {
        let [a, b, c] = TestRealm::new(mode).nodes().await;
        let doomed = serve(&c, "f").await;
        a.publish("f", "").await.unwrap();
        answer(&b, "f", "b").await;
        drop((c, doomed));
        for _ in 0..6 {
            assert_eq!(call(&a, "f").await.unwrap(), "b");
        }
    }
}

#[tokio::test]
async fn a_call_whose_provider_dies_with_it_is_made_again_only_if_it_is_idempotent() {
    let [a, b, c] = TestRealm::new(DirectoryMode::Gossip).nodes().await;
    let mut doomed = serve(&c, "f").await;
    let (once, again) = (spawn(call(&a, "f")), spawn(call(&a, "f").idempotent()));
    let _held = (take(&mut doomed).await, take(&mut doomed).await);
    answer(&b, "f", "b").await;
    drop((c, doomed));
    assert!(matches!(once.await.unwrap(), Err(Error::ProviderLost(_))));
    assert_eq!(again.await.unwrap().unwrap(), "b");
}

#[tokio::test]
async fn calls_that_a_withdrawn_provider_never_took_go_to_another() {
    let [a, b] = TestRealm::new(DirectoryMode::Gossip).nodes().await;
    let mut first = serve(&b, "f").await;
    let calls = [(); 5].map(|()| spawn(call(&a, "f")));
    take(&mut first).await.reply("first");
    drop(first);
    answer(&a, "f", "second").await;
    let mut replies: Vec<_> =
        join_all(calls).await.into_iter().map(|reply| reply.unwrap().unwrap()).collect();
    replies.sort();
    assert_eq!(replies, ["first", "second", "second", "second", "second"]);
}

#[tokio::test]
async fn a_call_waits_for_a_provider_until_its_deadline() {
    for mode in BOTH_MODES {
        let realm = TestRealm::new(mode);
        let [a] = realm.nodes().await;
        let early = spawn(call(&a, "later.f"));
        let unserved = a.call("later.f", "").timeout(Duration::from_millis(50)).await;
        assert!(matches!(unserved, Err(Error::NoProvider(_))), "{unserved:?}");
        let b = start(realm.builder("b").seed(a.local_address())).await;
        answer(&b, "later.*", "b").await;
        assert_eq!(early.await.unwrap().unwrap(), "b");
    }
}

#[tokio::test]
async fn a_deadline_or_a_dropped_call_cancels_the_request() {
    let [a, b] = TestRealm::new(DirectoryMode::Gossip).nodes().await;
    let mut provider = serve(&b, "f").await;
    for caller in [&a, &b] {
        let dropped = spawn(call(caller, "f"));
        let mut request = take(&mut provider).await;
        assert!(!request.is_cancelled());
        dropped.abort();
        tokio::time::timeout(Duration::from_secs(60), request.cancelled()).await.unwrap();
        assert!(request.send("late").await.is_err());

        // On a busy machine the deadline can pass before the provider has the call.
        let (late, mut request) = loop {
            let mut late = spawn(caller.call("f", "").timeout(Duration::from_millis(300)));
            tokio::select! {
                request = take(&mut provider) => break (late, request),
                _ = &mut late => {}
            }
        };
        let outcome = late.await.unwrap();
        assert!(matches!(outcome, Err(Error::CallTimeout(_))), "{outcome:?}");
        bounded(request.cancelled()).await;
    }
}

#[tokio::test]
async fn what_goes_wrong_at_the_provider_reaches_the_caller() {
    let [a, b] = TestRealm::new(DirectoryMode::Gossip).nodes().await;
    let (mut provider, too_much) = (serve(&b, "f").await, vec![0; a.max_message_size() + 1]);
    for caller in [&a, &b] {
        let mut outcome = async |end: &dyn Fn(Request)| {
            tokio::join!(call(caller, "f").into_future(), async { end(take(&mut provider).await) })
                .0
                .unwrap_err()
        };
        let fault = Fault::new("no_stock", "none left");
        assert!(
            matches!(outcome(&|request| request.fail(fault.clone())).await, Error::Provider(got) if got == fault)
        );
        assert!(matches!(outcome(&drop).await, Error::ProviderLost(_)));
        let error = outcome(&|request| request.reply(too_much.clone())).await;
        assert!(matches!(error, Error::Provider(fault) if fault.code() == "reply_too_large"));
        assert!(matches!(caller.call("f", too_much.clone()).await, Err(Error::TooLarge { .. })));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn streamed_replies_wait_for_a_slow_caller_who_holds_up_no_other_call() {
    let [a, b] = TestRealm::new(DirectoryMode::Gossip).nodes().await;
    let mut provider = serve(&b, "list").await;
    answer(&b, "ping", "pong").await;
    for caller in [&a, &b] {
        let (mut replies, sent) = (call(caller, "list").stream(), Arc::new(AtomicU64::new(0)));
        let (mut request, counter) = (take(&mut provider).await, sent.clone());
        tokio::spawn(async move {
            for n in 0..1000 {
                request.send(format!("{n:10000}")).await.unwrap();
                counter.fetch_add(1, SeqCst);
            }
            request.fail(Fault::new("cut", "short"));
        });
        for n in 0..1000 {
            if n < 50 {
                assert_eq!(call(caller, "ping").await.unwrap(), "pong");
            }
            assert!(sent.load(SeqCst) < n + 64);
            assert!(bounded(replies.recv()).await.unwrap().unwrap() == format!("{n:10000}"));
        }
        assert!(matches!(replies.recv().await, Some(Err(Error::Provider(_)))));
        assert!(replies.recv().await.is_none());

        let replies = call(caller, "list").stream();
        let mut request = take(&mut provider).await;
        drop(replies);
        bounded(async { while request.send("unread").await.is_ok() {} }).await;
    }
}
