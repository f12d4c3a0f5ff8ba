//! `GET /api/v1/topics/{topic}/events`: stored events, a page at a time.

use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::http::StatusCode;
use axum::response::Response;
use mesh_pubsub::{Cursor, History, Start};
use mesh_wire::NodeId;
use serde::{Deserialize, Serialize};

use crate::caller::Caller;
use crate::json::{self, EventJson, GapJson, Params, Text, reply};
use crate::problem::Problem;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct PageParams {
    /// A node's id or name.
    origin: Option<String>,
    offset: Option<u64>,
    time: Option<String>,
    limit: Option<usize>,
    cursor: Option<String>,
}

#[derive(Serialize)]
struct PageJson<'a> {
    events: Vec<EventJson<'a>>,
    gaps: Vec<GapJson>,
    next: Option<Text<&'a Cursor>>,
    /// The same place as `next`, also after the last page.
    cursor: Text<&'a Cursor>,
}

pub(super) async fn page(
    caller: Caller,
    topic: Result<Path<String>, PathRejection>,
    Params(params): Params<PageParams>,
) -> Result<Response, Problem> {
    let topic = topic.map_err(|error| Problem::invalid(error.body_text()))?;
    let pattern = caller.may_subscribe(&topic, None)?;
    let start = json::start(params.time.as_deref(), params.cursor.as_deref())?;
    let mut history = caller.realm.history(pattern).start(start.unwrap_or(Start::Beginning));
    if let Some(origin) = params.origin {
        let named = || origin.parse().map(|name| NodeId::new(caller.realm.realm(), &name));
        history = history.origin(origin.parse().or_else(|_| named())?);
    }
    history = params.offset.into_iter().fold(history, History::offset);
    history = params.limit.into_iter().fold(history, History::limit);

    let page = history.await?;
    let answer = PageJson {
        events: page.events.iter().map(|event| EventJson::new(event, |_| true)).collect(),
        gaps: page.gaps.iter().map(GapJson::new).collect(),
        next: page.more.then_some(Text(&page.cursor)),
        cursor: Text(&page.cursor),
    };
    Ok(reply(StatusCode::OK, &answer))
}
