//! `POST /api/v1/events`.

use std::borrow::Cow;
use std::collections::BTreeMap;

use axum::body::Body;
use axum::http::StatusCode;
use axum::response::Response;
use mesh_ingress::{Caller, RequestError};
use mesh_proto::convert;
use mesh_pubsub::Message;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::json::{self, ReceiptJson, reply};
use crate::problem::Problem;

/// An event to publish. It has exactly one of `payload` and `payload_base64`.
#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields, expecting = "an object with `topic` and `payload`")]
#[cfg_attr(test, schema(examples(json!({ "topic": "home.hall.temperature", "payload": 21.5 }))))]
struct NewEvent<'a> {
    #[serde(borrow)]
    #[cfg_attr(test, schema(min_length = 1, max_length = 255))]
    topic: Cow<'a, str>,
    /// Any JSON value.
    #[serde(borrow, default, deserialize_with = "json::even_null")]
    #[cfg_attr(test, schema(value_type = Option<Value>))]
    payload: Option<&'a RawValue>,
    payload_base64: Option<String>,
    headers: Option<BTreeMap<String, String>>,
    /// 0: not stored. 1 (default): on disk before it is acknowledged. 2: also once for its idempotency key.
    #[cfg_attr(test, schema(maximum = 2))]
    qos: Option<u32>,
    /// How many nodes, this one included, must have it on disk.
    #[cfg_attr(test, schema(minimum = 1, maximum = 7))]
    replicas: Option<u8>,
    /// A compacted topic keeps only the latest event of each key.
    key: Option<String>,
    idempotency_key: Option<String>,
    /// The node signs topic, headers and payload, in the header `mesh-signature`.
    sign: Option<bool>,
}

#[cfg(test)]
#[derive(Deserialize, utoipa::ToSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "it describes the body, which is read in two steps for better errors")]
enum NewEvents<'a> {
    #[serde(borrow)]
    One(NewEvent<'a>),
    Many(Vec<NewEvent<'a>>),
}

#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[serde(untagged)]
enum Receipts {
    One(ReceiptJson),
    Many(Vec<ReceiptJson>),
}

fn message(caller: &Caller, json: &[u8]) -> Result<Message, RequestError> {
    let event: NewEvent<'_> = json::parse(json).map_err(|problem| problem.0)?;
    let payload = json::payload(event.payload, event.payload_base64.as_deref())
        .map_err(|problem| problem.0)?;
    let mut message = Message::new(&event.topic, payload)?
        .headers(caller.traced(convert::headers(&event.headers.unwrap_or_default())?));
    message = event.replicas.into_iter().fold(message, Message::replicas);
    message.sign = event.sign.unwrap_or(false);
    message = event.key.into_iter().fold(message, Message::key);
    mesh_ingress::with_qos(
        event.idempotency_key.into_iter().fold(message, Message::idempotency_key),
        event.qos,
    )
}

/// Publishes one event, or all of an array. If one is refused, none is published.
#[cfg_attr(test, utoipa::path(post, path = "/api/v1/events", request_body = NewEvents, responses((status = 201, description = "A receipt for each.", body = Receipts))))]
pub(super) async fn publish(caller: Caller, body: Body) -> Result<Response, Problem> {
    let body = json::read_body(body, caller.max_request_size(), caller.limits()).await?;
    let receipts = if json::trimmed(&body).starts_with(b"[") {
        let events = json::parse::<Vec<&RawValue>>(&body)?;
        caller.check_batch(events.len())?;
        let messages: Vec<_> =
            events.iter().map(|event| message(&caller, event.get().as_bytes())).collect();
        Receipts::Many(
            caller.publish_all(messages.into_iter()).await?.iter().map(ReceiptJson::new).collect(),
        )
    } else {
        Receipts::One(ReceiptJson::new(
            &caller.pubsub().publish_message(message(&caller, &body)?).await?,
        ))
    };
    Ok(reply(StatusCode::CREATED, &receipts))
}
