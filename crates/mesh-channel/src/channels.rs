//! The protocol's entry point, which assembles the parts and registers them with the realm.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use mesh_auth::ChannelConfig;
use mesh_link::Channel;
use mesh_realm::{Context, Error, Handle, Protocol, ProtocolHandler, ServeError, Serving};
use mesh_wire::NodeId;

use crate::authorizer::Authorizer;
use crate::protocol::SUBSCRIBE;
use crate::publisher::OpenChannel;
use crate::roster::ChannelTable;
use crate::server::ChannelServer;
use crate::slots::SlotTable;
use crate::subscription::SubscribeChannel;

/// One realm's channels on this node. The [crate's documentation](crate) has an example.
///
/// A method that takes a [`Handle`] acts with the rights of that handle, which must be of the same node and realm.
pub struct Channels {
    authorizer: Arc<Authorizer>,
    channels: Arc<ChannelTable>,
    slots: Arc<SlotTable>,
}

impl Channels {
    /// Registers channels with the realm. Call it before the node [joins](Handle::join). Each other node may
    /// have `max_per_peer` subscriptions here.
    pub fn start(context: &Context, max_per_peer: usize) -> Result<Arc<Self>, Error> {
        let authorizer = Arc::new(Authorizer::new(context));
        let (channels, slots) =
            (Arc::<ChannelTable>::default(), Arc::new(SlotTable::new(max_per_peer)));
        let server = ChannelServer {
            authorizer: authorizer.clone(),
            channels: channels.clone(),
            slots: slots.clone(),
        };
        context.register(Protocol::new("channels", Handler(server)).channels([SUBSCRIBE]))?;
        Ok(Arc::new(Self { authorizer, channels, slots }))
    }

    /// Begins to open a channel, which other nodes can subscribe to at this one. If the rules list the
    /// channel too, both their conditions and those of `config` apply.
    pub fn open(&self, handle: &Handle, config: ChannelConfig) -> OpenChannel {
        OpenChannel::new(self.authorizer.clone(), self.channels.clone(), handle.clone(), config)
    }

    /// Subscribes to a channel that another `node` has open. Awaiting the result returns once that node has put
    /// this one on its roster.
    pub fn subscribe(&self, handle: &Handle, node: NodeId, name: &str) -> SubscribeChannel {
        SubscribeChannel::new(
            self.authorizer.clone(),
            self.slots.clone(),
            handle.clone(),
            node,
            name,
        )
    }
}

impl fmt::Debug for Channels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Channels").finish_non_exhaustive()
    }
}

struct Handler(ChannelServer);

impl ProtocolHandler for Handler {
    fn accept<'a>(&'a self, _frame: u8, body: Bytes, stream: &'a mut Channel) -> Serving<'a> {
        Box::pin(async move { self.0.serve(stream, &body).await.ok_or_else(ServeError::no_answer) })
    }

    fn member_down(&self, node: NodeId) {
        self.0.slots.member_down(node);
    }
}

#[cfg(test)]
mod tests {
    use mesh_testkit::{PATIENCE, TestRealm, join, soon, until};

    use super::*;

    #[tokio::test]
    async fn a_broken_stream_is_opened_again_and_the_gap_is_shown() {
        let realm = TestRealm::default();
        let start = async |name: &str, seed: Option<&Handle>| {
            let node = realm.setup(&realm.identity(name), seed, |_| ()).attach().unwrap();
            let channels = Channels::start(node.context(), 8).unwrap();
            join(&node, seed).await;
            (node, channels)
        };
        let (a, at_a) = start("a", None).await;
        let (b, at_b) = start("b", Some(&a)).await;
        let publisher = at_a.open(&a, ChannelConfig::new("c".parse().unwrap())).open().unwrap();
        let mut subscription =
            at_b.subscribe(&b, a.context().id(), "c").timeout(PATIENCE).await.unwrap();
        let before = at_a.slots.keys();
        at_a.slots.member_down(b.context().id());
        until(|| !at_a.slots.keys().is_empty() && at_a.slots.keys() != before).await;
        for after_gap in [true, false] {
            publisher.publish("m").await.unwrap();
            assert_eq!(soon(subscription.recv()).await.unwrap().unwrap().after_gap, after_gap);
        }
    }
}
