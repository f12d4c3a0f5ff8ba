//! `/api/v1/subscriptions`.

use axum::body::Body;
use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::http::StatusCode;
use axum::response::Response;
use mesh_ingress::{Caller, Session, SessionSubscription};
use mesh_pubsub::Subscribe;
use serde::{Deserialize, Serialize};

use crate::json::{self, reply};
use crate::problem::Problem;

#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields, expecting = "an object with `topic`")]
#[cfg_attr(test, schema(examples(json!({ "topic": "home.*.temperature" }))))]
pub(super) struct NewSubscription {
    /// A pattern: `*` is one segment, and a final `**` any number.
    #[cfg_attr(test, schema(min_length = 1, max_length = 255))]
    pub(super) topic: String,
    /// Default: the caller's own.
    pub(super) realm: Option<String>,
    /// Each event goes to one of the subscribers with this pattern and group.
    pub(super) group: Option<String>,
    /// `now` (default), `start` or an RFC 3339 time.
    pub(super) from: Option<String>,
    /// From a page of stored events. It takes the place of `from`.
    pub(super) cursor: Option<String>,
}

impl NewSubscription {
    pub(super) fn prepare(self, caller: &Caller) -> Result<Subscribe, Problem> {
        let start = mesh_ingress::parse_start(self.from.as_deref(), self.cursor.as_deref())?
            .unwrap_or_default();
        let subscribe =
            caller.pubsub_for(self.realm.as_deref()).subscribe(&self.topic).start(start);
        Ok(self.group.into_iter().fold(subscribe, Subscribe::group))
    }
}

#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
struct Subscription {
    id: String,
    topic: String,
    /// The other realm that it reads, or the pattern of several.
    #[serde(skip_serializing_if = "Option::is_none")]
    realm: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    group: Option<String>,
}

impl Subscription {
    fn new(SessionSubscription { id, pattern, realm, group, .. }: SessionSubscription) -> Self {
        Self { id, topic: pattern.to_string(), realm, group }
    }
}

#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
struct Subscribed {
    #[serde(flatten)]
    subscription: Subscription,
    /// Whether every live node that could publish to it has confirmed it.
    confirmed: bool,
    /// The ids of those that did not in time.
    unconfirmed: Vec<String>,
}

#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
struct Subscriptions {
    subscriptions: Vec<Subscription>,
}

/// Adds a subscription. Its events come on the caller's event stream at this node.
#[cfg_attr(test, utoipa::path(post, path = "/api/v1/subscriptions", operation_id = "subscribe", request_body = NewSubscription, responses((status = 201, description = "It is in force.", body = Subscribed))))]
pub(super) async fn create(caller: Caller, body: Body) -> Result<Response, Problem> {
    let body = json::read_body(body, 1 << 20, caller.limits()).await?;
    let request = json::parse::<NewSubscription>(&body)?.prepare(&caller)?;
    let (subscription, confirmation) = Session::of(caller.pubsub()).subscribe(request).await?;
    let answer = Subscribed {
        subscription: Subscription::new(subscription),
        confirmed: confirmation.is_complete(),
        unconfirmed: confirmation.missing().iter().map(ToString::to_string).collect(),
    };
    Ok(reply(StatusCode::CREATED, &answer))
}

/// The caller's own subscriptions at this node.
#[cfg_attr(test, utoipa::path(get, path = "/api/v1/subscriptions", operation_id = "subscriptions", responses((status = 200, description = "Oldest first.", body = Subscriptions))))]
pub(super) async fn list(caller: Caller) -> Response {
    let subscriptions =
        Session::of(caller.pubsub()).subscriptions().into_iter().map(Subscription::new).collect();
    reply(StatusCode::OK, &Subscriptions { subscriptions })
}

/// Ends one of the caller's subscriptions.
#[cfg_attr(test, utoipa::path(delete, path = "/api/v1/subscriptions/{id}", operation_id = "unsubscribe", params(("id" = String, Path)), responses((status = 204, description = "It has ended."))))]
pub(super) async fn remove(
    caller: Caller,
    id: Result<Path<String>, PathRejection>,
) -> Result<StatusCode, Problem> {
    match id.is_ok_and(|id| Session::of(caller.pubsub()).unsubscribe(&id)) {
        true => Ok(StatusCode::NO_CONTENT),
        false => Err(Problem::not_found("this client has no such subscription")),
    }
}
