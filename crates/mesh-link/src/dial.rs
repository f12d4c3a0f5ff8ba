//! Makes single attempts to reach a node, directly or through relays.

use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::select_ok;
use mesh_identity::tls;
use mesh_wire::NodeId;
use quinn::{ClientConfig, Connecting};
use tokio::sync::Semaphore;
use tokio::time::Instant;

use crate::error::{LinkError, printable};
use crate::handshake::{Attempt, Handshaker};
use crate::relay::{self, Relay};
use crate::status::LinkEvent;

/// How many of a host name's addresses are tried at once.
const MAX_ADDRESSES: usize = 4;

/// Opens outgoing connections in one realm, and takes them through the handshake.
pub(crate) struct Dialer {
    quic: quinn::Endpoint,
    client: ClientConfig,
    /// Limits the direct dials that are under way at once.
    permits: Semaphore,
    relay: Arc<Relay>,
    pub(crate) handshaker: Arc<Handshaker>,
}

impl Dialer {
    pub(crate) fn new(
        quic: quinn::Endpoint,
        client: ClientConfig,
        relay: Arc<Relay>,
        handshaker: Arc<Handshaker>,
    ) -> Self {
        let permits = Semaphore::new(handshaker.local.config.max_dials);
        Self { quic, client, permits, relay, handshaker }
    }

    /// The address of the socket that direct dials leave from.
    pub(crate) fn local_address(&self) -> std::io::Result<SocketAddr> {
        self.quic.local_addr()
    }

    /// Links to the node at `host:port`. If `expected` is given, any other node is refused.
    pub(crate) async fn direct(
        &self,
        address: &str,
        expected: Option<NodeId>,
    ) -> Result<NodeId, LinkError> {
        let _permit = self.permits.acquire().await.map_err(|_| LinkError::shutting_down())?;
        let attempt = Attempt { relayed: false, expected, deadline: self.deadline() };
        let outcome = self.establish_first(attempt, async {
            let targets = self.resolve(address).await?;
            targets.into_iter().map(|to| self.connect(&self.quic, &self.client, to)).collect()
        });
        outcome.await.inspect_err(|error| {
            self.handshaker.monitor.emit(LinkEvent::Failed(address.into(), error.clone()));
        })
    }

    /// Links to `id` through other nodes.
    ///
    /// It takes no permit, because direct dials that are bound to time out must not hold it up.
    /// Each peer's supervisor runs at most one relayed dial, which bounds their number.
    pub(crate) async fn relayed(&self, id: NodeId) -> Result<NodeId, LinkError> {
        let attempt = Attempt { relayed: true, expected: Some(id), deadline: self.deadline() };
        self.establish_first(attempt, async {
            let relay = self.relay.endpoint()?;
            Ok(vec![self.connect(&relay.quic, &relay.client, relay::address_of(&id))?])
        })
        .await
    }

    fn deadline(&self) -> Instant {
        Instant::now() + self.handshaker.local.config.handshake_timeout
    }

    fn connect(
        &self,
        quic: &quinn::Endpoint,
        client: &ClientConfig,
        to: SocketAddr,
    ) -> Result<Connecting, LinkError> {
        let server_name = tls::link_server_name(self.handshaker.local.realm());
        quic.connect_with(client.clone(), to, &server_name)
            .map_err(|error| LinkError::Address(error.to_string()))
    }

    /// Completes the handshake on the first of the `started` connections that succeeds.
    async fn establish_first(
        &self,
        attempt: Attempt,
        started: impl Future<Output = Result<Vec<Connecting>, LinkError>>,
    ) -> Result<NodeId, LinkError> {
        let first = async { select_ok(started.await?).await.map_err(LinkError::from_connection) };
        let (connection, _) = self.handshaker.local.handshake_step(attempt.deadline, first).await?;
        self.handshaker.establish(connection, attempt).await
    }

    /// The addresses of `host:port` that this node's socket can reach. It is an error if there is
    /// none.
    async fn resolve(&self, address: &str) -> Result<Vec<SocketAddr>, LinkError> {
        let shown = printable(address.as_bytes());
        let found = tokio::net::lookup_host(address).await.map_err(|error| {
            LinkError::Address(format!("cannot resolve {shown} ({error}); check the host and port"))
        })?;
        let local = self.local_address().map_err(|error| LinkError::Lost(error.to_string()))?.ip();
        let both_families = local.is_ipv6() && local.is_unspecified();
        let usable: Vec<_> = found
            .filter(|to| both_families || to.is_ipv6() == local.is_ipv6())
            .filter(|to| to.ip().is_loopback() || !local.is_loopback())
            .take(MAX_ADDRESSES)
            .collect();
        if usable.is_empty() {
            return Err(LinkError::Address(format!(
                "a node that listens on {local} cannot reach {shown}; set `listen` to an address on \
                 that network, or to 0.0.0.0 or [::]"
            )));
        }
        Ok(usable)
    }
}
