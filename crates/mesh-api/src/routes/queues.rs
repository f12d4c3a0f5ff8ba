//! `/api/v1/queues`.

use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use mesh_queue::Queue;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::json::{self, Params, reply};
use crate::problem::Problem;
use crate::queues::{JobJson, ListJson, OptionsJson, QueueCaller, StatusJson, problem};
use crate::state::RouterState;

pub(super) fn router() -> Router<RouterState> {
    Router::new()
        .route("/api/v1/queues", get(list))
        .route("/api/v1/queues/{name}", get(status).put(declare).delete(delete))
        .route("/api/v1/queues/{name}/messages", post(send))
        .route("/api/v1/queues/{name}/receive", post(receive))
        .route("/api/v1/queues/{name}/ack", post(ack))
        .route("/api/v1/queues/{name}/nack", post(nack))
        .route("/api/v1/queues/{name}/extend", post(extend))
}

type Name = Result<Path<String>, PathRejection>;

fn open(client: &QueueCaller, name: Name, realm: Option<&str>) -> Result<Queue, Problem> {
    client.queue(&name.map_err(|error| Problem::invalid(error.body_text()))?, realm)
}

/// Reads a small JSON body. An empty body counts as `{}`.
async fn read<T: DeserializeOwned>(client: &QueueCaller, body: Body) -> Result<T, Problem> {
    let body = json::read_body(body, 1 << 20, client.caller().limits()).await?;
    json::parse(if json::trimmed(&body).is_empty() { b"{}" } else { &body })
}

#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
struct Declared<'a> {
    realm: &'a str,
    name: &'a str,
}

/// Makes a queue at this node, unless a node in reach has it, and sets the options that are given.
#[cfg_attr(test, utoipa::path(put, path = "/api/v1/queues/{name}", operation_id = "declare_queue", request_body = OptionsJson,
    params(("name" = String, Path, example = "jobs")),
    responses((status = 201, description = "It is new.", body = Declared),
        (status = 200, description = "It was there.", body = Declared))))]
pub(super) async fn declare(
    client: QueueCaller,
    name: Name,
    body: Body,
) -> Result<Response, Problem> {
    let queue = open(&client, name, None)?;
    let new =
        queue.declare(read::<OptionsJson>(&client, body).await?.into()).await.map_err(problem)?;
    let declared =
        Declared { realm: client.caller().pubsub().realm().as_str(), name: queue.name().as_str() };
    Ok(reply(if new { StatusCode::CREATED } else { StatusCode::OK }, &declared))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
#[cfg_attr(test, derive(utoipa::IntoParams), into_params(parameter_in = Query))]
pub(super) struct ListParams {
    /// Default `**`.
    pattern: Option<String>,
}

/// The queues that the caller may use, other realms' included.
#[cfg_attr(test, utoipa::path(get, path = "/api/v1/queues", operation_id = "queues", params(ListParams),
    responses((status = 200, description = "By realm and name.", body = ListJson))))]
pub(super) async fn list(
    client: QueueCaller,
    Params(params): Params<ListParams>,
) -> Result<Response, Problem> {
    Ok(reply(StatusCode::OK, &ListJson::new(&client.list_queues(params.pattern.as_deref()).await?)))
}

/// A queue's settings, and how much it holds.
#[cfg_attr(test, utoipa::path(get, path = "/api/v1/queues/{name}", operation_id = "queue_status",
    params(("name" = String, Path, example = "jobs")),
    responses((status = 200, description = "Over its nodes in reach.", body = StatusJson))))]
pub(super) async fn status(client: QueueCaller, name: Name) -> Result<Response, Problem> {
    Ok(reply(
        StatusCode::OK,
        &StatusJson::new(&open(&client, name, None)?.status().await.map_err(problem)?),
    ))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
#[cfg_attr(test, derive(utoipa::IntoParams), into_params(parameter_in = Query))]
pub(super) struct DeleteParams {
    /// For another realm's queue, only the messages in this node's outbox are deleted.
    realm: Option<String>,
}

/// Deletes a queue with its messages, and those for it in this node's outbox.
#[cfg_attr(test, utoipa::path(delete, path = "/api/v1/queues/{name}", operation_id = "delete_queue",
    params(("name" = String, Path, example = "jobs"), DeleteParams),
    responses((status = 204, description = "It is gone."))))]
pub(super) async fn delete(
    client: QueueCaller,
    name: Name,
    Params(params): Params<DeleteParams>,
) -> Result<StatusCode, Problem> {
    open(&client, name, params.realm.as_deref())?.delete().await.map_err(problem)?;
    Ok(StatusCode::NO_CONTENT)
}

/// It has exactly one of `payload` and `payload_base64`.
#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields, expecting = "an object with `payload`")]
#[cfg_attr(test, schema(examples(json!({ "payload": { "image": "cat.png" } }))))]
struct NewJob<'a> {
    /// Any JSON value.
    #[serde(borrow, default, deserialize_with = "json::even_null")]
    #[cfg_attr(test, schema(value_type = Option<Value>))]
    payload: Option<&'a RawValue>,
    payload_base64: Option<String>,
    /// Default: the caller's own.
    realm: Option<String>,
}

#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
struct Sent {
    /// `enqueued`, or `stored` in this node's outbox to be forwarded.
    state: &'static str,
}

