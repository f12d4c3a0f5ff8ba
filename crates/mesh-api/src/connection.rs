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
use mesh_ingress::{Backlog, PacedSocket, Reservation};
use mesh_rt::net::TcpStream;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::sync::CancellationToken;

use crate::auth::Peer;
use crate::problem::Problem;

/// How long requests under way have to finish once their connection is told to close.
const GRACE: Duration = Duration::from_secs(5);
/// The most bytes in a request's line and headers.
const MAX_HEAD: usize = 64 << 10;
const MAX_HEADERS: usize = 100;
/// A request's line and headers are still read if they are up to this many times the limits, so
/// that the client gets a proper error and not a closed connection.
const HEAD_TOLERANCE: usize = 4;
/// The most requests under way on one HTTP/2 connection.
const MAX_REQUESTS: u32 = 2048;
/// The HTTP/2 flow-control windows of one request and of a whole connection. Unless the second is
/// well above the first, the HTTP/2 library mistakes many small frames for an attack.
const STREAM_WINDOW: u32 = 1 << 20;
const CONNECTION_WINDOW: u32 = 32 << 20;
/// How long a connection over the limit has to send a request and read the refusal.
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(10);
/// The first byte of a TLS handshake.
const TLS_RECORD: u8 = 0x16;

/// A connection without or with TLS. Having one type for both means that hyper's server, which is
/// large, is compiled only once.
type Transport = tokio_util::either::Either<PacedSocket, TlsStream<PacedSocket>>;

/// Serves the connections that the server accepts.
pub(crate) struct Connections {
    pub(crate) router: Router,
    pub(crate) tls: Option<TlsAcceptor>,
    pub(crate) max_connections: usize,
    pub(crate) request_timeout: Duration,
    pub(crate) idle_timeout: Duration,
    /// Cancelled when the server shuts down.
    pub(crate) closing: CancellationToken,
}

/// Counts a request as under way until its answer has been sent.
struct InFlight(watch::Sender<usize>);

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.send_modify(|count| *count -= 1);
    }
}

impl Connections {
    /// Serves one connection until it closes. If it is not `admitted`, its requests are refused.
    pub(crate) async fn serve(&self, stream: TcpStream, admitted: bool) {
        match admitted {
            true => self.secure(stream, true).await,
            false => drop(timeout(REFUSAL_TIMEOUT, self.secure(stream, false)).await),
        }
    }

    /// Does the TLS handshake, if TLS is on, and then serves HTTP.
    async fn secure(&self, mut stream: TcpStream, admitted: bool) {
        // Send events at once, without waiting to fill a packet. If this fails, they only come
        // later.
        let _ = stream.set_nodelay();
        let backlog = Backlog::default();
        let Some(tls) = &self.tls else {
            let socket = PacedSocket::new(stream, backlog.clone());
            return self.http(Transport::Left(socket), Peer::new(None), backlog, admitted).await;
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
            tls.accept(PacedSocket::new(stream, backlog.clone())).await
        };
        let handshake = timeout(self.request_timeout, handshake);
        match self.closing.run_until_cancelled(handshake).await {
            Some(Ok(Ok(stream))) => {
                let peer = Peer::new(stream.get_ref().1.peer_certificates());
                self.http(Transport::Right(stream), peer, backlog, admitted).await;
            }
            Some(Ok(Err(error))) => tracing::debug!("an API client's handshake failed: {error}"),
            Some(Err(_)) | None => {}
        }
    }

    /// Serves HTTP/1.1 or HTTP/2 until the client closes, the connection is idle for too long, or
    /// the server shuts down.
    async fn http(&self, stream: Transport, peer: Peer, backlog: Backlog, admitted: bool) {
        let idle_timeout = self.idle_timeout;
        let (stream, pings) =
            (peer.liveness.observe(stream), peer.liveness.ping_timer(idle_timeout));
        let (requests, mut under_way) = watch::channel(0);
        let (routes, peer) = (TowerToHyperService::new(self.router.clone()), Arc::new(peer));
        let (limit, unwanted) = (self.max_connections, CancellationToken::new());
        let (close, write_timeout) = (unwanted.clone(), 4 * self.request_timeout);
        let service = service_fn(move |mut request: Request<Incoming>| {
            requests.send_modify(|count| *count += 1);
            let in_flight = InFlight(requests.clone());
            // Health and reflection need no credential, so their streams must not keep a connection
            // from counting as idle.
            let in_flight = if request.uri().path().starts_with("/grpc.") {
                drop(in_flight);
                None
            } else {
                Some(in_flight)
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
            let guard_body = move |mut response: Response| {
                let reservation =
                    response.extensions_mut().remove::<Reservation>().unwrap_or_default();
                reservation.cancel_unless_released(write_timeout, close);
                response.map(move |body| {
                    body.map_frame(move |frame: Frame<Bytes>| {
                        let _ = &in_flight;
                        frame.map_data(|data| reservation.attach(data))
                    })
                })
            };
            async move { answer.await.map(guard_body) }
        });
        let mut builder = Builder::new(TokioExecutor::new());
        builder
            .http1()
            .max_buf_size(HEAD_TOLERANCE * MAX_HEAD)
            .max_headers(HEAD_TOLERANCE * MAX_HEADERS);
        let mut http2 = builder.http2();
        http2
            .keep_alive_interval(pings.interval)
            .timer(pings)
            .max_concurrent_streams(MAX_REQUESTS)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(256 << 10)
            .max_header_list_size((HEAD_TOLERANCE * MAX_HEAD) as u32);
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
            () = self.closing.cancelled() => {}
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
