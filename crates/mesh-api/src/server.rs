//! Starts the server, accepts its connections, and stops it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use mesh_bridge::Gateway;
use mesh_identity::{Identity, tls};
use mesh_ingress::Ingress;
use mesh_pubsub::PubSub;
use mesh_queue::Queues;
use mesh_rt::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use crate::config::Config;
use crate::connection::Connections;
use crate::error::Error;
use crate::services::Services;
use crate::state::RouterState;
use crate::{grpc, routes};

/// The most connections over the limit that are being sent a refusal at once. Further ones wait in
/// the kernel's queue.
const MAX_REFUSING: usize = 64;

/// A port that is bound but not yet served. Binding first lets a node fail early if the port is
/// taken.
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

    /// Starts serving `realms`. Each comes with the node's identity in it, which holds the key that
    /// checks its tokens. TLS uses the certificate of the first.
    pub fn serve(self, realms: &[(Identity, PubSub)]) -> Result<Server, Error> {
        let Self { socket, config, queues, gateway } = self;
        if realms.is_empty() {
            return Err(Error::Config("the API needs a realm to serve".into()));
        }
        let identities: Vec<_> = realms.iter().map(|(identity, _)| identity.clone()).collect();
        let tls = config.tls.then(|| tls::api_server_config(&identities)).transpose();
        let tls = tls.map_err(|error| Error::Config(error.to_string()))?;

        let trust = config.trust_store(&identities)?;
        for identity in identities.iter().filter(|identity| identity.token_key().is_none()) {
            tracing::warn!(
                "the identity for realm {} has no token.pub.pem, so the API takes no token of that realm",
                identity.claims().realm()
            );
        }
        let (closing, tasks) = (CancellationToken::new(), TaskTracker::new());
        let realms: Vec<_> = realms.iter().map(|(_, realm)| realm.clone()).collect();
        let server = Server {
            address: config.listen,
            tls: config.tls,
            tasks: tasks.clone(),
            closing: closing.clone().drop_guard(),
        };
        let ingress = Ingress::new(realms.clone(), &trust, config.limits(), closing.clone());
        let services = Arc::new(Services { realms, queues, gateway });
        let state = RouterState::new(&config, ingress.clone(), services.clone());
        let router = routes::router(&config.cors).merge(grpc::router(services, closing.clone())?);
        let connections = Arc::new(Connections {
            router: router.with_state(state),
            tls: tls.map(|config| TlsAcceptor::from(Arc::new(config))),
            max_connections: config.max_connections,
            request_timeout: config.request_timeout,
            idle_timeout: config.idle_timeout,
            closing: closing.clone(),
        });
        tasks.spawn(ingress.watch(trust));
        tasks.spawn(closing.run_until_cancelled_owned(accept(socket, connections, tasks.clone())));
        Ok(server)
    }
}

async fn accept(socket: TcpListener, connections: Arc<Connections>, tasks: TaskTracker) {
    let limit = connections.max_connections;
    let (open, served) =
        (Arc::new(Semaphore::new(limit + MAX_REFUSING)), Arc::new(Semaphore::new(limit)));
    while let Ok(permit) = open.clone().acquire_owned().await {
        match socket.accept().await {
            Ok(stream) => {
                let (connections, admission) =
                    (connections.clone(), served.clone().try_acquire_owned());
                tasks.spawn(async move {
                    Box::pin(connections.serve(stream, admission.is_ok())).await;
                    drop((permit, admission));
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
        config.listen = socket.local_address().map_err(failed)?;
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

    /// Stops accepting requests, ends the event streams, and gives other requests 5 s to finish.
    pub async fn shutdown(self) {
        drop(self.closing);
        self.tasks.close();
        self.tasks.wait().await;
    }
}
