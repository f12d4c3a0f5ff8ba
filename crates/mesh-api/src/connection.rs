//! One client connection: TLS, HTTP/1.1 or HTTP/2, and its time limits.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use http_body_util::BodyExt;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use crate::server::App;

/// How long requests under way have to finish once their connection is told to close.
const GRACE: Duration = Duration::from_secs(5);
/// The most bytes in a request's line and headers.
const MAX_HEAD: usize = 64 << 10;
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
    pub(crate) async fn serve(&self, mut stream: TcpStream) {
        // Events must not wait for more to fill a packet. Without this they only come later.
        let _ = stream.set_nodelay(true);
        let Some(tls) = &self.tls else { return self.http(stream).await };
        let handshake = async {
            let mut first = [0];
            if stream.peek(&mut first).await? > 0 && first[0] != TLS_RECORD {
                let answer = "HTTP/1.1 400 Bad Request\r\nconnection: close\r\n\r\nThis port speaks TLS; use https://\n";
                // Closing with the request unread would reset the connection, and lose the answer.
                let _request = stream.read(&mut vec![0; MAX_HEAD]).await?;
                stream.write_all(answer.as_bytes()).await?;
                return Err(std::io::Error::other("the client did not speak TLS"));
            }
            tls.accept(stream).await
        };
        let handshake = timeout(self.app.config.request_timeout, handshake);
        match self.app.closing.run_until_cancelled(handshake).await {
            Some(Ok(Ok(stream))) => self.http(stream).await,
            Some(Ok(Err(error))) => tracing::debug!("an API client's handshake failed: {error}"),
            Some(Err(_)) | None => {}
        }
    }

    async fn http(&self, stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) {
        let (requests, mut under_way) = watch::channel(0);
        let routes = TowerToHyperService::new(self.router.clone());
        let service = service_fn(move |request| {
            requests.send_modify(|count| *count += 1);
            let (busy, answer) = (Busy(requests.clone()), routes.call(request));
            let hold = move |body: Body| {
                body.map_frame(move |frame| {
                    let _ = &busy;
                    frame
                })
            };
            async move { answer.await.map(|response| response.map(hold)) }
        });
        let idle_timeout = self.app.config.idle_timeout;
        let mut builder = Builder::new(TokioExecutor::new());
        builder.http1().max_buf_size(MAX_HEAD);
        let mut http2 = builder.http2();
        http2
            .timer(TokioTimer::new())
            .keep_alive_interval(idle_timeout)
            .max_header_list_size(MAX_HEAD as u32);
        let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));

        let idle = async {
            while under_way.wait_for(|count| *count == 0).await.is_ok()
                && timeout(idle_timeout, under_way.changed()).await.is_ok()
            {}
        };
        tokio::select! {
            _ = &mut connection => return,
            () = idle => {}
            () = self.app.closing.cancelled() => {}
        }
        connection.as_mut().graceful_shutdown();
        let _ = timeout(GRACE, connection).await;
    }
}
