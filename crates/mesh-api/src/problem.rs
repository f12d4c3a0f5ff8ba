//! Errors as `application/problem+json` (RFC 9457), each with a stable `code`.

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use mesh_auth::Denied;
use mesh_pubsub::Error;
use serde_json::json;

#[derive(Debug)]
pub(crate) struct Problem {
    status: StatusCode,
    code: &'static str,
    detail: String,
}

impl Problem {
    pub(crate) fn new(status: StatusCode, code: &'static str, detail: impl ToString) -> Self {
        Self { status, code, detail: detail.to_string() }
    }

    pub(crate) fn invalid(detail: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "invalid_request", detail)
    }

    pub(crate) fn too_large(detail: impl ToString) -> Self {
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", detail)
    }

    pub(crate) fn not_found(detail: impl ToString) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", detail)
    }

    /// Says which event of a batch is meant.
    pub(crate) fn at(self, index: usize) -> Self {
        Self { detail: format!("event {index}: {}", self.detail), ..self }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let Self { status, code, mut detail } = self;
        // A parser's message may quote any amount of the request.
        detail.truncate(detail.floor_char_boundary(1024));
        let body = json!({
            "type": "about:blank",
            "title": status.canonical_reason(),
            "status": status.as_u16(),
            "code": code,
            "detail": detail,
        });
        let content = [(header::CONTENT_TYPE, "application/problem+json")];
        let mut response = (status, content, format!("{body}\n")).into_response();
        if status == StatusCode::UNAUTHORIZED {
            response
                .headers_mut()
                .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

impl From<Denied> for Problem {
    fn from(denied: Denied) -> Self {
        Self::new(StatusCode::FORBIDDEN, denied.code(), denied)
    }
}

impl From<mesh_wire::NameError> for Problem {
    fn from(error: mesh_wire::NameError) -> Self {
        Error::from(error).into()
    }
}

impl From<mesh_wire::HeadersError> for Problem {
    fn from(error: mesh_wire::HeadersError) -> Self {
        Error::from(error).into()
    }
}

impl From<mesh_pubsub::CursorError> for Problem {
    fn from(error: mesh_pubsub::CursorError) -> Self {
        Error::from(error).into()
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let (status, code) = match error {
            Error::Name(_) => (StatusCode::BAD_REQUEST, "invalid_name"),
            Error::Denied(denied) => return denied.into(),
            Error::Cursor(_) => return Self::invalid(error),
            Error::Headers(_) => (StatusCode::BAD_REQUEST, "invalid_headers"),
            Error::TooLarge { .. } => return Self::too_large(error),
            Error::TooMany { .. } => (StatusCode::TOO_MANY_REQUESTS, "limit_reached"),
            Error::Invalid(_) | Error::NoStorage => return Self::invalid(error),
            Error::TooFewNodes { .. } => (StatusCode::SERVICE_UNAVAILABLE, "too_few_nodes"),
            Error::ReplicaTimeout { .. } => (StatusCode::GATEWAY_TIMEOUT, "replica_timeout"),
            Error::Log(mesh_log::Error::TooLarge { .. }) => return Self::too_large(error),
            Error::Log(mesh_log::Error::TooManyTopics { .. }) => {
                (StatusCode::TOO_MANY_REQUESTS, "limit_reached")
            }
            Error::Log(_) => (StatusCode::SERVICE_UNAVAILABLE, "storage_failed"),
            Error::DirectoryTimeout => (StatusCode::GATEWAY_TIMEOUT, "directory_timeout"),
            _ => (StatusCode::SERVICE_UNAVAILABLE, "unavailable"),
        };
        Self::new(status, code, error)
    }
}
