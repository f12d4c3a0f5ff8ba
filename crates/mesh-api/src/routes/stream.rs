//! `GET /api/v1/events/stream`: server-sent events.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::SystemTime;

use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderName, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use mesh_pubsub::{Event, Gap};
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use crate::caller::Caller;
use crate::json::{self, EventJson, GapJson, Params};
use crate::problem::Problem;
use crate::server::App;

/// Events that are waiting go out together, up to about this many bytes.
const CHUNK: usize = 64 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct StreamParams {
    /// A pattern subscribed to for this stream alone, in place of the client's subscriptions.
    topic: Option<String>,
    /// Where that subscription begins.
    from: Option<String>,
    cursor: Option<String>,
}

type Items = BoxStream<'static, Result<Event, Gap>>;

pub(super) async fn stream(
    State(app): State<Arc<App>>,
    caller: Caller,
    Params(params): Params<StreamParams>,
) -> Result<Response, Problem> {
    let start = json::start(params.from.as_deref(), params.cursor.as_deref())?;
    let items: Items = match params.topic {
        Some(pattern) => {
            let pattern = caller.may_subscribe(&pattern, None)?;
            caller.realm.subscribe(pattern).start(start.unwrap_or_default()).await?.boxed()
        }
        None if start.is_some() => {
            return Err(Problem::invalid("`from` and `cursor` need `topic`"));
        }
        None => caller.realm.session().stream(None)?.boxed(),
    };
    let heartbeat = app.config.heartbeat_interval;
    let chunks = stream::unfold(items.fuse().boxed(), move |mut items| async move {
        let chunk = timeout(heartbeat, next_chunk(&mut items))
            .await
            .unwrap_or(Some(": heartbeat\n\n".into()))?;
        Some((chunk, items))
    });
    let life = caller.principal.expires().duration_since(SystemTime::now()).unwrap_or_default();
    let end = async move { app.closing.run_until_cancelled(sleep(life)).await };
    // The first bytes tell the client, and any proxy, that the stream is open.
    let chunks = stream::once(async { Bytes::from(": open\n\n") }).chain(chunks).take_until(end);
    let headers = [
        (header::CONTENT_TYPE, "text/event-stream"),
        (header::CACHE_CONTROL, "no-cache"),
        (HeaderName::from_static("x-accel-buffering"), "no"),
    ];
    Ok((headers, Body::from_stream(chunks.map(Ok::<_, Infallible>))).into_response())
}

/// Waits only for the first item, so that cancelling it loses none.
async fn next_chunk(items: &mut Items) -> Option<Bytes> {
    let (mut next, mut chunk) = (Some(items.next().await?), Vec::new());
    while let Some(item) = next {
        match item {
            // SSE would turn a carriage return into a line feed.
            Ok(event) => {
                put_message(&mut chunk, &EventJson::new(&event, |json| !json.contains('\r')));
            }
            Err(gap) => {
                chunk.extend_from_slice(b"event: gap\n");
                put_message(&mut chunk, &GapJson::new(&gap));
            }
        }
        next = (chunk.len() < CHUNK).then(|| items.next().now_or_never()).flatten().flatten();
    }
    Some(chunk.into())
}

/// A payload may have line feeds between its tokens. Each line is a `data` field, which the client
/// joins again.
fn put_message(out: &mut Vec<u8>, data: &impl Serialize) {
    out.extend_from_slice(b"data: ");
    let start = out.len();
    json::write(out, data);
    if out[start..].contains(&b'\n') {
        let text = out.split_off(start);
        out.extend(text.split(|byte| *byte == b'\n').collect::<Vec<_>>().join(&b"\ndata: "[..]));
    }
    out.extend_from_slice(b"\n\n");
}
