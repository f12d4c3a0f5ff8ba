//! `GET /openapi.json`.
//!
//! The document is generated from the handlers, their types and their doc comments, and is checked in.
//! Only the test below generates it, so that building the server needs no OpenAPI library. That is why
//! the `utoipa` attributes in this crate are under `cfg_attr(test, ..)`.

use axum::http::header;
use axum::response::{IntoResponse, Response};

// The document's tags are the handlers' paths as they are spelt below, `super::` included.
#[cfg(test)]
use super::{realms, trace};

const DOCUMENT: &str = include_str!("../../openapi.json");

pub(super) async fn document() -> Response {
    ([(header::CONTENT_TYPE, "application/json")], DOCUMENT).into_response()
}

#[cfg(test)]
mod tests {
    use utoipa::OpenApi;
    use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
    use utoipa::openapi::{Content, Ref, ResponseBuilder};

    use crate::problem::ProblemJson;
    use crate::routes::{calls, node, publish, queues, replay, stream, subscriptions};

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

    fn generate() -> String {
        let mut document = Document::openapi();
        let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
        document.components.get_or_insert_default().add_security_scheme("bearer", bearer);
        let problem = Content::new(Some(Ref::from_schema_name("Problem")));
        let problem = ResponseBuilder::new()
            .description("A problem.")
            .content("application/problem+json", problem)
            .build();
        for path in document.paths.paths.values_mut() {
            for operation in [&mut path.get, &mut path.post, &mut path.put, &mut path.delete]
                .into_iter()
                .flatten()
            {
                operation.responses.responses.insert("default".into(), problem.clone().into());
            }
        }
        serde_json::to_string(&document).unwrap() + "\n"
    }

    #[test]
    fn the_checked_in_document_describes_the_handlers() {
        if std::env::var_os("UPDATE_OPENAPI").is_some() {
            let path = concat!(env!("CARGO_MANIFEST_DIR"), "/openapi.json");
            return std::fs::write(path, generate()).unwrap();
        }
        let advice = "run `UPDATE_OPENAPI=1 cargo test -p mesh-api --lib openapi`";
        assert!(generate() == super::DOCUMENT, "openapi.json is out of date; {advice}");
    }
}
