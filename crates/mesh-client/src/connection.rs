//! One HTTP/2 connection to one node.

use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use hyper::body::Incoming;
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper::header::{AUTHORIZATION, HeaderValue};
use hyper::{Request, Response, Uri};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use mesh_proto::v1 as proto;
use mesh_proto::v1::mesh_client::MeshClient;
use mesh_proto::v1::queues_client::QueuesClient;
use mesh_rt::net::TcpStream;
use mesh_wire::{NodeId, Realm};
use tokio::sync::Notify;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::body::Body;
use tonic::metadata::MetadataValue;

use crate::{Error, Options};

/// The flow-control window of one stream. The connection's own window is the largest possible, so
/// that a subscription that nobody reads cannot hold up the others.
const STREAM_WINDOW: u32 = 2 << 20;
/// The largest response that is accepted. It is above the largest page of stored events.
const MAX_RESPONSE: usize = 256 << 20;

/// The URL of a node's API.
pub(crate) struct Address {
    pub(crate) text: String,
    uri: Uri,
}

impl Address {
    pub(crate) fn parse(text: &str) -> Result<Self, Error> {
        let text = text.trim().trim_end_matches('/');
        let uri = text
            .parse::<Uri>()
            .ok()
            .filter(|uri| matches!(uri.scheme_str(), Some("http" | "https")));
        let wrong =
            || Error::Config(format!("{text:?} is not a URL such as https://127.0.0.1:8443"));
        Ok(Self { uri: uri.ok_or_else(wrong)?, text: text.into() })
    }

    pub(crate) fn has_tls(&self) -> bool {
        self.uri.scheme_str() == Some("https")
    }
}

/// What the client presents to a node, and how it verifies the node.
pub(crate) struct Credentials {
    pub(crate) authorization: Option<HeaderValue>,
    pub(crate) tls: Option<TlsConnector>,
}

/// The transport under tonic's clients. It adds the `Authorization` header, and reports a request
/// that was never sent with the code `unreachable`, so that it can safely be retried.
#[derive(Clone)]
pub(crate) struct Channel {
    sender: SendRequest<Body>,
    authorization: Option<HeaderValue>,
}

impl tonic::codegen::Service<Request<Body>> for Channel {
    type Response = Response<Incoming>;
    type Error = Status;
    type Future = BoxFuture<'static, Result<Self::Response, Status>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Status>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        request
            .headers_mut()
            .extend(self.authorization.clone().map(|value| (AUTHORIZATION, value)));
        let failed = |error: hyper::client::conn::TrySendError<_>| {
            if error.message().is_none() {
                return Status::from_error(error.into_error().into());
            }
            let mut status = Status::unavailable("the connection had closed");
            status
                .metadata_mut()
                .insert(mesh_proto::CODE_TRAILER, MetadataValue::from_static("unreachable"));
            status
        };
        self.sender.try_send_request(request).map(move |answer| answer.map_err(failed)).boxed()
    }
}

/// Records that a connection has failed, and the first cause.
#[derive(Default)]
struct Failure {
    cause: OnceLock<Error>,
    happened: CancellationToken,
}

impl Failure {
    fn set(&self, cause: Error) {
        self.cause.get_or_init(|| cause);
        self.happened.cancel();
    }
}

/// An open connection, and what its node said of itself when it was opened.
pub(crate) struct Connection {
    grpc: MeshClient<Channel>,
    queues: QueuesClient<Channel>,
    failure: Arc<Failure>,
    /// Notified when the node reports that its disk has failed.
    pub(crate) storage_failed: Notify,
    /// Cancelled once the client has replaced this connection with one to a healthier node.
    pub(crate) replaced: CancellationToken,
    pub(crate) node: NodeId,
    pub(crate) realm: Realm,
    pub(crate) ready: bool,
    pub(crate) limits: NodeLimits,
}

/// The limits that a node has on what is sent to it.
#[derive(Clone, Copy)]
pub(crate) struct NodeLimits {
    pub(crate) max_message_size: usize,
    pub(crate) max_batch: usize,
}

