//! Which handler answers which request.

mod node;
mod publish;
mod replay;
mod stream;
mod subscriptions;

use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::routing::{delete, get, post};

use crate::problem::Problem;
use crate::server::App;

pub(crate) fn router(app: Arc<App>) -> Router {
    Router::new()
        .route("/healthz", get(node::health))
        .route("/readyz", get(node::readiness))
        .route("/api/v1/members", get(node::members))
        .route("/api/v1/events", post(publish::publish))
        .route("/api/v1/events/stream", get(stream::stream))
        .route("/api/v1/subscriptions", get(subscriptions::list).post(subscriptions::create))
        .route("/api/v1/subscriptions/{id}", delete(subscriptions::remove))
        .route("/api/v1/topics/{topic}/events", get(replay::page))
        .fallback(async || Problem::not_found("there is no such route"))
        .method_not_allowed_fallback(async || {
            Problem::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "method_not_allowed",
                "the route does not take this method",
            )
        })
        .with_state(app)
}
