//! `POST /api/v1/events`.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;

use mesh_pubsub::{EventId, Message, Qos, Receipt};
use mesh_wire::NodeId;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

use crate::caller::Caller;
use crate::json::{self, Text, reply};
use crate::problem::Problem;
use crate::server::App;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with `topic` and `payload`")]
struct EventRequest<'a> {
    #[serde(borrow)]
    topic: Cow<'a, str>,
    #[serde(borrow, default, deserialize_with = "even_null")]
    payload: Option<&'a RawValue>,
    payload_base64: Option<String>,
    headers: Option<BTreeMap<String, String>>,
    qos: Option<u8>,
    replicas: Option<u8>,
    key: Option<String>,
    idempotency_key: Option<String>,
}

/// `null` is a payload like any other.
fn even_null<'de, D: Deserializer<'de>>(from: D) -> Result<Option<&'de RawValue>, D::Error> {
    <&RawValue>::deserialize(from).map(Some)
}

impl EventRequest<'_> {
    fn into_message(self, caller: &Caller) -> Result<Message, Problem> {
        let payload = match (self.payload, self.payload_base64) {
            (Some(json), None) => Bytes::copy_from_slice(json.get().as_bytes()),
            (None, Some(text)) => STANDARD
                .decode(text)
                .map_err(|error| {
                    Problem::invalid(format!("payload_base64 is not base64: {error}"))
                })?
                .into(),
            _ => {
                return Err(Problem::invalid("give exactly one of `payload` and `payload_base64`"));
            }
        };
        let mut message = Message::new(&self.topic, payload)?;

        for (name, value) in self.headers.iter().flatten() {
            message = message.header(name, value)?;
        }
        let qos = match self.qos.unwrap_or(if self.idempotency_key.is_some() { 2 } else { 1 }) {
            0 => Qos::AtMostOnce,
            1 => Qos::AtLeastOnce,
            2 => Qos::ExactlyOnce,
            _ => return Err(Problem::invalid("qos must be 0, 1 or 2")),
        };
        message = self.replicas.into_iter().fold(message.qos(qos), Message::replicas);
        message = self.key.into_iter().fold(message, Message::key);
        message = self.idempotency_key.into_iter().fold(message, Message::idempotency_key);
        caller.realm.check(&message)?;
        Ok(message)
    }
}

#[derive(Serialize)]
struct ReceiptJson {
    id: Text<EventId>,
    origin: NodeId,
    offset: Option<u64>,
    timestamp: Text<humantime::Rfc3339Timestamp>,
    synced: bool,
    duplicate: bool,
}

impl ReceiptJson {
    fn new(receipt: &Receipt) -> Self {
        let (id, timestamp) = (receipt.id(), json::time(receipt.timestamp()));
        Self {
            id: Text(id),
            origin: id.origin(),
            offset: receipt.offset(),
            timestamp,
            synced: receipt.is_synced(),
            duplicate: receipt.is_duplicate(),
        }
    }
}

pub(super) async fn publish(
    State(app): State<Arc<App>>,
    caller: Caller,
    body: Body,
) -> Result<Response, Problem> {
    let one_event = caller.realm.max_message_size().div_ceil(3) * 4 + (128 << 10);
    let body = json::read_body(body, app.config.max_body_size.max(one_event), &app.config).await?;
    if !json::trimmed(&body).starts_with(b"[") {
        let message = json::parse::<EventRequest<'_>>(&body)?.into_message(&caller)?;
        let receipt = caller.realm.publish_message(message).await?;
        return Ok(reply(StatusCode::CREATED, &ReceiptJson::new(&receipt)));
    }

    let (events, limit) = (json::parse::<Vec<&RawValue>>(&body)?, app.config.max_batch);
    if events.len() > limit {
        return Err(Problem::too_large(format!(
            "a batch of {} events is over the limit of {limit}",
            events.len()
        )));
    }
    let message = |event: &RawValue| {
        json::parse::<EventRequest<'_>>(event.get().as_bytes())?.into_message(&caller)
    };
    let messages = events
        .iter()
        .enumerate()
        .map(|(index, event)| message(event).map_err(|problem| problem.at(index)));
    let messages = messages.collect::<Result<_, _>>()?;
    // In a task of its own, so that a client that hangs up does not leave half a batch published.
    let published = tokio::spawn(async move { caller.realm.publish_all(messages).await });
    let receipts = published.await.map_err(|_| mesh_pubsub::Error::Closed)??;
    Ok(reply(StatusCode::CREATED, &receipts.iter().map(ReceiptJson::new).collect::<Vec<_>>()))
}
