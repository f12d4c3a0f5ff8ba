//! The errors of sockets and links, and the codes with which links close.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use mesh_wire::{Realm, WireError, codec};
use quinn::{Connection, ConnectionError, ReadError, VarInt, WriteError};

use crate::config::ConfigError;

/// Why an [`Endpoint`](crate::Endpoint) could not be set up.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BindError {
    /// The socket could not be opened.
    #[error("cannot listen on UDP {address}: {}", bind_advice(.cause))]
    #[non_exhaustive]
    Socket {
        /// The address asked for.
        address: SocketAddr,
        /// The operating system's error.
        cause: io::Error,
    },
    /// A setting is out of range.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// The identities cannot be used for TLS.
    #[error("cannot set up TLS: {0}")]
    Tls(String),
    /// The realm has no identity on this endpoint, or is in use already.
    #[error("realm {0} needs exactly one identity on a node, and can be joined only once")]
    Realm(Realm),
}

fn bind_advice(cause: &io::Error) -> String {
    match cause.kind() {
        io::ErrorKind::AddrInUse => {
            "the port is in use; stop what holds it, or set `listen` to another port".into()
        }
        io::ErrorKind::AddrNotAvailable => {
            "this machine has no such address; set `listen` to one that it has, or to 0.0.0.0"
                .into()
        }
        io::ErrorKind::PermissionDenied => "permission denied; use a port above 1023".into(),
        _ => cause.to_string(),
    }
}

/// The kinds of reason for which a node refuses a link. The number is the QUIC close code.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Refusal {
    /// A frame was malformed, oversized or out of place.
    Malformed = 1,
    /// The major versions differ.
    Version = 2,
    /// The certificate is not trusted, or not valid now.
    Certificate = 3,
    /// The hello claims something that the certificate does not back.
    Claim = 4,
    /// The node dialled itself.
    Itself = 5,
    /// Another live node has the same name.
    DuplicateName = 6,
    /// The nodes differ in a feature that they must share.
    Features = 7,
    /// The two nodes have a better link already.
    Redundant = 8,
    /// The node at the address is not the one that was dialled.
    WrongNode = 9,
    /// The realm's rules keep the node out.
    Rules = 10,
}

impl Refusal {
    fn from_code(code: u64) -> Option<Self> {
        use Refusal::*;
        [
            Malformed,
            Version,
            Certificate,
            Claim,
            Itself,
            DuplicateName,
            Features,
            Redundant,
            WrongNode,
            Rules,
        ]
        .into_iter()
        .find(|refusal| *refusal as u64 == code)
    }

    pub(crate) fn because(self, reason: impl ToString) -> LinkError {
        LinkError::Refused { kind: self, reason: reason.to_string(), by_peer: false }
    }
}

/// How long a refused peer has to read the reason. The reason is sent in a frame before the close,
/// because QUIC sends a close only once, and quinn does not send it at all while the congestion
/// window is full.
pub(crate) const REFUSAL_GRACE: Duration = Duration::from_millis(500);

/// The close code of a link that ends with no fault of the peer.
pub(crate) const NO_FAULT: VarInt = VarInt::from_u32(0);

/// Why a link could not be made, or ended.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LinkError {
    /// One side turned the link down.
    #[error("{}: {reason}", if *.by_peer { "refused by the peer" } else { "refused" })]
    #[non_exhaustive]
    Refused {
        /// The kind of reason.
        kind: Refusal,
        /// The reason in words, safe to log.
        reason: String,
        /// Whether the peer refused, rather than this node.
        by_peer: bool,
    },
    /// Nothing came back in time.
    #[error(
        "no answer within {0:?}; check that a node listens there and that no firewall blocks UDP"
    )]
    Timeout(Duration),
    /// The address cannot be dialled.
    #[error("{0}")]
    Address(String),
    /// The connection broke or was closed.
    #[error("{0}")]
    Lost(String),
}

