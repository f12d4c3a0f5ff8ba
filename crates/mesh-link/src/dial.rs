//! One attempt to reach a node, directly or through relays.

use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::select_ok;
use mesh_identity::tls;
use mesh_wire::NodeId;
use quinn::{ClientConfig, Connecting};
use tokio::time::Instant;

use crate::error::printable;
use crate::handshake::{Attempt, establish};
use crate::links::Shared;
use crate::{LinkError, LinkEvent, relay};

/// How many of a host name's addresses are tried at once.
const MAX_ADDRESSES: usize = 4;

pub(crate) async fn direct(
    shared: &Arc<Shared>,
    address: &str,
    expected: Option<NodeId>,
) -> Result<NodeId, LinkError> {
    let _permit = shared.dials.acquire().await.map_err(|_| LinkError::shutting_down())?;
    let attempt = Attempt { relayed: false, expected, deadline: deadline(shared) };
    let outcome = finish(shared, attempt, async {
        let targets = resolve(shared, address).await?;
        targets.into_iter().map(|to| start(shared, &shared.quic, &shared.client, to)).collect()
    });
    outcome.await.inspect_err(|error| shared.emit(LinkEvent::Failed(address.into(), error.clone())))
}

/// Takes no dial permit: direct dials that are bound to time out must not hold this one up, and
/// there is at most one for each peer that events wait for.
pub(crate) async fn relayed(shared: &Arc<Shared>, id: NodeId) -> Result<NodeId, LinkError> {
    let attempt = Attempt { relayed: true, expected: Some(id), deadline: deadline(shared) };
    finish(shared, attempt, async {
        let relay = shared.relay()?;
        Ok(vec![start(shared, &relay.quic, &relay.client, relay::address_of(&id))?])
    })
    .await
}

fn deadline(shared: &Shared) -> Instant {
    Instant::now() + shared.config.handshake_timeout
}

fn start(
    shared: &Shared,
    quic: &quinn::Endpoint,
    client: &ClientConfig,
    to: SocketAddr,
) -> Result<Connecting, LinkError> {
    let server_name = tls::link_server_name(shared.identity.claims().realm());
    quic.connect_with(client.clone(), to, &server_name)
        .map_err(|error| LinkError::Address(error.to_string()))
}

async fn finish(
    shared: &Arc<Shared>,
    attempt: Attempt,
    started: impl Future<Output = Result<Vec<Connecting>, LinkError>>,
) -> Result<NodeId, LinkError> {
    let first = async { select_ok(started.await?).await.map_err(LinkError::from_connection) };
    let (connection, _) = shared.by(attempt.deadline, first).await?;
    establish(shared, connection, attempt).await
}

/// The addresses of `host:port` that this node's socket can reach: at least one.
async fn resolve(shared: &Shared, address: &str) -> Result<Vec<SocketAddr>, LinkError> {
    let shown = printable(address.as_bytes());
    let found = tokio::net::lookup_host(address).await.map_err(|error| {
        LinkError::Address(format!("cannot resolve {shown} ({error}); check the host and port"))
    })?;
    let local = shared.quic.local_addr().map_err(|error| LinkError::Lost(error.to_string()))?.ip();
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
