//! `POST /api/v1/calls`.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use mesh_ingress::Caller;
use mesh_proto::convert;
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::json::{self, PayloadJson};
use crate::problem::Problem;

/// It has exactly one of `payload` and `payload_base64`.
#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields, expecting = "an object with `procedure` and `payload`")]
#[cfg_attr(test, schema(examples(json!({ "procedure": "prices.quote", "payload": { "item": 7 } }))))]
struct NewCall<'a> {
    #[cfg_attr(test, schema(min_length = 1, max_length = 255))]
    procedure: String,
    /// Any JSON value.
    #[serde(borrow, default, deserialize_with = "json::even_null")]
    #[cfg_attr(test, schema(value_type = Option<Value>))]
    payload: Option<&'a RawValue>,
    payload_base64: Option<String>,
    headers: Option<BTreeMap<String, String>>,
    /// Default: the caller's own.
    realm: Option<String>,
    /// For the whole call, finding a provider included. Default 10,000.
    #[cfg_attr(test, schema(minimum = 1, maximum = 86_400_000))]
    timeout_ms: Option<u64>,
    /// Running it twice does no harm, so it may go on to another provider if its own is lost.
    idempotent: Option<bool>,
}

/// Calls a procedure at one of its providers.
///
/// After `no_provider` (404) it has not run. After `call_timeout` (504) or `provider_lost` (503) it
/// may have. `provider_error` (422) carries the provider's own `fault`.
#[cfg_attr(test, utoipa::path(post, path = "/api/v1/calls", request_body = NewCall, responses((status = 200, description = "The reply.", body = PayloadJson))))]
pub(super) async fn call(caller: Caller, body: Body) -> Result<Response, Problem> {
    let body = json::read_body(body, caller.max_request_size(), caller.limits()).await?;
    let request: NewCall<'_> = json::parse(&body)?;
    let payload = json::payload(request.payload, request.payload_base64.as_deref())?;
    let mut call = caller.pubsub_for(request.realm.as_deref()).call(&request.procedure, payload);
    call = call.headers(caller.traced(convert::headers(&request.headers.unwrap_or_default())?));
    call = request
        .timeout_ms
        .map(Duration::from_millis)
        .into_iter()
        .fold(call, |call, time| call.timeout(time));
    let call = if request.idempotent == Some(true) { call.idempotent() } else { call };
    let answer = call.await?;
    Ok(json::reserved_reply(
        caller.reserve_bytes(answer.len())?,
        &PayloadJson::new(&answer, |_| true),
    ))
}
