//! TCP sockets that a simulation can replace. Otherwise they are tokio's.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// A port that accepts connections.
#[derive(Debug)]
pub struct TcpListener(Listener);

#[derive(Debug)]
enum Listener {
    System(tokio::net::TcpListener),
    #[cfg(feature = "unstable-sim")]
    Simulated(Box<dyn crate::sim::Listener>),
}

impl TcpListener {
    /// Listens on `address`.
    pub async fn bind(address: SocketAddr) -> io::Result<Self> {
        #[cfg(feature = "unstable-sim")]
        if let Some(network) = crate::sim::network() {
            return network.listen(address).map(Listener::Simulated).map(Self);
        }
        tokio::net::TcpListener::bind(address).await.map(Listener::System).map(Self)
    }

    /// The address that it listens on, with the port that the system chose if 0 was asked for.
    pub fn local_address(&self) -> io::Result<SocketAddr> {
        match &self.0 {
            Listener::System(listener) => listener.local_addr(),
            #[cfg(feature = "unstable-sim")]
            Listener::Simulated(listener) => Ok(listener.local_address()),
        }
    }

    /// Waits for the next connection.
    pub async fn accept(&self) -> io::Result<TcpStream> {
        match &self.0 {
            Listener::System(listener) => Ok(listener.accept().await?.0.into()),
            #[cfg(feature = "unstable-sim")]
            Listener::Simulated(listener) => {
                let stream = std::future::poll_fn(|cx| listener.poll_accept(cx)).await;
                Ok(TcpStream(Stream::Simulated(stream)))
            }
        }
    }
}

/// One end of a connection.
#[derive(Debug)]
pub struct TcpStream(Stream);

#[derive(Debug)]
enum Stream {
    System(tokio::net::TcpStream),
    #[cfg(feature = "unstable-sim")]
    Simulated(Box<dyn crate::sim::Stream>),
}

/// Evaluates `$call` with `$stream` bound to whichever kind of stream `$this` holds.
macro_rules! either {
    ($this:expr, |$stream:ident| $call:expr) => {
        match $this {
            Stream::System($stream) => $call,
            #[cfg(feature = "unstable-sim")]
            Stream::Simulated($stream) => $call,
        }
    };
}

impl TcpStream {
    /// Connects to `host`, which is a name or an IP address.
    pub async fn connect(host: &str, port: u16) -> io::Result<Self> {
        #[cfg(feature = "unstable-sim")]
        if let Some(network) = crate::sim::network() {
            return network.connect(host, port).await.map(Stream::Simulated).map(Self);
        }
        tokio::net::TcpStream::connect((host, port)).await.map(Self::from)
    }

    /// The system's socket, for setting its options. A simulated stream has none.
    pub fn socket(&self) -> Option<&tokio::net::TcpStream> {
        match &self.0 {
            Stream::System(stream) => Some(stream),
            #[cfg(feature = "unstable-sim")]
            Stream::Simulated(_) => None,
        }
    }

    /// Sends each write at once, without waiting to fill a packet.
    pub fn set_nodelay(&self) -> io::Result<()> {
        self.socket().map_or(Ok(()), |socket| socket.set_nodelay(true))
    }

    /// Waits for data and copies it to `buffer`, but leaves it to be read again. Returns the number of
    /// bytes, which is 0 if the peer has closed its side.
    pub async fn peek(&self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut buffer = ReadBuf::new(buffer);
        std::future::poll_fn(|cx| either!(&self.0, |stream| stream.poll_peek(cx, &mut buffer)))
            .await
    }
}

impl From<tokio::net::TcpStream> for TcpStream {
    fn from(stream: tokio::net::TcpStream) -> Self {
        Self(Stream::System(stream))
    }
}

impl AsyncRead for TcpStream {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        either!(&mut self.0, |stream| Pin::new(stream).poll_read(cx, buf))
    }
}

impl AsyncWrite for TcpStream {
    #[inline]
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        either!(&mut self.0, |stream| Pin::new(stream).poll_write(cx, buf))
    }

    #[inline]
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        either!(&mut self.0, |stream| Pin::new(stream).poll_write_vectored(cx, bufs))
    }

    #[inline]
    fn is_write_vectored(&self) -> bool {
        either!(&self.0, |stream| stream.is_write_vectored())
    }

    #[inline]
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        either!(&mut self.0, |stream| Pin::new(stream).poll_flush(cx))
    }

    #[inline]
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        either!(&mut self.0, |stream| Pin::new(stream).poll_shutdown(cx))
    }
}
