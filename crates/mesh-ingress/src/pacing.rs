//! Keeps a response from running ahead of its client.
//!
//! Between them, a protocol library, TLS and the kernel would buffer megabytes for a client that
//! reads slowly. A group's event counts as taken once it is written to an event stream, so every
//! event in those buffers would be lost if the client went away.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};

use bytes::Bytes;
use mesh_rt::net::TcpStream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::{oneshot, watch};

/// The kernel accepts no more data for a paced connection while it holds this many unsent bytes.
#[cfg(target_os = "linux")]
const MAX_UNSENT: u32 = 8 << 10;

/// Connects a [`PacedSocket`] to the [`Pacer`]s of its responses. It is cheap to clone. The default
/// belongs to no socket, and is never full.
#[derive(Debug, Clone, Default)]
pub struct Backlog(Arc<Flags>);

#[derive(Debug, Default)]
struct Flags {
    /// Whether a response on the connection has been paced.
    paced: AtomicBool,
    /// Whether the kernel refused the last write.
    full: watch::Sender<bool>,
}

/// A client's socket, which reports to its [`Backlog`] whether the kernel is accepting writes.
#[derive(Debug)]
pub struct PacedSocket {
    stream: TcpStream,
    backlog: Backlog,
    /// The backlog's flags as the socket last saw or set them, so that it acts only on a change.
    paced: bool,
    full: bool,
}

impl PacedSocket {
    /// Wraps a connection. Give clones of `backlog` to the pacers of its responses.
    pub fn new(stream: impl Into<TcpStream>, backlog: Backlog) -> Self {
        Self { stream: stream.into(), backlog, paced: false, full: false }
    }

    #[inline]
    fn write_with<T>(&mut self, write: impl FnOnce(Pin<&mut TcpStream>) -> Poll<T>) -> Poll<T> {
        if !self.paced && self.backlog.0.paced.load(Relaxed) {
            self.paced = true;
            // If the option cannot be set, the only harm is that the kernel buffers more.
            #[cfg(target_os = "linux")]
            if let Some(socket) = self.stream.socket() {
                let _ = socket2::SockRef::from(socket).set_tcp_notsent_lowat(MAX_UNSENT);
            }
        }
        let written = write(Pin::new(&mut self.stream));
        if self.full != written.is_pending() {
            self.full = written.is_pending();
            self.backlog.0.full.send_replace(self.full);
        }
        written
    }
}

impl AsyncRead for PacedSocket {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buf)
    }
}

impl AsyncWrite for PacedSocket {
    #[inline]
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.write_with(|stream| stream.poll_write(cx, buf))
    }

    #[inline]
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.write_with(|stream| stream.poll_write_vectored(cx, bufs))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    #[inline]
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    #[inline]
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

/// A chunk of a response. Dropping it tells the pacer that the connection has finished with it.
struct TrackedChunk {
    data: Vec<u8>,
    _written: oneshot::Sender<()>,
}

impl AsRef<[u8]> for TrackedChunk {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

/// Lets a response have only one chunk on its way to the kernel at a time.
#[derive(Debug)]
pub struct Pacer {
    backlog: Backlog,
    last: Option<oneshot::Receiver<()>>,
}

impl Pacer {
    /// Makes a pacer for one response on the connection that `backlog` belongs to.
    pub fn new(backlog: Backlog) -> Self {
        Self { backlog, last: None }
    }

    /// Turns `data` into the chunk to send. The next call of [`ready`](Self::ready) waits for it.
    pub fn track(&mut self, data: Vec<u8>) -> Bytes {
        self.backlog.0.paced.store(true, Relaxed);
        let (_written, last) = oneshot::channel();
        self.last = Some(last);
        Bytes::from_owner(TrackedChunk { data, _written })
    }

    /// Waits until the kernel has taken the last tracked chunk.
    pub async fn ready(&mut self) {
        if let Some(last) = self.last.take() {
            // No value is ever sent on this channel: it closes when the chunk is dropped.
            let _ = last.await;
            let _ = self.backlog.0.full.subscribe().wait_for(|full| !full).await;
        }
    }
}
