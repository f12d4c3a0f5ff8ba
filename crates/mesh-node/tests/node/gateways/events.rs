use std::time::Duration;

use mesh_node::gateway::{Policy, verify};
use mesh_node::identity::{Request, Verifier};
use mesh_node::{CrossingFault, Isolation, Message, Start};

use super::cases::{World, stored};
use super::{Pair, fault, policy, status, store, text};
use crate::support::{
    bounded, expect_numbers, next, number, publish_numbers, start, subscribe, until,
};

const LINES: &str = "allowed_topics: [a.line.**, a.total.*], denied_topics: [a.line.badge],
    topic_translation: [{from: 'a.total.{x}', to: 'b.plant.{x}'}]";

#[tokio::test]
async fn what_is_allowed_crosses_under_its_name_and_on_the_record() {
    for operation in ["publish", "subscribe"] {
        let pair = Pair::new(&format!("{LINES}, allowed_operations: [{operation}]")).await;
        let (mut foreign, mut own) = (pair.subscribe("**").await, subscribe(&pair.b, "**").await);
        for topic in ["line.badge", "secret", "line.1", "total.kwh"] {
            store(&pair.a, topic, 0..3).await;
        }
        let (line, total) = (next(&mut foreign).await, next(&mut own).await);
        assert_eq!(
            [
                line.realm().as_str(),
                line.topic().as_str(),
                total.realm().as_str(),
                total.topic().as_str()
            ],
            ["a", "line.1", "b", "plant.kwh"]
        );
        assert_eq!((line.offset(), total.offset()), (Some(0), Some(0)));
        expect_numbers(&mut foreign, 1..3).await;
        for topic in ["line.badge", "secret"] {
            publish_numbers(&pair.a, topic, 0..1, 1).await;
        }
        publish_numbers(&pair.a, "line.2", 3..6, 1).await;
        expect_numbers(&mut foreign, 3..6).await;

        let page =
            bounded(pair.b.history("line.1").realm("a").origin(line.origin()).offset(1).limit(1))
                .await
                .unwrap();
        assert_eq!(page.events.iter().map(number).collect::<Vec<_>>(), [1]);
        assert_eq!(fault(pair.b.subscribe("secret").realm("a").await), CrossingFault::Denied);
        assert_eq!(fault(pair.a.subscribe("**").realm("b").await), CrossingFault::NoRoute);
        assert!(pair.audited("crossed").iter().any(|entry| entry["id"] == total.id().to_string()
            && entry["original_topic"] == "total.kwh"
            && entry["payload"].is_null()));
        until(|| {
            pair.audited("denied")
                .iter()
                .any(|entry| entry["topic"] == "line.badge" && entry["reason"] == "denied_topic")
        })
        .await;
    }
}

#[tokio::test]
async fn an_export_outlives_its_origin_and_a_pull_is_not_kept() {
    for (operation, kept) in [("publish", 5), ("subscribe", 0)] {
        let pair = Pair::new(&format!("{LINES}, allowed_operations: [{operation}]")).await;
        store(&pair.a, "line.1", 0..5).await;
        until(|| status(&pair.gateway).crossed == kept).await;
        pair.gateway.shutdown().await;
        store(&pair.a, "line.1", 5..9).await;

        let again = pair
            .world
            .gateway(
                "gateway",
                policy(&format!("{LINES}, allowed_operations: [{operation}]")),
                Some(&pair.b),
            )
            .unwrap();
        let gateway =
            start(again.configure(|a| a.seeds = vec![pair.a.local_address().to_string()])).await;
        if kept > 0 {
            until(|| status(&gateway).crossed == 4).await;
            pair.a.shutdown().await;
        } else {
            assert_eq!(pair.audited("crossed").len(), 0);
        }
        expect_numbers(&mut pair.subscribe("line.*").await, 0..9).await;
        assert_eq!(pair.audited("crossed").len(), 9);
    }
}

