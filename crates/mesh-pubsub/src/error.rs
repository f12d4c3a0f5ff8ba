use mesh_link::BindError;
use mesh_wire::{HeadersError, NameError};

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

impl Error {
    pub(crate) fn config(error: impl ToString) -> Self {
        Self::Config(error.to_string())
    }
}