/// Sends a message. A full queue answers `queue_full` (429), and takes nothing.
#[cfg_attr(test, utoipa::path(post, path = "/api/v1/queues/{name}/messages", operation_id = "send", request_body = NewJob,
    params(("name" = String, Path, example = "jobs")),
    responses((status = 201, description = "It is on disk.", body = Sent))))]
pub(super) async fn send(client: QueueCaller, name: Name, body: Body) -> Result<Response, Problem> {
    let body =
        json::read_body(body, client.caller().max_request_size(), client.caller().limits()).await?;
    let request: NewJob<'_> = json::parse(&body)?;
    let payload = json::payload(request.payload, request.payload_base64.as_deref())?;
    let sent =
        open(&client, name, request.realm.as_deref())?.send(payload).await.map_err(problem)?;
    Ok(reply(StatusCode::CREATED, &Sent { state: sent.as_str() }))
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields, expecting = "an object with `max` and `wait_ms`")]
struct Receive {
    /// Default 1.
    #[cfg_attr(test, schema(minimum = 1, maximum = 1000))]
    max: Option<u32>,
    /// How long to wait for the first message. Default 0.
    #[cfg_attr(test, schema(maximum = 60_000))]
    wait_ms: Option<u64>,
}

#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
struct Received<'a> {
    messages: Vec<JobJson<'a>>,
}

/// Takes the oldest ready messages, and hides them for the queue's visibility timeout.
#[cfg_attr(test, utoipa::path(post, path = "/api/v1/queues/{name}/receive", request_body = Receive,
    params(("name" = String, Path, example = "jobs")),
    responses((status = 200, description = "None if the wait ran out.", body = Received))))]
pub(super) async fn receive(
    client: QueueCaller,
    name: Name,
    body: Body,
) -> Result<Response, Problem> {
    let Receive { max, wait_ms } = read(&client, body).await?;
    let (jobs, reservation) =
        client.receive(&open(&client, name, None)?, max, wait_ms.unwrap_or(0)).await?;
    Ok(json::reserved_reply(
        reservation,
        &Received { messages: jobs.iter().map(JobJson::new).collect() },
    ))
}

/// Answers an ack, nack or extend, and says in a header how many of the receipts were no longer
/// valid.
fn settled(receipts: &[String], counted: usize) -> Response {
    (
        StatusCode::NO_CONTENT,
        [("mesh-stale-receipts", receipts.len().saturating_sub(counted).to_string())],
    )
        .into_response()
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields, expecting = "an object with `receipts`")]
struct Ack {
    #[cfg_attr(test, schema(max_items = 1000))]
    receipts: Vec<String>,
}

/// Finishes messages.
#[cfg_attr(test, utoipa::path(post, path = "/api/v1/queues/{name}/ack", request_body = Ack,
    params(("name" = String, Path, example = "jobs")),
    responses((status = 204, description = "It is on disk.",
        headers(("mesh-stale-receipts" = u32, description = "The receipts that no longer counted."))))))]
pub(super) async fn ack(client: QueueCaller, name: Name, body: Body) -> Result<Response, Problem> {
    let Ack { receipts } = read(&client, body).await?;
    let counted = open(&client, name, None)?.ack(&receipts).await;
    Ok(settled(&receipts, counted.map_err(problem)?))
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields, expecting = "an object with `receipts`")]
struct Nack {
    #[cfg_attr(test, schema(max_items = 1000))]
    receipts: Vec<String>,
    /// How long until they can be received again. Default 0.
    #[cfg_attr(test, schema(maximum = 43_200_000))]
    delay_ms: Option<u64>,
}

/// Returns messages to the queue.
#[cfg_attr(test, utoipa::path(post, path = "/api/v1/queues/{name}/nack", request_body = Nack,
    params(("name" = String, Path, example = "jobs")),
    responses((status = 204, description = "It is on disk.",
        headers(("mesh-stale-receipts" = u32, description = "The receipts that no longer counted."))))))]
pub(super) async fn nack(client: QueueCaller, name: Name, body: Body) -> Result<Response, Problem> {
    let Nack { receipts, delay_ms } = read(&client, body).await?;
    let counted = open(&client, name, None)?
        .nack(&receipts, Duration::from_millis(delay_ms.unwrap_or(0)))
        .await;
    Ok(settled(&receipts, counted.map_err(problem)?))
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields, expecting = "an object with `receipts`")]
struct Extend {
    #[cfg_attr(test, schema(max_items = 1000))]
    receipts: Vec<String>,
    /// Counted from now.
    #[cfg_attr(test, schema(minimum = 1, maximum = 43_200_000))]
    visibility_timeout_ms: u64,
}

/// Keeps messages hidden for longer.
#[cfg_attr(test, utoipa::path(post, path = "/api/v1/queues/{name}/extend", request_body = Extend,
    params(("name" = String, Path, example = "jobs")),
    responses((status = 204, description = "It is on disk.",
        headers(("mesh-stale-receipts" = u32, description = "The receipts that no longer counted."))))))]
pub(super) async fn extend(
    client: QueueCaller,
    name: Name,
    body: Body,
) -> Result<Response, Problem> {
    let Extend { receipts, visibility_timeout_ms } = read(&client, body).await?;
    let counted = open(&client, name, None)?
        .extend(&receipts, Duration::from_millis(visibility_timeout_ms))
        .await;
    Ok(settled(&receipts, counted.map_err(problem)?))
}
