//! `GET /api/v1/topics/{topic}/events`: reads stored events, a page at a time.

use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::response::Response;
use mesh_ingress::Caller;
use mesh_pubsub::{History, Start};
use serde::{Deserialize, Serialize};

use crate::json::{self, EventJson, GapJson, Params};
use crate::problem::Problem;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
#[cfg_attr(test, derive(utoipa::IntoParams), into_params(parameter_in = Query))]
pub(super) struct PageParams {
    /// Default: the caller's own.
    realm: Option<String>,
    /// Only the events published through this node, by id or name.
    #[serde(default, deserialize_with = "json::unless_empty")]
    origin: Option<String>,
    /// Begin at this offset, at each origin. It cannot go with a wildcard.
    #[serde(default, deserialize_with = "json::unless_empty")]
    offset: Option<u64>,
    /// Begin at this RFC 3339 time.
    #[serde(default, deserialize_with = "json::unless_empty")]
    time: Option<String>,
    /// Default 100.
    #[cfg_attr(test, param(minimum = 1, maximum = 4096))]
    #[serde(default, deserialize_with = "json::unless_empty")]
    limit: Option<usize>,
    /// The `next` of the page before.
    #[serde(default, deserialize_with = "json::unless_empty")]
    cursor: Option<String>,
}

#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
struct Page<'a> {
    events: Vec<EventJson<'a>>,
    gaps: Vec<GapJson>,
    /// The cursor of the next page, if there is one.
    next: Option<&'a str>,
    /// The same place as `next`, also after the last page.
    cursor: &'a str,
}

/// Reads stored events, from whichever nodes hold them.
#[cfg_attr(test, utoipa::path(get, path = "/api/v1/topics/{topic}/events", operation_id = "replay",
    params(("topic" = String, Path, description = "A topic or a pattern.", example = "home.**"), PageParams),
    responses((status = 200, description = "A page, in the order of time.", body = Page))))]
pub(super) async fn page(
    caller: Caller,
    topic: Result<Path<String>, PathRejection>,
    Params(params): Params<PageParams>,
) -> Result<Response, Problem> {
    let topic = topic.map_err(|error| Problem::invalid(error.body_text()))?;
    let realm = caller.pubsub_for(params.realm.as_deref());
    let start = mesh_ingress::parse_start(params.time.as_deref(), params.cursor.as_deref())?;
    let mut history = realm.history(&*topic).start(start.unwrap_or(Start::Beginning));
    if let Some(origin) = params.origin {
        history = history.origin(mesh_ingress::parse_origin(realm.realm(), &origin)?);
    }
    history = params.offset.into_iter().fold(history, History::offset);
    let reservation = caller.reserve_page().await?;
    let page = params.limit.into_iter().fold(history, History::limit).await?;
    let cursor = &page.cursor.to_string();
    let answer = Page {
        events: page.events.iter().map(|event| EventJson::new(event, |_| true)).collect(),
        gaps: page.gaps.iter().map(GapJson::new).collect(),
        next: page.more.then_some(cursor),
        cursor,
    };
    Ok(json::reserved_reply(reservation, &answer))
}
