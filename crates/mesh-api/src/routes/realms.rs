//! What lies beyond the realm's gateways, and what tenants have used.

use axum::http::StatusCode;
use axum::response::Response;
use mesh_ingress::Caller;
use serde::Serialize;

use crate::json::reply;
use crate::problem::Problem;

#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
struct OtherRealms {
    /// Each is `{realm, topics, partnership}`. `partnership` is null unless it is another organisation's.
    #[cfg_attr(test, schema(value_type = Vec<Object>))]
    realms: Vec<mesh_pubsub::OtherRealm>,
}

/// The other realms that can be reached from this one, and their public topics.
#[cfg_attr(test, utoipa::path(get, path = "/api/v1/federation", responses((status = 200, description = "By name.", body = OtherRealms))))]
pub(super) async fn federation(caller: Caller) -> Result<Response, Problem> {
    Ok(reply(StatusCode::OK, &OtherRealms { realms: caller.pubsub().other_realms().await? }))
}

#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
struct Usage {
    tenants: Vec<TenantUsage>,
}

/// Counts since the node's data folder was made.
#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
struct TenantUsage {
    tenant: String,
    messages: u64,
    bytes: u64,
    calls: u64,
    /// Messages and calls that a quota refused.
    refused: u64,
    /// Distinct topics, counted only under a quota on them.
    topics: u64,
    /// The bytes that it holds now in logs and queues, counted only under a quota on them.
    stored_bytes: u64,
}

/// What tenants have sent through this node. It needs an admin token; a tenant's shows that tenant alone.
#[cfg_attr(test, utoipa::path(get, path = "/api/v1/usage", responses((status = 200, description = "By tenant.", body = Usage))))]
pub(super) async fn usage(caller: Caller) -> Result<Response, Problem> {
    if !caller.principal().is_admin() {
        return Err(Problem::new("forbidden", "usage is shown only to a token with --admin"));
    }
    let row = |(tenant, usage): (mesh_wire::TenantId, _)| {
        let mesh_auth::Usage { messages, bytes, calls, refused, topics, stored_bytes, .. } = usage;
        let tenant = tenant.to_string();
        TenantUsage { tenant, messages, bytes, calls, refused, topics, stored_bytes }
    };
    Ok(reply(
        StatusCode::OK,
        &Usage { tenants: caller.pubsub().usage().into_iter().map(row).collect() },
    ))
}
