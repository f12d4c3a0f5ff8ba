//! `GET /openapi.json`, generated from the handlers and their types.

use axum::http::StatusCode;
use axum::response::Response;
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{Content, Ref, ResponseBuilder};

use super::{calls, node, publish, queues, replay, stream, subscriptions};
use crate::json::reply;
use crate::problem::ProblemJson;

#[derive(OpenApi)]
#[openapi(
    info(title = "mesh", description = "The HTTP interface of a mesh node."),
    paths(
        publish::publish,
        subscriptions::create,
        subscriptions::list,
        subscriptions::remove,
        stream::stream,
        stream::ticket,
        replay::page,
        calls::call,
        queues::declare,
        queues::list,
        queues::status,
        queues::delete,
        queues::send,
        queues::receive,
        queues::ack,
        queues::nack,
        queues::extend,
        node::members,
        super::realms::federation,
        super::realms::usage,
        super::trace::trace,
        crate::metrics::metrics,
        node::health,
        node::readiness,
    ),
    components(schemas(ProblemJson)),
    security(("bearer" = []))
)]
struct Document;

pub(super) async fn document() -> Response {
    let mut document = Document::openapi();
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document.components.get_or_insert_default().add_security_scheme("bearer", bearer);
    let problem = Content::new(Some(Ref::from_schema_name("Problem")));
    let problem = ResponseBuilder::new()
        .description("A problem.")
        .content("application/problem+json", problem)
        .build();
    for path in document.paths.paths.values_mut() {
        for operation in
            [&mut path.get, &mut path.post, &mut path.put, &mut path.delete].into_iter().flatten()
        {
            operation.responses.responses.insert("default".into(), problem.clone().into());
        }
    }
    reply(StatusCode::OK, &document)
}
