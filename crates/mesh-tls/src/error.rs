//! What can go wrong. Each message is one line, with the cause and the remedy.

use std::io;
use std::path::{Path, PathBuf};

use mesh_rt::TextError;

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

    pub(crate) fn not_text(origin: String) -> Self {
        let problem = "is not text in UTF-8 or UTF-16; save it as UTF-8 text".into();
        Self::Invalid { origin, problem }
    }
}

impl From<TextError> for Error {
    fn from(error: TextError) -> Self {
        match error {
            TextError::Missing(path) => Self::Missing { path, remedy: "check the path" },
            TextError::Io(path, cause) => Self::Io { path, cause },
            TextError::TooLarge(path) => Self::Invalid {
                origin: format!("{path:?}"),
                problem: "is larger than 16 MiB; check that it is the right file".into(),
            },
            TextError::NotText(path) => Self::not_text(format!("{path:?}")),
            other => {
                Self::Invalid { origin: "a file".into(), problem: format!("is unusable: {other}") }
            }
        }
    }
}
