//! Work queues over HTTP, and through the SDK.

use std::time::Duration;

use mesh_auth::{Action, Grant};
use mesh_client::{QueueOptions, Sent};
use serde_json::{Value, json};

use crate::support::*;

/// `line` is a method, and what follows `/api/v1/queues`.
async fn ask(site: &Site, token: &str, line: &str, body: Value) -> Answer {
    let body = if body.is_null() { String::new() } else { body.to_string() };
    site.call(token, &line.replacen(' ', " /api/v1/queues", 1), body).await
}

#[tokio::test]
async fn a_job_goes_through_every_route() {
    let site = Site::new().await;
    let ask = async |line, body| ask(&site, &site.admin, line, body).await;
    let options =
        json!({ "max_deliveries": 2, "max_messages": 2, "visibility_timeout_ms": 600_000 });
    assert_eq!(
        [ask("PUT /jobs", options).await.status, ask("PUT /jobs", Value::Null).await.status],
        [201, 200]
    );
    let sent = ask("POST /jobs/messages", json!({ "payload": { "n": 1 } })).await;
    assert_eq!((sent.status, sent.json), (201, json!({ "state": "enqueued" })));
    ask("POST /jobs/messages", json!({ "payload_base64": "/w==" })).await;
    ask("POST /jobs/messages", json!({ "payload": 3 })).await.is_problem(
        429,
        "queue_full",
        "max_messages of 2",
    );

    let jobs = ask("POST /jobs/receive", json!({ "max": 10 })).await.json["messages"].take();
    assert_eq!(
        (&jobs[0]["payload"], &jobs[0]["deliveries"], &jobs[1]["payload_base64"]),
        (&json!({ "n": 1 }), &json!(1), &json!("/w=="))
    );
    let status = ask("GET /jobs", Value::Null).await.json;
    assert_eq!(
        [&status["ready"], &status["in_flight"], &status["options"]["max_deliveries"]],
        [0, 2, 2]
    );
    let (first, second) = (&jobs[0]["receipt"], &jobs[1]["receipt"]);
    assert_eq!(ask("POST /jobs/nack", json!({ "receipts": [first] })).await.status, 204);
    let acked = ask("POST /jobs/ack", json!({ "receipts": [first, second] })).await;
    assert_eq!((acked.status, acked.headers["mesh-stale-receipts"].as_bytes()), (204, &b"1"[..]));

    let again = ask("POST /jobs/receive", Value::Null).await.json["messages"][0].take();
    let (dead, _) = tokio::join!(
        ask("POST /jobs.dead/receive", json!({ "wait_ms": 30_000 })),
        ask(
            "POST /jobs/extend",
            json!({ "receipts": [again["receipt"]], "visibility_timeout_ms": 1 })
        ),
    );
    assert_eq!(
        (&again["deliveries"], &dead.json["messages"][0]["payload"]),
        (&json!(2), &json!({ "n": 1 }))
    );
    assert_eq!(ask("DELETE /jobs", Value::Null).await.status, 204);
    let queue = json!({ "realm": "com.acme", "name": "jobs.dead", "nodes": [site.realm.id()], "outbox": 0, "refusal": null });
    assert_eq!(ask("GET ?pattern=jobs.**", Value::Null).await.json, json!({ "queues": [queue] }));

    ask("POST /jobs/messages", json!({ "payload": 1 })).await.is_problem(
        404,
        "not_found",
        "declare it",
    );
    ask("POST /jobs/messages", json!({ "payload": 1, "realm": "com.other" })).await.is_problem(
        403,
        "cross_realm_forbidden",
        "",
    );
    ask("POST /jobs.dead/ack", json!({ "receipts": ["x"] })).await.is_problem(
        400,
        "invalid_request",
        "receipt",
    );
    ask("POST /jobs.dead/receive", json!({ "wait_ms": 60_001 })).await.is_problem(
        400,
        "invalid_request",
        "60 s",
    );
    ask("PUT /a..b", json!({})).await.is_problem(400, "invalid_name", "a..b");
}

