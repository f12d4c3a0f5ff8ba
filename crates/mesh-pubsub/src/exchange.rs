//! Short conversations with other nodes, each on a channel of its own: calls, and deals to groups.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use mesh_link::Channel;
use mesh_wire::NodeId;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

use crate::handle::Shared;

#[derive(Clone)]
struct Partner {
    /// Half of a link's streams, so that stored events always find one.
    streams: Arc<Semaphore>,
    gone: CancellationToken,
}

#[derive(Default)]
pub(crate) struct Exchanges(Mutex<HashMap<NodeId, Partner>>);

impl Exchanges {
    /// Ends the exchanges with `node`, sooner than its link would time out.
    pub(crate) fn member_down(&self, node: NodeId) {
        if let Some(partner) = self.0.lock().remove(&node) {
            partner.gone.cancel();
        }
    }
}

/// The opener's end. Each step gives `None` once the channel has broken or the node is gone.
pub(crate) struct Exchange {
    channel: Channel,
    gone: CancellationToken,
    _stream: OwnedSemaphorePermit,
}

impl Exchange {
    pub(crate) async fn send(&mut self, kind: u8, body: Bytes) -> Option<()> {
        self.gone.run_until_cancelled(self.channel.sender.send(kind, body)).await?.ok()
    }

    /// Safe to cancel.
    pub(crate) async fn recv(&mut self, max_body: usize) -> Option<(u8, Bytes)> {
        tokio::select! {
            // A node that leaves in good order has sent its last words first.
            biased;
            frame = self.channel.receiver.recv(max_body) => frame.ok(),
            () = self.gone.cancelled() => None,
        }
    }
}

impl Shared {
    /// Waits for as long as `node` is a member and out of reach or at its limit.
    pub(crate) async fn exchange(&self, node: NodeId) -> Option<Exchange> {
        let new = || Partner {
            streams: Arc::new(Semaphore::new(self.links.config().max_streams as usize / 2)),
            gone: self.closing.child_token(),
        };
        let Partner { streams, gone } =
            self.exchanges.0.lock().entry(node).or_insert_with(new).clone();
        if !self.is_live(&node) {
            self.exchanges.member_down(node);
        }
        let open = async {
            let stream = streams.acquire_owned().await.ok()?;
            Some((self.links.peer(node).open_channel().await.ok()?, stream))
        };
        let (channel, _stream) = gone.run_until_cancelled(open).await??;
        Some(Exchange { channel, gone, _stream })
    }
}
