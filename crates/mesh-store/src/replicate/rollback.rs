//! Compares this node's log with the other nodes' copies, to find out whether it has gone back in time. See
//! [`crate::disk::run`].

use std::sync::Arc;

use mesh_rt::blocking;
use mesh_wire::NodeId;

use crate::base::node::Base;
use crate::disk::run::{Lost, MAX_SEQUENCE, Run};
use crate::disk::storage::Storage;
use crate::locate::locator::Locator;
use crate::replica_set::state::ReplicaSet;
use crate::replicate::notices::LateNotices;
use crate::wire::notice::{Inquiry, PassedOver, Report};

/// Finds and reports the events that this node's own log has lost.
pub(crate) struct RollbackCheck {
    base: Arc<Base>,
    locator: Arc<Locator>,
    notices: Arc<LateNotices>,
    replica_set: Arc<ReplicaSet>,
}

impl RollbackCheck {
    pub(crate) fn new(
        base: &Arc<Base>,
        locator: &Arc<Locator>,
        notices: &Arc<LateNotices>,
        replica_set: &Arc<ReplicaSet>,
    ) -> Self {
        Self {
            base: base.clone(),
            locator: locator.clone(),
            notices: notices.clone(),
            replica_set: replica_set.clone(),
        }
    }

    /// Tells `node` of the losses that were found while it was away, and asks what it has of this node's log.
    pub(crate) async fn compare_with(&self, node: NodeId) {
        self.notices.catch_up(node).await;
        let storage = self.base.storage.as_ref();
        let own = storage.map(|storage| storage.own.source());
        let mut inquiry = Inquiry::copies_of(own.into_iter().collect());
        inquiry.patterns.retain(|_| own.is_some());
        let (Some(reply), Some(storage)) = (self.locator.inquire(node, inquiry).await, storage)
        else {
            return;
        };
        let Report { replicas, extents, time: (_, timestamp), .. } =
            reply.report.unwrap_or_default();
        let held = reply.holdings.iter().map(|holding| (holding.source, holding.through));
        let remembered = extents.iter().map(|extent| (extent.source, extent.through));
        for (_, through) in held.chain(remembered).filter(|(source, _)| Some(*source) == own) {
            // The lost events may have been stamped ahead of this node's clock, after it had followed another's.
            if storage.own.missing_from(through).is_some() {
                self.base.clock.observe(timestamp);
            }
            self.check(storage, through).await;
        }
        replicas.into_iter().for_each(|replica| self.replica_set.replica_reported(node, replica));
        storage.run.heard.send_modify(|heard| _ = heard.insert(node));
    }

    /// Reports a loss if this node's log lacks `sequence`, which another node has of it.
    pub(crate) async fn check(&self, storage: &Storage, sequence: u64) {
        let (own, run) = (storage.own.clone(), storage.run.clone());
        let _reporting = storage.run.reporting.lock().await;
        if sequence >= MAX_SEQUENCE || own.missing_from(sequence).is_none() {
            return;
        }
        let readers = self.base.context.live_members().into_iter().chain([self.base.id]);
        let _untold = Untold::begin(&storage.run, readers);
        let loss = match blocking(move || run.report_loss(&own, sequence)).await {
            Ok(Some(loss)) => loss,
            Ok(None) => return,
            Err(error) => return tracing::error!("cannot note a loss in this node's log: {error}"),
        };
        let Lost { first, has_gone_on, is_overtaken } = loss;
        tracing::warn!(
            "this node's log has gone back in time, as after a restored backup: other nodes have its sequences {first} to {sequence}, which are refilled from them"
        );
        if !has_gone_on {
            return;
        }
        let source = storage.own.source();
        let notice = match is_overtaken {
            // This is for every reader. The time differs from loss to loss, so that none is taken for a repeat.
            true => PassedOver { source, first: 0, last: 0, before: u64::MAX - sequence },
            false => PassedOver { source, first, last: sequence, before: storage.run.began },
        };
        let run = storage.run.clone();
        let told = self.notices.announce(
            notice,
            Vec::new(),
            Box::new(move |node| {
                run.untold.send_if_modified(|nodes| nodes.remove(&node));
            }),
        );
        let _ = tokio::time::timeout(self.base.context.confirm_timeout(), told).await;
    }
}

/// A guard that holds back the pulls of the nodes that have not been told of a loss, until it is dropped.
struct Untold<'a>(&'a Run);

impl<'a> Untold<'a> {
    fn begin(run: &'a Run, nodes: impl Iterator<Item = NodeId>) -> Self {
        run.untold.send_replace(nodes.collect());
        Self(run)
    }
}

impl Drop for Untold<'_> {
    fn drop(&mut self) {
        self.0.untold.send_modify(|nodes| nodes.clear());
    }
}
