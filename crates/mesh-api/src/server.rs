//! The listening socket and the life of the server.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use mesh_bridge::Gateway;
use mesh_identity::{Identity, tls};
use mesh_pubsub::PubSub;
use mesh_queue::Queues;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use crate::caller::Streams;
use crate::connection::Connections;
use crate::tickets::Tickets;
use crate::trust::{Sources, Trust};
use crate::unread::Rooms;
use crate::{Config, grpc, routes};

/// How many connections over the limit are told so at once. More wait to be accepted.
const MAX_REFUSING: usize = 64;

/// Why a server could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The socket could not be opened.
    #[error("cannot listen on TCP {address}: {}", advice(.cause))]
    #[non_exhaustive]
    Socket {
        /// The address asked for.
        address: SocketAddr,
        /// What the system said.
        cause: io::Error,
    },
    /// A setting is unsafe or out of range.
    #[error("{0}")]
    Config(String),
}

fn advice(cause: &io::Error) -> String {
    match cause.kind() {
        io::ErrorKind::AddrInUse => {
            "the port is in use; stop what holds it, or set `api.listen` to another".into()
        }
        io::ErrorKind::AddrNotAvailable => {
            "this machine has no such address; change `api.listen`".into()
        }
        io::ErrorKind::PermissionDenied => "permission denied; use a port above 1023".into(),
        _ => cause.to_string(),
    }
}

/// What every handler shares.
pub(crate) struct App {
    pub(crate) config: Config,
    pub(crate) realms: Vec<PubSub>,
    pub(crate) queues: Vec<Queues>,
    pub(crate) gateway: Option<Gateway>,
    pub(crate) trust: watch::Sender<Arc<Trust>>,
    pub(crate) tickets: Mutex<Tickets>,
    pub(crate) streams: Streams,
    pub(crate) rooms: Rooms,
    /// Tokens, keys and client certificates that were shown and were no good.
    pub(crate) refused_credentials: AtomicU64,
    pub(crate) closing: CancellationToken,
}

impl App {
    pub(crate) fn why_not_ready(&self) -> Option<&'static str> {
        let of_realms = self.realms.iter().find_map(PubSub::why_not_ready);
        of_realms.or_else(|| self.queues.iter().find_map(Queues::why_not_ready))
    }
}

/// A port that is held but not yet served, so that a node can fail early if it is taken.
#[derive(Debug)]
pub struct Listener {
    socket: TcpListener,
    config: Config,
    queues: Vec<Queues>,
    gateway: Option<Gateway>,
}

impl Listener {
    /// Serves the queues of these realms too.
    #[must_use]
    pub fn with_queues(self, queues: &[Queues]) -> Self {
        Self { queues: queues.into(), ..self }
    }

    /// Reports on the node's gateway too, if it has one.
    #[must_use]
    pub fn with_gateway(self, gateway: Option<&Gateway>) -> Self {
        Self { gateway: gateway.cloned(), ..self }
    }

    /// Serves `realms`, each with the identity that has its token key. TLS uses the first.
    pub fn serve(self, realms: &[(Identity, PubSub)]) -> Result<Server, Error> {
        let Self { socket, config, queues, gateway } = self;
        if realms.is_empty() {
            return Err(Error::Config("the API needs a realm to serve".into()));
        }
        let identities: Vec<_> = realms.iter().map(|(identity, _)| identity.clone()).collect();
        let tls = config.tls.then(|| tls::api_server_config(&identities)).transpose();
        let tls = tls.map_err(|error| Error::Config(error.to_string()))?;

        let sources = Sources::load(&config, &identities)?;
        let trust = watch::Sender::new(sources.trust());
        for identity in identities.iter().filter(|identity| identity.token_key().is_none()) {
            tracing::warn!(
                "the identity for realm {} has no token.pub.pem, so the API takes no token of that realm",
                identity.claims().realm()
            );
        }
        let (closing, tasks) = (CancellationToken::new(), TaskTracker::new());
        let realms = realms.iter().map(|(_, realm)| realm.clone()).collect();
        let server = Server {
            address: config.listen,
            tls: config.tls,
            tasks: tasks.clone(),
            closing: closing.clone().drop_guard(),
        };
        let app = Arc::new(App {
            config,
            realms,
            queues,
            gateway,
            trust,
            tickets: Mutex::default(),
            streams: Mutex::default(),
            rooms: Rooms::default(),
            refused_credentials: AtomicU64::new(0),
            closing: closing.clone(),
        });
        let tls = tls.map(|config| TlsAcceptor::from(Arc::new(config)));
        let router = routes::router(app.clone()).merge(grpc::router(app.clone())?);
        tasks.spawn(closing.clone().run_until_cancelled_owned(sources.follow(app.clone())));
        let connections = Arc::new(Connections { router, app, tls });
        tasks.spawn(closing.run_until_cancelled_owned(accept(socket, connections, tasks.clone())));
        Ok(server)
    }
}

async fn accept(socket: TcpListener, connections: Arc<Connections>, tasks: TaskTracker) {
    let limit = connections.app.config.max_connections;
    let (open, served) =
        (Arc::new(Semaphore::new(limit + MAX_REFUSING)), Arc::new(Semaphore::new(limit)));
    while let Ok(permit) = open.clone().acquire_owned().await {
        match socket.accept().await {
            Ok((stream, _)) => {
                let (connections, place) =
                    (connections.clone(), served.clone().try_acquire_owned());
                tasks.spawn(async move {
                    Box::pin(connections.serve(stream, place.is_ok())).await;
                    drop((permit, place));
                });
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!(
                    "the API cannot accept a connection: {error}; check the limit on open files"
                );
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

/// A running server. Dropping it starts a [`shutdown`](Self::shutdown).
#[derive(Debug)]
pub struct Server {
    address: SocketAddr,
    tls: bool,
    tasks: TaskTracker,
    closing: DropGuard,
}

impl Server {
    /// Opens the port. [`Listener::serve`] starts the server.
    pub async fn bind(mut config: Config) -> Result<Listener, Error> {
        config.validate()?;
        let address = config.listen;
        let failed = |cause| Error::Socket { address, cause };
        let socket = TcpListener::bind(address).await.map_err(failed)?;
        config.listen = socket.local_addr().map_err(failed)?;
        Ok(Listener { socket, config, queues: Vec::new(), gateway: None })
    }

    /// The address that it listens on.
    pub fn local_address(&self) -> SocketAddr {
        self.address
    }

    /// That address as a URL.
    pub fn url(&self) -> String {
        format!("{}://{}", if self.tls { "https" } else { "http" }, self.address)
    }

    /// Takes no more requests, ends the event streams, and gives other requests 5 s to finish.
    pub async fn shutdown(self) {
        drop(self.closing);
        self.tasks.close();
        self.tasks.wait().await;
    }
}
