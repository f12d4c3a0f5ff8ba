//! Tokens, and what they grant.

use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use mesh_auth::{Action, Grant};
use mesh_identity::Authority;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn every_api_route_needs_a_good_token() {
    let site = Site::new().await;
    let (admin, now) = (Grant::new("c").unwrap().admin(), SystemTime::now());
    let foreign = |realm: &str| {
        token_of(&Authority::generate(&realm.parse().unwrap()).unwrap(), &admin, now, HOUR)
    };
    let claims = site.admin.split('.').nth(1).unwrap();
    let weak = site.token(Grant::new("c").unwrap());
    let weak: Vec<_> = weak.split('.').collect();
    let cases = [
        (String::new(), "unauthenticated", "Authorization: Bearer"),
        ("nonsense".into(), "invalid_token", "JWT"),
        (token_of(&site.ca, &admin, now - 2 * HOUR, HOUR), "token_expired", "expired at"),
        (token_of(&site.ca, &admin, now + HOUR, HOUR), "invalid_token", "not valid until"),
        (foreign("com.other"), "invalid_token", "realm com.other"),
        (foreign("com.acme"), "invalid_token", "not signed by"),
        (
            format!("{}.{claims}.", URL_SAFE_NO_PAD.encode(r#"{"alg":"none"}"#)),
            "invalid_token",
            "unsigned",
        ),
        (format!("{}.{claims}.{}", weak[0], weak[2]), "invalid_token", "not signed by"),
    ];
    for (token, code, words) in &cases {
        site.call(token, "GET /api/v1/members", "").await.is_problem(401, code, words);
    }
    for line in [
        "POST /api/v1/events",
        "POST /api/v1/calls",
        "POST /api/v1/tickets",
        "GET /api/v1/events/stream",
        "GET /api/v1/subscriptions",
        "GET /api/v1/topics/t/events",
        "POST /api/v1/subscriptions",
        "DELETE /api/v1/subscriptions/1",
    ] {
        let answer = site.call("", line, "").await;
        assert_eq!(
            (answer.status, answer.headers["www-authenticate"].to_str().unwrap()),
            (401, "Bearer"),
            "{line}"
        );
    }
}

#[tokio::test]
async fn a_token_grants_only_what_it_names() {
    let site = Site::new().await;
    let writer = site.token(grant("w", Action::Publish, "home.*"));
    let post = async |topic| {
        site.call(&writer, "POST /api/v1/events", json!({ "topic": topic, "payload": 1 })).await
    };
    assert_eq!(post("home.hall").await.status, 201);
    post("home.hall.lock").await.is_problem(403, "forbidden", "publish on home.hall.lock");
    site.subscribe(&writer, "home.hall").await.is_problem(403, "forbidden", "subscribe");
    site.call(&writer, "GET /api/v1/events/stream?topic=home.hall", "").await.is_problem(
        403,
        "forbidden",
        "subscribe",
    );
}

#[tokio::test]
async fn a_subscription_that_is_allowed_in_part_gets_that_part() {
    let site = Site::new().await;
    let reader = site.token(grant("admin", Action::Subscribe, "home.*.public"));
    // The same client, through a token with more rights.
    site.subscribe(&site.admin, "**").await;
    assert_eq!(site.subscribe(&reader, "home.**").await.status, 201);
    let mut streams = [site.stream(&reader, "").await, site.stream(&reader, "?topic=**").await];
    site.publish("home.7.private", 0).await;
    site.publish("home.7.public", 1).await;
    for stream in &mut streams {
        stream.expect([1]).await;
    }
}

#[tokio::test]
async fn a_tenants_client_stays_under_its_prefix_and_nobody_leaves_the_realm() {
    let site = Site::new().await;
    let tenant =
        site.token(Grant::new("c").unwrap().admin().tenant("customer-45".parse().unwrap()));
    let outside = json!({ "topic": "customer-456.a", "payload": 1 });
    site.call(&tenant, "POST /api/v1/events", outside).await.is_problem(
        403,
        "tenant_violation",
        "customer-45",
    );
    site.subscribe(&tenant, "customer-456.**").await.is_problem(
        403,
        "tenant_violation",
        "customer-45",
    );
    let mut stream = site.stream(&tenant, "?topic=*.a").await;
    site.publish("customer-456.a", 0).await;
    site.publish("customer-45.a", 1).await;
    stream.expect([1]).await;

    let subscribe = async |realm| {
        site.call(
            &site.admin,
            "POST /api/v1/subscriptions",
            json!({ "topic": "t", "realm": realm }),
        )
        .await
    };
    assert_eq!(subscribe("com.acme").await.status, 201);
    subscribe("com.acme.cloud").await.is_problem(403, "cross_realm_forbidden", "strictly isolated");
}

#[tokio::test]
async fn a_stream_ends_when_its_token_does() {
    let site = Site::new().await;
    let brief = token_of(
        &site.ca,
        &Grant::new("c").unwrap().admin(),
        SystemTime::now(),
        Duration::from_secs(3),
    );
    let mut stream = site.stream(&brief, "").await;
    while stream.block().await.is_some() {}
    site.call(&brief, "GET /api/v1/members", "").await.is_problem(401, "token_expired", "expired");
}

#[tokio::test]
async fn every_grpc_method_needs_a_good_token() {
    let (site, contract) =
        (Site::new().await, include_str!("../../../mesh-proto/proto/mesh.proto"));
    let mut methods = 0;
    for service in contract.split("\nservice ").skip(1) {
        let name = |text: &'static str| text.split([' ', '(']).next().unwrap();
        for method in service.split("\n  rpc ").skip(1) {
            let line = format!("POST /mesh.v1.{}/{}", name(service), name(method));
            for token in ["", "nonsense"] {
                let grpc = [("content-type", "application/grpc")];
                let answer = site.call_with(token, &line, &grpc, "").await;
                assert_eq!(answer.headers["grpc-status"], "16", "{line}");
            }
            methods += 1;
        }
    }
    assert!(methods >= 19);
}

#[tokio::test]
async fn a_rule_for_one_kind_of_resource_opens_no_other() {
    for kind in ["topic", "rpc", "queue"] {
        let actions = ["publish", "subscribe", "call", "register"];
        let rule = serde_json::json!({ "pattern": "x", "action": actions, "resource": kind, "allow": true });
        let rules = serde_json::from_value(serde_json::json!({ "acl": [rule] })).unwrap();
        let site = Site::with(|_, realm| realm.rules = rules).await;
        for (of, line, body) in [
            ("topic", "POST /api/v1/events", r#"{"topic": "x", "payload": 1}"#),
            ("rpc", "POST /api/v1/calls", r#"{"procedure": "x", "payload": 1, "timeout_ms": 1}"#),
            ("queue", "PUT /api/v1/queues/x", ""),
        ] {
            let status = site.call(&site.admin, line, body).await.status;
            assert_eq!(status == 403, of != kind, "{line} with a rule for {kind}: {status}");
        }
    }
}

#[tokio::test]
async fn metrics_behind_a_proxy_need_a_token_unless_they_are_opened() {
    for (behind_proxy, open, status) in [(false, false, 200), (true, false, 401), (true, true, 200)]
    {
        let site =
            Site::with(|api, _| (api.behind_proxy, api.open_metrics) = (behind_proxy, open)).await;
        assert_eq!(site.call("", "GET /metrics", "").await.status, status);
        assert_eq!(site.call(&site.admin, "GET /metrics", "").await.status, 200);
    }
}
