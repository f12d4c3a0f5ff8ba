//! `GET /api/v1/events/stream`: server-sent events, and the tickets that open it to browsers.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{HeaderName, StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use mesh_ingress::{Backlog, Caller, EventStream, Pacer, Session, Tickets};
use mesh_pubsub::{Event, Gap};
use serde::{Deserialize, Serialize};

use super::subscriptions::NewSubscription;
use crate::auth::Authenticator;
use crate::json::{self, EventJson, GapJson, Params, reply};
use crate::problem::Problem;
use crate::state::Heartbeat;

/// Events that are already waiting are sent together, in chunks of up to about this many bytes.
const CHUNK: usize = 64 << 10;
/// The chunk size of a stream with a group's events. It is small because those events are lost if
/// the client goes away before it reads them.
const GROUP_CHUNK: usize = 8 << 10;

#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
struct Ticket {
    ticket: String,
    /// How long it stays good with no stream open.
    expires_in_ms: u64,
}

/// Issues a ticket, which opens this node's event stream as the caller, and nothing else.
#[cfg_attr(test, utoipa::path(post, path = "/api/v1/tickets", responses((status = 201, description = "Pass it as `?ticket=`.", body = Ticket))))]
pub(super) async fn ticket(
    caller: Caller,
    State(tickets): State<Arc<Tickets>>,
) -> Result<Response, Problem> {
    let ticket = tickets.issue(&caller)?;
    let answer = Ticket { ticket, expires_in_ms: tickets.ttl().as_millis() as u64 };
    Ok(([(header::CACHE_CONTROL, "no-store")], reply(StatusCode::CREATED, &answer)).into_response())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
#[cfg_attr(test, derive(utoipa::IntoParams), into_params(parameter_in = Query))]
pub(super) struct StreamParams {
    /// In place of the `Authorization` header.
    ticket: Option<String>,
    /// The last SSE id that the client has had. `Last-Event-ID` takes its place.
    since: Option<String>,
    /// A pattern subscribed to for this stream alone, in place of the client's subscriptions.
    topic: Option<String>,
    /// With `topic`, as in a subscription.
    realm: Option<String>,
    /// With `topic`, as in a subscription.
    group: Option<String>,
    /// With `topic`, as in a subscription.
    #[serde(default, deserialize_with = "json::unless_empty")]
    from: Option<String>,
    /// With `topic`, as in a subscription.
    #[serde(default, deserialize_with = "json::unless_empty")]
    cursor: Option<String>,
}

/// The events of all the caller's subscriptions, as server-sent events.
///
/// The data of an unnamed message is an `Event`, and that of one named `gap` is a `Gap`.
#[cfg_attr(test, utoipa::path(get, path = "/api/v1/events/stream",
    params(StreamParams, ("Last-Event-ID" = Option<String>, Header, description = "Resume after this id.")),
    responses((status = 200, description = "It ends when the credential does.", content_type = "text/event-stream", body = String))))]
pub(super) async fn stream(
    State(authenticator): State<Arc<Authenticator>>,
    State(tickets): State<Arc<Tickets>>,
    State(Heartbeat(heartbeat)): State<Heartbeat>,
    params: Result<Params<StreamParams>, Problem>,
    request: Request,
) -> Result<Response, Problem> {
    let (request, _) = request.into_parts();
    let ticket = params.as_ref().ok().and_then(|params| params.0.ticket.as_ref());
    let (caller, ticket) = match ticket.map(|text| tickets.redeem(text)).transpose()? {
        Some((caller, guard)) => (caller, Some(guard)),
        None => (authenticator.caller(&request.headers, &request.extensions)?, None),
    };
    let (StreamParams { since, topic, realm, group, from, cursor, .. }, end) =
        (params?.0, caller.open_stream()?);
    let session = match topic {
        Some(topic) => {
            let session = Session::temporary(caller.pubsub());
            session
                .subscribe(NewSubscription { topic, realm, group, from, cursor }.prepare(&caller)?)
                .await?;
            session
        }
        None if realm.or(group).or(from).or(cursor).is_some() => {
            return Err(Problem::invalid("`realm`, `group`, `from` and `cursor` need `topic`"));
        }
        None => Session::of(caller.pubsub()),
    };
    // A browser reconnects with its original URL, so the header is more recent than `since`.
    let last = request
        .headers
        .get("last-event-id")
        .map(|id| String::from_utf8_lossy(id.as_bytes()).into_owned());
    let after = last.filter(|id| !id.is_empty()).or(since).filter(|id| !id.is_empty());
    let pacer = Pacer::new(request.extensions.get::<Backlog>().cloned().unwrap_or_default());
    let mut writer =
        SseWriter { items: session.stream(after.as_deref())?, id: String::new(), pacer };

    let opening = writer.opening();
    let chunks = stream::unfold(writer, move |mut writer| async move {
        Some((writer.next(heartbeat).await?, writer))
    });
    let chunks = stream::iter([opening]).chain(chunks).take_until(end.map(move |_| drop(ticket)));
    let headers = [
        (header::CONTENT_TYPE, "text/event-stream"),
        (header::CACHE_CONTROL, "no-cache"),
        (HeaderName::from_static("x-accel-buffering"), "no"),
    ];
    Ok((headers, Body::from_stream(chunks.map(Ok::<_, Infallible>))).into_response())
}