#[tokio::test]
async fn a_strict_member_neither_exports_nor_imports() {
    let pair = Pair::new(LINES).await;
    let strict = async |realm, name, seed| {
        start(pair.world.member(realm, name, seed).unwrap().isolation(Isolation::Strict)).await
    };
    let (in_a, in_b) =
        (strict("a", "strict-a", &pair.a).await, strict("b", "strict-b", &pair.b).await);
    assert_eq!(fault(in_b.subscribe("line.*").realm("a").await), CrossingFault::Forbidden);
    let (mut open, mut shut, mut near) = (
        subscribe(&pair.b, "plant.*").await,
        subscribe(&in_b, "plant.*").await,
        subscribe(&pair.a, "total.*").await,
    );
    store(&in_a, "total.kwh", 0..1).await;
    expect_numbers(&mut near, 0..1).await;
    store(&pair.a, "total.kwh", 1..2).await;
    expect_numbers(&mut open, 1..2).await;
    store(&pair.b, "plant.kwh", 2..3).await;
    expect_numbers(&mut shut, 2..3).await;
    assert_eq!(status(&pair.gateway).crossed, 1);
}

#[tokio::test]
async fn an_event_does_not_come_back() {
    for operation in ["publish", "subscribe"] {
        let way = |from: &str, to: &str| {
            format!(
                "allowed_operations: [{operation}], allowed_topics: [{from}.x], topic_translation: [{{from: {from}.x, to: {to}.x}}]"
            )
        };
        let both =
            text(&way("a", "b"), &format!("{{from_realm: b, to_realm: a, {}}}", way("b", "a")));
        let pair =
            Pair::with(World::new(&["a", "b"]).unwrap(), Policy::parse(&both).unwrap(), |node| {
                node
            })
            .await;
        let (mut in_a, mut in_b) = (subscribe(&pair.a, "x").await, subscribe(&pair.b, "x").await);
        for n in 0..6 {
            let node = [&pair.a, &pair.b][n as usize % 2];
            if n < 4 {
                store(node, "x", n..n + 1).await;
            } else {
                publish_numbers(node, "x", n..n + 1, 1).await;
            }
            for subscription in [&mut in_a, &mut in_b] {
                expect_numbers(subscription, n..n + 1).await;
            }
        }
        assert_eq!(bounded(pair.a.history("x")).await.unwrap().events.len(), 4);
    }
}

#[tokio::test]
async fn over_the_rate_stored_events_wait_and_others_are_dropped() {
    for operation in ["publish", "subscribe"] {
        let pair = Pair::new(&format!("{LINES}, allowed_operations: [{operation}], rate_limit: {{max_msg_per_sec: 50, burst_size: 2}}")).await;
        let mut lines = pair.subscribe("line.*").await;
        store(&pair.a, "line.1", 0..40).await;
        expect_numbers(&mut lines, 0..40).await;
        let before = status(&pair.gateway);
        assert!(before.crossed == 40 && before.rate_limited > 0, "{before:?}");
        publish_numbers(&pair.a, "line.1", 0..2000, 1).await;
        until(|| {
            let now = status(&pair.gateway);
            now.crossed + now.rate_limited == before.crossed + before.rate_limited + 2000
        })
        .await;
        until(|| pair.audited("rate_limited").iter().any(|entry| entry["reason"] == "dropped"))
            .await;
    }
}

#[tokio::test]
async fn one_tenant_s_backlog_holds_up_no_other_and_loses_nothing() {
    let limited = |rate| {
        format!("allowed_topics: [a.**], rate_limit: {{per_tenant: {{max_bytes_per_sec: {rate}}}}}")
    };
    let pair = Pair::new(&limited("1kB")).await;
    let other = start(pair.world.member("a", "other", &pair.gateway).unwrap()).await;
    let (mut loud, mut quiet) = (pair.subscribe("loud.x").await, pair.subscribe("quiet.x").await);
    let backlog = (0..200)
        .map(|n| stored("loud.x", format!("{n:60000}") + &" ".repeat(60_000)).unwrap())
        .collect();
    bounded(pair.a.publish_all(backlog)).await.unwrap();
    until(|| status(&pair.gateway).rate_limited > 0).await;
    store(&other, "quiet.x", 0..3).await;
    expect_numbers(&mut quiet, 0..3).await;
    pair.gateway.gateway().unwrap().set_policy(policy(&limited("12MB"))).await.unwrap();
    expect_numbers(&mut loud, 0..200).await;
}

