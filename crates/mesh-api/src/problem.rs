//! Writes a failed request's error as `application/problem+json` (RFC 9457), or as a gRPC status.

use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use mesh_ingress::{ErrorKind, RequestError};
use mesh_proto::convert;
use serde::Serialize;
use tonic::metadata::MetadataValue;
use tonic::{Code, Status};

/// The HTTP status and the gRPC code of each kind of error.
fn statuses(kind: ErrorKind) -> (StatusCode, Code) {
    match kind {
        ErrorKind::Invalid => (StatusCode::BAD_REQUEST, Code::InvalidArgument),
        ErrorKind::Unauthenticated => (StatusCode::UNAUTHORIZED, Code::Unauthenticated),
        ErrorKind::Forbidden => (StatusCode::FORBIDDEN, Code::PermissionDenied),
        ErrorKind::NotFound => (StatusCode::NOT_FOUND, Code::NotFound),
        ErrorKind::Unsupported => (StatusCode::METHOD_NOT_ALLOWED, Code::Unimplemented),
        ErrorKind::RequestTimeout => (StatusCode::REQUEST_TIMEOUT, Code::DeadlineExceeded),
        ErrorKind::Conflict => (StatusCode::CONFLICT, Code::FailedPrecondition),
        ErrorKind::TooLarge => (StatusCode::PAYLOAD_TOO_LARGE, Code::ResourceExhausted),
        ErrorKind::Provider => (StatusCode::UNPROCESSABLE_ENTITY, Code::FailedPrecondition),
        ErrorKind::LimitReached => (StatusCode::TOO_MANY_REQUESTS, Code::ResourceExhausted),
        ErrorKind::HeadersTooLarge => {
            (StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, Code::ResourceExhausted)
        }
        ErrorKind::DeadlineExceeded => (StatusCode::GATEWAY_TIMEOUT, Code::DeadlineExceeded),
        _ => (StatusCode::SERVICE_UNAVAILABLE, Code::Unavailable),
    }
}

/// A [`RequestError`] that axum and tonic can send.
#[derive(Debug)]
pub(crate) struct Problem(pub(crate) RequestError);

/// What went wrong.
#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema), schema(as = Problem))]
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
#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema), schema(as = Fault))]
struct FaultJson<'a> {
    code: &'a str,
    message: &'a str,
}

impl Problem {
    pub(crate) fn new(code: &'static str, detail: impl ToString) -> Self {
        Self(RequestError::new(code, detail))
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

    /// Makes the response in the form that a request with these headers expects: gRPC or JSON.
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
        let (status, _) = statuses(self.0.kind());
        let body = ProblemJson {
            r#type: "about:blank",
            title: status.canonical_reason().unwrap_or_default(),
            status: status.as_u16(),
            code: self.0.code(),
            detail: self.0.detail(),
            fault: self
                .0
                .fault()
                .map(|fault| FaultJson { code: fault.code(), message: fault.message() }),
        };
        let mut body = serde_json::to_vec(&body).expect("a problem holds only strings and numbers");
        body.push(b'\n');
        let kind = [(header::CONTENT_TYPE, "application/problem+json")];
        let mut response = (status, kind, body).into_response();
        let headers = response.headers_mut();
        if status == StatusCode::UNAUTHORIZED {
            headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

impl From<Problem> for Status {
    fn from(Problem(error): Problem) -> Self {
        let mut status = Self::new(statuses(error.kind()).1, error.detail());
        status
            .metadata_mut()
            .insert(mesh_proto::CODE_TRAILER, MetadataValue::from_static(error.code()));
        if let Some(fault) = error.fault() {
            status.metadata_mut().insert_bin(
                mesh_proto::FAULT_TRAILER,
                MetadataValue::from_bytes(&convert::fault_trailer(fault)),
            );
        }
        status
    }
}

impl<E: Into<RequestError>> From<E> for Problem {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}
