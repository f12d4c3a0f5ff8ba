//! Stored events: receipts, pages and starting points.

use mesh_auth::{Action, Grant};
use serde_json::{Value, json};

use crate::support::*;

async fn page(site: &Site, token: &str, rest: &str) -> (Vec<u64>, Value) {
    let answer = site.call(token, &format!("GET /api/v1/topics/{rest}"), "").await;
    assert_eq!((answer.status, &answer.json["gaps"]), (200, &json!([])), "{}", answer.json);
    let events = answer.json["events"].as_array().unwrap();
    (events.iter().map(|event| event["payload"].as_u64().unwrap()).collect(), answer.json)
}

#[tokio::test]
async fn events_are_stored_by_default_and_read_back_in_pages() {
    let site = Site::new().await;
    let events: Vec<_> = (0..10)
        .map(|n| json!({ "topic": (["a.x", "a.y/z"][n % 2]), "payload": n, "key": "k" }))
        .collect();
    let receipts = site.post(json!(events)).await.json;
    assert_eq!((&receipts[9]["offset"], &receipts[9]["synced"]), (&json!(4), &json!(true)));
    assert_eq!(
        site.post(json!({ "topic": "a.x", "payload": 99, "qos": 0 })).await.json["synced"],
        false
    );

    let (first, answer) = page(&site, &site.admin, "a.x/events?limit=3").await;
    assert_eq!(
        (first, &answer["events"][1]["id"], &answer["events"][1]["key"]),
        (vec![0, 2, 4], &receipts[2]["id"], &json!("k"))
    );
    let (second, answer) = page(
        &site,
        &site.admin,
        &format!("a.x/events?cursor={}", answer["next"].as_str().unwrap()),
    )
    .await;
    assert_eq!((second, &answer["next"]), (vec![6, 8], &Value::Null));

    let time = receipts[7]["timestamp"].as_str().unwrap().replace('Z', "+00:00");
    for (rest, expected) in [
        ("a.y%2Fz/events?offset=3".to_owned(), vec![7, 9]),
        (format!("a.*/events?time={time}"), vec![7, 8, 9]),
        (format!("a.x/events?offset=4&origin={}", site.realm.id()), vec![8]),
        ("a.x/events?offset=4&origin=n1".into(), vec![8]),
        ("a.x/events?origin=n2".into(), vec![]),
        ("a.x/events?offset=5".into(), vec![]),
        ("never/events".into(), vec![]),
    ] {
        assert_eq!(page(&site, &site.admin, &rest).await.0, expected, "{rest}");
    }
}

#[tokio::test]
async fn a_subscription_begins_now_at_the_start_at_a_time_or_at_a_cursor() {
    let site = Site::new().await;
    for n in 0..3 {
        site.publish("t", n).await;
    }
    let (_, answer) = page(&site, &site.admin, "t/events?limit=2").await;
    let starts = [
        (json!({ "topic": "t" }), 3),
        (json!({ "topic": "*", "from": "start" }), 0),
        (json!({ "topic": "t", "from": answer["events"][1]["timestamp"] }), 1),
        (json!({ "topic": "t", "cursor": answer["cursor"] }), 2),
    ];
    let mut streams = vec![(site.stream(&site.admin, "?topic=t&from=start").await, 0)];
    for (request, first) in starts {
        let token = site.token(grant(&format!("c{first}"), Action::Subscribe, "t"));
        assert_eq!(site.call(&token, "POST /api/v1/subscriptions", request).await.status, 201);
        streams.push((site.stream(&token, "").await, first));
    }
    for n in 3..5 {
        site.publish("t", n).await;
    }
    for (stream, first) in &mut streams {
        stream.expect(*first..5).await;
    }
}

#[tokio::test]
async fn an_idempotency_key_counts_for_one_client() {
    let site = Site::new().await;
    let event = |payload: u64| json!({ "topic": "t", "payload": payload, "qos": 2, "idempotency_key": "order-1" });
    let (first, again) = (site.post(event(0)).await, site.post(event(0)).await);
    site.post(event(1)).await.is_problem(409, "idempotency_conflict", "a different event");
    assert_eq!((again.status, &again.json["id"]), (201, &first.json["id"]));
    assert_eq!((&first.json["duplicate"], &again.json["duplicate"]), (&json!(false), &json!(true)));
    site.call(&site.token(Grant::new("other").unwrap().admin()), "POST /api/v1/events", event(2))
        .await;
    assert_eq!(page(&site, &site.admin, "t/events").await.0, [0, 2]);
}

#[tokio::test]
async fn history_shows_only_what_the_token_may_read() {
    let site = Site::new().await;
    site.publish("home.7.private", 0).await;
    site.publish("home.7.public", 1).await;
    let reader = site.token(grant("r", Action::Subscribe, "home.*.public"));
    assert_eq!(page(&site, &reader, "home.**/events").await.0, [1]);
    site.stream(&reader, "?topic=**&from=start").await.expect([1]).await;
    site.call(&reader, "GET /api/v1/topics/home.7.private/events", "").await.is_problem(
        403,
        "forbidden",
        "subscribe",
    );
}

#[tokio::test]
async fn what_cannot_be_promised_is_refused_and_stores_nothing() {
    let site = Site::new().await;
    for (options, status, code, words) in [
        (r#""replicas":2"#, 503, "too_few_nodes", "2 replicas were asked for, and only 1"),
        (r#""replicas":0"#, 400, "invalid_request", "from 1 to 7"),
        (r#""qos":2"#, 400, "invalid_request", "needs an idempotency key"),
        (r#""qos":1,"idempotency_key":"k""#, 400, "invalid_request", "needs QoS 2"),
        (r#""idempotency_key":"""#, 400, "invalid_request", "is empty"),
        (r#""qos":0,"key":"k""#, 400, "invalid_request", "QoS 0 stores nothing"),
    ] {
        let batch =
            format!(r#"[{{"topic":"t","payload":0}}, {{"topic":"t","payload":1,{options}}}]"#);
        site.post(batch).await.is_problem(status, code, words);
    }
    assert!(page(&site, &site.admin, "t/events").await.0.is_empty());
    for (rest, words) in [
        ("t/events?cursor=abc", "cursor is damaged"),
        ("t/events?time=yesterday", "RFC 3339"),
        ("t/events?limit=0", "from 1 to 4,096"),
        ("*/events?offset=1", "wildcard"),
    ] {
        site.call(&site.admin, &format!("GET /api/v1/topics/{rest}"), "").await.is_problem(
            400,
            "invalid_request",
            words,
        );
    }
}

#[tokio::test]
async fn empty_parameters_count_as_absent_and_pages_free_their_places() {
    let site = Site::new().await;
    site.publish("t", 1).await;
    for _ in 0..20 {
        let (numbers, _) =
            page(&site, &site.admin, "t/events?realm=&origin=&offset=&time=&limit=&cursor=").await;
        assert_eq!(numbers, [1]);
    }
}
