//! What a simulator implements to replace the files of [`fs`](crate::fs) and a node's sockets.
//!
//! This module exists only with the feature `unstable-sim`, and may change in any release. Without
//! that feature, the calls to it are not compiled. With it, files and sockets are still the system's
//! until a [`Platform`] is [installed](install).

use std::fmt::Debug;
use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::file_access::Access;

static PLATFORM: OnceLock<&'static dyn Platform> = OnceLock::new();

/// Makes this process ask `platform` for its files and sockets. Only the first call has an effect.
pub fn install(platform: &'static dyn Platform) {
    PLATFORM.get_or_init(|| platform);
}

pub(crate) fn file_system(path: &Path) -> Option<Arc<dyn FileSystem>> {
    PLATFORM.get()?.file_system(path)
}

/// The network of the calling thread, if that thread is simulated.
pub fn network() -> Option<Arc<dyn Network>> {
    PLATFORM.get()?.network()
}

/// Finds the devices of the simulated machine that the calling thread belongs to.
pub trait Platform: Sync {
    /// The file system that holds `path`, or `None` for the system's own.
    fn file_system(&self, path: &Path) -> Option<Arc<dyn FileSystem>>;
    /// The machine's network, or `None` for the system's own.
    fn network(&self) -> Option<Arc<dyn Network>>;
}

/// A simulated file system.
pub trait FileSystem {
    /// See [`File::open`](crate::fs::File::open).
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>>;
    /// See [`list`](crate::fs::list).
    fn list(&self, folder: &Path) -> io::Result<Vec<String>>;
    /// See [`rename`](crate::fs::rename).
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// See [`remove_file`](crate::fs::remove_file).
    fn remove_file(&self, path: &Path) -> io::Result<()>;
    /// See [`is_folder`](crate::fs::is_folder).
    fn is_folder(&self, path: &Path) -> bool;
    /// Creates one folder, if it is missing. It does not sync the parent.
    fn create_folder(&self, path: &Path) -> io::Result<()>;
    /// See [`sync_folder`](crate::sync_folder).
    fn sync_folder(&self, folder: &Path) -> io::Result<()>;
}

/// An open simulated file.
pub trait File: Debug + Send + Sync {
    /// See [`File::size`](crate::fs::File::size).
    fn size(&self) -> io::Result<u64>;
    /// See [`File::read_at`](crate::fs::File::read_at).
    fn read_at(&self, buffer: &mut [u8], at: u64) -> io::Result<usize>;
    /// See [`File::write_all_at`](crate::fs::File::write_all_at).
    fn write_all_at(&self, bytes: &[u8], at: u64) -> io::Result<()>;
    /// See [`File::set_len`](crate::fs::File::set_len).
    fn set_len(&self, len: u64) -> io::Result<()>;
    /// See [`File::sync`](crate::fs::File::sync).
    fn sync(&self) -> io::Result<()>;
}

/// A connection that is being made.
pub type Connecting = Pin<Box<dyn Future<Output = io::Result<Box<dyn Stream>>> + Send>>;

/// One machine's view of a simulated network.
pub trait Network: Send + Sync {
    /// Opens a UDP port.
    fn bind(&self, address: SocketAddr) -> io::Result<Box<dyn Datagrams>>;
    /// Opens a TCP port.
    fn listen(&self, address: SocketAddr) -> io::Result<Box<dyn Listener>>;
    /// Connects to a TCP port.
    fn connect(&self, host: &str, port: u16) -> Connecting;
}

/// A simulated UDP socket.
pub trait Datagrams: Debug + Send + Sync {
    /// The address that it is bound to.
    fn local_address(&self) -> SocketAddr;
    /// Sends one datagram, which may be lost.
    fn send(&self, to: SocketAddr, datagram: &[u8]);
    /// Copies the next datagram to `buffer`, and returns its length and its sender.
    fn poll_recv(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<(usize, SocketAddr)>;
}

/// A simulated TCP port.
pub trait Listener: Debug + Send + Sync {
    /// The address that it is bound to.
    fn local_address(&self) -> SocketAddr;
    /// Takes the next connection.
    fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<Box<dyn Stream>>;
}

/// One end of a simulated TCP connection.
pub trait Stream: AsyncRead + AsyncWrite + Debug + Send + Sync + Unpin {
    /// Like `poll_read`, but leaves the data to be read again.
    fn poll_peek(&self, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<usize>>;
}
