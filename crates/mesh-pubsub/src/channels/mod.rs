//! Channels: direct fan-out from one node to those that asked it, with a report for each.
//!
//! A subscription is one stream of the link between the two nodes. The subscriber grants credit as
//! its reader takes messages, so the stream is always read at once and never holds up the link.

mod error;
mod gate;
mod protocol;
mod publisher;
mod report;
mod seat;
mod subscriber;
mod subscription;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use mesh_auth::{ChannelConfig, ChannelName};
use mesh_wire::NodeId;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

pub use self::error::{ChannelError, ChannelRefusal};
use self::gate::Gate;
pub(crate) use self::protocol::SUBSCRIBE;
use self::publisher::Source;
pub use self::publisher::{ChannelPublisher, OpenChannel};
pub use self::report::{OnFailure, PeerError, PublishReport};
pub use self::subscription::{ChannelMessage, ChannelSubscription, SubscribeChannel};
use crate::PubSub;
use crate::handle::Shared;

impl PubSub {
    /// Begins to open a channel that other nodes can subscribe to at this one. If the rules list
    /// it too, their conditions and those of `config` all hold.
    pub fn channel(&self, config: ChannelConfig) -> OpenChannel {
        OpenChannel::new(self.clone(), config)
    }

    /// Subscribes to a channel that another `node` has open. Awaiting it returns once that node
    /// has put this one on its roster.
    pub fn subscribe_channel(&self, node: NodeId, name: impl AsRef<str>) -> SubscribeChannel {
        SubscribeChannel::new(self.clone(), node, name.as_ref())
    }
}

pub(crate) struct Channels {
    sources: Mutex<BTreeMap<ChannelName, Arc<Source>>>,
    /// Each subscription to or from a node, and whether this is its publishing end.
    ties: Mutex<BTreeMap<(NodeId, u64), (bool, CancellationToken)>>,
    serials: AtomicU64,
    gate: Gate,
}

impl Channels {
    pub(crate) fn new(changes: watch::Receiver<()>) -> Self {
        let (sources, ties, serials) = Default::default();
        Self { sources, ties, serials, gate: Gate::new(changes) }
    }

    /// Ends the subscriptions to and from `node`, sooner than its link would time out.
    pub(crate) fn member_down(&self, node: NodeId) {
        self.ties
            .lock()
            .range((node, 0)..=(node, u64::MAX))
            .for_each(|(_, (_, gone))| gone.cancel());
    }

    fn serial(&self) -> u64 {
        self.serials.fetch_add(1, Relaxed)
    }
}

/// One end of a subscription, counted for as long as it lives.
struct Tie {
    shared: Arc<Shared>,
    key: (NodeId, u64),
    gone: CancellationToken,
}

impl Tie {
    /// `None` if `node` has as many subscriptions here as it may.
    fn new(shared: &Arc<Shared>, node: NodeId, publishing: bool) -> Option<Self> {
        let mut ties = shared.channels.ties.lock();
        let served =
            ties.range((node, 0)..=(node, u64::MAX)).filter(|(_, (publishing, _))| *publishing);
        if publishing && served.count() >= shared.config.max_channels_per_peer {
            return None;
        }
        let (key, gone) = ((node, shared.channels.serial()), CancellationToken::new());
        ties.insert(key, (publishing, gone.clone()));
        Some(Self { shared: shared.clone(), key, gone })
    }
}

impl Drop for Tie {
    fn drop(&mut self) {
        self.shared.channels.ties.lock().remove(&self.key);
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
            let realm = PubSub::start(&endpoint, &identity, Config { seeds, ..Config::default() })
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
            let seats = || Vec::from_iter(a.shared().channels.ties.lock().keys().copied());
            let before = seats();
            a.shared().channels.member_down(b.id());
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
