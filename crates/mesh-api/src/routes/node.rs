//! The state of the node and its realm.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use mesh_ingress::Caller;
use mesh_pubsub::Member;
use serde::Serialize;

use crate::json::reply;
use crate::problem::Problem;
use crate::services::Services;

#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
struct Health {
    status: &'static str,
}

/// Whether the process runs.
#[cfg_attr(test, utoipa::path(get, path = "/healthz", security(()), responses((status = 200, description = "It does.", body = Health))))]
pub(super) async fn health() -> Response {
    reply(StatusCode::OK, &Health { status: "ok" })
}

/// Whether the node has joined its realms, and its disk takes writes.
#[cfg_attr(test, utoipa::path(get, path = "/readyz", security(()), responses((status = 200, description = "It is ready.", body = Health))))]
pub(super) async fn readiness(State(services): State<Arc<Services>>) -> Result<Response, Problem> {
    // Anyone may ask, so the answer names no realm and no file.
    match services.why_not_ready() {
        Some(reason) => Err(Problem::new("not_ready", reason)),
        None => Ok(reply(StatusCode::OK, &Health { status: "ready" })),
    }
}

#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
struct Members {
    members: Vec<MemberJson>,
}

#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema), schema(as = Member))]
struct MemberJson {
    id: String,
    name: String,
    address: String,
    /// `alive`, `suspect`, `dead` or `left`.
    state: String,
    metadata: BTreeMap<String, String>,
}

/// The nodes of the realm, this one included.
#[cfg_attr(test, utoipa::path(get, path = "/api/v1/members", responses((status = 200, description = "By name.", body = Members))))]
pub(super) async fn members(caller: Caller) -> Response {
    let member = |Member { id, name, address, state, metadata, .. }| MemberJson {
        id: id.to_string(),
        name: name.to_string(),
        address,
        state: state.to_string(),
        metadata,
    };
    reply(StatusCode::OK, &Members { members: caller.members().into_iter().map(member).collect() })
}
