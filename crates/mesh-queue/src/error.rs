//! Why an operation on a queue failed, and how that is told to a caller.

use mesh_event::Fault;
use mesh_pubsub::{CrossingFault, Error as RealmError};
use mesh_wire::{NameError, Topic};

/// Why an operation on a queue failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// All nodes of the realm are in reach, and none has the queue.
    #[error("there is no queue {0}; declare it first")]
    NotFound(Topic),
    /// No node that has the queue is in reach.
    #[error(
        "no node with the queue {0} is in reach; try again once its node is back, or declare it if it is new"
    )]
    Unavailable(Topic),
    /// The queue or the outbox is full, and took nothing. Trying again later is safe.
    #[error("{0}")]
    Full(String),
    /// What was sent could never fit.
    #[error("{0}")]
    TooLarge(String),
    /// A node has as many queues as it may.
    #[error("{0}")]
    Limit(String),
    /// An argument or a setting is not valid. The text says which.
    #[error("{0}")]
    Invalid(&'static str),
    /// The node has no folder to keep a queue in.
    #[error("this node stores nothing, so it cannot hold a queue; give it a data_dir")]
    NoStorage,
    /// A later release wrote the queues' log. Nothing in it was changed.
    #[error("the queues' log has records from a newer release; run that release")]
    NewerFormat,
    /// The disk damaged a message of a send while that waited in the outbox. The others may arrive.
    #[error(
        "damage to this node's disk has lost a message of the send; the others may still arrive"
    )]
    Damaged,
    /// A name, the rules, a quota, a gateway, a disk or a call to the queue's node stood in the way.
    #[error(transparent)]
    Realm(RealmError),
}

impl From<RealmError> for Error {
    fn from(error: RealmError) -> Self {
        match error {
            RealmError::TooLarge { .. } => Self::TooLarge(error.to_string()),
            RealmError::NoProvider(name) => Self::Unavailable(name),
            other => Self::Realm(other),
        }
    }
}

impl From<NameError> for Error {
    fn from(error: NameError) -> Self {
        Self::Realm(error.into())
    }
}

impl From<mesh_log::Error> for Error {
    fn from(error: mesh_log::Error) -> Self {
        Self::Realm(error.into())
    }
}

impl Error {
    /// A stable name for the kind of error.
    pub fn code(&self) -> &'static str {
        match self {
            Self::NotFound(_) => "not_found",
            Self::Full(_) => "queue_full",
            Self::TooLarge(_) => "too_large",
            Self::Limit(_) => "limit_reached",
            Self::Invalid(_) | Self::NoStorage => "invalid_request",
            Self::Realm(RealmError::Closed) => "unavailable",
            Self::Unavailable(_) => "queue_unavailable",
            _ if self.is_ambiguous() => "queue_unavailable",
            Self::NewerFormat | Self::Damaged => "storage_failed",
            Self::Realm(error) => error.code(),
        }
    }

    /// The fault with which a queue's node answers a call. The caller may be in another realm, so
    /// the fault names no file.
    pub(crate) fn into_fault(self) -> Fault {
        match self {
            // A quota is reported as a full queue, since that is the only refusal after which an
            // outbox tries again.
            Self::Realm(RealmError::Quota(quota)) => Fault::new("queue_full", quota),
            Self::Realm(_) | Self::NewerFormat => Fault::new(
                "storage_failed",
                "the queue's node is shutting down, or cannot use its disk",
            ),
            _ => Fault::new(self.code(), self),
        }
    }

    /// Converts the error of a call to the queue `name`.
    pub(crate) fn of_call(error: RealmError, name: &Topic) -> Self {
        let RealmError::Provider(fault) = &error else { return error.into() };
        match fault.code() {
            "not_found" => Self::NotFound(name.clone()),
            "queue_full" => Self::Full(fault.message().into()),
            "too_large" | "mesh.too_large" => Self::TooLarge(fault.message().into()),
            "limit_reached" => Self::Limit(fault.message().into()),
            _ => error.into(),
        }
    }

    /// Whether the queue may have carried out the operation in spite of the error.
    pub(crate) fn is_ambiguous(&self) -> bool {
        match self {
            Self::Realm(RealmError::Provider(fault)) => fault.code() == "storage_failed",
            Self::Realm(error) => matches!(
                error,
                RealmError::CallTimeout(_) | RealmError::ProviderLost(_) | RealmError::Closed
            ),
            _ => false,
        }
    }

    /// Returns a copy of the error if it is a refusal by a queue or a gateway, and `None` if it
    /// only means that nobody answered.
    ///
    /// If the queue has been `reached` before, a missing route is no refusal: its gateways are
    /// down.
    pub(crate) fn as_refusal(&self, reached: bool) -> Option<Self> {
        Some(match self {
            Self::Full(why) => Self::Full(why.clone()),
            Self::TooLarge(why) => Self::TooLarge(why.clone()),
            Self::Realm(RealmError::Denied(why)) => Self::Realm(why.clone().into()),
            Self::Realm(RealmError::Name(why)) => why.clone().into(),
            Self::Realm(RealmError::Provider(why)) if !self.is_ambiguous() => {
                Self::Realm(why.clone().into())
            }
            Self::Realm(RealmError::Crossing(why)) => match why.fault() {
                CrossingFault::NoGateway | CrossingFault::RateLimited => return None,
                CrossingFault::NoRoute if reached => return None,
                _ => Self::Realm(why.clone().into()),
            },
            _ => return None,
        })
    }
}
