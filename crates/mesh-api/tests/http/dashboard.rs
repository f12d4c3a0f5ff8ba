//! The dashboard's routes. `cargo xtask dashboard` tests the page in a browser.

use mesh_auth::{Action, Grant};
use serde_json::{Value, json};

use crate::support::*;

const OVERVIEW: &str = "GET /dashboard/overview";
const QUEUES: &str = "GET /dashboard/queues";

async fn publish(site: &Site, token: &str, topic: &str) -> u16 {
    site.call(token, "POST /api/v1/events", json!({ "topic": topic, "payload": 1 })).await.status
}

/// Everything that the dashboard's routes answer, without the current time.
async fn seen(site: &Site, token: &str) -> Value {
    let (mut overview, queues) =
        (site.call(token, OVERVIEW, "").await, site.call(token, QUEUES, "").await);
    assert_eq!((overview.status, queues.status), (200, 200));
    overview.json["now"].take();
    overview.json["queues"] = queues.json;
    overview.json
}

fn denials(seen: &Value) -> Vec<String> {
    let line = |denial: &Value| {
        let words = ["kind", "who", "action", "name"].map(|key| denial[key].as_str().unwrap());
        format!("{} x{}", words.join(" "), denial["count"])
    };
    seen["denials"].as_array().unwrap().iter().map(line).collect()
}

fn admin_of(site: &Site, tenant: &str) -> String {
    site.token(Grant::new("boss").unwrap().admin().tenant(tenant.parse().unwrap()))
}

#[tokio::test]
async fn the_page_is_open_to_all_under_a_strict_policy_and_its_data_is_not() {
    let site = Site::new().await;
    for (route, kind) in [("/", "text/html"), ("/dashboard/main.js", "text/javascript")] {
        let Answer { status, headers, .. } = site.call("", &format!("GET {route}"), "").await;
        assert_eq!(status, 200);
        assert!(headers["content-type"].to_str().unwrap().starts_with(kind));
        let policy = headers["content-security-policy"].to_str().unwrap();
        assert!(
            policy.starts_with("default-src 'none';") && !policy.contains("unsafe"),
            "{policy}"
        );
    }
    for line in [OVERVIEW, QUEUES] {
        site.call("", line, "").await.is_problem(401, "unauthenticated", "Bearer");
        assert_eq!(site.call(&site.admin, line, "").await.headers["cache-control"], "no-store");
    }
    site.call("", "GET /dashboard/../Cargo.toml", "").await.is_problem(404, "not_found", "route");
}

#[tokio::test]
async fn nothing_that_others_do_changes_what_a_tenant_is_shown() {
    let site = Site::new().await;
    let (ours, theirs) = (admin_of(&site, "ours"), admin_of(&site, "theirs"));
    assert_eq!(
        [publish(&site, &ours, "ours.a").await, publish(&site, &ours, "else.a").await],
        [201, 403]
    );
    assert_eq!(site.call(&ours, "PUT /api/v1/queues/ours.jobs", "{}").await.status, 201);
    let before = seen(&site, &ours).await;
    assert_eq!(denials(&before), ["tenant boss publish else.a x1"]);
    // The event, and the declaration.
    assert_eq!(before["counters"]["messages"], 2);
    assert_eq!(before["queues"]["queues"][0]["name"], "ours.jobs");

    // The other tenant's client has the same id, aims at this tenant's names, and fills its own list.
    assert_eq!(publish(&site, &theirs, "theirs.a").await, 201);
    assert_eq!(site.call(&theirs, "PUT /api/v1/queues/theirs.jobs", "{}").await.status, 201);
    for number in 0..60 {
        assert_eq!(publish(&site, &theirs, &format!("ours.{number}")).await, 403);
    }
    assert_eq!(publish(&site, &site.token(Grant::new("boss").unwrap()), "ours.b").await, 403);
    site.publish("realm.wide", 1).await;
    assert_eq!(seen(&site, &ours).await, before);

    // Each queue has another for its dead letters.
    let all = seen(&site, &site.admin).await;
    assert_eq!((denials(&all).len(), &all["queues"]["queue_count"]), (1 + 50 + 1, &json!(4)));
}

#[tokio::test]
async fn a_token_without_admin_is_shown_its_own_denials_and_no_counts() {
    let site = Site::new().await;
    let [sender, other] =
        ["sender", "other"].map(|id| site.token(grant(id, Action::Publish, "jobs")));
    for queue in ["jobs", "secret"] {
        site.call(&site.admin, &format!("PUT /api/v1/queues/{queue}"), "{}").await;
    }
    site.call(&sender, "POST /api/v1/queues/jobs/messages", json!({ "payload": 1 })).await;
    for token in [&sender, &other, &sender] {
        assert_eq!(publish(&site, token, "a").await, 403);
    }
    // Opening the dashboard records no denial, even for a queue whose depth the viewer may not see.
    seen(&site, &sender).await;
    let shown = seen(&site, &sender).await;
    assert_eq!(denials(&shown), ["token sender publish a x2"]);
    assert_eq!(shown["counters"], Value::Null);
    let jobs =
        json!({ "name": "jobs", "realm": null, "depth": null, "outbox": 0, "problem": null });
    assert_eq!(shown["queues"], json!({ "queues": [jobs], "queue_count": 1 }));
    assert_eq!(seen(&site, &site.admin).await["queues"]["queues"][0]["depth"]["ready"], 1);
}

#[tokio::test]
async fn a_denial_says_what_stopped_it_and_events_count_at_every_qos() {
    let rules = json!({
        "tenants": [{ "id": "t", "quotas": { "max_topics": 1 } }],
        "acl": [{ "pattern": "t.**", "action": "publish", "allow": true }],
    });
    let site = Site::with(|_, realm| realm.rules = serde_json::from_value(rules).unwrap()).await;
    let tenant = admin_of(&site, "t");
    assert_eq!(
        [publish(&site, &tenant, "t.a").await, publish(&site, &tenant, "t.b").await],
        [201, 429]
    );
    assert_eq!(site.post(json!({ "topic": "t.c", "payload": 1, "qos": 0 })).await.status, 201);
    assert_eq!(site.subscribe(&site.admin, "t.*").await.status, 403);
    let call = json!({ "procedure": "p", "payload": 1, "realm": "com.other" });
    assert_eq!(site.call(&site.admin, "POST /api/v1/calls", call).await.status, 403);
    assert_eq!(publish(&site, &site.admin, "no..name").await, 400);

    let shown = seen(&site, &site.admin).await;
    let expected =
        ["isolation admin call p x1", "acl admin subscribe t.* x1", "quota boss publish t.b x1"];
    assert_eq!(denials(&shown), expected);
    assert_eq!(shown["denials"][0]["realm"], "com.other");
    assert_eq!(shown["counters"]["published"], 2);
}
