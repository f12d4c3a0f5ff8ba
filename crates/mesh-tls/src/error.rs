//! What can go wrong. Each message is one line, with the cause and the remedy.

use std::io;
use std::path::{Path, PathBuf};

/// Why a certificate, a key or a folder of them cannot be used.
///
/// A message includes its cause, so no error has a `source`.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file or folder does not exist.
    #[error("{path:?} does not exist; {remedy}")]
    #[non_exhaustive]
    Missing {
        /// The path that was looked for.
        path: PathBuf,
        /// How to get the file or folder.
        remedy: &'static str,
    },
    /// The operating system could not read a file or folder.
    #[error("cannot read {path:?}: {cause}; check the path and its permissions")]
    #[non_exhaustive]
    Io {
        /// The path that was being read.
        path: PathBuf,
        /// The operating system's error.
        cause: io::Error,
    },
    /// A file, or text given in place of one, does not hold what it should.
    #[error("{origin} {problem}")]
    #[non_exhaustive]
    Invalid {
        /// The file's quoted path, or a description of the text.
        origin: String,
        /// What is wrong, and the remedy.
        problem: String,
    },
    /// The cryptography library failed.
    #[error("a cryptographic operation failed: {0}")]
    Crypto(String),
}

impl Error {
    pub(crate) fn io(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Io { path: path.into(), cause }
    }
}