impl LinkError {
    /// The kind of refusal, if it is one.
    pub fn refusal(&self) -> Option<Refusal> {
        match self {
            Self::Refused { kind, .. } => Some(*kind),
            _ => None,
        }
    }

    pub(crate) fn lost(reason: &str) -> Self {
        Self::Lost(reason.into())
    }

    pub(crate) fn shutting_down() -> Self {
        Self::lost("the node is shutting down")
    }

    /// The body of the [`REFUSE`](mesh_wire::frame::FrameType::REFUSE) frame for this error, if it
    /// is a refusal by this node.
    pub(crate) fn to_frame(&self) -> Option<Bytes> {
        match self {
            Self::Refused { kind, reason, by_peer: false } => {
                Some(codec::encode(&(*kind as u64, reason)))
            }
            _ => None,
        }
    }

    pub(crate) fn from_frame(body: &[u8]) -> Self {
        match codec::decode::<(u64, Bytes)>(body) {
            Ok((code, reason)) => Self::from_peer(code, &reason),
            Err(error) => error.into(),
        }
    }

    fn from_peer(code: u64, reason: &[u8]) -> Self {
        match Refusal::from_code(code) {
            Some(kind) => Self::Refused { kind, reason: printable(reason), by_peer: true },
            None => Self::Lost(format!("closed by the peer: {}", printable(reason))),
        }
    }

    /// Closes `connection` so that the other side learns this error.
    pub(crate) fn close(&self, connection: &Connection) {
        match self {
            Self::Refused { kind, reason, .. } => {
                connection.close(VarInt::from_u32(*kind as u32), reason.as_bytes());
            }
            other => connection.close(NO_FAULT, other.to_string().as_bytes()),
        }
    }

    pub(crate) fn from_connection(error: ConnectionError) -> Self {
        // QUIC carries TLS alerts as codes 0x100 to 0x1ff.
        let is_tls = |code: quinn::TransportErrorCode| u64::from(code) >> 8 == 1;
        let refused = |kind, reason: &[u8], by_peer| Self::Refused {
            kind,
            // rustls puts this prefix before the verifier's own message.
            reason: printable(reason.strip_prefix(b"other error: ").unwrap_or(reason)),
            by_peer,
        };
        match error {
            ConnectionError::ApplicationClosed(close) => {
                Self::from_peer(close.error_code.into_inner(), &close.reason)
            }
            ConnectionError::ConnectionClosed(close) if is_tls(close.error_code) => {
                refused(Refusal::Certificate, &close.reason, true)
            }
            ConnectionError::TransportError(error) if is_tls(error.code) => {
                refused(Refusal::Certificate, error.reason.as_bytes(), false)
            }
            ConnectionError::Reset => Self::lost("the peer has restarted or dropped the link"),
            other => Self::Lost(printable(other.to_string().as_bytes())),
        }
    }

    pub(crate) fn from_read(error: ReadError) -> Self {
        match error {
            ReadError::ConnectionLost(error) => Self::from_connection(error),
            other => Refusal::Malformed.because(other),
        }
    }

    pub(crate) fn from_write(error: WriteError) -> Self {
        match error {
            WriteError::ConnectionLost(error) => Self::from_connection(error),
            other => Refusal::Malformed.because(other),
        }
    }
}

impl From<WireError> for LinkError {
    fn from(error: WireError) -> Self {
        Refusal::Malformed.because(printable(error.to_string().as_bytes()))
    }
}

/// Turns text from a peer into one short line that cannot forge a log entry or control a terminal.
pub(crate) fn printable(text: &[u8]) -> String {
    let mut line = String::new();
    for c in String::from_utf8_lossy(text).chars().take(400) {
        match c {
            '"' | '\'' | '\\' => line.push(c),
            _ => line.extend(c.escape_debug()),
        }
    }
    line
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_peers_reason_stays_on_one_line() {
        let line = super::printable("\"n1\"\nERROR \x1b[2J\u{202e}".as_bytes());
        assert_eq!(line, r#""n1"\nERROR \u{1b}[2J\u{202e}"#);
    }
}
