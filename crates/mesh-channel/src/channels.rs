//! The channels that are open on this node, and the subscriptions to and from it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use mesh_auth::{ChannelConfig, ChannelName};
use mesh_link::Channel;
use mesh_realm::access::Access;
use mesh_realm::{Context, Error, Handle, Protocol, ProtocolHandler, ServeError, Serving};
use mesh_wire::NodeId;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::gate::Gate;
use crate::protocol::SUBSCRIBE;
use crate::publisher::{OpenChannel, Source};
use crate::subscription::SubscribeChannel;

/// One realm's channels on this node.
pub struct Channels {
    pub(crate) id: NodeId,
    pub(crate) context: Context,
    pub(crate) access: Arc<Access>,
    max_per_peer: usize,
    pub(crate) sources: Mutex<BTreeMap<ChannelName, Arc<Source>>>,
    /// Each subscription to or from a node, and whether this is its publishing end.
    ties: Mutex<BTreeMap<(NodeId, u64), (bool, CancellationToken)>>,
    serials: AtomicU64,
    pub(crate) gate: Gate,
}

impl std::fmt::Debug for Channels {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Channels").field(&self.context).finish()
    }
}

struct Handler(Arc<Channels>);

impl ProtocolHandler for Handler {
    fn accept<'a>(&'a self, _frame: u8, body: Bytes, channel: &'a mut Channel) -> Serving<'a> {
        Box::pin(async move {
            self.0.serve_subscriber(channel, &body).await.ok_or_else(ServeError::no_answer)
        })
    }

    fn member_down(&self, node: NodeId) {
        self.0.member_down(node);
    }
}

impl Channels {
    /// Registers channels with the realm. One other node may have `max_per_peer` subscriptions here.
    pub fn start(context: &Context, max_per_peer: usize) -> Result<Arc<Self>, Error> {
        let (sources, ties, serials) = Default::default();
        let channels = Arc::new(Self {
            id: context.id(),
            context: context.clone(),
            access: context.access().clone(),
            max_per_peer,
            sources,
            ties,
            serials,
            gate: Gate::new(context.access().changes()),
        });
        context
            .register(Protocol::new("channels", Handler(channels.clone())).channels([SUBSCRIBE]))?;
        Ok(channels)
    }

    /// Begins to open a channel for `handle`, which other nodes can subscribe to at this one. If the rules list
    /// it too, their conditions and those of `config` all hold.
    pub fn open(self: &Arc<Self>, handle: &Handle, config: ChannelConfig) -> OpenChannel {
        OpenChannel::new(self.clone(), handle.clone(), config)
    }

    /// Subscribes `handle` to a channel that another `node` has open. Awaiting it returns once that node has put
    /// this one on its roster.
    pub fn subscribe(
        self: &Arc<Self>,
        handle: &Handle,
        node: NodeId,
        name: &str,
    ) -> SubscribeChannel {
        SubscribeChannel::new(self.clone(), handle.clone(), node, name)
    }

    /// Ends the subscriptions to and from `node`, sooner than its link would time out.
    pub(crate) fn member_down(&self, node: NodeId) {
        self.ties
            .lock()
            .range((node, 0)..=(node, u64::MAX))
            .for_each(|(_, (_, gone))| gone.cancel());
    }

    pub(crate) fn serial(&self) -> u64 {
        self.serials.fetch_add(1, Relaxed)
    }
}

/// One end of a subscription, counted for as long as it lives.
pub(crate) struct Tie {
    pub(crate) channels: Arc<Channels>,
    pub(crate) key: (NodeId, u64),
    pub(crate) gone: CancellationToken,
}

impl Tie {
    /// `None` if `node` has as many subscriptions here as it may.
    pub(crate) fn new(channels: &Arc<Channels>, node: NodeId, publishing: bool) -> Option<Self> {
        let mut ties = channels.ties.lock();
        let served =
            ties.range((node, 0)..=(node, u64::MAX)).filter(|(_, (publishing, _))| *publishing);
        if publishing && served.count() >= channels.max_per_peer {
            return None;
        }
        let (key, gone) = ((node, channels.serial()), CancellationToken::new());
        ties.insert(key, (publishing, gone.clone()));
        Some(Self { channels: channels.clone(), key, gone })
    }
}

impl Drop for Tie {
    fn drop(&mut self) {
        self.channels.ties.lock().remove(&self.key);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use mesh_identity::{Authority, Request};
    use mesh_link::Endpoint;

    use super::*;
    use crate::Config;

    #[tokio::test]
    async fn a_broken_stream_is_opened_again_and_the_gap_is_shown() {
        let ca = Authority::generate(&"com.acme".parse().unwrap()).unwrap();
        let start = async |name: &str, seeds| {
            let identity =
                ca.issue(&Request::new(name.parse().unwrap())).unwrap().identity().unwrap();
            let address = "127.0.0.1:0".parse().unwrap();
            let endpoint =
                Endpoint::bind(address, std::slice::from_ref(&identity), Default::default())
                    .unwrap();
            let realm = Handle::start(&endpoint, &identity, Config { seeds, ..Config::default() })
                .await
                .unwrap();
            realm.ready().await.unwrap();
            (realm, endpoint.local_address().to_string())
        };
        let patience = Duration::from_secs(90);
        let test = async {
            let (a, address) = start("a", Vec::new()).await;
            let (b, _) = start("b", vec![address]).await;
            let publisher = a.channel(ChannelConfig::new("c".parse().unwrap())).open().unwrap();
            let mut subscription =
                b.subscribe_channel(a.id(), "c").timeout(patience).await.unwrap();
            let seats = || Vec::from_iter(a.channels().channels.ties.lock().keys().copied());
            let before = seats();
            a.channels().channels.member_down(b.id());
            while seats().is_empty() || seats() == before {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            for after_gap in [true, false] {
                publisher.publish("m").await.unwrap();
                assert_eq!(subscription.recv().await.unwrap().unwrap().after_gap, after_gap);
            }
        };
        tokio::time::timeout(patience, test).await.unwrap();
    }
}
