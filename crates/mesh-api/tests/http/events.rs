//! Publishing, and events as clients see them.

use std::time::Duration;

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn an_event_arrives_with_the_fields_of_its_receipt() {
    let site = Site::new().await;
    let mut stream = site.stream(&site.admin, "?topic=home.*").await;
    let answer = site.post(json!({ "topic": "home.hall", "payload": { "c": 21 }, "headers": { "unit": "C" }, "qos": 0 })).await;
    assert_eq!(
        (answer.status, answer.json["origin"].as_str()),
        (201, Some(&*site.realm.id().to_string()))
    );
    assert!(humantime::parse_rfc3339(answer.json["timestamp"].as_str().unwrap()).is_ok());

    let receipt = &answer.json;
    let expected = json!({
        "id": receipt["id"], "realm": "com.acme", "topic": "home.hall", "origin": receipt["origin"],
        "offset": null, "timestamp": receipt["timestamp"], "headers": { "unit": "C" }, "payload": { "c": 21 },
    });
    assert_eq!(stream.event().await, expected);
}

#[tokio::test]
async fn payloads_come_back_byte_for_byte_and_cannot_break_the_framing() {
    let site = Site::new().await;
    let mut stream = site.stream(&site.admin, "?topic=t").await;
    for payload in
        ["null", "1.10e+400", r#""\u00e9\n""#, "{ \"b\":1,\n\n \"b\" : [ ] }", "[\n\"data: x\"\n]"]
    {
        assert_eq!(
            site.post(format!("\u{feff} {{\"topic\":\"t\",\"payload\": {payload} }}")).await.status,
            201
        );
        assert!(
            stream.message().await.1.ends_with(&format!(",\"payload\":{payload}}}")),
            "{payload}"
        );
    }
    // Not JSON; JSON with white space around it; JSON with a carriage return; nothing.
    for encoded in ["/wAKCmV2ZW50OiBnYXA=", "IDE=", "Ww0KXQ==", ""] {
        assert_eq!(site.post(json!({ "topic": "t", "payload_base64": encoded })).await.status, 201);
        let event = stream.event().await;
        assert_eq!((event["payload_base64"].as_str(), event.get("payload")), (Some(encoded), None));
    }
}

#[tokio::test]
async fn a_batch_keeps_its_order_and_one_bad_event_stops_it_all() {
    let site = Site::new().await;
    let mut stream = site.stream(&site.admin, "?topic=t").await;
    let bad = json!([{ "topic": "t", "payload": 9 }, { "topic": "t..u", "payload": 9 }]);
    site.post(bad).await.is_problem(400, "invalid_name", "event 1: invalid topic \"t..u\"");

    let answer = site
        .post(json!((0..100).map(|n| json!({ "topic": "t", "payload": n })).collect::<Vec<_>>()))
        .await;
    assert_eq!((answer.status, answer.json.as_array().unwrap().len()), (201, 100));
    stream.expect(0..100).await;
}

#[tokio::test]
async fn a_quiet_stream_has_heartbeats_and_ends_at_shutdown() {
    let site = Site::with(|api, _| api.heartbeat_interval = Duration::from_millis(20)).await;
    let mut stream = site.stream(&site.admin, "").await;
    assert_eq!(stream.block().await.unwrap(), ": open\n\n");
    assert!(stream.block().await.unwrap().starts_with("id: "));
    assert_eq!(stream.block().await.unwrap(), ": heartbeat\n\n");
    bounded(site.server.shutdown()).await;
    while stream.block().await.is_some() {}
}

#[tokio::test]
async fn health_needs_no_token_and_readiness_tells_the_truth() {
    let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let joining =
        Site::with(|_, realm| realm.seeds = vec![silent.local_addr().unwrap().to_string()]).await;
    assert_eq!(joining.call("", "GET /healthz", "").await.status, 200);
    joining.call("", "GET /readyz", "").await.is_problem(503, "not_ready", "has not joined");

    let site = Site::new().await;
    assert_eq!(site.call("", "GET /readyz", "").await.status, 200);
    let members = site.call(&site.admin, "GET /api/v1/members", "").await.json;
    assert_eq!(
        (&members["members"][0]["name"], &members["members"][0]["state"]),
        (&json!("n1"), &json!("alive"))
    );
    site.realm.shutdown().await;
    site.call("", "GET /readyz", "").await.is_problem(503, "not_ready", "shutting down");
}
