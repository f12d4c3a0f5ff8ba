use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use humantime::format_rfc3339_seconds as date;
use mesh_wire::{NodeName, Realm};

/// Why an identity or an authority could not be read, made or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file or folder could not be read or written.
    #[error("cannot use {path:?}: {cause}")]
    #[non_exhaustive]
    Io {
        /// The file or folder.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// A file is missing, or does not hold what it should.
    #[error("{path:?} {problem}")]
    #[non_exhaustive]
    File {
        /// The file.
        path: PathBuf,
        /// What is wrong, and what to do.
        problem: String,
    },
    /// The file is there already, and is left as it is.
    #[error("{0:?} exists, and keys and certificates are never overwritten; choose another folder")]
    Exists(PathBuf),
    /// The node's own certificate would not be admitted to its realm.
    #[error("{path:?} cannot be used: {cause}")]
    #[non_exhaustive]
    Certificate {
        /// The certificate's file.
        path: PathBuf,
        /// Why not.
        cause: AdmitError,
    },
    /// The authority cannot do what was asked.
    #[error("{0}")]
    Request(String),
    /// A cryptographic operation failed.
    #[error("cryptography failed: {0}")]
    Crypto(String),
}

impl Error {
    pub(crate) fn io(path: &Path) -> impl FnOnce(io::Error) -> Self {
        |cause| Self::Io { path: path.into(), cause }
    }

    pub(crate) fn file(path: &Path, problem: impl Into<String>) -> Self {
        Self::File { path: path.into(), problem: problem.into() }
    }

    pub(crate) fn crypto(error: impl ToString) -> Self {
        Self::Crypto(error.to_string())
    }
}

/// Why a certificate does not admit a node to a realm. It reads the same at either end of a link.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message explains its fields")]
pub enum AdmitError {
    /// It is not a mesh node's certificate.
    #[error("the certificate is not a mesh node's: {0}")]
    Malformed(String),
    /// It names another realm.
    #[error(
        "the certificate of {name} is for realm {realm}, not {expected}; nodes link only within one realm"
    )]
    #[non_exhaustive]
    OtherRealm { name: NodeName, realm: Realm, expected: Realm },
    /// None of the realm's roots vouches for it.
    #[error(
        "the certificate of {name} is not signed by a CA that is trusted for realm {realm}; issue \
         all of a realm's certificates from the CA in its ca.pem"
    )]
    #[non_exhaustive]
    Untrusted { name: NodeName, realm: Realm },
    /// It, or one in its chain, has expired.
    #[error("the certificate of {name} expired at {}; issue a new one with `mesh ca issue`", date(*.at))]
    #[non_exhaustive]
    Expired { name: NodeName, at: SystemTime },
    /// It, or one in its chain, is not valid yet.
    #[error("the certificate of {name} is not valid until {}; check the machines' clocks", date(*.at))]
    #[non_exhaustive]
    NotYetValid { name: NodeName, at: SystemTime },
    /// It is on the realm's revocation list.
    #[error("the certificate of {0} has been revoked; issue a new one with `mesh ca issue`")]
    Revoked(NodeName),
    /// Its chain breaks another rule of X.509.
    #[error("the certificate of {name} is invalid: {problem}")]
    #[non_exhaustive]
    Invalid { name: NodeName, problem: String },
}
