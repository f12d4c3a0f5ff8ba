use crate::{HeadersError, NameError};

/// Why bytes from a peer could not be decoded.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WireError {
    /// The bytes ended inside the named field.
    #[error("the frame ends inside its {0}")]
    Truncated(&'static str),
    /// The named field holds a value that the format does not allow.
    #[error("the frame's {0} is invalid")]
    Invalid(&'static str),
    /// A frame announced more bytes than the receiver takes.
    #[error("a frame of {size} bytes is over the limit of {limit}")]
    TooLarge {
        /// The announced size.
        size: u64,
        /// The receiver's limit.
        limit: usize,
    },
    /// A control message did not have the expected shape.
    #[error("a control message cannot be decoded: {0}")]
    Message(String),
    /// A name broke the naming rules.
    #[error(transparent)]
    Name(#[from] NameError),
    /// An event's headers broke their rules.
    #[error(transparent)]
    Headers(#[from] HeadersError),
}
