//! The ceiling: one quinn stream with a link's TLS, packet size, window and socket buffers.
//!
//! It moves the payloads' bytes in large writes, with no framing, topics or queues.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use bytes::Bytes;
use mesh_drill::{Job, Outcome, finish, say};
use mesh_node::identity::tls;
use mesh_node::{Identity, LinkConfig};
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{
    ClientConfig, Endpoint, EndpointConfig, MtuDiscoveryConfig, ServerConfig, TransportConfig,
};
use socket2::{Domain, Socket, Type};

const WRITE: usize = 128 << 10;

fn transport() -> Arc<TransportConfig> {
    let (link, mut discovery) = (LinkConfig::default(), MtuDiscoveryConfig::default());
    discovery.upper_bound(link.max_packet_size);
    let mut transport = TransportConfig::default();
    transport
        .mtu_discovery_config(Some(discovery))
        .stream_receive_window(link.stream_window.into());
    Arc::new(transport)
}

fn endpoint(address: SocketAddr, server: Option<ServerConfig>) -> Result<Endpoint> {
    let link = LinkConfig::default();
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    socket.set_recv_buffer_size(link.socket_buffer)?;
    socket.set_send_buffer_size(link.socket_buffer)?;
    socket.bind(&address.into())?;
    let mut config = EndpointConfig::default();
    config.max_udp_payload_size(link.max_packet_size)?;
    Ok(Endpoint::new(config, server, socket.into(), Arc::new(quinn::TokioRuntime))?)
}

pub(super) async fn run(job: Job) -> Result<()> {
    let identity = Identity::load(&job.identity)?;
    match job.to.first() {
        Some(to) => send(&job, identity, to.parse()?).await,
        None => receive(&job, identity).await,
    }
}

async fn receive(job: &Job, identity: Identity) -> Result<()> {
    let crypto = QuicServerConfig::try_from(tls::link_server_config(&[identity])?)?;
    let mut server = ServerConfig::with_crypto(Arc::new(crypto));
    server.transport_config(transport());
    let endpoint = endpoint(job.listen.as_ref().context("no address")?.parse()?, Some(server))?;
    say(true);

    let connection = endpoint.accept().await.context("the endpoint closed")?.await?;
    let mut stream = connection.accept_uni().await?;
    let (start, mut bytes) = (Instant::now(), 0);
    let mut chunks = [const { Bytes::new() }; 32];
    while let Some(count) = stream.read_chunks(&mut chunks).await? {
        bytes += chunks[..count].iter().map(Bytes::len).sum::<usize>();
    }
    finish(outcome(bytes / job.size, start)).await
}

async fn send(job: &Job, identity: Identity, to: SocketAddr) -> Result<()> {
    let crypto = QuicClientConfig::try_from(tls::link_client_config(&identity)?)?;
    let mut client = ClientConfig::new(Arc::new(crypto));
    client.transport_config(transport());
    let name = tls::link_server_name(identity.claims().realm());
    let endpoint = endpoint((Ipv4Addr::LOCALHOST, 0).into(), None)?;
    let connection = endpoint.connect_with(client, to, &name)?.await?;
    say(true);

    let mut stream = connection.open_uni().await?;
    let chunk = Bytes::from(vec![b'x'; WRITE]);
    let (start, mut count) = (Instant::now(), 0);
    while start.elapsed() < job.time {
        stream.write_chunk(chunk.clone()).await?;
        count += WRITE / job.size;
    }
    stream.finish()?;
    finish(outcome(count, start)).await
}

fn outcome(count: usize, start: Instant) -> Outcome {
    Outcome { count: count as u64, seconds: start.elapsed().as_secs_f64(), ..Outcome::default() }
}
