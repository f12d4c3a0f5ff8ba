//! JSON in and out.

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
use mesh_pubsub::{Event, Gap, Start};
use mesh_wire::{Headers, NodeId, Realm, Topic};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize, Serializer};
use serde_json::value::RawValue;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use crate::Config;
use crate::problem::Problem;

/// Reads a request's body, within `limit` bytes and the time allowed.
pub(crate) async fn read_body(body: Body, limit: usize, config: &Config) -> Result<Bytes, Problem> {
    let too_large = || Problem::too_large(format!("the body is over the limit of {limit} bytes"));
    if body.size_hint().lower() > limit as u64 {
        return Err(too_large());
    }
    match tokio::time::timeout(config.request_timeout, Limited::new(body, limit).collect()).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
        Ok(Err(error)) => Err(Problem::invalid(format!("the body cannot be read: {error}"))),
        Err(_) => {
            let detail = format!("the body did not arrive within {:?}", config.request_timeout);
            Err(Problem::new(StatusCode::REQUEST_TIMEOUT, "request_timeout", detail))
        }
    }
}

/// The body without the byte-order mark that some editors save, or white space before its value.
pub(crate) fn trimmed(body: &[u8]) -> &[u8] {
    body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body).trim_ascii_start()
}

pub(crate) fn parse<'a, T: Deserialize<'a>>(body: &'a [u8]) -> Result<T, Problem> {
    serde_json::from_slice(trimmed(body))
        .map_err(|error| Problem::invalid(format!("invalid JSON body: {error}")))
}

/// A query string, whose errors are problems too.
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

pub(crate) fn write(out: &mut Vec<u8>, value: &impl Serialize) {
    serde_json::to_writer(out, value)
        .expect("our own types have string keys, and memory takes every write");
}

/// Serialises as its `Display` does.
pub(crate) struct Text<T>(pub(crate) T);

impl<T: std::fmt::Display> Serialize for Text<T> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(&self.0)
    }
}

pub(crate) fn time(time: SystemTime) -> Text<humantime::Rfc3339Timestamp> {
    Text(humantime::format_rfc3339_micros(time))
}

/// Where to begin reading, from `now`, `start` or a time, or else from a cursor.
pub(crate) fn start(from: Option<&str>, cursor: Option<&str>) -> Result<Option<Start>, Problem> {
    Ok(Some(match (from, cursor) {
        (_, Some(cursor)) => Start::Cursor(cursor.parse()?),
        (None, None) => return Ok(None),
        (Some("now"), None) => Start::Now,
        (Some("start"), None) => Start::Beginning,
        // A `+` that was not escaped in a query arrives as a space.
        (Some(text), None) => match OffsetDateTime::parse(&text.replace(' ', "+"), &Rfc3339) {
            Ok(time) => Start::Time(time.into()),
            Err(_) => {
                let forms = "\"now\", \"start\" or an RFC 3339 time such as 2026-01-31T08:00:00Z";
                return Err(Problem::invalid(format!("{text:?} is not {forms}")));
            }
        },
    }))
}

/// An event as clients see it.
#[derive(Serialize)]
pub(crate) struct EventJson<'a> {
    id: Text<mesh_pubsub::EventId>,
    realm: &'a Realm,
    topic: &'a Topic,
    origin: NodeId,
    offset: Option<u64>,
    timestamp: Text<humantime::Rfc3339Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<Cow<'a, str>>,
    #[serde(serialize_with = "as_map")]
    headers: &'a Headers,
    #[serde(skip_serializing_if = "Option::is_none")]
    payload: Option<&'a RawValue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    payload_base64: Option<String>,
}

impl<'a> EventJson<'a> {
    /// A payload goes as JSON only if the client will get exactly its bytes that way. `usable` can
    /// rule out more.
    pub(crate) fn new(event: &'a Event, usable: impl Fn(&str) -> bool) -> Self {
        let bytes = event.payload();
        let json = serde_json::from_slice::<&RawValue>(bytes).ok();
        let payload = json.filter(|json| json.get().len() == bytes.len() && usable(json.get()));
        Self {
            id: Text(event.id()),
            realm: event.realm(),
            topic: event.topic(),
            origin: event.origin(),
            offset: event.offset(),
            timestamp: time(event.timestamp()),
            key: event.key().map(|key| String::from_utf8_lossy(key)),
            headers: event.headers(),
            payload_base64: payload.is_none().then(|| STANDARD.encode(bytes)),
            payload,
        }
    }
}

fn as_map<S: Serializer>(headers: &&Headers, to: S) -> Result<S::Ok, S::Error> {
    to.collect_map(headers.iter())
}

#[derive(Serialize)]
pub(crate) struct GapJson {
    cause: &'static str,
    origin: Option<NodeId>,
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
