//! The state of the node and its realm.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use serde_json::json;

use crate::caller::Caller;
use crate::json::reply;
use crate::problem::Problem;
use crate::server::App;

pub(super) async fn health() -> Response {
    reply(StatusCode::OK, &json!({ "status": "ok" }))
}

/// Anyone may ask, so the answer names no realm and no file.
pub(super) async fn readiness(State(app): State<Arc<App>>) -> Result<Response, Problem> {
    match app.realms.iter().find_map(|realm| realm.why_not_ready()) {
        Some(reason) => Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "not_ready", reason)),
        None => Ok(reply(StatusCode::OK, &json!({ "status": "ready" }))),
    }
}

/// A tenant's client is shown only the node that it is talking to.
pub(super) async fn members(Caller { principal, realm }: Caller) -> Response {
    let shown = realm
        .members()
        .into_iter()
        .filter(|member| principal.tenant().is_none() || member.id == realm.id());
    let members = shown.map(|member| {
        json!({
            "id": member.id,
            "name": member.name,
            "address": member.address,
            "state": member.state,
            "metadata": member.metadata,
        })
    });
    reply(StatusCode::OK, &json!({ "members": members.collect::<Vec<_>>() }))
}
