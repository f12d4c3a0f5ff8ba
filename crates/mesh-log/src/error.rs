//! The log's errors.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use mesh_wire::{NodeId, Topic};

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation on a log failed.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// There was no room on the disk. The log recovers by itself once there is.
    #[error("cannot write {path:?}: the disk is full; free some space or keep less of the log")]
    #[non_exhaustive]
    DiskFull {
        /// The file that could not be written.
        path: PathBuf,
    },
    /// The operating system refused or failed an operation.
    #[error("cannot {action} {path:?}: {cause}; check the disk and the folder's permissions")]
    #[non_exhaustive]
    Io {
        /// What was tried.
        action: &'static str,
        /// On which file or folder.
        path: PathBuf,
        /// The operating system's error.
        cause: Arc<io::Error>,
    },
    /// The folder is open elsewhere.
    #[error("the log in {0:?} is in use; stop the node that has it open")]
    Locked(PathBuf),
    /// A later version wrote the folder. The folder was left unchanged.
    #[error("{path:?} has log format {found}, and this version reads up to {supported}; upgrade")]
    #[non_exhaustive]
    NewerFormat {
        /// The file that has the newer format.
        path: PathBuf,
        /// Its format.
        found: u32,
        /// The newest that this version reads.
        supported: u32,
    },
    /// The folder is another node's.
    #[error("the log in {path:?} belongs to node {found}, not {expected}; use another folder")]
    #[non_exhaustive]
    WrongOrigin {
        /// The folder.
        path: PathBuf,
        /// Its owner.
        found: NodeId,
        /// The node that tried to open it.
        expected: NodeId,
    },
    /// The folder does not hold one recognisable log. Nothing in it was changed.
    #[error("{path:?} {problem}")]
    #[non_exhaustive]
    NotALog {
        /// The folder, or the file that does not fit.
        path: PathBuf,
        /// What is wrong, and what to do.
        problem: &'static str,
    },
    /// The write queue is full, and nothing was queued. See [`Log::room`](crate::Log::room).
    #[error("the log's write queue is full; wait for room and try again")]
    QueueFull,
    /// A part of a record, a batch or a mark is over its limit.
    #[error("{what} is {size}, and the limit is {limit}")]
    #[non_exhaustive]
    TooLarge {
        /// What was measured.
        what: &'static str,
        /// Its size.
        size: usize,
        /// The most allowed.
        limit: usize,
    },
    /// A new topic would pass [`Config::max_topics`](crate::Config::max_topics).
    #[error("cannot store {topic:?}: the log is at its limit of {limit} topics; raise max_topics")]
    #[non_exhaustive]
    TooManyTopics {
        /// The first topic that did not fit.
        topic: Topic,
        /// The limit.
        limit: usize,
    },
    /// An idempotency hash is in use with another [fingerprint](crate::NewRecord::fingerprint).
    /// Nothing was stored.
    #[error(
        "the idempotency key of an event on {topic} was already used for a different event; give each event a key of its own"
    )]
    #[non_exhaustive]
    IdempotencyConflict {
        /// The topic of the record that was refused.
        topic: Topic,
    },
    /// A record breaks a rule of the format.
    #[error("invalid record: {0}")]
    InvalidRecord(&'static str),
    /// A setting is out of range.
    #[error("invalid log setting: {0}")]
    InvalidConfig(&'static str),
    /// The log was closed.
    #[error("the log is closed")]
    Closed,
}

impl Error {
    pub(crate) fn io(action: &'static str, path: PathBuf, cause: io::Error) -> Self {
        match cause.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::DiskFull { path },
            _ => Self::Io { action, path, cause: Arc::new(cause) },
        }
    }

    pub(crate) fn is_not_found(&self) -> bool {
        matches!(self, Self::Io { cause, .. } if cause.kind() == io::ErrorKind::NotFound)
    }
}

pub(crate) fn at_most(what: &'static str, size: usize, limit: usize) -> Result<()> {
    if size > limit { Err(Error::TooLarge { what, size, limit }) } else { Ok(()) }
}
