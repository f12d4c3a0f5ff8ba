use mesh_event::Fault;
use mesh_link::BindError;
use mesh_wire::{HeadersError, NameError, Topic};

use crate::crossing_error::{CrossingError, CrossingFault};

/// Why an operation on a realm failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A topic or a pattern is invalid.
    #[error(transparent)]
    Name(#[from] NameError),
    /// A header is invalid.
    #[error(transparent)]
    Headers(#[from] HeadersError),
    /// A cursor is invalid.
    #[error(transparent)]
    Cursor(#[from] mesh_event::CursorError),
    /// The client or this node may not do that.
    #[error(transparent)]
    Denied(#[from] mesh_auth::Denied),
    /// The tenant is at one of its quotas.
    #[error(transparent)]
    Quota(#[from] mesh_auth::QuotaExceeded),
    /// It cannot cross between realms.
    #[error(transparent)]
    Crossing(#[from] CrossingError),
    /// A payload is over the node's limit.
    #[error(
        "a payload of {size} bytes is over the limit of {limit}; split it, or raise max_message_size"
    )]
    #[non_exhaustive]
    TooLarge {
        /// The payload's size.
        size: usize,
        /// The limit.
        limit: usize,
    },
    /// There is no room for one more of something.
    #[error("the limit of {limit} {what} is reached")]
    #[non_exhaustive]
    TooMany {
        /// What is limited.
        what: &'static str,
        /// The limit.
        limit: usize,
    },
    /// The DHT did not say in time who subscribes, so nothing was sent. Trying again is safe.
    #[error("the directory did not answer in time, so the event was not sent; try again")]
    DirectoryTimeout,
    /// What was asked for makes no sense.
    #[error("{0}")]
    Invalid(&'static str),
    /// The node has no folder to store events in.
    #[error("this node stores nothing, so it can publish only at QoS 0; give it a data_dir")]
    NoStorage,
    /// The log failed or refused the event, and acknowledged nothing.
    #[error(transparent)]
    Log(mesh_log::Error),
    /// The realm has too few live nodes that could hold the event. Nothing was stored.
    #[error(
        "{wanted} replicas were asked for, and only {available} live nodes can hold one; add nodes or ask for fewer"
    )]
    #[non_exhaustive]
    TooFewNodes {
        /// The replicas asked for.
        wanted: u8,
        /// The nodes that could hold one, this one included.
        available: usize,
    },
    /// Too few replicas confirmed in time. The event is stored here, and is still delivered and copied.
    #[error(
        "only {reached} of {wanted} replicas confirmed in time; the event is stored on this node, so retry only with an idempotency key"
    )]
    #[non_exhaustive]
    ReplicaTimeout {
        /// The replicas asked for.
        wanted: u8,
        /// Those that have it, this node included.
        reached: usize,
    },
    /// No provider took the call before its deadline, so it has not run.
    #[error("no provider of {0} took the call in time, so it has not run")]
    NoProvider(Topic),
    /// A provider took the call and had not finished by its deadline.
    #[error("the provider of {0} did not finish in time; the call may have run")]
    CallTimeout(Topic),
    /// A provider took the call, and then went away or dropped it.
    #[error("the provider of {0} went away before it had answered; the call may have run")]
    ProviderLost(Topic),
    /// The provider answered with an error of its own.
    #[error(transparent)]
    Provider(#[from] Fault),
    /// The node has left the realm.
    #[error("the node has shut down")]
    Closed,
    /// A setting is invalid.
    #[error("{0}")]
    Config(String),
    /// The endpoint cannot serve the realm.
    #[error(transparent)]
    Endpoint(#[from] BindError),
}

impl From<mesh_directory::Error> for Error {
    fn from(error: mesh_directory::Error) -> Self {
        match error {
            mesh_directory::Error::TooMany { what, limit, .. } => Self::TooMany { what, limit },
            other => Self::config(other),
        }
    }
}

impl From<mesh_log::Error> for Error {
    fn from(error: mesh_log::Error) -> Self {
        if let mesh_log::Error::Closed = error { Self::Closed } else { Self::Log(error) }
    }
}

impl Error {
    /// A stable name for the kind of error, the same as in the HTTP and gRPC interfaces.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Name(_) => "invalid_name",
            Self::Headers(_) => "invalid_headers",
            Self::Cursor(_) | Self::Invalid(_) | Self::NoStorage => "invalid_request",
            Self::Denied(denied) => denied.code(),
            Self::Quota(_) => "quota_exceeded",
            Self::Crossing(error) => error.fault().code(),
            Self::TooLarge { .. } | Self::Log(mesh_log::Error::TooLarge { .. }) => "too_large",
            Self::TooMany { .. } | Self::Log(mesh_log::Error::TooManyTopics { .. }) => {
                "limit_reached"
            }
            Self::Log(mesh_log::Error::IdempotencyConflict { .. }) => "idempotency_conflict",
            Self::Log(_) => "storage_failed",
            Self::DirectoryTimeout => "directory_timeout",
            Self::TooFewNodes { .. } => "too_few_nodes",
            Self::ReplicaTimeout { .. } => "replica_timeout",
            Self::NoProvider(_) => "no_provider",
            Self::CallTimeout(_) => "call_timeout",
            Self::ProviderLost(_) => "provider_lost",
            Self::Provider(_) => "provider_error",
            Self::Closed => "unavailable",
            Self::Config(_) | Self::Endpoint(_) => "invalid_config",
        }
    }

    /// Makes an [`Error::TooLarge`].
    pub fn too_large(size: usize, limit: usize) -> Self {
        Self::TooLarge { size, limit }
    }

    /// Makes an [`Error::TooMany`].
    pub fn too_many(what: &'static str, limit: usize) -> Self {
        Self::TooMany { what, limit }
    }

    /// Makes an [`Error::TooFewNodes`].
    pub fn too_few_nodes(wanted: u8, available: usize) -> Self {
        Self::TooFewNodes { wanted, available }
    }

    /// Makes an [`Error::ReplicaTimeout`].
    pub fn replica_timeout(wanted: u8, reached: usize) -> Self {
        Self::ReplicaTimeout { wanted, reached }
    }

    pub(crate) fn config(error: impl ToString) -> Self {
        Self::Config(error.to_string())
    }

    /// The fault with which a gateway fails a call, so that the caller gets this error.
    pub fn into_fault(self) -> Fault {
        let code = match &self {
            Self::Provider(fault) => return fault.clone(),
            Self::Crossing(error) => error.fault().code(),
            Self::Denied(_) => CrossingFault::Denied.code(),
            Self::Quota(_) => CrossingFault::RateLimited.code(),
            Self::NoProvider(_) => "no_provider",
            Self::CallTimeout(_) => "timeout",
            Self::TooLarge { .. } => return Fault::new("too_large", self),
            _ => "lost",
        };
        Fault::new(&format!("mesh.{code}"), self)
    }

    /// The error for a call to `procedure` that failed with `fault`. It undoes [`into_fault`](Self::into_fault).
    pub fn from_fault(fault: Fault, procedure: Topic) -> Self {
        use CrossingFault::*;
        let Some(code) = fault.code().strip_prefix("mesh.") else { return fault.into() };
        match [Forbidden, NoRoute, NoGateway, Denied, RateLimited]
            .into_iter()
            .find(|known| known.code() == code)
        {
            Some(known) => CrossingError::new(known, fault.message()).into(),
            None if code == "no_provider" => Self::NoProvider(procedure),
            None if code == "timeout" => Self::CallTimeout(procedure),
            None if code == "lost" => Self::ProviderLost(procedure),
            None => fault.into(),
        }
    }
}
