//! A running node.

use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::Arc;

use futures_util::future::join_all;
use mesh_link::Endpoint;

use crate::data_dir::DataDir;
use crate::gateway::Gateway;
use crate::{PubSub, Queue, QueueError, QueueInfo, Queues};

/// A running node. Clones share it.
///
/// It dereferences to the [`PubSub`] of its first realm, so `node.publish(..)` and
/// `node.subscribe(..)` work on it directly. If its last handle and subscription are dropped, it
/// vanishes as if it had crashed. Call [`shutdown`](Self::shutdown) to leave cleanly. See the
/// [crate's example](crate).
#[derive(Debug, Clone)]
pub struct Node {
    endpoint: Endpoint,
    realms: Arc<[PubSub]>,
    /// The private realms that the node's gateway shares with federation partners.
    links: Arc<[PubSub]>,
    queues: Arc<[Queues]>,
    data: Option<Arc<DataDir>>,
    gateway: Option<Gateway>,
}

impl Node {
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

    /// The UDP address that the node listens on.
    pub fn local_address(&self) -> SocketAddr {
        self.endpoint.local_address()
    }

    /// The node's realms, in the order in which they were given to its builder.
    pub fn realms(&self) -> &[PubSub] {
        &self.realms
    }

    /// The node's gateway, if it was given a policy.
    pub fn gateway(&self) -> Option<&Gateway> {
        self.gateway.as_ref()
    }

    /// The work queues of each realm, in the order of [`realms`](Self::realms).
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

    /// The node's live federation links: those to partners' gateways, and those to its own
    /// organisation's other gateways that serve the same partners.
    pub fn federation_links(&self) -> Vec<crate::LinkStatus> {
        self.links.iter().flat_map(PubSub::links).collect()
    }

    /// Whether it is [ready](PubSub::is_ready) in all its realms, and can store their queues.
    pub fn is_ready(&self) -> bool {
        self.why_not_ready().is_none()
    }

    /// Why the node is not [ready](Self::is_ready), or `None` if it is. The text names no realm or
    /// file, so it can be shown to anyone.
    pub fn why_not_ready(&self) -> Option<&'static str> {
        // Every realm has a `Queues`, whose answer covers the realm too.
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
