//! A client's subscriptions and streams.

use std::time::Duration;

use mesh_auth::{Action, Grant};
use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn nothing_is_missed_between_subscribing_and_streaming_in_either_order() {
    let site = Site::new().await;
    let answer = site.subscribe(&site.admin, "a.*").await;
    assert_eq!(
        (answer.status, &answer.json["topic"], &answer.json["confirmed"]),
        (201, &json!("a.*"), &json!(true))
    );
    site.publish("a.x", 0).await;
    let mut stream = site.stream(&site.admin, "").await;
    stream.expect([0]).await;

    site.subscribe(&site.admin, "*.x").await;
    for (payload, topic) in (1..).zip(["b.x", "a.x", "c.y", "a.y"]) {
        site.publish(topic, payload).await;
    }
    // Once each, although a.x matches both.
    stream.expect([1, 2, 4]).await;
}

#[tokio::test]
async fn streams_that_are_open_together_each_get_every_event() {
    let site = Site::new().await;
    site.subscribe(&site.admin, "t").await;
    let mut streams = [site.stream(&site.admin, "").await, site.stream(&site.admin, "").await];
    site.publish("t", 7).await;
    for stream in &mut streams {
        stream.expect([7]).await;
    }
}

#[tokio::test]
async fn a_client_sees_and_ends_only_its_own_subscriptions() {
    let site = Site::new().await;
    let of = |client, tenant: &str| {
        site.token(Grant::new(client).unwrap().admin().tenant(tenant.parse().unwrap()))
    };
    let (owner, others) = (of("c", "t1"), [of("c", "t2"), of("d", "t1")]);
    let id = site.subscribe(&owner, "t1.a").await.json["id"].as_str().unwrap().to_owned();
    site.subscribe(&owner, "t1.b").await;
    let delete = format!("DELETE /api/v1/subscriptions/{id}");
    for other in others {
        assert_eq!(
            site.call(&other, "GET /api/v1/subscriptions", "").await.json,
            json!({ "subscriptions": [] })
        );
        site.call(&other, &delete, "").await.is_problem(404, "not_found", "no such subscription");
    }

    assert_eq!(site.call(&owner, &delete, "").await.status, 204);
    let left = site.call(&owner, "GET /api/v1/subscriptions", "").await.json;
    assert_eq!(
        left["subscriptions"]
            .as_array()
            .unwrap()
            .iter()
            .map(|one| &one["topic"])
            .collect::<Vec<_>>(),
        ["t1.b"]
    );
    site.publish("t1.a", 0).await;
    site.publish("t1.b", 1).await;
    site.stream(&owner, "").await.expect([1]).await;
}

#[tokio::test]
async fn subscriptions_last_while_a_stream_is_open_and_end_some_time_after() {
    let site = Site::with(|_, realm| realm.client_linger = Duration::from_millis(100)).await;
    let subscriptions = async |count| {
        while site.realm.stats().subscriptions != count {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    let mut stream = site.stream(&site.admin, "").await;
    site.subscribe(&site.admin, "t").await;
    site.subscribe(&site.token(grant("absent", Action::Subscribe, "t")), "t").await;
    bounded(subscriptions(1)).await;
    site.publish("t", 1).await;
    stream.expect([1]).await;

    drop(stream);
    bounded(subscriptions(0)).await;
}

#[tokio::test]
async fn a_client_that_does_not_read_is_told_what_it_missed() {
    let site = Site::with(|_, realm| {
        (realm.subscription_queue, realm.subscriber_stall) = (16 << 10, Duration::from_millis(10));
    })
    .await;
    site.subscribe(&site.admin, "t").await;
    for n in 0..1000 {
        site.realm.publish("t", n.to_string()).await.unwrap();
    }
    let kept = 1000 - site.realm.stats().dropped;
    let mut stream = site.stream(&site.admin, "").await;
    stream.expect(0..kept).await;
    let (name, gap) = stream.message().await;
    let gap: Value = serde_json::from_str(&gap).unwrap();
    assert_eq!(
        (&*name, &gap["cause"], &gap["missed"]),
        ("gap", &json!("slow_subscriber"), &json!(1000 - kept))
    );
}
