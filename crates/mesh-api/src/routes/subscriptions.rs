//! `/api/v1/subscriptions`.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::Response;
use serde::Deserialize;
use serde_json::json;

use crate::caller::Caller;
use crate::json::{self, reply};
use crate::problem::Problem;
use crate::server::App;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with `topic`")]
struct SubscriptionRequest {
    topic: String,
    realm: Option<String>,
    from: Option<String>,
    cursor: Option<String>,
}

pub(super) async fn create(
    State(app): State<Arc<App>>,
    caller: Caller,
    body: Body,
) -> Result<Response, Problem> {
    let body = json::read_body(body, 1 << 20, &app.config).await?;
    let request: SubscriptionRequest = json::parse(&body)?;
    let pattern = caller.may_subscribe(&request.topic, request.realm.as_deref())?;
    let start =
        json::start(request.from.as_deref(), request.cursor.as_deref())?.unwrap_or_default();
    let (subscription, confirmation) =
        caller.realm.session().subscribe(caller.realm.subscribe(pattern).start(start)).await?;
    let answer = json!({
        "id": subscription.id,
        "topic": subscription.pattern,
        "confirmed": confirmation.is_complete(),
        "unconfirmed": confirmation.missing(),
    });
    Ok(reply(StatusCode::CREATED, &answer))
}

pub(super) async fn list(caller: Caller) -> Response {
    let subscriptions = caller.realm.session().subscriptions().into_iter();
    let subscriptions = subscriptions
        .map(|subscription| json!({ "id": subscription.id, "topic": subscription.pattern }));
    reply(StatusCode::OK, &json!({ "subscriptions": subscriptions.collect::<Vec<_>>() }))
}

pub(super) async fn remove(
    caller: Caller,
    id: Result<Path<String>, PathRejection>,
) -> Result<StatusCode, Problem> {
    match id.is_ok_and(|id| caller.realm.session().unsubscribe(&id)) {
        true => Ok(StatusCode::NO_CONTENT),
        false => Err(Problem::not_found("this client has no such subscription")),
    }
}
