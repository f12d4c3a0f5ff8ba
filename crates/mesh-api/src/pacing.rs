//! Keeps a response from running ahead of its client.
//!
//! HTTP, TLS and the kernel would together buffer megabytes for a client that reads slowly. A group's
//! event counts as taken once it is in an event stream, so all of those would be lost with the client.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::{oneshot, watch};

/// The kernel takes no more from a paced connection while it has this many bytes unsent.
#[cfg(target_os = "linux")]
const MAX_UNSENT: u32 = 8 << 10;

/// What a connection's socket and its responses know of each other.
#[derive(Default)]
pub(crate) struct Backlog {
    /// Whether a response on the connection has been paced.
    paced: AtomicBool,
    /// Whether the kernel refused the last write.
    full: watch::Sender<bool>,
}

/// A client's socket, which keeps its [`Backlog`] up to date.
pub(crate) struct Socket {
    stream: TcpStream,
    backlog: Arc<Backlog>,
    /// The backlog's values, as far as this has acted on them.
    paced: bool,
    full: bool,
}

impl Socket {
    pub(crate) fn new(stream: TcpStream, backlog: Arc<Backlog>) -> Self {
        Self { stream, backlog, paced: false, full: false }
    }

    fn write_with<T>(&mut self, write: impl FnOnce(Pin<&mut TcpStream>) -> Poll<T>) -> Poll<T> {
        if !self.paced && self.backlog.paced.load(Relaxed) {
            self.paced = true;
            // Without this option the kernel only buffers more.
            #[cfg(target_os = "linux")]
            let _ = socket2::SockRef::from(&self.stream).set_tcp_notsent_lowat(MAX_UNSENT);
        }
        let written = write(Pin::new(&mut self.stream));
        if self.full != written.is_pending() {
            self.full = written.is_pending();
            self.backlog.full.send_replace(self.full);
        }
        written
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buf)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.write_with(|stream| stream.poll_write(cx, buf))
    }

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

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

/// A chunk of a response, which says when the connection has let go of it.
struct Tracked {
    data: Vec<u8>,
    _written: oneshot::Sender<()>,
}

impl AsRef<[u8]> for Tracked {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

/// Lets one response have one chunk on its way at a time.
pub(crate) struct Pacer {
    backlog: Arc<Backlog>,
    last: Option<oneshot::Receiver<()>>,
}

impl Pacer {
    pub(crate) fn new(backlog: Arc<Backlog>) -> Self {
        Self { backlog, last: None }
    }

    /// The chunk to send, which [`ready`](Self::ready) then waits for.
    pub(crate) fn track(&mut self, data: Vec<u8>) -> Bytes {
        self.backlog.paced.store(true, Relaxed);
        let (_written, last) = oneshot::channel();
        self.last = Some(last);
        Bytes::from_owner(Tracked { data, _written })
    }

    /// Waits until the kernel has taken the last tracked chunk.
    pub(crate) async fn ready(&mut self) {
        if let Some(last) = self.last.take() {
            // Nothing is ever sent: the sender is dropped with the chunk.
            let _ = last.await;
            let _ = self.backlog.full.subscribe().wait_for(|full| !full).await;
        }
    }
}
