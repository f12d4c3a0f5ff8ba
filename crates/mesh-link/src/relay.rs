//! Links between nodes that cannot dial each other.
//!
//! A second quinn endpoint sends its packets in envelopes instead of UDP datagrams. The link on it
//! has the same TLS handshake as any other, so the nodes in between can neither read nor forge.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::pin::Pin;
use std::sync::{Arc, OnceLock, Weak};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use mesh_wire::{Envelope, NodeId, Protocol};
use parking_lot::Mutex;
use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, ClientConfig, UdpPoller};
use tokio::sync::mpsc;

use crate::acceptor::{Acceptor, RealmListener};
use crate::error::{BindError, LinkError, NO_FAULT};
use crate::handshake::Handshaker;
use crate::members::Members;
use crate::router::Router;
use crate::tasks::Tasks;
use crate::transport::{self, RELAYED_PACKET_SIZE};

/// How many packets may wait to enter the relay endpoint, and how many to leave it. More are
/// dropped, as on a full socket.
const QUEUED_PACKETS: usize = 1024;

/// This node's end of its relayed links in one realm. The endpoint starts at its first use.
pub(crate) struct Relay {
    endpoint: OnceLock<Result<RelayEndpoint, LinkError>>,
    handshaker: Arc<Handshaker>,
    members: Arc<Members>,
    router: Weak<Router>,
    tasks: Tasks,
}

/// A quinn endpoint whose packets travel in envelopes.
pub(crate) struct RelayEndpoint {
    pub(crate) quic: quinn::Endpoint,
    pub(crate) client: ClientConfig,
    packets: mpsc::Sender<(SocketAddr, Bytes)>,
}

impl Relay {
    pub(crate) fn new(
        handshaker: Arc<Handshaker>,
        members: Arc<Members>,
        router: Weak<Router>,
        tasks: Tasks,
    ) -> Self {
        Self { endpoint: OnceLock::new(), handshaker, members, router, tasks }
    }

    /// The endpoint, which is started now if need be, unless the links are closing.
    pub(crate) fn endpoint(&self) -> Result<&RelayEndpoint, LinkError> {
        if self.tasks.closing.is_cancelled() && self.endpoint.get().is_none() {
            return Err(LinkError::shutting_down());
        }
        self.endpoint.get_or_init(|| self.start()).as_ref().map_err(Clone::clone)
    }

    /// Hands the endpoint the packet in `envelope`. Returns whether it was taken.
    pub(crate) fn receive(&self, envelope: Envelope) -> bool {
        let Ok(RelayEndpoint { packets, .. }) = self.endpoint() else { return false };
        envelope.payload.len() <= RELAYED_PACKET_SIZE.into()
            && packets.try_send((address_of(&envelope.source), envelope.payload)).is_ok()
    }

    /// Closes the endpoint, if it was started.
    pub(crate) fn close(&self) {
        if let Some(Ok(endpoint)) = self.endpoint.get() {
            endpoint.quic.close(NO_FAULT, b"the node has stopped");
        }
    }

    fn start(&self) -> Result<RelayEndpoint, LinkError> {
        let failed = |error: BindError| LinkError::Lost(error.to_string());
        let local = &self.handshaker.local;
        let (identity, config) = (&local.identity, &local.config);
        let settings = transport::relayed(config);
        let client = transport::client(identity, settings.clone()).map_err(failed)?;
        let server =
            transport::server(std::slice::from_ref(identity), settings, config).map_err(failed)?;

        let (packets, incoming) = mpsc::channel(QUEUED_PACKETS);
        let (outgoing, to_send) = mpsc::channel(QUEUED_PACKETS);
        // This task is not cancelled when the links start to close, because a relayed link still
        // has to say goodbye then.
        self.tasks.runtime.spawn(send_packets(self.members.clone(), self.router.clone(), to_send));
        let socket = EnvelopeSocket {
            outgoing,
            address: address_of(&local.id),
            incoming: Mutex::new(incoming),
        };
        let quic = quinn::Endpoint::new_with_abstract_socket(
            transport::endpoint_config(identity, RELAYED_PACKET_SIZE),
            Some(server),
            Arc::new(socket),
            Arc::new(quinn::TokioRuntime),
        )
        .map_err(|error| LinkError::Lost(error.to_string()))?;
        let listener = Arc::new(RealmListener::new(local.realm()));
        listener.attach(&self.handshaker);
        Acceptor::spawn(quic.clone(), vec![listener], config.clone(), true);
        Ok(RelayEndpoint { quic, client, packets })
    }
}

/// The made-up address by which quinn knows a node: the first half of its id, as an IPv6 address.
/// It never reaches a network.
pub(crate) fn address_of(id: &NodeId) -> SocketAddr {
    SocketAddr::new(Ipv6Addr::from(id.as_bytes().as_chunks::<16>().0[0]).into(), 1)
}

/// The member that [`address_of`] maps to `address`.
fn member_at(members: &Members, address: SocketAddr) -> Option<NodeId> {
    let IpAddr::V6(ip) = address.ip() else { return None };
    let mut lowest = [0; 32];
    lowest[..16].copy_from_slice(&ip.octets());
    members.first_from(NodeId::from_bytes(lowest)).filter(|id| address_of(id) == address)
}

/// Sends the relay endpoint's packets in envelopes. A packet with no route or no room is lost, and
/// QUIC then slows down and sends it again.
async fn send_packets(
    members: Arc<Members>,
    router: Weak<Router>,
    mut packets: mpsc::Receiver<(SocketAddr, Bytes)>,
) {
    while let Some((address, packet)) = packets.recv().await
        && let Some(router) = router.upgrade()
    {
        if let Some(to) = member_at(&members, address) {
            router.send(to, Protocol::RELAY, packet, 0);
        }
    }
}

/// The socket of the relay endpoint. quinn calls it while holding quinn's locks, and this crate
/// calls quinn while holding its own. To avoid a deadlock, the socket touches nothing but two
/// queues.
#[derive(Debug)]
struct EnvelopeSocket {
    outgoing: mpsc::Sender<(SocketAddr, Bytes)>,
    address: SocketAddr,
    incoming: Mutex<mpsc::Receiver<(SocketAddr, Bytes)>>,
}

impl AsyncUdpSocket for EnvelopeSocket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(crate::poller::AlwaysWritable)
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        let _ = self
            .outgoing
            .try_send((transmit.destination, Bytes::copy_from_slice(transmit.contents)));
        Ok(())
    }

    fn poll_recv(
        &self,
        cx: &mut Context,
        bufs: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        // The sender is dropped with the realm. quinn ends its driver once its connections are gone
        // too.
        let Some((addr, packet)) = ready!(self.incoming.lock().poll_recv(cx)) else {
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
