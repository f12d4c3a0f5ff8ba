//! Errors, each with a stable `code`: as `application/problem+json` (RFC 9457), or as a gRPC status.

use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use mesh_proto::convert;
use mesh_pubsub::{Error, Fault};
use serde::Serialize;
use tonic::metadata::MetadataValue;
use tonic::{Code, Status};
use utoipa::ToSchema;

use crate::json;

/// The status of each code, from which gRPC's follows.
fn status_of(code: &str) -> Option<StatusCode> {
    Some(match code {
        "invalid_request" | "invalid_name" | "invalid_headers" => StatusCode::BAD_REQUEST,
        "unauthenticated" | "invalid_token" | "token_expired" | "invalid_certificate" => {
            StatusCode::UNAUTHORIZED
        }
        "forbidden" | "tenant_violation" | "cross_realm_forbidden" | "denied_by_policy" => {
            StatusCode::FORBIDDEN
        }
        "not_found" | "no_provider" | "no_route" => StatusCode::NOT_FOUND,
        "method_not_allowed" => StatusCode::METHOD_NOT_ALLOWED,
        "request_timeout" => StatusCode::REQUEST_TIMEOUT,
        "idempotency_conflict" => StatusCode::CONFLICT,
        "too_large" => StatusCode::PAYLOAD_TOO_LARGE,
        "provider_error" => StatusCode::UNPROCESSABLE_ENTITY,
        "limit_reached" | "queue_full" | "quota_exceeded" | "rate_limited" => {
            StatusCode::TOO_MANY_REQUESTS
        }
        "headers_too_large" => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
        "call_timeout" | "directory_timeout" | "replica_timeout" => StatusCode::GATEWAY_TIMEOUT,
        _ => return None,
    })
}

#[derive(Debug)]
pub(crate) struct Problem {
    status: StatusCode,
    pub(crate) code: &'static str,
    pub(crate) detail: String,
    fault: Option<Fault>,
}

/// What went wrong.
#[derive(Serialize, ToSchema)]
#[schema(as = Problem)]
pub(crate) struct ProblemJson<'a> {
    r#type: &'a str,
    title: &'a str,
    status: u16,
    /// A stable name for programs.
    code: &'a str,
    /// The cause and the remedy, for people.
    detail: &'a str,
    /// With the code `provider_error`.
    #[serde(skip_serializing_if = "Option::is_none")]
    fault: Option<FaultJson<'a>>,
}

/// A provider's own error.
#[derive(Serialize, ToSchema)]
#[schema(as = Fault)]
struct FaultJson<'a> {
    code: &'a str,
    message: &'a str,
}

impl Problem {
    /// A code that [`status_of`] does not list is a 503.
    pub(crate) fn new(code: &'static str, detail: impl ToString) -> Self {
        let mut detail = detail.to_string();
        // A parser's message may quote any amount of the request.
        detail.truncate(detail.floor_char_boundary(768));
        Self {
            status: status_of(code).unwrap_or(StatusCode::SERVICE_UNAVAILABLE),
            code,
            detail,
            fault: None,
        }
    }

    pub(crate) fn invalid(detail: impl ToString) -> Self {
        Self::new("invalid_request", detail)
    }

    pub(crate) fn too_large(detail: impl ToString) -> Self {
        Self::new("too_large", detail)
    }

    pub(crate) fn not_found(detail: impl ToString) -> Self {
        Self::new("not_found", detail)
    }

    pub(crate) fn limit(limit: usize, what: &str) -> Self {
        Self::new("limit_reached", format!("the limit of {limit} {what} is reached"))
    }

    /// Says which event of a batch is meant.
    pub(crate) fn at(self, index: usize) -> Self {
        Self { detail: format!("event {index}: {}", self.detail), ..self }
    }

    /// In the form that a request with these headers expects.
    pub(crate) fn answer(self, request: &HeaderMap) -> Response {
        match request.get(header::CONTENT_TYPE) {
            Some(kind) if kind.as_bytes().starts_with(b"application/grpc") => {
                Status::from(self).into_http()
            }
            _ => self.into_response(),
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let Self { status, code, detail, fault } = &self;
        let body = ProblemJson {
            r#type: "about:blank",
            title: status.canonical_reason().unwrap_or_default(),
            status: status.as_u16(),
            code,
            detail,
            fault: fault
                .as_ref()
                .map(|fault| FaultJson { code: fault.code(), message: fault.message() }),
        };
        let mut response = json::reply(*status, &body);
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
        if *status == StatusCode::UNAUTHORIZED {
            headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

impl From<Problem> for Status {
    fn from(problem: Problem) -> Self {
        let code = match problem.status.as_u16() {
            400 => Code::InvalidArgument,
            401 => Code::Unauthenticated,
            403 => Code::PermissionDenied,
            404 => Code::NotFound,
            405 => Code::Unimplemented,
            408 | 504 => Code::DeadlineExceeded,
            409 | 422 => Code::FailedPrecondition,
            413 | 429 | 431 => Code::ResourceExhausted,
            _ => Code::Unavailable,
        };
        let mut status = Self::new(code, problem.detail);
        status
            .metadata_mut()
            .insert(mesh_proto::CODE_TRAILER, MetadataValue::from_static(problem.code));
        if let Some(fault) = &problem.fault {
            status.metadata_mut().insert_bin(
                mesh_proto::FAULT_TRAILER,
                MetadataValue::from_bytes(&convert::fault_trailer(fault)),
            );
        }
        status
    }
}

impl<E: Into<Error>> From<E> for Problem {
    fn from(error: E) -> Self {
        let error = error.into();
        let problem = Self::new(error.code(), &error);
        match error {
            Error::Denied(_) => {
                Self { status: status_of(problem.code).unwrap_or(StatusCode::FORBIDDEN), ..problem }
            }
            Error::Provider(fault) => Self { fault: Some(fault), ..problem },
            _ => problem,
        }
    }
}