impl Connection {
    /// Connects, and has the node check the credentials.
    pub(crate) async fn open(
        address: &Address,
        credentials: &Credentials,
        options: &Options,
    ) -> Result<Self, Error> {
        let host = address.uri.host().unwrap_or_default().trim_matches(['[', ']']);
        let port = address.uri.port_u16().unwrap_or(if address.has_tls() { 443 } else { 80 });
        let cannot =
            |why: String| Error::Unreachable(format!("cannot connect to {host}:{port}: {why}"));
        let failure = Arc::<Failure>::default();
        let open = async {
            let stream = TcpStream::connect(host, port).await;
            let stream = stream.map_err(|error| {
                cannot(format!("{error}; check that the node is running, and the URL"))
            })?;
            // Send events at once, without waiting to fill a packet. If this fails, they only come
            // later.
            let _ = stream.set_nodelay();
            let stream = match credentials.tls.as_ref().filter(|_| address.has_tls()) {
                Some(tls) => {
                    let name = host
                        .to_owned()
                        .try_into()
                        .map_err(|_| cannot("that is no host name".into()))?;
                    let advice = "check that the CA (--ca) is the node's realm's, and that its certificate has this --host";
                    let stream = tls
                        .connect(name, stream)
                        .await
                        .map_err(|error| cannot(format!("{error}; {advice}")))?;
                    Either::Right(stream)
                }
                None => Either::Left(stream),
            };
            let sender = handshake(stream, options, failure.clone()).await;
            let sender = sender.map_err(|error| cannot(error.to_string()))?;
            let channel = Channel { sender, authorization: credentials.authorization.clone() };
            let queues = QueuesClient::with_origin(channel.clone(), address.uri.clone())
                .max_decoding_message_size(MAX_RESPONSE);
            let mut grpc = MeshClient::with_origin(channel, address.uri.clone())
                .max_decoding_message_size(MAX_RESPONSE);
            let about = match grpc
                .describe(proto::DescribeRequest {})
                .await
                .map_err(Error::from_status)
            {
                Ok(about) => about.into_inner(),
                Err(Error::Lost(why) | Error::Unreachable(why) | Error::Protocol(why)) => {
                    // In TLS 1.3 a server refuses a certificate after the client's handshake is over.
                    let why = match options.certificate {
                        Some(_) => format!(
                            "{why}; the node may have refused the client certificate as expired, revoked or of another CA"
                        ),
                        None => why,
                    };
                    return Err(cannot(format!(
                        "{why}; check that this is a node's API, and whether it speaks https"
                    )));
                }
                Err(refusal) => return Err(refusal),
            };
            Ok(Self {
                grpc,
                queues,
                failure: failure.clone(),
                storage_failed: Notify::new(),
                replaced: CancellationToken::new(),
                node: about.node_id.parse().map_err(Error::protocol)?,
                realm: about.realm.parse().map_err(Error::protocol)?,
                ready: about.ready,
                limits: NodeLimits {
                    max_message_size: about.max_message_size.try_into().unwrap_or(usize::MAX),
                    max_batch: about.max_batch.max(1) as usize,
                },
            })
        };
        let opened = tokio::time::timeout(options.connect_timeout, Box::pin(open)).await;
        opened
            .unwrap_or_else(|_| Err(cannot(format!("no answer in {:?}", options.connect_timeout))))
    }

    pub(crate) fn grpc(&self) -> MeshClient<Channel> {
        self.grpc.clone()
    }

    pub(crate) fn queues(&self) -> QueuesClient<Channel> {
        self.queues.clone()
    }

    /// Converts a failed request's status to an error, and [records](Self::record_error) it.
    pub(crate) fn failed(&self, status: Status) -> Error {
        self.record_error(Error::from_status(status))
    }

    /// Marks the connection as broken if it caused `error`, and returns the error.
    pub(crate) fn record_error(&self, error: Error) -> Error {
        if error.is_connection_error() {
            self.failure.set(error.clone());
        }
        self.record_code(error.code());
        error
    }

    /// Looks at the code of a refusal, and starts the search for a healthier node if this one's
    /// disk has failed.
    pub(crate) fn record_code(&self, code: &str) {
        if code == "storage_failed" {
            self.storage_failed.notify_one();
        }
    }

    /// Stops new requests from using this connection, since a healthier node was found. Its
    /// subscriptions and providers keep running.
    pub(crate) fn replace(&self) -> Error {
        let cause = self.record_error(Error::Lost("the node cannot write to its disk".into()));
        self.replaced.cancel();
        cause
    }

    pub(crate) fn is_broken(&self) -> bool {
        self.failure.cause.get().is_some()
    }

    /// Waits until the connection breaks, and returns the cause.
    pub(crate) async fn broken(&self) -> Error {
        self.failure.happened.cancelled().await;
        self.failure.cause.get().cloned().unwrap_or_else(Error::ended)
    }
}

impl NodeLimits {
    /// Fails if a payload is over the node's limit. The client checks first, because a message far
    /// over the limit would end the whole stream that carries it.
    pub(crate) fn check_size(self, size: usize) -> Result<(), Error> {
        let limit = self.max_message_size;
        if size <= limit {
            return Ok(());
        }
        let detail = format!(
            "a payload of {size} bytes is over the limit of {limit}; split it, or raise max_message_size"
        );
        Err(Error::refused("too_large", detail))
    }
}

/// Starts HTTP/2 on `stream`. Taking one type for plain and TLS streams means that hyper's client
/// is compiled only once.
async fn handshake(
    stream: Either<TcpStream, TlsStream<TcpStream>>,
    options: &Options,
    failure: Arc<Failure>,
) -> hyper::Result<SendRequest<Body>> {
    let (sender, connection) = Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        .keep_alive_interval(options.keep_alive)
        .keep_alive_timeout(options.keep_alive)
        .keep_alive_while_idle(true)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(u32::MAX >> 1)
        .max_frame_size(256 << 10)
        .handshake(TokioIo::new(stream))
        .await?;
    tokio::spawn(async move {
        let why =
            connection.await.map_or_else(|error| error.to_string(), |()| "it was closed".into());
        failure.set(Error::Lost(why));
    });
    Ok(sender)
}
