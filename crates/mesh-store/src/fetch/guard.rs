//! Holds back readers and writers of this node's log, until the other nodes have said whether it went back
//! in time. See [`crate::disk::run`].

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mesh_wire::NodeId;
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::base::node::Base;
use crate::disk::run::Run;
use crate::disk::storage::Storage;
use crate::replica_set::state::ReplicaSet;
use crate::wire::protocol::{HolderKind, Pull};

/// The longest that a reader on this node waits for the replicas to be heard.
const LOCAL_WAIT: Duration = Duration::from_secs(2);
/// The longest that a run's first event waits for the live nodes to be heard.
const FIRST_WRITE: Duration = Duration::from_millis(500);

/// Makes the first reads and the first write of a run wait for the other nodes' reports.
pub(crate) struct RollbackGuard {
    base: Arc<Base>,
    replica_set: Arc<ReplicaSet>,
}

impl RollbackGuard {
    pub(crate) fn new(base: &Arc<Base>, replica_set: &Arc<ReplicaSet>) -> Self {
        Self { base: base.clone(), replica_set: replica_set.clone() }
    }

    /// Holds back the run's first event until the live nodes have said how far the log went, so that the run
    /// begins beyond that even if the clock is wrong.
    pub(crate) async fn before_writing(&self, run: &Run) {
        if run.has_asked.load(Relaxed) {
            return;
        }
        let (mut heard, storage_nodes) =
            (run.heard.subscribe(), self.base.storage_nodes.others().clone());
        let _ = Box::pin(tokio::time::timeout(
            FIRST_WRITE,
            heard.wait_for(|heard| storage_nodes.is_subset(heard)),
        ))
        .await;
        run.has_asked.store(true, Relaxed);
    }

    /// Holds back a pull of this node's log that would go past a restart, until the other nodes have said
    /// whether something belongs there, and until the reader has been told of what does.
    pub(crate) async fn before_reading(&self, reader: NodeId, pull: &mut Pull) {
        let is_own = |storage: &&Storage| {
            storage.own.source() == pull.source && pull.kind == HolderKind::Origin
        };
        let Some(Storage { own, run, .. }) = self.base.storage.as_ref().filter(is_own) else {
            return;
        };
        pull.used_through = run.first.load(Relaxed) - 1;
        if pull.after() <= pull.used_through {
            let is_unchanged = own.tail(own.source()) == run.tail;
            if !pull.follow && is_unchanged && !run.has_unverified_jump(own, pull.after()) {
                pull.until = pull.until.min(run.tail);
            } else if !run.is_checked.load(Relaxed) {
                self.wait_until_heard(run, reader != self.base.id).await;
            }
        }
        // The sender is in `run`, so the wait cannot fail.
        let _ = Box::pin(run.untold.subscribe().wait_for(|nodes| !nodes.contains(&reader))).await;
        if reader != self.base.id {
            self.wait_for_refill(run).await;
        }
    }

    /// Gives a loss that has just been found the time to be refilled. The node that has those events may only now
    /// have joined, and a reader that does not know it yet would take them for lost.
    async fn wait_for_refill(&self, run: &Run) {
        let Some(found) = *run.refill_due.borrow() else { return };
        let (deadline, mut due) =
            (found + self.base.context.confirm_timeout(), run.refill_due.subscribe());
        let _ = Box::pin(timeout_at(deadline, due.wait_for(Option::is_none))).await;
    }

    /// Waits for the live nodes for as long as subscribing does, and for one replica as long as a reader
    /// waits for any dead node. A reader on this node hardly waits, so that a node that is cut off works.
    async fn wait_until_heard(&self, run: &Run, is_remote: bool) {
        let since = *run.waiting_since[usize::from(is_remote)].get_or_init(Instant::now);
        let (mut heard, mut storage_nodes) =
            (run.heard.subscribe(), self.base.storage_nodes.subscribe());
        loop {
            let chosen = self.replica_set.chosen();
            let (all_live, a_replica, anyone) = {
                let (heard, storage_nodes) =
                    (heard.borrow_and_update(), storage_nodes.borrow_and_update());
                let a_replica = chosen.is_empty() || chosen.iter().any(|node| heard.contains(node));
                (storage_nodes.is_subset(&heard), a_replica, !heard.is_empty())
            };
            let limit = match (all_live, a_replica) {
                (true, true) => {
                    return run.is_checked.store(anyone && self.base.context.is_ready(), Relaxed);
                }
                (false, true) => self.base.context.confirm_timeout(),
                (_, false) => self.base.config.patience,
            };
            tokio::select! {
                _ = heard.changed() => {}
                _ = storage_nodes.changed() => {}
                () = sleep_until(since + if is_remote { limit } else { limit.min(LOCAL_WAIT) }) => return,
            }
        }
    }
}
