//! Calls, over HTTP and through the SDK.

use std::time::Duration;

use mesh_auth::Action;
use mesh_client::{Error, Fault, Headers};
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn each_outcome_of_a_call_has_its_status() {
    let site = Site::new().await;
    let mut provider = site.client().await.serve("p.*").await.unwrap();
    tokio::spawn(async move {
        let mut held = Vec::new();
        while let Some(request) = provider.recv().await {
            let payload = request.payload().clone();
            match request.procedure().as_str() {
                "p.echo" => request.reply(payload),
                "p.fail" => request.fail(Fault::new("sold_out", "none left")),
                "p.hang" => held.push(request),
                _ => drop(request),
            }
        }
    });
    let call = async |body| site.call(&site.admin, "POST /api/v1/calls", body).await;
    let to = |procedure, timeout: u64| json!({ "procedure": procedure, "payload": [1], "timeout_ms": timeout });
    assert_eq!(call(to("p.echo", 30_000)).await.json, json!({ "payload": [1] }));
    assert_eq!(
        call(json!({ "procedure": "p.echo", "payload_base64": "/w==" })).await.json,
        json!({ "payload_base64": "/w==" })
    );
    let failed = call(to("p.fail", 30_000)).await;
    failed.is_problem(422, "provider_error", "none left");
    assert_eq!(failed.json["fault"], json!({ "code": "sold_out", "message": "none left" }));
    call(to("p.drop", 30_000)).await.is_problem(503, "provider_lost", "may have run");
    call(to("p.hang", 200)).await.is_problem(504, "call_timeout", "may have run");
    call(to("q", 20)).await.is_problem(404, "no_provider", "has not run");
    call(to("p.echo", 0)).await.is_problem(400, "invalid_request", "1 ms to 1 day");
    call(json!({ "procedure": "p.echo", "payload": 1, "realm": "com.other" })).await.is_problem(
        403,
        "cross_realm_forbidden",
        "com.other",
    );
    let reader = site.token(grant("r", Action::Subscribe, "**"));
    site.call(&reader, "POST /api/v1/calls", to("p.echo", 20)).await.is_problem(
        403,
        "forbidden",
        "call",
    );
}

#[tokio::test]
async fn replies_stream_with_back_pressure_and_a_fault_arrives_whole() {
    let site = Site::new().await;
    let client = site.client().await;
    let mut provider = client.serve("count").await.unwrap();
    let fault = Fault::new("größe", "é".repeat(2000));
    let mut replies = client
        .call("count", "")
        .headers(Headers::new().with("to", "300").unwrap())
        .timeout(HOUR)
        .stream();
    let providing = async {
        let mut request = provider.recv().await.unwrap();
        assert!(request.is_streamed());
        for n in 0..request.headers().get("to").unwrap().parse().unwrap() {
            request.send(format!("{n:20000}")).await.unwrap();
        }
        request.fail(fault.clone());
    };
    let calling = async {
        for n in 0..300 {
            assert_eq!(replies.recv().await.unwrap().unwrap(), format!("{n:20000}"));
        }
        assert!(matches!(replies.recv().await, Some(Err(Error::Provider(got))) if got == fault));
        assert!(replies.recv().await.is_none());
    };
    bounded(async { tokio::join!(providing, calling) }).await;
}

#[tokio::test]
async fn a_caller_that_gives_up_cancels_the_call_and_frees_its_place() {
    let site = Site::new().await;
    let client = site.client().await;
    let mut provider = client.serve("p").concurrency(1).await.unwrap();
    let first = tokio::spawn(client.call("p", "1").timeout(HOUR).into_future());
    let mut request = bounded(provider.recv()).await.unwrap();
    let second = tokio::spawn(client.call("p", "2").timeout(HOUR).into_future());
    first.abort();
    bounded(request.cancelled()).await;
    bounded(provider.recv()).await.unwrap().reply(vec![0; (1 << 20) + 1]);
    assert!(
        matches!(bounded(second).await.unwrap(), Err(Error::Provider(fault)) if fault.code() == "too_large")
    );
}

#[tokio::test]
async fn a_provider_that_withdraws_finishes_what_it_took_and_passes_on_the_rest() {
    let site = Site::new().await;
    let client = site.client().await;
    let mut leaving = client.serve("p").await.unwrap();
    let calls = [(); 2].map(|()| tokio::spawn(client.call("p", "").timeout(HOUR).into_future()));
    let taken = bounded(leaving.recv()).await.unwrap();
    let closed = tokio::spawn(leaving.close());
    let mut staying = client.serve("p").await.unwrap();
    bounded(staying.recv()).await.unwrap().reply("b");
    taken.reply("a");
    bounded(closed).await.unwrap().unwrap();
    let mut replies = Vec::new();
    for call in calls {
        replies.push(bounded(call).await.unwrap().unwrap());
    }
    replies.sort();
    assert_eq!(replies, ["a", "b"]);
    drop(staying);
    assert_eq!(
        client.call("q", "").timeout(Duration::from_millis(20)).await.unwrap_err().code(),
        "no_provider"
    );
}
