//! A running node.

use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::Arc;

use futures_util::future::join_all;
use mesh_link::Endpoint;

use crate::data_dir::DataDir;
use crate::gateway::Gateway;
use crate::{Identity, NodeBuilder, PubSub, Queue, QueueError, QueueInfo, Queues};

/// A running node. Clones share it.
///
/// It dereferences to the [`PubSub`] of its first realm, so `node.publish(..)` and
/// `node.subscribe(..)` work on it directly. When its last handle and subscription are dropped it
/// vanishes as if it had crashed; [`shutdown`](Self::shutdown) leaves in good order.
#[derive(Debug, Clone)]
pub struct Node {
    endpoint: Endpoint,
    realms: Arc<[PubSub]>,
    /// The private realms that it shares with partners.
    links: Arc<[PubSub]>,
    queues: Arc<[Queues]>,
    data: Option<Arc<DataDir>>,
    gateway: Option<Gateway>,
}

impl Node {
    /// Begins the settings of a node in the realm of `identity`.
    pub fn builder(identity: Identity) -> NodeBuilder {
        NodeBuilder::new(identity)
    }

    pub(crate) fn new(
        endpoint: Endpoint,
        realms: Vec<PubSub>,
        links: Vec<PubSub>,
        queues: Vec<Queues>,
        data: Option<Arc<DataDir>>,
        gateway: Option<Gateway>,
    ) -> Self {
        Self {
            endpoint,
            realms: realms.into(),
            links: links.into(),
            queues: queues.into(),
            data,
            gateway,
        }
    }

    /// The UDP address that it listens on.
    pub fn local_address(&self) -> SocketAddr {
        self.endpoint.local_address()
    }

    /// Its realms, in the order in which they were given.
    pub fn realms(&self) -> &[PubSub] {
        &self.realms
    }

    /// Its gateway, if it was given a policy.
    pub fn gateway(&self) -> Option<&Gateway> {
        self.gateway.as_ref()
    }

    /// The work queues of each of its realms, in the same order.
    pub fn queues(&self) -> &[Queues] {
        &self.queues
    }

    /// The work queue of that name in its first realm, whether or not it exists.
    pub fn queue(&self, name: impl AsRef<str>) -> Result<Queue, QueueError> {
        self.queues[0].queue(name)
    }

    /// See [`Queues::list`], for its first realm.
    pub async fn list_queues(
        &self,
        pattern: impl AsRef<str>,
    ) -> Result<Vec<QueueInfo>, QueueError> {
        self.queues[0].list(pattern).await
    }

    /// Its live links to the gateways of other organisations, and to its own realm's on the same errand.
    pub fn federation_links(&self) -> Vec<crate::LinkStatus> {
        self.links.iter().flat_map(PubSub::links).collect()
    }

    /// Whether it is [ready](PubSub::is_ready) in all its realms, and can store their queues.
    pub fn is_ready(&self) -> bool {
        self.why_not_ready().is_none()
    }

    /// What stands in the way of [`is_ready`](Self::is_ready), in words that name no realm or file.
    pub fn why_not_ready(&self) -> Option<&'static str> {
        // Each realm has its queues, which answer for the realm too.
        self.queues.iter().find_map(Queues::why_not_ready)
    }

    /// Sends what is queued, leaves its realms and closes its socket.
    pub async fn shutdown(&self) {
        join_all(self.gateway.iter().map(Gateway::shutdown)).await;
        join_all(self.queues.iter().map(Queues::shutdown)).await;
        join_all(self.realms.iter().chain(self.links.iter()).map(PubSub::shutdown)).await;
        self.endpoint.close().await;
        self.data.iter().for_each(|data| data.release());
    }
}

impl Deref for Node {
    type Target = PubSub;

    #[inline]
    fn deref(&self) -> &PubSub {
        &self.realms[0]
    }
}
