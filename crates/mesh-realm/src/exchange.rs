//! Short request-and-answer conversations with other nodes, each on a channel of its own.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use mesh_link::{Channel, Links};
use mesh_rt::HashMap;
use mesh_wire::NodeId;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

use crate::control::ControlPlane;

#[derive(Clone)]
struct PeerState {
    /// Exchanges may take half of a link's streams, so that stored events always find one.
    streams: Arc<Semaphore>,
    gone: CancellationToken,
}

pub(crate) struct Exchanges {
    peers: Mutex<HashMap<NodeId, PeerState>>,
    links: Links,
    control: Arc<ControlPlane>,
    closing: CancellationToken,
}

impl Exchanges {
    pub(crate) fn new(
        links: Links,
        control: Arc<ControlPlane>,
        closing: CancellationToken,
    ) -> Self {
        Self { peers: Mutex::default(), links, control, closing }
    }

    /// Ends the exchanges with `node`, sooner than its link would time out.
    pub(crate) fn member_down(&self, node: NodeId) {
        if let Some(peer) = self.peers.lock().remove(&node) {
            peer.gone.cancel();
        }
    }

    pub(crate) async fn open(&self, node: NodeId) -> Option<Exchange> {
        let new = || PeerState {
            streams: Arc::new(Semaphore::new(self.links.config().max_streams as usize / 2)),
            gone: self.closing.child_token(),
        };
        let PeerState { streams, gone } = self.peers.lock().entry(node).or_insert_with(new).clone();
        if !self.control.is_live(&node) {
            self.member_down(node);
        }
        let open = async {
            let stream = streams.acquire_owned().await.ok()?;
            Some((self.links.peer(node).open_channel().await.ok()?, stream))
        };
        let (channel, _stream) = gone.run_until_cancelled(open).await??;
        Some(Exchange { channel, gone, _stream })
    }
}

/// A channel that this node has opened to another member. The type of its first frame chooses the protocol.
///
/// Each method returns `None` once the channel has broken or the other node has died or left.
pub struct Exchange {
    channel: Channel,
    gone: CancellationToken,
    _stream: OwnedSemaphorePermit,
}

impl Exchange {
    /// Sends one frame.
    pub async fn send(&mut self, frame: u8, body: Bytes) -> Option<()> {
        self.gone.run_until_cancelled(self.channel.sender.send(frame, body)).await?.ok()
    }

    /// Receives one frame of at most `max_body` bytes, as its type and body. Safe to cancel.
    pub async fn recv(&mut self, max_body: usize) -> Option<(u8, Bytes)> {
        tokio::select! {
            // A node that shuts down cleanly sends its last frames before it leaves.
            biased;
            frame = self.channel.receiver.recv(max_body) => frame.ok(),
            () = self.gone.cancelled() => None,
        }
    }
}

impl fmt::Debug for Exchange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Exchange").field(self.channel.remote.claims().name()).finish()
    }
}
