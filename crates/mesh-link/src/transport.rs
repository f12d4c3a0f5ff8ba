//! Opens the UDP socket, and makes quinn's settings.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use mesh_identity::{Identity, tls};
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{
    AsyncUdpSocket, ClientConfig, EndpointConfig, MtuDiscoveryConfig, Runtime, ServerConfig,
    TransportConfig, VarInt,
};
use quinn_proto::HashedConnectionIdGenerator;
use socket2::{Domain, Socket, Type};

use crate::config::Config;
use crate::error::BindError;

/// The packet size of a relayed link. Its packets ride streams, so no path limits them.
pub(crate) const RELAYED_PACKET_SIZE: u16 = 6000;

/// Opens a UDP socket with buffers of `buffer` bytes in each direction.
pub(crate) fn open_socket(
    address: SocketAddr,
    buffer: usize,
) -> io::Result<Arc<dyn AsyncUdpSocket>> {
    #[cfg(feature = "unstable-sim")]
    if let Some(network) = mesh_rt::sim::network() {
        return Ok(Arc::new(crate::simulated_socket::SimulatedSocket(network.bind(address)?)));
    }
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() && address.ip().is_unspecified() {
        // Where the system refuses both families on one socket, IPv6 alone still works.
        let _ = socket.set_only_v6(false);
    }
    // If the system refuses these sizes, that shows when they are read back below.
    let _ = socket.set_recv_buffer_size(buffer);
    let _ = socket.set_send_buffer_size(buffer);
    socket.bind(&address.into())?;

    // Linux reports twice what it granted.
    let reported = socket.recv_buffer_size()?.min(socket.send_buffer_size()?);
    let granted = if cfg!(target_os = "linux") { reported / 2 } else { reported };
    if granted < buffer {
        tracing::warn!(
            "the system gave UDP buffers of {granted} bytes, not {buffer}, so busy links may lose \
             packets and slow down; on Linux, raise net.core.rmem_max and net.core.wmem_max"
        );
    }
    quinn::TokioRuntime.wrap_udp_socket(socket.into())
}

/// The settings of a quinn endpoint. Its two keys are derived from the node's private key, so they
/// survive a restart. The new process then recognises packets meant for the old one, and resets
/// those links at once.
pub(crate) fn endpoint_config(identity: &Identity, packet_size: u16) -> EndpointConfig {
    let reset_key = identity.derive_secret("quic stateless reset");
    let reset_key = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, &reset_key);
    let id_key = identity.derive_secret("quic connection ids");
    let id_key = u64::from_le_bytes(id_key.as_chunks().0[0]);

    let mut config = EndpointConfig::new(Arc::new(reset_key));
    config.cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(id_key)));
    config.max_udp_payload_size(packet_size).expect("the packet size was validated");
    config
}

/// glibc gives free memory back to the kernel in small steps, so a busy link would fault its buffers in
/// again and again. Once it has seen a large block freed, it keeps up to twice that size: see
/// `M_MMAP_THRESHOLD` in mallopt(3). The block is never touched, and other allocators ignore it.
pub(crate) fn keep_freed_buffers() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(4 << 20)));
}

fn common(config: &Config) -> TransportConfig {
    // The window is larger than those of the event stream, the relay stream and several channels
    // together, so that full data streams do not leave control traffic without credit.
    let connection_window = u64::from(config.stream_window) * 8;
    // Heartbeats keep a link alive and close a silent one. QUIC's idle timeout is longer, and ends
    // only connections that run no heartbeats.
    let silence = config.heartbeat_interval * (config.disconnect_after + 2);
    let silence = silence.max(config.handshake_timeout * 2);

    let mut transport = TransportConfig::default();
    transport
        .stream_receive_window(config.stream_window.into())
        .receive_window(VarInt::from_u64(connection_window).unwrap_or(VarInt::MAX))
        .send_window(connection_window)
        // Only two one-way streams are used, for events and relayed packets. Each one that is
        // allowed costs memory.
        .max_concurrent_uni_streams(config.max_streams.min(16).into())
        .max_concurrent_bidi_streams(config.max_streams.into())
        .max_idle_timeout(silence.try_into().ok())
        .datagram_receive_buffer_size(None)
        // With quinn's default of 333 ms, one lost first packet would cost a second.
        .initial_rtt(std::time::Duration::from_millis(100));
    transport
}

pub(crate) fn direct(config: &Config) -> Arc<TransportConfig> {
    let mut discovery = MtuDiscoveryConfig::default();
    discovery.upper_bound(config.max_packet_size);
    let mut transport = common(config);
    transport.mtu_discovery_config(Some(discovery));
    Arc::new(transport)
}

pub(crate) fn relayed(config: &Config) -> Arc<TransportConfig> {
    let mut transport = common(config);
    transport
        .mtu_discovery_config(None)
        .initial_mtu(RELAYED_PACKET_SIZE)
        .min_mtu(RELAYED_PACKET_SIZE);
    Arc::new(transport)
}

fn tls_error(error: impl ToString) -> BindError {
    BindError::Tls(error.to_string())
}

pub(crate) fn server(
    identities: &[Identity],
    transport: Arc<TransportConfig>,
    config: &Config,
) -> Result<ServerConfig, BindError> {
    let crypto = tls::link_server_config(identities).map_err(tls_error)?;
    let crypto = QuicServerConfig::try_from(crypto).map_err(tls_error)?;
    let mut server = ServerConfig::with_crypto(Arc::new(crypto));
    server
        .transport_config(transport)
        .max_incoming(config.max_handshakes * 4)
        .incoming_buffer_size(64 << 10)
        .incoming_buffer_size_total(8 << 20);
    Ok(server)
}

pub(crate) fn client(
    identity: &Identity,
    transport: Arc<TransportConfig>,
) -> Result<ClientConfig, BindError> {
    let crypto = tls::link_client_config(identity).map_err(tls_error)?;
    let crypto = QuicClientConfig::try_from(crypto).map_err(tls_error)?;
    let mut client = ClientConfig::new(Arc::new(crypto));
    client.transport_config(transport);
    Ok(client)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_connection_has_a_window_and_ends_after_silence() {
        for transport in [direct, relayed].map(|make| format!("{:?}", make(&Config::default()))) {
            for setting in [" receive_window: 16777216,", "max_idle_timeout: Some(16000)"] {
                assert!(transport.contains(setting), "{transport}");
            }
        }
    }
}
