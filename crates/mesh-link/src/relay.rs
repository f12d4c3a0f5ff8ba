//! Links between nodes that cannot dial each other.
//!
//! A second quinn endpoint sends its packets in envelopes instead of UDP datagrams. The link on it
//! has the same TLS handshake as any other, so the nodes in between can neither read nor forge.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use mesh_wire::{Envelope, NodeId, Protocol};
use parking_lot::Mutex;
use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, ClientConfig, UdpPoller};
use tokio::sync::mpsc;
use tokio::time::Instant;

use crate::endpoint::{Acceptor, Slot};
use crate::links::Shared;
use crate::transport::{self, RELAYED_PACKET_SIZE};
use crate::{BindError, Config, LinkError};

/// Packets that wait for the endpoint, and those that wait to leave it. More are dropped, as a full socket would.
const QUEUED_PACKETS: usize = 1024;

pub(crate) struct Relay {
    pub(crate) quic: quinn::Endpoint,
    pub(crate) client: ClientConfig,
    packets: mpsc::Sender<(SocketAddr, Bytes)>,
}

impl Relay {
    pub(crate) fn start(shared: &Arc<Shared>) -> Result<Self, LinkError> {
        let failed = |error: BindError| LinkError::Lost(error.to_string());
        let (identity, config) = (&shared.identity, &shared.config);
        let settings = transport::relayed(config);
        let client = transport::client(identity, settings.clone()).map_err(failed)?;
        let server =
            transport::server(std::slice::from_ref(identity), settings, config).map_err(failed)?;

        let (packets, arrived) = mpsc::channel(QUEUED_PACKETS);
        let (leaving, left) = mpsc::channel(QUEUED_PACKETS);
        // Not one of the realm's tasks, since a relayed link says its goodbye after those have ended.
        shared.runtime.spawn(send_packets(Arc::downgrade(shared), left));
        let socket = EnvelopeSocket {
            leaving,
            address: address_of(&shared.id),
            arrived: Mutex::new(arrived),
        };
        let quic = quinn::Endpoint::new_with_abstract_socket(
            transport::endpoint_config(identity, RELAYED_PACKET_SIZE),
            Some(server),
            Arc::new(socket),
            Arc::new(quinn::TokioRuntime),
        )
        .map_err(|error| LinkError::Lost(error.to_string()))?;
        let slot = Slot::new(identity, Arc::downgrade(shared));
        Acceptor::spawn(quic.clone(), vec![slot], shared.config.clone(), true);
        Ok(Self { quic, client, packets })
    }

    /// Hands the endpoint a packet. Returns whether it was taken.
    pub(crate) fn receive(&self, envelope: Envelope) -> bool {
        envelope.payload.len() <= RELAYED_PACKET_SIZE.into()
            && self.packets.try_send((address_of(&envelope.source), envelope.payload)).is_ok()
    }
}

/// The bytes that this node will still carry for others. It fills at the configured rate, and holds
/// a second's worth. What is over is dropped, and the relayed links slow down as on any full path.
pub(crate) struct Allowance {
    rate: f64,
    left: f64,
    at: Instant,
}

impl Allowance {
    pub(crate) fn new(config: &Config) -> Self {
        let rate = if config.relay { config.relay_rate as f64 } else { 0.0 };
        Self { rate, left: rate, at: Instant::now() }
    }

    pub(crate) fn take(&mut self, bytes: usize) -> bool {
        let now = Instant::now();
        let earned = (now - std::mem::replace(&mut self.at, now)).as_secs_f64() * self.rate;
        self.left = (self.left + earned).min(self.rate);
        let allowed = self.left >= bytes as f64;
        if allowed {
            self.left -= bytes as f64;
        }
        allowed
    }
}

/// The made-up address by which quinn knows a node: the first half of its id. It never reaches a
/// network.
pub(crate) fn address_of(id: &NodeId) -> SocketAddr {
    SocketAddr::new(Ipv6Addr::from(id.as_bytes().as_chunks::<16>().0[0]).into(), 1)
}

fn member_at(shared: &Shared, address: SocketAddr) -> Option<NodeId> {
    let IpAddr::V6(ip) = address.ip() else { return None };
    let mut lowest = [0; 32];
    lowest[..16].copy_from_slice(&ip.octets());
    let book = shared.book.lock();
    let (id, _) = book.addresses.range(NodeId::from_bytes(lowest)..).next()?;
    (address_of(id) == address).then_some(*id)
}

/// A packet with no route or no room is lost, and QUIC slows down and sends it again.
async fn send_packets(shared: Weak<Shared>, mut packets: mpsc::Receiver<(SocketAddr, Bytes)>) {
    while let Some((address, packet)) = packets.recv().await
        && let Some(shared) = shared.upgrade()
    {
        if let Some(to) = member_at(&shared, address) {
            shared.send(to, Protocol::RELAY, packet, 0);
        }
    }
}

/// quinn calls it under its own locks, and others call quinn under ours. So it holds nothing of the
/// realm, and has only queues.
#[derive(Debug)]
struct EnvelopeSocket {
    leaving: mpsc::Sender<(SocketAddr, Bytes)>,
    address: SocketAddr,
    arrived: Mutex<mpsc::Receiver<(SocketAddr, Bytes)>>,
}

impl AsyncUdpSocket for EnvelopeSocket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(AlwaysWritable)
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        let _ = self
            .leaving
            .try_send((transmit.destination, Bytes::copy_from_slice(transmit.contents)));
        Ok(())
    }

    fn poll_recv(
        &self,
        cx: &mut Context,
        bufs: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        // The sender goes with the realm. quinn ends its driver once its connections have gone too.
        let Some((addr, packet)) = ready!(self.arrived.lock().poll_recv(cx)) else {
            return Poll::Pending;
        };
        let len = packet.len().min(bufs[0].len());
        bufs[0][..len].copy_from_slice(&packet[..len]);
        meta[0] = RecvMeta { addr, len, stride: len, ecn: None, dst_ip: None };
        Poll::Ready(Ok(1))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.address)
    }
}

#[derive(Debug)]
struct AlwaysWritable;

impl UdpPoller for AlwaysWritable {
    fn poll_writable(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_allowance_follows_the_rate_and_saves_up_one_second() {
        let mut allowance = Allowance::new(&Config { relay_rate: 100_000, ..Config::default() });
        for (wait, packets) in [(0, 100), (250, 25), (60_000, 100)] {
            tokio::time::advance(Duration::from_millis(wait)).await;
            assert_eq!((0..1000).filter(|_| allowance.take(1000)).count(), packets);
        }
    }
}
