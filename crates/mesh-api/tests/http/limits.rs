//! Bad requests, and the limits.

use std::time::Duration;

use mesh_api::{Config, Server};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

#[tokio::test]
async fn a_bad_request_is_told_what_is_wrong() {
    let site = Site::new().await;
    for (body, code, words) in [
        ("", "invalid_request", "invalid JSON body"),
        ("7", "invalid_request", "an object with `topic` and `payload`"),
        (r#"{"payload":1}"#, "invalid_request", "missing field `topic`"),
        (r#"{"topic":"t"}"#, "invalid_request", "exactly one of `payload` and `payload_base64`"),
        (r#"{"topic":"t","payload":1,"paylod":1}"#, "invalid_request", "unknown field `paylod`"),
        (r#"{"topic":"t","payload_base64":"?"}"#, "invalid_request", "not base64"),
        (r#"{"topic":"t","payload":1,"qos":3}"#, "invalid_request", "qos must be"),
        (r#"{"topic":"a.*","payload":1}"#, "invalid_name", "wildcards belong"),
        (r#"{"topic":"a\nb","payload":1}"#, "invalid_name", r#""a\nb""#),
        (r#"{"topic":"t","payload":1,"headers":{"a b":""}}"#, "invalid_headers", "header name"),
    ] {
        site.post(body).await.is_problem(400, code, words);
    }
    site.subscribe(&site.admin, "a.>").await.is_problem(400, "invalid_name", "\"**\"");
    site.call(&site.admin, "GET /api/v1/events/stream?topics=t", "").await.is_problem(
        400,
        "invalid_request",
        "topics",
    );
    site.call(&site.admin, "GET /api/v2", "").await.is_problem(404, "not_found", "no such route");
    site.call(&site.admin, "PUT /api/v1/events", "").await.is_problem(
        405,
        "method_not_allowed",
        "method",
    );
}

#[tokio::test]
async fn each_limit_is_named_when_it_is_reached() {
    let site = Site::with(|api, realm| {
        (api.max_batch, api.max_body_size) = (2, 2 << 20);
        (realm.max_client_subscriptions, realm.max_clients) = (1, 1);
    })
    .await;
    let event = |size: usize| json!({ "topic": "t", "payload": "x".repeat(size - 2) });
    assert_eq!(site.post(event(1 << 20)).await.status, 201);
    site.post(event((1 << 20) + 1)).await.is_problem(
        413,
        "too_large",
        "payload of 1048577 bytes is over the limit of 1048576",
    );
    site.post(event(2 << 20)).await.is_problem(
        413,
        "too_large",
        "body is over the limit of 2097152",
    );
    site.post(json!([event(2), event(2), event(2)])).await.is_problem(
        413,
        "too_large",
        "batch of 3 events",
    );

    assert_eq!(site.subscribe(&site.admin, "a").await.status, 201);
    site.subscribe(&site.admin, "b").await.is_problem(
        429,
        "limit_reached",
        "1 subscriptions of one client",
    );
    let other = site.token(mesh_auth::Grant::new("other").unwrap().admin());
    site.subscribe(&other, "b").await.is_problem(429, "limit_reached", "1 clients");
}

#[tokio::test]
async fn silent_connections_are_closed_but_a_quiet_stream_is_not() {
    let site = Site::with(|api, _| api.idle_timeout = Duration::from_millis(500)).await;
    let mut stream = site.stream(&site.admin, "?topic=t").await;
    let mut idle = site.connect("http/1.1").await;
    idle.write_all(b"GET /healthz HTTP/1.1\r\nhost: localhost\r\n\r\n").await.unwrap();
    let mut answer = String::new();
    bounded(idle.read_to_string(&mut answer)).await.unwrap();
    assert!(answer.starts_with("HTTP/1.1 200"), "{answer}");

    site.publish("t", 1).await;
    stream.expect([1]).await;
}

#[tokio::test]
async fn plain_http_is_told_to_use_tls() {
    let site = Site::new().await;
    let mut plain = tokio::net::TcpStream::connect(site.server.local_address()).await.unwrap();
    plain.write_all(b"GET /healthz HTTP/1.1\r\n\r\n").await.unwrap();
    let mut answer = String::new();
    bounded(plain.read_to_string(&mut answer)).await.unwrap();
    assert!(answer.ends_with("use https://\n"), "{answer}");
}

#[tokio::test]
async fn tls_can_be_off_only_on_loopback_or_behind_a_proxy() {
    let mut config = Config::default();
    config.tls = false;
    assert!(config.validate().is_ok());
    config.listen = "0.0.0.0:0".parse().unwrap();
    assert!(
        Server::bind(config.clone())
            .await
            .unwrap_err()
            .to_string()
            .contains("`behind_proxy: true`")
    );
    config.behind_proxy = true;
    assert!(config.validate().is_ok());
}

#[tokio::test]
async fn nesting_headers_and_streams_are_limited() {
    let site = Site::with(|api, _| api.max_client_streams = 2).await;
    let nested = |depth| {
        format!(r#"{{"topic":"t","payload":{}"\"[[[["{}}}"#, "[".repeat(depth), "]".repeat(depth))
    };
    assert_eq!(site.post(nested(63)).await.status, 201);
    site.post(nested(64)).await.is_problem(400, "invalid_request", "64 levels");

    let long = "x".repeat(70_000);
    for headers in [vec![("a", &*long)], vec![("a", "b"); 101]] {
        site.call_with("", "GET /healthz", &headers, "").await.is_problem(
            431,
            "headers_too_large",
            "100 headers, or of 65536 bytes",
        );
        let lines: String =
            headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let (mut old, mut answer) = (site.connect("http/1.1").await, String::new());
        old.write_all(
            format!("GET /healthz HTTP/1.1\r\nconnection: close\r\n{lines}\r\n").as_bytes(),
        )
        .await
        .unwrap();
        old.flush().await.unwrap();
        bounded(old.read_to_string(&mut answer)).await.unwrap();
        assert!(
            answer.starts_with("HTTP/1.1 431") && answer.contains("headers_too_large"),
            "{answer}"
        );
    }

    let client = site.client().await;
    let (_sse, grpc) = (site.stream(&site.admin, "").await, client.subscribe("t").await.unwrap());
    site.call(&site.admin, "GET /api/v1/events/stream", "").await.is_problem(
        429,
        "limit_reached",
        "2 open streams",
    );
    assert_eq!(client.subscribe("t").await.unwrap_err().code(), "limit_reached");
    drop(grpc);
    bounded(async { while client.subscribe("t").await.is_err() {} }).await;
}

#[tokio::test]
async fn a_connection_over_the_limit_is_told_so() {
    let site = Site::with(|api, _| api.max_connections = 1).await;
    let first = site.connect("h2").await;
    site.call("", "GET /healthz", "").await.is_problem(
        503,
        "too_many_connections",
        "limit of 1 connections",
    );
    let options = mesh_client::Options::new().ca(site.path("id"));
    assert_eq!(
        mesh_client::Client::connect([site.server.url()], options).await.unwrap_err().code(),
        "too_many_connections"
    );
    drop(first);
    bounded(async { while site.call("", "GET /healthz", "").await.status != 200 {} }).await;
}

#[tokio::test]
async fn the_openapi_document_is_whole_and_names_only_routes_that_exist() {
    let site = Site::new().await;
    let document = site.call("", "GET /openapi.json", "").await.json;
    for reference in document.to_string().split("\"$ref\":\"#").skip(1) {
        let pointer = reference.split('"').next().unwrap();
        assert!(document.pointer(pointer).is_some(), "{pointer}");
    }
    let paths = document["paths"].as_object().unwrap();
    assert!(paths.len() >= 10);
    for (path, methods) in paths {
        for method in methods.as_object().unwrap().keys() {
            let line = format!("{} {}", method.to_uppercase(), path.replace(['{', '}'], ""));
            let status = site.call("", &line, "").await.status;
            assert_eq!(status, if path.starts_with("/api/") { 401 } else { 200 }, "{line}");
        }
    }
}

#[tokio::test]
async fn a_quota_refuses_events_and_queues_and_usage_shows_it() {
    let rules = json!({ "tenants": [{ "id": "t1", "quotas": { "max_topics": 1 } }] });
    let site = Site::with(|_, realm| realm.rules = serde_json::from_value(rules).unwrap()).await;
    let tenant =
        site.token(mesh_auth::Grant::new("c").unwrap().admin().tenant("t1".parse().unwrap()));
    let event = |topic: &str| json!({ "topic": topic, "payload": 1 });
    assert_eq!(site.call(&tenant, "POST /api/v1/events", event("t1.a")).await.status, 201);
    site.call(&tenant, "POST /api/v1/events", event("t1.b")).await.is_problem(
        429,
        "quota_exceeded",
        "max_topics",
    );
    site.call(&tenant, "PUT /api/v1/queues/t1.jobs", "").await.is_problem(
        429,
        "quota_exceeded",
        "max_topics",
    );

    let usage = site.call(&site.admin, "GET /api/v1/usage", "").await.json;
    let row = &usage["tenants"][0];
    assert_eq!(row["tenant"], "t1");
    assert_eq!([&row["messages"], &row["refused"], &row["topics"]], [1, 2, 1]);
    let reader = site.token(grant("r", mesh_auth::Action::Subscribe, "**"));
    site.call(&reader, "GET /api/v1/usage", "").await.is_problem(403, "forbidden", "--admin");
}

#[tokio::test]
async fn a_grpc_batch_over_the_limit_is_told_so() {
    let site = Site::with(|api, _| api.max_batch = 2).await;
    let client = site.client().await;
    let error = client.publish_all((0..3).map(|n| stored("t", n)).collect()).await.unwrap_err();
    assert_eq!(error.code(), "too_large");
}
