//! Spreads a group's progress over several nodes, so that it outlives any one of them.
//!
//! A node with members sends what it knows to the group's *backups*: the first few nodes with
//! storage, in an order that follows from the group's key. A dispatcher that starts asks them, and the
//! members' nodes.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mesh_identity::Claims;
use mesh_realm::Context;
use mesh_store::Store;
use mesh_wire::{NodeId, codec};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use xxhash_rust::xxh3::xxh3_64;

use crate::key::GroupKey;
use crate::local::{LocalGroup, LocalGroups};
use crate::progress::Snapshot;
use crate::progress_store::SharedProgress;
use crate::protocol::{MAX_SNAPSHOT, PROGRESS, ProgressRequest, SNAPSHOT};

/// How many backups are sent the progress. Twice as many are asked for it, since nodes may have joined.
const BACKUPS: usize = 2;
/// The least time between two sends.
const INTERVAL: Duration = Duration::from_millis(200);
/// How long a node that is leaving waits for the backups to take its groups' progress.
const LAST_SEND_TIMEOUT: Duration = Duration::from_secs(2);

/// Sends groups' progress to other nodes, and asks them for it.
pub(crate) struct Backups {
    context: Context,
    store: Arc<Store>,
    local: Arc<LocalGroups>,
    /// The tasks that keep backups current. Each sends once more and ends when `leaving` is cancelled.
    tasks: TaskTracker,
    leaving: CancellationToken,
}

impl Backups {
    pub(crate) fn new(store: &Arc<Store>, local: Arc<LocalGroups>) -> Self {
        let (tasks, leaving) = Default::default();
        Self {
            context: store.router().context().clone(),
            store: store.clone(),
            local,
            tasks,
            leaving,
        }
    }

    /// Starts a task that keeps the group's backups up to date for as long as it has members on this node.
    pub(crate) fn start_for(self: &Arc<Self>, key: GroupKey, group: Arc<LocalGroup>) {
        self.context.spawn(self.tasks.track_future(self.clone().keep_current(key, group)));
    }

    /// Has every group's task send the progress once more, and waits briefly for them.
    pub(crate) async fn finish(&self) {
        self.leaving.cancel();
        self.tasks.close();
        let _ = timeout(LAST_SEND_TIMEOUT, self.tasks.wait()).await;
    }

    /// The first `count` other nodes that may keep the progress of the group.
    fn choose(&self, key: &GroupKey, count: usize) -> Vec<NodeId> {
        let mut nodes: Vec<_> = self.store.watch_storage_nodes().borrow().iter().copied().collect();
        nodes.sort_by_cached_key(|node| xxh3_64(&[&key.group[..], node.as_bytes()].concat()));
        let fits = |claims: Claims| {
            key.is_open_to(&claims)
                && !claims.is_gateway()
                && self.context.access().exchanges_with(&claims)
        };
        let fitting = nodes
            .into_iter()
            .filter(|node| self.context.access().claims_of(node).is_some_and(fits));
        fitting.take(count).collect()
    }

    /// Sends `snapshot` and returns the answer. Returns `None` if the node did not answer in time, or runs a
    /// release that keeps no progress.
    async fn exchange(
        &self,
        node: NodeId,
        request: ProgressRequest,
        snapshot: &Snapshot,
    ) -> Option<Snapshot> {
        let talk = async {
            let mut exchange = self.context.exchange(node).await?;
            exchange.send(PROGRESS, codec::encode(&request)).await?;
            exchange.send(SNAPSHOT, codec::encode(snapshot)).await?;
            let (_, body) =
                exchange.recv(MAX_SNAPSHOT).await.filter(|(kind, _)| *kind == SNAPSHOT)?;
            codec::decode(&body).ok()
        };
        timeout(self.context.confirm_timeout(), talk).await.ok()?
    }

    /// Adds what `node` knows to `progress`. Returns whether it answered.
    pub(crate) async fn ask(
        &self,
        node: NodeId,
        key: &GroupKey,
        progress: &SharedProgress,
    ) -> bool {
        if node == self.context.id() {
            self.local.settled(key).await;
            return true;
        }
        let request = ProgressRequest { key: key.clone(), asks: true };
        let answer = self.exchange(node, request, &Snapshot::default()).await;
        answer.map(|snapshot| progress.update(|progress| progress.merge(snapshot))).is_some()
    }

    /// Adds what the group's backups know to `progress`. The nodes in `asked` are left out.
    pub(crate) async fn ask_all(
        &self,
        key: &GroupKey,
        progress: &SharedProgress,
        asked: &[NodeId],
    ) {
        let others = self.choose(key, 2 * BACKUPS).into_iter().filter(|node| !asked.contains(node));
        join_all(others.map(|node| self.ask(node, key, progress))).await;
    }

    /// Sends `progress` to the group's backups.
    pub(crate) async fn send(&self, key: &GroupKey, progress: &SharedProgress) {
        let snapshot = progress.read().snapshot();
        let request = || ProgressRequest { key: key.clone(), asks: false };
        let nodes = self.choose(key, BACKUPS).into_iter();
        join_all(nodes.map(|node| self.exchange(node, request(), &snapshot))).await;
    }

    /// Sends the progress whenever it or the choice of backups changes, and once more at the end.
    async fn keep_current(self: Arc<Self>, key: GroupKey, group: Arc<LocalGroup>) {
        let (mut changes, mut keepers) =
            (group.progress.changes(), self.store.watch_storage_nodes());
        let follow = async {
            loop {
                let chosen = self.choose(&key, BACKUPS);
                self.send(&key, &group.progress).await;
                sleep(INTERVAL).await;
                let replaced = async {
                    while keepers.changed().await.is_ok() && self.choose(&key, BACKUPS) == chosen {}
                };
                tokio::select! {
                    _ = changes.changed() => {}
                    () = replaced => {}
                }
            }
        };
        tokio::select! {
            () = follow => {}
            () = group.deserted.cancelled() => {}
            () = self.leaving.cancelled() => {}
        }
        group.settled().await;
        self.send(&key, &group.progress).await;
    }
}
