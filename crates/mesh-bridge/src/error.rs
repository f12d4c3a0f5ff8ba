//! Why a gateway cannot start, or cannot take a policy.

use std::io;
use std::path::{Path, PathBuf};

use mesh_gateway::Diagnostic;

/// Why a gateway cannot start, or take a new policy.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The policy has a mistake.
    #[error("{place}, {remark}")]
    #[non_exhaustive]
    Policy {
        /// The file.
        place: String,
        /// The line and the mistake.
        remark: Diagnostic,
    },
    /// A file that the policy needs cannot be read.
    #[error(transparent)]
    File(#[from] mesh_identity::Error),
    /// The policy does not suit the node, or a file does not hold what it should.
    #[error("{0}")]
    Invalid(String),
    /// A file or folder cannot be read or written.
    #[error("cannot use {path:?}: {cause}")]
    #[non_exhaustive]
    Io {
        /// The file or folder.
        path: PathBuf,
        /// What went wrong.
        cause: io::Error,
    },
}

impl Error {
    pub(crate) fn io(path: &Path) -> impl Fn(io::Error) -> Self {
        move |cause| Self::Io { path: path.into(), cause }
    }
}