#[tokio::test]
async fn each_operation_needs_its_own_grant_and_tenants_see_only_their_own() {
    let site = Site::new().await;
    for name in ["jobs", "t1.jobs"] {
        ask(&site, &site.admin, &format!("PUT /{name}"), Value::Null).await;
    }
    let operations = [
        (Action::Publish, "POST /jobs/messages", json!({ "payload": 1 })),
        (Action::Subscribe, "POST /jobs/receive", json!({})),
        (Action::Subscribe, "POST /jobs/ack", json!({ "receipts": [] })),
        (Action::Subscribe, "GET /jobs", Value::Null),
        (Action::Register, "PUT /jobs", json!({})),
        (Action::Register, "DELETE /jobs", Value::Null),
    ];
    for granted in [Action::Call, Action::Publish, Action::Subscribe, Action::Register] {
        let token = site.token(grant("worker", granted, "jobs"));
        let listed = ask(&site, &token, "GET ", Value::Null).await.json;
        assert_eq!(
            listed["queues"].as_array().unwrap().len(),
            usize::from(granted != Action::Call)
        );
        for (needed, line, body) in &operations {
            let status = ask(&site, &token, line, body.clone()).await.status;
            assert!(
                if granted == *needed { status < 300 } else { status == 403 },
                "{granted} {line} {status}"
            );
        }
    }
    let tenant = site.token(
        Grant::new("c")
            .unwrap()
            .tenant("t1".parse().unwrap())
            .allow(Action::Publish, "**".parse().unwrap()),
    );
    let listed = ask(&site, &tenant, "GET ", Value::Null).await.json;
    assert_eq!(
        listed["queues"].as_array().unwrap().iter().map(|queue| &queue["name"]).collect::<Vec<_>>(),
        ["t1.jobs", "t1.jobs.dead"]
    );
    ask(&site, &tenant, "POST /jobs/messages", json!({ "payload": 1 })).await.is_problem(
        403,
        "tenant_violation",
        "t1",
    );
}

#[tokio::test]
async fn the_sdk_has_the_methods_of_an_embedded_queue() {
    let site = Site::new().await;
    let (client, wait) = (site.client().await, Duration::from_secs(30));
    let queue = client.queue("jobs").unwrap();
    assert!(
        queue
            .declare(QueueOptions::new().visibility_timeout(HOUR).max_bytes(4).advertise(false))
            .await
            .unwrap()
    );
    assert_eq!(queue.send_all(vec!["a".into(), "b".into()]).await.unwrap(), Sent::Enqueued);
    assert_eq!(queue.send("cde").await.unwrap_err().code(), "queue_full");
    let jobs = queue.receive(5, wait).await.unwrap();
    assert_eq!(
        [
            queue.extend(&jobs, HOUR).await,
            queue.ack(&jobs[..1]).await,
            queue.nack(&jobs, Duration::from_millis(1)).await
        ]
        .map(Result::unwrap),
        [2, 1, 1]
    );
    let [job] = &queue.receive(5, wait).await.unwrap()[..] else { panic!() };
    assert_eq!((&job.payload()[..], job.deliveries()), (&b"b"[..], 2));
    let status = queue.status().await.unwrap();
    assert_eq!(
        (status.ready, status.in_flight, status.bytes, status.options.advertise),
        (0, 1, 1, Some(false))
    );
    assert_eq!(client.list_queues("*").await.unwrap()[0].nodes, [site.realm.id()]);
    queue.delete().await.unwrap();
    assert_eq!(client.list_queues("**").await.unwrap(), []);
}

#[tokio::test]
async fn deleting_for_another_realm_needs_both_rights_and_looks_in_the_outbox() {
    let site = Site::new().await;
    let line = "DELETE /jobs?realm=com.other";
    ask(&site, &site.admin, line, Value::Null).await.is_problem(
        400,
        "invalid_request",
        "outbox has nothing",
    );
    for action in [Action::Register, Action::Publish] {
        let token = site.token(grant("worker", action, "jobs"));
        assert_eq!(ask(&site, &token, line, Value::Null).await.status, 403);
    }
}
