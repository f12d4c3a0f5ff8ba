//! What the store does when a member joins or leaves.

use std::sync::Arc;

use mesh_wire::NodeId;

use crate::base::node::Base;
use crate::disk::reader::extent;
use crate::disk::storage::Storage;
use crate::locate::locator::Locator;
use crate::read::feeds::Feeds;
use crate::replicate::rollback::RollbackCheck;
use crate::serve::audience::Audiences;
use crate::wire::notice::{Inquiry, InquiryKind, Reply};
use crate::wire::protocol::{HolderKind, Holding, Want, condense};

/// Keeps the set of storage nodes up to date, and exchanges news with the nodes that join.
pub(crate) struct MemberWatcher {
    base: Arc<Base>,
    locator: Arc<Locator>,
    feeds: Arc<Feeds>,
    audiences: Arc<Audiences>,
    rollback: Arc<RollbackCheck>,
}

impl MemberWatcher {
    pub(crate) fn new(
        base: &Arc<Base>,
        locator: &Arc<Locator>,
        feeds: &Arc<Feeds>,
        audiences: &Arc<Audiences>,
        rollback: &Arc<RollbackCheck>,
    ) -> Self {
        Self {
            base: base.clone(),
            locator: locator.clone(),
            feeds: feeds.clone(),
            audiences: audiences.clone(),
            rollback: rollback.clone(),
        }
    }

    pub(crate) fn member_up(self: &Arc<Self>, id: NodeId, has_storage: bool) {
        if self.base.storage_nodes.is_live(&id) {
            // The node has restarted, perhaps without its disk.
            self.member_down(id);
        }
        self.base.clock.skews().expire(&id);
        if has_storage {
            self.base.storage_nodes.insert(id);
            self.base.context.spawn(self.clone().exchange_holdings(id));
        }
    }

    pub(crate) fn member_down(self: &Arc<Self>, id: NodeId) {
        self.base.clock.skews().expire(&id);
        self.base.storage_nodes.end_incarnation(&id);
        if self.base.storage.is_some() {
            self.audiences.forget_audience(id);
        }
        if self.base.storage_nodes.remove(&id) {
            self.base.context.spawn(self.clone().announce_replicas_of(id));
        }
    }

    /// Exchanges news with a member that this node has only now come to deal with.
    pub(crate) fn resync_with(self: &Arc<Self>, id: NodeId) {
        self.base.context.spawn(self.clone().exchange_holdings(id));
        self.audiences.announce_exports();
    }

    /// Asks a node that has just joined what it has of this node's log, and what it has for the subscribers
    /// here. The answers also measure its clock.
    async fn exchange_holdings(self: Arc<Self>, node: NodeId) {
        self.rollback.compare_with(node).await;
        let wants = {
            let table = self.base.router.table();
            let wants = table.subscribers().flat_map(|listener| {
                let since = listener.start.earliest();
                listener.patterns.iter().map(move |it| Want {
                    pattern: it.clone(),
                    after: 0,
                    since,
                })
            });
            condense(wants.collect())
        };
        if let Some(since) = wants.iter().map(|want| want.since).min() {
            let patterns = wants.into_iter().map(|want| want.pattern).collect();
            self.feeds
                .learn_from(node, Inquiry { patterns, since, request: InquiryKind::Holdings })
                .await;
        }
    }

    /// Tells every member that this node has copies of the logs of `origin`, which may be gone for good.
    async fn announce_replicas_of(self: Arc<Self>, origin: NodeId) {
        let Some(Storage { replicas, .. }) = &self.base.storage else { return };
        let sources =
            replicas.sources().into_iter().map(|info| info.source).filter(|it| it.origin == origin);
        let holding = |source| Holding {
            source,
            kind: HolderKind::Replica,
            through: extent(replicas, HolderKind::Replica, source),
        };
        let holdings: Vec<_> = sources.map(holding).filter(|holding| holding.through > 0).collect();
        if !holdings.is_empty() {
            let mut own = Reply { holdings: holdings.clone(), report: None };
            self.locator.retain_plausible(self.base.id, &mut own);
            self.feeds.learn(self.base.id, own.holdings);
            let others = self.base.context.live_members().into_iter();
            futures_util::future::join_all(
                others.map(|node| self.locator.send_holdings(node, holdings.clone())),
            )
            .await;
        }
    }
}
