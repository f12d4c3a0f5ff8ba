//! The SDK's error, and which errors are worth a retry.

use mesh_proto::{CODE_TRAILER, FAULT_TRAILER, convert};
use mesh_wire::{HeadersError, NameError};
use tonic::{Code, Status};

use crate::Fault;

/// Why an operation failed.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A topic or a pattern is invalid.
    #[error(transparent)]
    Name(#[from] NameError),
    /// A header is invalid.
    #[error(transparent)]
    Headers(#[from] HeadersError),
    /// The node refused the request, or the client did because the node would have.
    #[error("{detail} ({code})")]
    #[non_exhaustive]
    Refused {
        /// The stable name of the reason, as in the HTTP API.
        code: String,
        /// The reason, for people.
        detail: String,
    },
    /// The provider answered with an error of its own.
    #[error(transparent)]
    Provider(#[from] Fault),
    /// No node could be reached in time, so nothing was done.
    #[error("{0}")]
    Unreachable(String),
    /// The connection broke before the answer came, so the operation may have been carried out.
    #[error("the connection broke before the node had answered: {0}")]
    Lost(String),
    /// The response breaks the gRPC contract, so it may not come from a node.
    #[error("the answer is not a mesh node's: {0}")]
    Protocol(String),
    /// An option is invalid.
    #[error("{0}")]
    Config(String),
}

impl Error {
    /// A stable name for the kind of error.
    pub fn code(&self) -> &str {
        match self {
            Self::Name(_) => "invalid_name",
            Self::Headers(_) => "invalid_headers",
            Self::Refused { code, .. } => code,
            Self::Provider(_) => "provider_error",
            Self::Unreachable(_) => "unreachable",
            Self::Lost(_) => "connection_lost",
            Self::Protocol(_) => "protocol_error",
            Self::Config(_) => "invalid_config",
        }
    }

    pub(crate) fn refused(code: &str, detail: impl ToString) -> Self {
        Self::Refused { code: code.into(), detail: detail.to_string() }
    }

    pub(crate) fn protocol(what: impl ToString) -> Self {
        Self::Protocol(what.to_string())
    }

    pub(crate) fn ended() -> Self {
        Self::Lost("the stream ended".into())
    }

    pub(crate) fn is_credential_error(&self) -> bool {
        let codes = ["unauthenticated", "invalid_token", "token_expired", "invalid_certificate"];
        codes.contains(&self.code())
    }

    /// Whether the request is known not to have been acted on, and may fare better on a new
    /// connection.
    pub(crate) fn is_unsent(&self) -> bool {
        self.is_credential_error() || ["unreachable", "too_many_connections"].contains(&self.code())
    }

    /// Whether the connection or its node caused the error, and not the request.
    pub(crate) fn is_connection_error(&self) -> bool {
        self.is_unsent() || ["connection_lost", "unavailable"].contains(&self.code())
    }

    pub(crate) fn from_status(status: Status) -> Self {
        let trailers = status.metadata();
        let fault = trailers.get_bin(FAULT_TRAILER).and_then(|value| value.to_bytes().ok());
        if let Some(fault) = fault.and_then(|bytes| convert::fault_from_trailer(bytes).ok()) {
            return Self::Provider(fault);
        }
        let detail = status.message();
        match (trailers.get(CODE_TRAILER).and_then(|code| code.to_str().ok()), status.code()) {
            (Some("unreachable"), _) => Self::Unreachable(detail.into()),
            (Some(code), _) => Self::refused(code, detail),
            (None, Code::OutOfRange) => Self::refused("too_large", detail),
            (None, Code::Unimplemented) => Self::protocol("it does not know the method"),
            // tonic gives no `mesh-code` for a broken connection, or for a proxy with no node
            // behind it.
            (None, _) => Self::Lost(root_cause(&status).unwrap_or_else(|| detail.into())),
        }
    }
}

fn root_cause(error: &dyn std::error::Error) -> Option<String> {
    std::iter::successors(error.source(), |error| error.source()).last().map(ToString::to_string)
}
