use std::time::Duration;

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn stored_events_cross_anonymised_and_audited_and_denied_ones_stay() {
    for operation in ["publish", "subscribe"] {
        let realms = Bridged::start(&format!(
            "allowed_topics: [a.x.*], denied_topics: [a.x.secret], allowed_operations: [{operation}],
             transformations: {{anonymize_fields: [who]}}"
        ))
        .await;
        realms.store("x.secret", "{}").await;
        realms.store("x.open", r#"{"who": "ann", "n": 1}"#).await;

        let event = next(&mut realms.subscribe("a", "x.*").await).await;
        let payload = json(event.payload());
        assert_eq!((event.topic().as_str(), &payload["n"]), ("x.open", &1.into()));
        assert_eq!(payload["who"].as_str().unwrap().len(), 32);
        assert!(realms.status().denied > 0);

        bounded(realms.gateway.shutdown()).await;
        let crossed = realms.audited("crossed");
        assert!(!crossed.is_empty());
        assert!(crossed.iter().all(|it| it["topic"] == "x.open" && it["operation"] == operation));
        assert_eq!(realms.audited("denied")[0]["topic"], "x.secret");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn live_events_cross_under_their_translated_name() {
    let realms = Bridged::start(
        r#"allowed_topics: [a.x.*], topic_translation: [{from: "a.x.{id}", to: "b.y.{id}"}]"#,
    )
    .await;
    let mut subscription = realms.subscribe("b", "y.*").await;
    // An event that is not stored is lost until the subscription is known all along its way.
    let publish = async {
        loop {
            realms.a.publish("x.7", "hello").await.unwrap();
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    let event =
        tokio::select! { event = next(&mut subscription) => event, event = publish => event };
    assert_eq!((event.topic().as_str(), &event.payload()[..]), ("y.7", &b"hello"[..]));
    assert_eq!(realms.audited("crossed")[0]["original_topic"], "x.7");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restarted_gateway_exports_what_it_missed_and_nothing_twice() {
    let mut realms = Bridged::start("allowed_topics: [a.x]").await;
    realms.store("x", "1").await;
    assert_eq!(next(&mut realms.subscribe("a", "x").await).await.payload(), "1");
    bounded(realms.gateway.shutdown()).await;

    realms.store("x", "2").await;
    realms.start_again("allowed_topics: [a.x]").await;
    let mut subscription = realms.subscribe("a", "x").await;
    for expected in ["1", "2"] {
        assert_eq!(next(&mut subscription).await.payload(), expected);
    }
    assert_eq!(realms.audited("crossed").len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_policy_hides_what_the_old_one_exported_and_keeps_the_counters() {
    let realms = Bridged::start("allowed_topics: [a.x.*]").await;
    realms.store("x.old", "1").await;
    realms.store("x.kept", "2").await;
    until(async || realms.status().crossed == 2).await;

    let narrower = policy("allowed_topics: [a.x.*], denied_topics: [a.x.old]");
    bounded(realms.gateway.set_policy(narrower)).await.unwrap();
    assert_eq!(next(&mut realms.subscribe("a", "x.*").await).await.topic().as_str(), "x.kept");
    assert_eq!((realms.status().crossed, realms.audited("policy").len()), (2, 2));
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_totals_of_readings_cross() {
    let realms = Bridged::start(
        "aggregations: [{from: a.meter.*, to: b.demand, window: 200ms, lateness: 100ms, fields: [w]}]",
    )
    .await;
    for (meter, watts) in [(1, 5), (2, 7), (1, 30)] {
        realms.store(&format!("meter.{meter}"), &format!(r#"{{"w": {watts}}}"#)).await;
    }
    // The readings may fall into any number of windows.
    let (mut demand, mut count, mut sum) = (realms.subscribe("b", "demand").await, 0, 0.0);
    while count < 3 {
        let result = json(next(&mut demand).await.payload());
        count += result["count"].as_u64().unwrap();
        sum += result["fields"]["w"]["sum"].as_f64().unwrap();
    }
    assert_eq!((count, sum), (3, 42.0));
    assert!(realms.audited("crossed").is_empty() && !realms.audited("aggregated").is_empty());
}
