//! Why a server could not start.

use std::io;
use std::net::SocketAddr;

/// Why a server could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The socket could not be opened.
    #[error("cannot listen on TCP {address}: {}", advice(.cause))]
    #[non_exhaustive]
    Socket {
        /// The address asked for.
        address: SocketAddr,
        /// What the system said.
        cause: io::Error,
    },
    /// A setting is unsafe or out of range.
    #[error("{0}")]
    Config(String),
}

fn advice(cause: &io::Error) -> String {
    match cause.kind() {
        io::ErrorKind::AddrInUse => {
            "the port is in use; stop what holds it, or set `api.listen` to another".into()
        }
        io::ErrorKind::AddrNotAvailable => {
            "this machine has no such address; change `api.listen`".into()
        }
        io::ErrorKind::PermissionDenied => "permission denied; use a port above 1023".into(),
        _ => cause.to_string(),
    }
}
