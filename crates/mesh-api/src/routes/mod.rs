//! The HTTP routes.

mod calls;
mod node;
mod openapi;
mod publish;
mod queues;
mod realms;
mod replay;
mod stream;
mod subscriptions;
mod trace;

use std::time::Duration;

use axum::Router;
use axum::http::{HeaderName, Method, header};
use axum::routing::{delete, get, post};
use tower_http::cors::{AllowOrigin, CorsLayer};

use crate::problem::Problem;
use crate::state::RouterState;

/// Builds the HTTP routes, which pages of `origins` may use. Add any new route to [`openapi`] too.
pub(crate) fn router(origins: &[String]) -> Router<RouterState> {
    let router = Router::new()
        .route("/healthz", get(node::health))
        .route("/readyz", get(node::readiness))
        .route("/openapi.json", get(openapi::document))
        .route("/api/v1/calls", post(calls::call))
        .route("/api/v1/members", get(node::members))
        .route("/api/v1/federation", get(realms::federation))
        .route("/api/v1/usage", get(realms::usage))
        .route("/api/v1/trace", get(trace::trace))
        .route("/api/v1/events", post(publish::publish))
        .route("/api/v1/events/stream", get(stream::stream))
        .route("/api/v1/subscriptions", get(subscriptions::list).post(subscriptions::create))
        .route("/api/v1/subscriptions/{id}", delete(subscriptions::remove))
        .route("/api/v1/tickets", post(stream::ticket))
        .route("/api/v1/topics/{topic}/events", get(replay::page))
        .merge(queues::router())
        .merge(crate::dashboard::router())
        .fallback(async || Problem::not_found("there is no such route"))
        .method_not_allowed_fallback(wrong_method);
    let router = if origins.is_empty() { router } else { router.layer(cors(origins)) };
    // `/metrics` is added after the CORS layer: it may need no credential, so pages of other
    // origins must not be able to read it.
    router.route("/metrics", get(crate::metrics::metrics).fallback(wrong_method))
}

async fn wrong_method() -> Problem {
    Problem::new("method_not_allowed", "the route does not take this method")
}

fn cors(origins: &[String]) -> CorsLayer {
    let allowed = match origins.iter().any(|origin| origin == "*") {
        true => AllowOrigin::any(),
        false => AllowOrigin::list(origins.iter().filter_map(|origin| origin.parse().ok())),
    };
    CorsLayer::new()
        .allow_origin(allowed)
        .allow_methods([Method::GET, Method::POST, Method::PUT, Method::DELETE])
        .allow_headers([
            header::AUTHORIZATION,
            header::CONTENT_TYPE,
            HeaderName::from_static("last-event-id"),
            HeaderName::from_static("traceparent"),
            HeaderName::from_static("tracestate"),
        ])
        .max_age(Duration::from_secs(3600))
}