/// Encodes a session's events and gaps as server-sent events.
struct SseWriter {
    items: EventStream,
    /// The last id that was sent.
    id: String,
    pacer: Pacer,
}

impl SseWriter {
    /// The first chunk. It tells the client and any proxy that the stream is open, and gives the
    /// client an id to resume from.
    fn opening(&mut self) -> Bytes {
        let mut out = b": open\n\n".to_vec();
        let (id, first) = (self.items.bookmark(), self.ready());
        // If the stream begins with a gap, the id is not sent ahead of it: a client that resumed
        // from that id would never be told of the gap.
        if !matches!(first, Some(Err(_))) {
            self.end_with(&mut out, id);
        }
        self.put_items(&mut out, first);
        self.chunk(out)
    }

    /// Waits for the next chunk: events and gaps, or a heartbeat if none comes in time.
    async fn next(&mut self, heartbeat: Duration) -> Option<Bytes> {
        self.pacer.ready().await;
        let mut out = Vec::new();
        match tokio::time::timeout(heartbeat, self.items.next()).await {
            Ok(first) => self.put_items(&mut out, Some(first?)),
            Err(_) => {
                out.extend_from_slice(b": heartbeat\n");
                self.end_with(&mut out, self.items.bookmark());
            }
        }
        Some(self.chunk(out))
    }

    fn chunk(&mut self, out: Vec<u8>) -> Bytes {
        if self.items.has_groups() { self.pacer.track(out) } else { out.into() }
    }

    /// The next item, if one is already waiting.
    fn ready(&mut self) -> Option<Result<Event, Gap>> {
        self.items.next().now_or_never().flatten()
    }

    /// Ends an SSE message with `id`, unless that id was already sent. A client takes the id even
    /// from a message with no data.
    fn end_with(&mut self, out: &mut Vec<u8>, id: String) {
        if id != self.id {
            out.extend_from_slice([b"id: ", id.as_bytes(), b"\n"].concat().as_slice());
            self.id = id;
        }
        out.push(b'\n');
    }

    /// Writes `next` and the items that are waiting behind it. Each gets an id, except for events
    /// that are not stored and so cannot be resumed. The last item of a chunk always gets one.
    fn put_items(&mut self, out: &mut Vec<u8>, mut next: Option<Result<Event, Gap>>) {
        let limit = if self.items.has_groups() { GROUP_CHUNK } else { CHUNK };
        while let Some(item) = next {
            match &item {
                // SSE would turn a carriage return into a line feed.
                Ok(event) => put_data(out, &EventJson::new(event, |json| !json.contains('\r'))),
                Err(gap) => {
                    out.extend_from_slice(b"event: gap\n");
                    put_data(out, &GapJson::new(gap));
                }
            }
            let id =
                (!item.is_ok_and(|event| event.offset().is_none())).then(|| self.items.bookmark());
            next = if out.len() < limit { self.ready() } else { None };
            match id.or_else(|| next.is_none().then(|| self.items.bookmark())) {
                Some(id) => self.end_with(out, id),
                None => out.push(b'\n'),
            }
        }
    }
}

/// Writes `data` as JSON. A payload may have line feeds between its tokens, so each line becomes a
/// `data` field of its own, and the client joins them again.
fn put_data(out: &mut Vec<u8>, data: &impl Serialize) {
    out.extend_from_slice(b"data: ");
    let start = out.len();
    json::write(out, data);
    if out[start..].contains(&b'\n') {
        let text = out.split_off(start);
        out.extend(text.split(|byte| *byte == b'\n').collect::<Vec<_>>().join(&b"\ndata: "[..]));
    }
    out.extend_from_slice(b"\n");
}