#[tokio::test]
async fn buffered_events_cross_when_there_are_enough_or_in_time() {
    let pair =
        Pair::new(&format!("{LINES}, buffering: {{flush_interval: 1h, max_events: 5}}")).await;
    let mut lines = pair.subscribe("line.*").await;
    store(&pair.a, "line.1", 0..4).await;
    publish_numbers(&pair.a, "line.2", 5..9, 1).await;
    assert!(tokio::time::timeout(Duration::from_millis(300), lines.recv()).await.is_err());
    store(&pair.a, "line.1", 4..5).await;
    expect_numbers(&mut lines, 0..5).await;
    // What is held is not lost with the policy.
    pair.gateway
        .gateway()
        .unwrap()
        .set_policy(policy(&format!("{LINES}, buffering: {{flush_interval: 50ms}}")))
        .await
        .unwrap();
    expect_numbers(&mut lines, 5..9).await;
    store(&pair.a, "line.1", 9..10).await;
    expect_numbers(&mut lines, 9..10).await;
}

#[tokio::test]
async fn the_far_realm_checks_the_publisher_s_signature_through_a_translation() {
    let pair = Pair::new(&format!("{LINES}, require_signature: true")).await;
    let mut totals = bounded(pair.b.subscribe("plant.*").start(Start::Beginning)).await.unwrap();
    let mut near = subscribe(&pair.a, "total.kwh").await;
    pair.a.publish_message(stored("total.kwh", 1).unwrap().signed()).await.unwrap();
    let forged = stored("total.kwh", 2).unwrap().headers(next(&mut near).await.headers().clone());
    pair.a
        .publish_all(vec![
            forged,
            stored("total.kwh", 3).unwrap(),
            stored("total.kwh", 4).unwrap().signed(),
        ])
        .await
        .unwrap();

    let trusting = |realm| {
        Verifier::new()
            .trust_realm_of(&pair.world.issue(realm, Request::new("x".parse().unwrap())).unwrap())
    };
    for expected in [1, 4, 5] {
        if expected == 5 {
            pair.a.publish_message(Message::new("total.kwh", "5").unwrap().signed()).await.unwrap();
        }
        let event = next(&mut totals).await;
        let signed = verify(&trusting("a"), &event).unwrap();
        assert_eq!(
            (number(&event), signed.signer().id(), signed.name().topic().as_str()),
            (expected, pair.a.id(), "total.kwh")
        );
        assert!(verify(&trusting("b"), &event).is_err());
    }
    assert_eq!(status(&pair.gateway).denied, 2);
}

#[tokio::test]
async fn the_far_realm_s_rules_apply_to_the_result() {
    let pair = Pair::new(LINES).await;
    let acl = serde_json::json!({"acl": [
        {"pattern": "**", "action": ["publish", "subscribe"], "allow": true},
        {"pattern": "plant.price", "action": "publish", "realm": "a", "allow": false},
    ]});
    pair.gateway.realms()[1].set_rules(serde_json::from_value(acl).unwrap());
    let mut totals = subscribe(&pair.b, "plant.*").await;
    store(&pair.a, "total.price", 0..1).await;
    store(&pair.a, "total.kwh", 1..2).await;
    expect_numbers(&mut totals, 1..2).await;
    until(|| pair.audited("denied").iter().any(|entry| entry["reason"] == "destination_rules"))
        .await;
}
