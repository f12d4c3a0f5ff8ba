//! `GET /api/v1/trace`.

use axum::http::StatusCode;
use axum::response::Response;
use mesh_pubsub::overview::{self, Finding};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::caller::Caller;
use crate::json::{Params, reply};
use crate::problem::Problem;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(crate) struct Question {
    /// The topic.
    #[param(example = "home.hall.temperature")]
    pub(crate) topic: String,
    /// Who would publish it, for the rules. Default: the caller.
    pub(crate) client: Option<String>,
    /// That client's tenant.
    pub(crate) tenant: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Trace {
    findings: Vec<FindingJson>,
}

/// One thing that would happen to an event.
#[derive(Serialize, ToSchema)]
#[schema(as = Finding)]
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

impl Question {
    pub(crate) async fn ask(self, caller: &Caller) -> Result<Vec<Finding>, Problem> {
        caller.must_be_operator("a trace")?;
        let given = |text: Option<String>| text.filter(|text| !text.is_empty());
        let tenant = given(self.tenant).map(|tenant| tenant.parse()).transpose()?;
        let client = given(self.client).unwrap_or(caller.principal.client().into());
        Ok(overview::trace(&caller.realm, self.topic.parse()?, &client, tenant).await?)
    }
}

/// Says where an event would go and why, and publishes nothing. It is for the admins of a whole realm.
#[utoipa::path(get, path = "/api/v1/trace", params(Question), responses((status = 200, description = "This node's findings first.", body = Trace)))]
pub(super) async fn trace(
    caller: Caller,
    Params(question): Params<Question>,
) -> Result<Response, Problem> {
    let json = |Finding { node, path, passes, reason }| FindingJson { node, path, passes, reason };
    let findings = question.ask(&caller).await?.into_iter().map(json).collect();
    Ok(reply(StatusCode::OK, &Trace { findings }))
}
