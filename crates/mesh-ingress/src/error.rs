//! The errors that clients are told of, and their stable codes.

use mesh_pubsub::{CursorError, Error, Fault};
use mesh_wire::{HeadersError, NameError};

/// The longest detail, in bytes. A parser's message may quote any amount of the request.
const MAX_DETAIL: usize = 768;

/// The class of a [`RequestError`], from which each protocol derives its own status.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request is malformed, or holds an invalid value.
    Invalid,
    /// The credential is missing, invalid or expired.
    Unauthenticated,
    /// The client may not do this.
    Forbidden,
    /// What the request names does not exist, or cannot be reached from this realm.
    NotFound,
    /// What the request names does not support the operation.
    Unsupported,
    /// The client took too long to send its request.
    RequestTimeout,
    /// The request contradicts an earlier one.
    Conflict,
    /// A payload, a batch or the whole request is too large.
    TooLarge,
    /// The protocol's own headers are too large or too many.
    HeadersTooLarge,
    /// A provider answered a call with an error. See [`RequestError::fault`].
    Provider,
    /// A limit, a quota or a rate limit is reached.
    LimitReached,
    /// Other nodes or a provider did not answer in time.
    DeadlineExceeded,
    /// The node cannot serve the request now. Another node might.
    Unavailable,
}

impl ErrorKind {
    fn of_code(code: &str) -> Option<Self> {
        Some(match code {
            "invalid_request" | "invalid_name" | "invalid_headers" => Self::Invalid,
            "unauthenticated" | "invalid_token" | "token_expired" | "invalid_certificate" => {
                Self::Unauthenticated
            }
            "forbidden" | "tenant_violation" | "cross_realm_forbidden" | "denied_by_policy" => {
                Self::Forbidden
            }
            "not_found" | "no_provider" | "no_route" => Self::NotFound,
            "method_not_allowed" => Self::Unsupported,
            "request_timeout" => Self::RequestTimeout,
            "idempotency_conflict" => Self::Conflict,
            "too_large" => Self::TooLarge,
            "provider_error" => Self::Provider,
            "limit_reached" | "queue_full" | "quota_exceeded" | "rate_limited" => {
                Self::LimitReached
            }
            "headers_too_large" => Self::HeadersTooLarge,
            "call_timeout" | "directory_timeout" | "replica_timeout" => Self::DeadlineExceeded,
            _ => return None,
        })
    }
}

/// Why a client's request failed: a stable code for programs, and a detail for people.
///
/// ```
/// use mesh_ingress::{ErrorKind, RequestError};
///
/// let error = RequestError::from("a..b".parse::<mesh_wire::Topic>().unwrap_err());
/// assert_eq!((error.code(), error.kind()), ("invalid_name", ErrorKind::Invalid));
/// ```
#[derive(Debug, Clone, thiserror::Error)]
#[error("{detail}")]
pub struct RequestError {
    kind: ErrorKind,
    code: &'static str,
    detail: String,
    fault: Option<Fault>,
}

impl RequestError {
    /// Makes an error whose kind follows from `code`; an unknown code is [`ErrorKind::Unavailable`].
    /// The detail is cut to 768 bytes.
    pub fn new(code: &'static str, detail: impl ToString) -> Self {
        let mut detail = detail.to_string();
        detail.truncate(detail.floor_char_boundary(MAX_DETAIL));
        let kind = ErrorKind::of_code(code).unwrap_or(ErrorKind::Unavailable);
        Self { kind, code, detail, fault: None }
    }

    pub(crate) fn limit_reached(limit: usize, what: &str) -> Self {
        Self::new("limit_reached", format!("the limit of {limit} {what} is reached"))
    }

    /// Says in the detail which event of a batch was refused.
    pub(crate) fn at_index(self, index: usize) -> Self {
        Self { detail: format!("event {index}: {}", self.detail), ..self }
    }

    /// The class of the error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The stable name of the error, which is the same in every protocol.
    pub fn code(&self) -> &'static str {
        self.code
    }

    /// The cause and the remedy, for people.
    pub fn detail(&self) -> &str {
        &self.detail
    }

    /// The provider's own error, if the code is `provider_error`.
    pub fn fault(&self) -> Option<&Fault> {
        self.fault.as_ref()
    }
}

impl From<Error> for RequestError {
    fn from(error: Error) -> Self {
        let plain = Self::new(error.code(), &error);
        match error {
            Error::Denied(_) => Self {
                kind: ErrorKind::of_code(plain.code).unwrap_or(ErrorKind::Forbidden),
                ..plain
            },
            Error::Provider(fault) => Self { fault: Some(fault), ..plain },
            _ => plain,
        }
    }
}

impl From<NameError> for RequestError {
    fn from(error: NameError) -> Self {
        Error::from(error).into()
    }
}

impl From<HeadersError> for RequestError {
    fn from(error: HeadersError) -> Self {
        Error::from(error).into()
    }
}

impl From<CursorError> for RequestError {
    fn from(error: CursorError) -> Self {
        Error::from(error).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_detail_is_cut_between_characters() {
        let error = RequestError::new("no_such_code", format!("x{}", "é".repeat(1000)));
        assert_eq!((error.detail().len(), error.kind()), (767, ErrorKind::Unavailable));
    }

    #[test]
    fn a_providers_error_keeps_its_fault() {
        let error = RequestError::from(Error::Provider(Fault::new("sold_out", "none left")));
        assert_eq!(error.kind(), ErrorKind::Provider);
        assert_eq!(error.fault().map(Fault::code), Some("sold_out"));
    }
}
