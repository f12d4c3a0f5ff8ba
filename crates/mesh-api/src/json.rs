//! Reads JSON requests and writes JSON responses, and holds the shapes that several routes share.

use std::borrow::Cow;
use std::time::SystemTime;

use axum::body::Body;
use axum::extract::{FromRequestParts, Query};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Body as _;
use mesh_ingress::{Limits, Reservation};
use mesh_pubsub::{Event, EventId, Gap, Receipt};
use mesh_wire::{Headers, NodeId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::value::RawValue;

use crate::problem::Problem;

/// How deeply the arrays and objects of a body may nest. A deeper payload could overflow the stack
/// of a subscriber whose parser is recursive.
const MAX_DEPTH: usize = 64;

fn check_depth(body: Bytes) -> Result<Bytes, Problem> {
    let (mut depth, mut in_string, mut bytes) = (0_usize, false, body.iter());
    while let Some(byte) = bytes.next() {
        match (byte, in_string) {
            (b'"', _) => in_string = !in_string,
            (b'\\', true) => _ = bytes.next(),
            (b'[' | b'{', false) if depth == MAX_DEPTH => {
                return Err(Problem::invalid(format!(
                    "the JSON nests deeper than the limit of {MAX_DEPTH} levels"
                )));
            }
            (b'[' | b'{', false) => depth += 1,
            (b']' | b'}', false) => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    Ok(body)
}

/// Reads a request's JSON body, within `limit` bytes and the time allowed.
pub(crate) async fn read_body(body: Body, limit: usize, limits: &Limits) -> Result<Bytes, Problem> {
    let too_large = || Problem::too_large(format!("the body is over the limit of {limit} bytes"));
    if body.size_hint().lower() > limit as u64 {
        return Err(too_large());
    }
    match tokio::time::timeout(limits.request_timeout, Limited::new(body, limit).collect()).await {
        Ok(Ok(body)) => check_depth(body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
        Ok(Err(error)) => Err(Problem::invalid(format!("the body cannot be read: {error}"))),
        Err(_) => {
            let detail = format!("the body did not arrive within {:?}", limits.request_timeout);
            Err(Problem::new("request_timeout", detail))
        }
    }
}

/// Strips a leading byte-order mark, which some editors save, and leading white space.
pub(crate) fn trimmed(body: &[u8]) -> &[u8] {
    body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body).trim_ascii_start()
}

pub(crate) fn parse<'a, T: Deserialize<'a>>(body: &'a [u8]) -> Result<T, Problem> {
    serde_json::from_slice(trimmed(body))
        .map_err(|error| Problem::invalid(format!("invalid JSON body: {error}")))
}

/// Extracts a query string. Unlike axum's `Query`, it fails with a [`Problem`].
pub(crate) struct Params<T>(pub(crate) T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Params<T> {
    type Rejection = Problem;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Problem> {
        let query = Query::try_from_uri(&request.uri)
            .map_err(|error| Problem::invalid(error.body_text()))?;
        Ok(Self(query.0))
    }
}

pub(crate) fn reply(status: StatusCode, value: &impl Serialize) -> Response {
    let mut body = Vec::new();
    write(&mut body, value);
    body.push(b'\n');
    (status, [(header::CONTENT_TYPE, "application/json")], body).into_response()
}

/// Makes a 200 response that counts against its client's budget until it has been written.
pub(crate) fn reserved_reply(reservation: Reservation, value: &impl Serialize) -> Response {
    let mut response = reply(StatusCode::OK, value);
    response.extensions_mut().insert(reservation);
    response
}

pub(crate) fn write(out: &mut Vec<u8>, value: &impl Serialize) {
    serde_json::to_writer(out, value)
        .expect("our own types have string keys, and memory takes every write");
}

/// Serialises a value as the string that its `Display` gives.
pub(crate) struct Text<T>(pub(crate) T);

impl<T: std::fmt::Display> Serialize for Text<T> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(&self.0)
    }
}

pub(crate) fn time(time: SystemTime) -> Text<humantime::Rfc3339Timestamp> {
    Text(humantime::format_rfc3339_micros(time))
}

/// Deserialises a query parameter, and treats an empty value (`name=`) as absent.
pub(crate) fn unless_empty<'de, D, T>(from: D) -> Result<Option<T>, D::Error>
where
    D: Deserializer<'de>,
    T: std::str::FromStr,
    T::Err: std::fmt::Display,
{
    let text = String::deserialize(from)?;
    if text.is_empty() {
        return Ok(None);
    }
    text.parse::<T>().map(Some).map_err(serde::de::Error::custom)
}

/// Deserialises an optional payload so that `null` is a payload, and not an absent one.
pub(crate) fn even_null<'de, D: Deserializer<'de>>(
    from: D,
) -> Result<Option<&'de RawValue>, D::Error> {
    <&RawValue>::deserialize(from).map(Some)
}

/// The bytes of a request's `payload` or `payload_base64`.
pub(crate) fn payload(json: Option<&RawValue>, base64: Option<&str>) -> Result<Bytes, Problem> {
    match (json, base64) {
        (Some(json), None) => Ok(Bytes::copy_from_slice(json.get().as_bytes())),
        (None, Some(text)) => STANDARD
            .decode(text)
            .map(Into::into)
            .map_err(|error| Problem::invalid(format!("payload_base64 is not base64: {error}"))),
        _ => Err(Problem::invalid("give exactly one of `payload` and `payload_base64`")),
    }
}

/// Exactly one of the two is present.
#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema), schema(as = Payload))]
pub(crate) struct PayloadJson<'a> {
    /// Any JSON value, byte for byte as it was sent.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(test, schema(value_type = Option<Value>))]
    payload: Option<&'a RawValue>,
    /// Bytes that are not JSON.
    #[serde(skip_serializing_if = "Option::is_none")]
    payload_base64: Option<String>,
}

