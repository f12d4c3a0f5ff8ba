//! `GET /api/v1/trace`.

use axum::http::StatusCode;
use axum::response::Response;
use mesh_ingress::Caller;
use mesh_router::Finding;
use serde::{Deserialize, Serialize};

use crate::json::{Params, reply};
use crate::problem::Problem;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
#[cfg_attr(test, derive(utoipa::IntoParams), into_params(parameter_in = Query))]
pub(super) struct TraceParams {
    /// The topic.
    #[cfg_attr(test, param(example = "home.hall.temperature"))]
    topic: String,
    /// Who would publish it, for the rules. Default: the caller.
    client: Option<String>,
    /// That client's tenant.
    tenant: Option<String>,
}

#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
struct Trace {
    findings: Vec<FindingJson>,
}

/// One thing that would happen to an event.
#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema), schema(as = Finding))]
struct FindingJson {
    /// The name of the node at which it would.
    node: String,
    /// How the event gets there: `local`, `direct`, `relayed` or `none`.
    path: String,
    /// Whether it goes on, or is delivered.
    passes: bool,
    /// Why, in words for people.
    reason: String,
}

/// Says where an event would go and why, and publishes nothing. It is for the admins of a whole realm.
#[cfg_attr(test, utoipa::path(get, path = "/api/v1/trace", params(TraceParams), responses((status = 200, description = "This node's findings first.", body = Trace))))]
pub(super) async fn trace(
    caller: Caller,
    Params(TraceParams { topic, client, tenant }): Params<TraceParams>,
) -> Result<Response, Problem> {
    let json =
        |Finding { node, path, passes, reason, .. }| FindingJson { node, path, passes, reason };
    let (client, tenant) = (client.unwrap_or_default(), tenant.unwrap_or_default());
    let findings = crate::trace::trace(&caller, &topic, &client, &tenant).await?;
    let findings = findings.into_iter().map(json).collect();
    Ok(reply(StatusCode::OK, &Trace { findings }))
}
