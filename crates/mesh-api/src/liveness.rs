//! Tells whether the process at the other end of an HTTP/2 connection is still running.
//!
//! Every HTTP/2 library answers pings by itself, however long its program's work takes. So a client
//! that is pinged and sends nothing is frozen or cut off, and not merely slow. This needs no help
//! from the client's program, and so works with any gRPC client.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

/// How long a monitored connection may be quiet before it is pinged.
const PING_INTERVAL: Duration = Duration::from_secs(1);
/// How long it may be quiet before its client counts as unresponsive.
const SILENCE: Duration = Duration::from_secs(3);

/// When a connection's client last sent anything.
pub(crate) struct Liveness {
    last_read: Mutex<Instant>,
    read: Notify,
    /// Cancelled once frequent pings are wanted.
    monitored: CancellationToken,
}

impl Liveness {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self {
            last_read: Mutex::new(Instant::now()),
            read: Notify::new(),
            monitored: CancellationToken::new(),
        })
    }

    /// Waits until the client has stopped answering. From the first call on, the connection is pinged
    /// every second.
    pub(crate) async fn until_silent(&self) {
        self.monitored.cancel();
        while let Some(deadline) = self.silence_deadline() {
            sleep_until(deadline).await;
        }
    }

    /// Waits until the client answers again.
    pub(crate) async fn until_responsive(&self) {
        loop {
            let read = self.read.notified();
            if self.silence_deadline().is_some() {
                return;
            }
            read.await;
        }
    }

    /// When the client will count as silent, or `None` if it already does.
    fn silence_deadline(&self) -> Option<Instant> {
        Some(*self.last_read.lock() + SILENCE).filter(|deadline| *deadline > Instant::now())
    }

    /// Wraps the connection's stream, so that its reads are noticed.
    pub(crate) fn observe<S>(self: &Arc<Self>, stream: S) -> Observed<S> {
        Observed { stream, liveness: self.clone() }
    }

    /// The timer for the connection's keep-alive pings.
    pub(crate) fn ping_timer(&self, idle_timeout: Duration) -> PingTimer {
        let interval = idle_timeout.min(PING_INTERVAL);
        PingTimer { interval, slack: idle_timeout - interval, monitored: self.monitored.clone() }
    }
}

/// A stream that reports its reads to a [`Liveness`].
pub(crate) struct Observed<S> {
    stream: S,
    liveness: Arc<Liveness>,
}

impl<S: AsyncRead + Unpin> AsyncRead for Observed<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let polled = Pin::new(&mut self.stream).poll_read(cx, buffer);
        if buffer.filled().len() > before {
            *self.liveness.last_read.lock() = Instant::now();
            self.liveness.read.notify_waiters();
        }
        polled
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Observed<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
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

/// Lets a connection change how often it is pinged, which hyper fixes when the connection opens.
///
/// hyper is given the short interval, and sleeps twice in each round: before the ping, and for the
/// answer. This timer adds the rest of the idle timeout to the first sleep on an ordinary connection,
/// so that thousands of idle clients are not pinged every second. On a monitored connection it adds
/// that time to the second sleep, so that a frozen client is disconnected no sooner than any other.
pub(crate) struct PingTimer {
    /// The keep-alive interval to give to hyper.
    pub(crate) interval: Duration,
    slack: Duration,
    monitored: CancellationToken,
}

impl hyper::rt::Timer for PingTimer {
    fn sleep(&self, duration: Duration) -> Pin<Box<dyn hyper::rt::Sleep>> {
        self.sleep_until(self.now() + duration)
    }

    fn sleep_until(&self, deadline: std::time::Instant) -> Pin<Box<dyn hyper::rt::Sleep>> {
        let is_before_ping = deadline <= self.now() + self.interval;
        let (deadline, slack, monitored) =
            (Instant::from_std(deadline), self.slack, self.monitored.clone());
        let wait = async move {
            if is_before_ping {
                monitored.run_until_cancelled(sleep_until(deadline + slack)).await;
            }
            sleep_until(deadline).await;
            if !is_before_ping && monitored.is_cancelled() {
                sleep(slack).await;
            }
        };
        Box::pin(PingSleep(Some(Box::pin(wait))))
    }

    fn now(&self) -> std::time::Instant {
        Instant::now().into_std()
    }
}

/// A sleep in the form that hyper takes: it stays ready once it has ended.
struct PingSleep(Option<Pin<Box<dyn Future<Output = ()> + Send + Sync>>>);

impl Future for PingSleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(wait) = &mut self.0 {
            std::task::ready!(wait.as_mut().poll(cx));
            self.0 = None;
        }
        Poll::Ready(())
    }
}

impl hyper::rt::Sleep for PingSleep {}