impl<'a> PayloadJson<'a> {
    /// Uses `payload` if the bytes are exactly one JSON value and `usable` accepts their text, and
    /// otherwise `payload_base64`.
    pub(crate) fn new(bytes: &'a [u8], usable: impl Fn(&str) -> bool) -> Self {
        let json = serde_json::from_slice::<&RawValue>(bytes).ok();
        let payload = json.filter(|json| json.get().len() == bytes.len() && usable(json.get()));
        Self { payload_base64: payload.is_none().then(|| STANDARD.encode(bytes)), payload }
    }
}

/// An event as clients see it.
#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema), schema(as = Event))]
pub(crate) struct EventJson<'a> {
    #[cfg_attr(test, schema(value_type = String))]
    id: Text<EventId>,
    realm: &'a str,
    topic: &'a str,
    /// The id of the node that it was published through.
    #[cfg_attr(test, schema(value_type = String))]
    origin: NodeId,
    /// Its place in its topic at its origin. Only stored events have one.
    offset: Option<u64>,
    #[cfg_attr(test, schema(value_type = String, format = DateTime))]
    timestamp: Text<humantime::Rfc3339Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<Cow<'a, str>>,
    #[serde(serialize_with = "as_map")]
    #[cfg_attr(test, schema(value_type = BTreeMap<String, String>))]
    headers: &'a Headers,
    #[serde(flatten)]
    payload: PayloadJson<'a>,
}

impl<'a> EventJson<'a> {
    /// See [`PayloadJson::new`] for `usable`.
    pub(crate) fn new(event: &'a Event, usable: impl Fn(&str) -> bool) -> Self {
        Self {
            id: Text(event.id()),
            realm: event.realm().as_str(),
            topic: event.topic().as_str(),
            origin: event.origin(),
            offset: event.offset(),
            timestamp: time(event.timestamp()),
            key: event.key().map(|key| String::from_utf8_lossy(key)),
            headers: event.headers(),
            payload: PayloadJson::new(event.payload(), usable),
        }
    }
}

fn as_map<S: Serializer>(headers: &&Headers, to: S) -> Result<S::Ok, S::Error> {
    to.collect_map(headers.iter())
}

/// Stands where events are, or may be, missing.
#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema), schema(as = Gap))]
pub(crate) struct GapJson {
    /// `slow_subscriber`, `link`, `partition`, `retention`, `damage`, `unavailable` or `resume`.
    cause: &'static str,
    #[cfg_attr(test, schema(value_type = Option<String>))]
    origin: Option<NodeId>,
    /// How many at most, if that is known.
    missed: Option<u64>,
    detail: String,
}

impl GapJson {
    pub(crate) fn new(gap: &Gap) -> Self {
        Self {
            cause: gap.cause().as_str(),
            origin: gap.origin(),
            missed: gap.missed(),
            detail: gap.to_string(),
        }
    }
}

/// What became of a published event.
#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema), schema(as = Receipt))]
pub(crate) struct ReceiptJson {
    #[cfg_attr(test, schema(value_type = String))]
    id: Text<EventId>,
    #[cfg_attr(test, schema(value_type = String))]
    origin: NodeId,
    offset: Option<u64>,
    #[cfg_attr(test, schema(value_type = String, format = DateTime))]
    timestamp: Text<humantime::Rfc3339Timestamp>,
    /// Whether the event is on disk.
    synced: bool,
    /// Whether its idempotency key was known, so that this is the earlier event's receipt.
    duplicate: bool,
}

impl ReceiptJson {
    pub(crate) fn new(receipt: &Receipt) -> Self {
        Self {
            id: Text(receipt.id()),
            origin: receipt.id().origin(),
            offset: receipt.offset(),
            timestamp: time(receipt.timestamp()),
            synced: receipt.is_synced(),
            duplicate: receipt.is_duplicate(),
        }
    }
}
