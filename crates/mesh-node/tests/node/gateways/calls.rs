use std::time::Duration;

use mesh_node::{CrossingFault, Error, Fault};

use super::{Pair, fault, policy};
use crate::support::{bounded, until};

const CALLS: &str = "allowed_topics: [a.rpc.**], denied_topics: [a.rpc.reset], allowed_operations: [call],
    topic_translation: [{from: 'a.rpc.who.{x}', to: 'b.plant.{x}'}], transformations: {anonymize_fields: [user]}, audit: {log_payloads: true}";
const LONG: Duration = Duration::from_secs(60);

#[tokio::test]
async fn calls_cross_and_their_replies_are_anonymised() {
    let pair = Pair::new(CALLS).await;
    let mut provider = pair.a.serve("rpc.**").await.unwrap();
    tokio::spawn(async move {
        while let Some(mut request) = provider.recv().await {
            let reply = format!(r#"{{"user":"ann","at":"{}"}}"#, request.procedure());
            match request.procedure().clone().as_str() {
                "rpc.fail" => request.fail(Fault::new("gone", "ann has left")),
                "rpc.text" => request.reply("ann"),
                "rpc.many" if request.send(reply.clone()).await.is_ok() => request.reply(reply),
                _ => request.reply(reply),
            }
        }
    });
    let call = |procedure: &str| pair.b.call(procedure, "{}").realm("a").timeout(LONG);
    let is_clean = |reply: &[u8], at: &str| {
        str::from_utf8(reply).is_ok_and(|reply| reply.contains(at) && !reply.contains("ann"))
    };
    assert!(is_clean(&call("rpc.status").await.unwrap(), "rpc.status"));
    assert!(is_clean(
        &pair.b.call("plant.shift", "{}").timeout(LONG).await.unwrap(),
        "rpc.who.shift"
    ));
    let mut many = call("rpc.many").stream();
    for _ in 0..2 {
        assert!(is_clean(&bounded(many.recv()).await.unwrap().unwrap(), "rpc.many"));
    }
    assert!(many.recv().await.is_none());
    assert!(
        matches!(call("rpc.fail").await, Err(Error::Provider(fault)) if fault.code() == "gone" && !fault.message().contains("ann"))
    );
    for procedure in ["rpc.reset", "rpc.text", "rpc.who.shift", "other"] {
        assert_eq!(fault(call(procedure).await), CrossingFault::Denied, "{procedure}");
    }
    assert_eq!(fault(pair.b.subscribe("rpc.**").realm("a").await), CrossingFault::Denied);
    let failed = pair.audited("failed");
    assert!(
        failed.len() == 1 && is_clean(failed[0]["payload"].as_str().unwrap().as_bytes(), "gone")
    );
    let replies = pair.audited("replied");
    assert!(
        replies.len() == 4
            && replies
                .iter()
                .all(|entry| is_clean(entry["payload"].as_str().unwrap().as_bytes(), "rpc."))
    );

    let slow = policy(&format!("{CALLS}, rate_limit: {{max_bytes_per_sec: 1}}"));
    pair.gateway.gateway().unwrap().set_policy(slow).await.unwrap();
    call("rpc.status").await.unwrap();
    assert_eq!(fault(call("rpc.status").await), CrossingFault::RateLimited);

    pair.gateway.shutdown().await;
    until(|| crate::support::alive(&pair.b) == 1).await;
    assert_eq!(fault(call("rpc.status").await), CrossingFault::NoGateway);
}

#[tokio::test]
async fn a_queue_is_listed_and_sent_to_only_if_the_policy_says_so() {
    let pair = Pair::new("allowed_topics: [a.jobs.*], allowed_operations: [enqueue]").await;
    let (open, private) = ("jobs.render".parse().unwrap(), "payroll".parse().unwrap());
    let (_private, mut queue) = (
        pair.a.rpc().serve_queue(pair.a.handle(), &private).await.unwrap(),
        pair.a.rpc().serve_queue(pair.a.handle(), &open).await.unwrap(),
    );
    let _offers = [&open, &private].map(|name| pair.a.rpc().offer_queue(name).unwrap());
    let listed = async || pair.b.queues()[0].list("**").await.unwrap();
    bounded(async {
        while listed().await.is_empty() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    })
    .await;
    assert_eq!(
        listed().await.iter().map(|it| format!("{} {}", it.realm, it.name)).collect::<Vec<_>>(),
        ["a jobs.render"]
    );

    let call = |name, action| {
        pair.b
            .rpc()
            .call_queue(pair.b.handle(), name, action, "job".into())
            .realm("a")
            .timeout(LONG)
    };
    let answer = async { bounded(queue.recv()).await.unwrap().reply("queued") };
    let (sent, ()) =
        tokio::join!(call(&open, mesh_node::auth::Action::Publish).into_future(), answer);
    assert_eq!(sent.unwrap(), "queued");
    assert_eq!(fault(call(&open, mesh_node::auth::Action::Subscribe).await), CrossingFault::Denied);
    assert_eq!(
        fault(call(&private, mesh_node::auth::Action::Publish).await),
        CrossingFault::Denied
    );
}
