//! Calling a procedure.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_core::Stream;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use mesh_proto::convert;
use mesh_proto::v1 as proto;
use tokio::time::{Instant, timeout_at};

use crate::connection::Connection;
use crate::connector::Connector;
use crate::{Error, Headers};

const MAX_TIMEOUT: Duration = Duration::from_secs(86_400);
/// How long after a call's deadline the client still waits for the node to report the outcome.
const GRACE: Duration = Duration::from_secs(5);

/// A call that has not been made yet. Set any options, then await it for the reply. Dropping the
/// future cancels the call.
#[must_use = "nothing is called until this is awaited"]
pub struct Call {
    connector: Arc<Connector>,
    request: proto::CallRequest,
    timeout: Duration,
}

impl Call {
    pub(crate) fn new(connector: Arc<Connector>, procedure: &str, payload: Bytes) -> Self {
        let request =
            proto::CallRequest { procedure: procedure.into(), payload, ..Default::default() };
        Self { connector, request, timeout: Duration::from_secs(10) }
    }

    /// Sets the time allowed for the whole call, including finding a node and a provider. Default
    /// 10 s, and at most a day.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Sets the headers.
    pub fn headers(mut self, headers: Headers) -> Self {
        self.request.headers = convert::header_map(&headers);
        self
    }

    /// Declares that running the call twice does no harm. It is then made again if its provider or
    /// its connection is lost before the first reply.
    pub fn idempotent(mut self) -> Self {
        self.request.idempotent = true;
        self
    }

    /// Calls a procedure of another realm.
    pub fn realm(mut self, realm: impl AsRef<str>) -> Self {
        self.request.realm = realm.as_ref().into();
        self
    }

    /// Makes a call that can have many replies. An error is the last item of the stream, and
    /// dropping the stream cancels the call. The call is made when the stream is first read.
    pub fn stream(self) -> Replies {
        let open = |connection: Arc<Connection>, request| async move {
            let replies = connection.grpc().call_stream(request).await;
            let mut replies = replies.map_err(|status| connection.failed(status))?.into_inner();
            // The call may have run by now, so even a credential error must not count as unsent.
            let first =
                replies.message().await.map_err(|status| match connection.failed(status) {
                    error if error.is_unsent() => Error::Lost(error.to_string()),
                    error => error,
                })?;
            let rest = replies.map_err(move |status| connection.failed(status));
            Ok(stream::iter(first.map(Ok)).chain(rest).map_ok(|reply| reply.payload))
        };
        Replies(stream::once(self.make(open)).try_flatten().fuse().boxed())
    }

    /// Makes the call with `send`, and repeats it on a new connection where that is safe.
    async fn make<T, F>(
        self,
        send: impl Fn(Arc<Connection>, proto::CallRequest) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        if !(Duration::from_millis(1)..=MAX_TIMEOUT).contains(&self.timeout) {
            return Err(Error::refused(
                "invalid_request",
                "a call's timeout must be from 1 ms to 1 day",
            ));
        }
        let deadline = Instant::now() + self.timeout;
        let attempt = |connection: Arc<Connection>| {
            let left = deadline.saturating_duration_since(Instant::now()).as_millis().max(1);
            let fits = connection.limits.check_size(self.request.payload.len());
            let sending = send(
                connection,
                proto::CallRequest { timeout_ms: Some(left as u32), ..self.request.clone() },
            );
            async move {
                fits?;
                let timed_out = || {
                    Error::refused(
                        "call_timeout",
                        "the node did not answer in time; the call may have run",
                    )
                };
                timeout_at(deadline + GRACE, sending).await.unwrap_or_else(|_| Err(timed_out()))
            }
        };
        let again =
            if self.request.idempotent { Error::is_connection_error } else { Error::is_unsent };
        self.connector.attempts(Some(deadline), false, again, attempt).await
    }
}

impl IntoFuture for Call {
    type Output = Result<Bytes, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.make(|connection: Arc<Connection>, request| async move {
            let reply = connection.grpc().call(request).await;
            Ok(reply.map_err(|status| connection.failed(status))?.into_inner().payload)
        }))
    }
}

impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").field("procedure", &self.request.procedure).finish_non_exhaustive()
    }
}

/// The replies to one call, as a [`Stream`].
pub struct Replies(BoxStream<'static, Result<Bytes, Error>>);

impl Replies {
    /// The next reply, or `None` after the last. Safe to cancel.
    pub async fn recv(&mut self) -> Option<Result<Bytes, Error>> {
        self.0.next().await
    }
}

impl Stream for Replies {
    type Item = Result<Bytes, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(cx)
    }
}

impl fmt::Debug for Replies {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Replies").finish_non_exhaustive()
    }
}
