//! What can go wrong. Each message is one line, with the cause and the remedy.

use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use mesh_rt::TextError;
use mesh_tls::PemText;
use mesh_wire::{NodeName, Realm};

use crate::KeyPin;
use crate::date::show;

/// The result of most operations in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an identity or an authority could not be made, loaded or used.
///
/// A message includes its cause, so no error has a `source`.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file or folder is not there.
    #[error("{path:?} does not exist; {remedy}")]
    #[non_exhaustive]
    Missing {
        /// What was looked for.
        path: PathBuf,
        /// How to get it.
        remedy: &'static str,
    },
    /// Writing would have replaced something.
    #[error("{path:?} already exists and is never overwritten; use another folder or move it away")]
    #[non_exhaustive]
    Exists {
        /// The file that exists already.
        path: PathBuf,
    },
    /// A file operation failed.
    #[error("cannot {action} {path:?}: {cause}; check the path and its permissions")]
    #[non_exhaustive]
    Io {
        /// The operation, such as "read".
        action: &'static str,
        /// The file or folder.
        path: PathBuf,
        /// The operating system's error.
        cause: io::Error,
    },
    /// A file, or text given in place of one, does not hold what it should.
    #[error("{place} {problem}")]
    #[non_exhaustive]
    Invalid {
        /// The file's quoted path, or what the text was given as.
        place: String,
        /// What is wrong, and the remedy.
        problem: String,
    },
    /// The node's own certificate is one that its peers would refuse.
    #[error("{place} cannot be used: {cause}")]
    #[non_exhaustive]
    Refused {
        /// The file's quoted path, or what the text was given as.
        place: String,
        /// The reason that peers would give.
        cause: AdmitError,
    },
    /// What was asked for breaks a rule.
    #[error("{0}")]
    Request(String),
    /// The cryptography library failed.
    #[error("a cryptographic operation failed: {0}")]
    Crypto(String),
}

impl Error {
    pub(crate) fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Io { action, path: path.into(), cause }
    }

    pub(crate) fn crypto(cause: impl std::fmt::Display) -> Self {
        Self::Crypto(cause.to_string())
    }
}

impl From<mesh_tls::Error> for Error {
    fn from(error: mesh_tls::Error) -> Self {
        match error {
            mesh_tls::Error::Missing { path, remedy, .. } => Self::Missing { path, remedy },
            mesh_tls::Error::Io { path, cause, .. } => Self::Io { action: "read", path, cause },
            mesh_tls::Error::Invalid { origin, problem, .. } => {
                Self::Invalid { place: origin, problem }
            }
            mesh_tls::Error::Crypto(cause) => Self::Crypto(cause),
            other => Self::Request(other.to_string()),
        }
    }
}

impl From<TextError> for Error {
    fn from(error: TextError) -> Self {
        mesh_tls::Error::from(error).into()
    }
}

/// Makes errors that name the file which a text came from.
pub(crate) trait InvalidText {
    /// An [`Error::Invalid`] whose message is the text's origin followed by `problem`.
    fn invalid(&self, problem: impl Into<String>) -> Error;
}

impl InvalidText for PemText {
    fn invalid(&self, problem: impl Into<String>) -> Error {
        Error::Invalid { place: self.origin().into(), problem: problem.into() }
    }
}

/// Why a certificate is not admitted to a realm.
///
/// Both ends of a refused link log the message, so it never says "your" or "our".
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AdmitError {
    /// It is not a node's certificate, or no certificate at all.
    #[error("the certificate {problem}")]
    #[non_exhaustive]
    Malformed {
        /// What is wrong, and the remedy.
        problem: String,
    },
    /// It names another realm.
    #[error(
        "the certificate of {name:?} is for realm {found}, not {expected}; \
         only nodes of one realm can link, or gateways that list each other's realm as a partner"
    )]
    #[non_exhaustive]
    WrongRealm {
        /// The name that it claims.
        name: NodeName,
        /// The realm that it claims.
        found: Realm,
        /// The realm that refused it.
        expected: Realm,
    },
    /// None of the realm's roots vouches for it.
    #[error(
        "the certificate of {name:?} is not signed by a CA that realm {realm} trusts; \
         issue both nodes' certificates from one CA"
    )]
    #[non_exhaustive]
    Untrusted {
        /// The name that it claims.
        name: NodeName,
        /// The realm that refused it.
        realm: Realm,
    },
    /// The certificate has expired.
    #[error("the certificate of {name:?} expired at {}; issue a new one", show(.at))]
    #[non_exhaustive]
    Expired {
        /// The name that it claims.
        name: NodeName,
        /// When it ended.
        at: SystemTime,
    },
    /// A CA in its chain has expired.
    #[error(
        "the CA that signed the certificate of {name:?} expired at {}; renew the CA",
        show(.at)
    )]
    #[non_exhaustive]
    IssuerExpired {
        /// The name that it claims.
        name: NodeName,
        /// When the CA ended.
        at: SystemTime,
    },
    /// The certificate, or that of an intermediate CA, is not valid yet.
    #[error(
        "the certificate of {name:?} is not valid until {}; check the clocks of the nodes and the CA",
        show(.at)
    )]
    #[non_exhaustive]
    NotYetValid {
        /// The name that it claims.
        name: NodeName,
        /// Its first valid second.
        at: SystemTime,
    },
    /// It, or an intermediate CA, is on a revocation list.
    #[error("the certificate of {name:?} has been revoked; issue a new one")]
    #[non_exhaustive]
    Revoked {
        /// The name that it claims.
        name: NodeName,
    },
    /// It is a gateway's, and its key is not among the pinned ones.
    #[error(
        "the gateway {name:?} has a key that is not pinned; if it should be, add {pin} to the pins"
    )]
    #[non_exhaustive]
    NotPinned {
        /// The name that it claims.
        name: NodeName,
        /// The pin of its key.
        pin: KeyPin,
    },
    /// It is not a gateway's, on a link where only those are admitted.
    #[error(
        "{name:?} is not a gateway of realm {realm}; federation needs a certificate with \
         `--role gateway` and no tenant"
    )]
    #[non_exhaustive]
    NotGateway {
        /// The name that it claims.
        name: NodeName,
        /// The realm that it is in.
        realm: Realm,
    },
    /// It breaks another rule of X.509 or of the mesh.
    #[error("the certificate of {name:?} {problem}")]
    #[non_exhaustive]
    Unusable {
        /// The name that it claims.
        name: NodeName,
        /// What is wrong, and the remedy.
        problem: String,
    },
}
