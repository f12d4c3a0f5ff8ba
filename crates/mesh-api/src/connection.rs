//! One client connection: TLS, HTTP/1.1 or HTTP/2, and its time limits.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::Request;
use axum::response::Response;
use bytes::Bytes;
use futures_util::future::{Either, ready};
use http_body_util::BodyExt;
use hyper::body::{Frame, Incoming};
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::caller::Peer;
use crate::pacing::{Backlog, Socket};
use crate::problem::Problem;
use crate::server::App;
use crate::unread::Held;

/// How long requests under way have to finish once their connection is told to close.
const GRACE: Duration = Duration::from_secs(5);
/// The most bytes in a request's line and headers.
const MAX_HEAD: usize = 64 << 10;
const MAX_HEADERS: usize = 100;
/// A head up to this many times the limits is still read, so as to answer it with a problem.
const LENIENCE: usize = 4;
/// The requests under way on one HTTP/2 connection.
const MAX_REQUESTS: u32 = 2048;
/// What one request may have unread, and all of a connection's. HTTP/2 takes many small frames for
/// an attack unless the second is well above the first.
const STREAM_WINDOW: u32 = 1 << 20;
const CONNECTION_WINDOW: u32 = 32 << 20;
/// The time that a connection over the limit has to ask, and be refused.
const REFUSAL: Duration = Duration::from_secs(10);
/// The first byte of a TLS handshake.
const TLS_RECORD: u8 = 0x16;

pub(crate) struct Connections {
    pub(crate) app: Arc<App>,
    pub(crate) router: Router,
    pub(crate) tls: Option<TlsAcceptor>,
}

/// Counts a request as under way until its answer has been sent.
struct Busy(watch::Sender<usize>);

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.send_modify(|count| *count -= 1);
    }
}

impl Connections {
    /// Every request on a connection that is not `admitted` is refused.
    pub(crate) async fn serve(&self, stream: TcpStream, admitted: bool) {
        match admitted {
            true => self.secure(stream, true).await,
            false => drop(timeout(REFUSAL, self.secure(stream, false)).await),
        }
    }

    async fn secure(&self, mut stream: TcpStream, admitted: bool) {
        // Events must not wait for more to fill a packet. Without this they only come later.
        let _ = stream.set_nodelay(true);
        let backlog = Arc::<Backlog>::default();
        let Some(tls) = &self.tls else {
            let socket = Socket::new(stream, backlog.clone());
            return self.http(socket, Peer::new(None), backlog, admitted).await;
        };
        let handshake = async {
            let mut first = [0];
            if stream.peek(&mut first).await? > 0 && first[0] != TLS_RECORD {
                let answer = "HTTP/1.1 400 Bad Request\r\nconnection: close\r\n\r\nThis port speaks TLS; use https://\n";
                // Closing with the request unread would reset the connection, and lose the answer.
                let _request = stream.read(&mut vec![0; MAX_HEAD]).await?;
                stream.write_all(answer.as_bytes()).await?;
                return Err(std::io::Error::other("the client did not speak TLS"));
            }
            tls.accept(Socket::new(stream, backlog.clone())).await
        };
        let handshake = timeout(self.app.config.request_timeout, handshake);
        match self.app.closing.run_until_cancelled(handshake).await {
            Some(Ok(Ok(stream))) => {
                let peer = Peer::new(stream.get_ref().1.peer_certificates());
                self.http(stream, peer, backlog, admitted).await;
            }
            Some(Ok(Err(error))) => tracing::debug!("an API client's handshake failed: {error}"),
            Some(Err(_)) | None => {}
        }
    }

    async fn http(
        &self,
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        peer: Peer,
        backlog: Arc<Backlog>,
        admitted: bool,
    ) {
        let idle_timeout = self.app.config.idle_timeout;
        let (stream, pings) =
            (peer.liveness.observe(stream), peer.liveness.ping_timer(idle_timeout));
        let (requests, mut under_way) = watch::channel(0);
        let (routes, peer) = (TowerToHyperService::new(self.router.clone()), Arc::new(peer));
        let (limit, unwanted) = (self.app.config.max_connections, CancellationToken::new());
        let (close, write_timeout) = (unwanted.clone(), 4 * self.app.config.request_timeout);
        let service = service_fn(move |mut request: Request<Incoming>| {
            requests.send_modify(|count| *count += 1);
            let busy = Busy(requests.clone());
            // Health and reflection need no credential, so their streams keep no connection open.
            let busy = if request.uri().path().starts_with("/grpc.") {
                drop(busy);
                None
            } else {
                Some(busy)
            };
            request.extensions_mut().insert(peer.clone());
            request.extensions_mut().insert(backlog.clone());
            let refusal = if admitted {
                check_head(&request).err()
            } else {
                close.cancel();
                Some(Problem::new(
                    "too_many_connections",
                    format!("the limit of {limit} connections is reached; try another node"),
                ))
            };
            let answer = match refusal {
                None => Either::Left(routes.call(request)),
                Some(problem) => Either::Right(ready(Ok(problem.answer(request.headers())))),
            };
            let close = close.clone();
            let hold = move |mut response: Response| {
                let held = response.extensions_mut().remove::<Held>().unwrap_or_default();
                held.watch(write_timeout, close);
                response.map(move |body| {
                    body.map_frame(move |frame: Frame<Bytes>| {
                        let _ = &busy;
                        frame.map_data(|data| held.attach(data))
                    })
                })
            };
            async move { answer.await.map(hold) }
        });
        let mut builder = Builder::new(TokioExecutor::new());
        builder.http1().max_buf_size(LENIENCE * MAX_HEAD).max_headers(LENIENCE * MAX_HEADERS);
        let mut http2 = builder.http2();
        http2
            .keep_alive_interval(pings.interval)
            .timer(pings)
            .max_concurrent_streams(MAX_REQUESTS)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(256 << 10)
            .max_header_list_size((LENIENCE * MAX_HEAD) as u32);
        let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));

        let idle = async {
            while under_way.wait_for(|count| *count == 0).await.is_ok()
                && timeout(idle_timeout, under_way.changed()).await.is_ok()
            {}
        };
        tokio::select! {
            _ = &mut connection => return,
            () = idle => {}
            () = unwanted.cancelled() => {}
            () = self.app.closing.cancelled() => {}
        }
        connection.as_mut().graceful_shutdown();
        let _ = timeout(GRACE, connection).await;
    }
}

fn check_head(request: &Request<Incoming>) -> Result<(), Problem> {
    let headers = request.headers();
    let target = request.uri().path_and_query().map_or(0, |target| target.as_str().len());
    let size = target
        + headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum::<usize>();
    if size <= MAX_HEAD && headers.len() <= MAX_HEADERS {
        return Ok(());
    }
    let detail = format!(
        "the request is over the limit of {MAX_HEADERS} headers, or of {MAX_HEAD} bytes for them and its URL"
    );
    Err(Problem::new("headers_too_large", detail))
}
