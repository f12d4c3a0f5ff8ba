//! The public methods of a store.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::Duration;

use mesh_event::delivery::LogKey;
use mesh_event::{Cursor, Message, Receipt, Start};
use mesh_log::Source;
use mesh_realm::access::Actor;
use mesh_realm::{Error, Handle};
use mesh_router::{Listener, ListenerGuard, Router};
use mesh_wire::{NodeId, Pattern, TenantId, Topic};
use tokio::sync::watch;

use crate::base::exports::Exports;
use crate::disk::append::store_copies;
use crate::disk::config::StorageConfig;
use crate::disk::quota::Allowance;
use crate::disk::storage::Storage;
use crate::locate::now::cursor_now;
use crate::publish::Ack;
use crate::read::history::History;
use crate::read::listen::{cursor_since, listen};
use crate::read::merge::find_history;
use crate::read::orphans::{LostEnd, Orphan, find_lost_ends, find_orphans};
use crate::read::watermark::{await_own_queued, await_queued};
use crate::store::assembly::Store;
use crate::wire::protocol::{Batch, Pull};

/// A store's counters since it started, and its present state.
#[derive(Debug)]
#[non_exhaustive]
pub struct Stats {
    /// The events that this node's own log has been given.
    pub published: u64,
    /// The events that have been read from other nodes for subscribers here.
    pub fetched: u64,
    /// Each of the node's logs, by name.
    pub logs: Vec<(&'static str, mesh_log::Stats)>,
    /// How many events of this node's own log the slowest subscribing node lacks.
    pub subscriber_lag: u64,
    /// How many of them the slowest replica lacks.
    pub replica_lag: u64,
    /// At most how many events have fewer copies than were asked for.
    pub under_replicated: u64,
}

impl Store {
    /// Returns this node's own log, as a cursor names it, or `None` if the node has no storage.
    pub fn own_log(&self) -> Option<LogKey> {
        self.base.own_log()
    }

    /// Returns the last sequence in this node's own log, or 0.
    pub fn own_tail(&self) -> u64 {
        self.base.own_tail()
    }

    /// Whether this node's own log already had events when the store started.
    pub fn has_earlier_events(&self) -> bool {
        self.has_earlier_events
    }

    /// Fails if `message` cannot be published, for its size, its options or a lack of nodes for its
    /// replicas.
    pub fn check(&self, message: &Message) -> Result<(), Error> {
        self.publisher.check(message)
    }

    /// Gives a message of QoS 1 or 2 its place in this node's log, and returns its acknowledgement to await.
    pub fn publish(
        &self,
        actor: &Actor,
        message: Message,
    ) -> impl Future<Output = Result<Ack, Error>> + Send {
        self.publisher.publish(actor, message)
    }

    /// Publishes the messages that are to be stored, in order and in one commit, and then the others, in
    /// order. If one is invalid or the disk fails, none is published.
    pub async fn publish_all(
        &self,
        actor: &Actor,
        messages: Vec<Message>,
    ) -> Result<Vec<Receipt>, Error> {
        self.publisher.publish_all(actor, messages).await
    }

    /// Returns what its tenant's quota of bytes leaves for the queue `name`, or `None` if it is under no
    /// quota.
    pub async fn allowance(&self, name: &Topic) -> Option<Allowance> {
        self.publisher.allowance(name).await
    }

    /// Makes queues count against the tenants' quotas. `bytes` returns what the queues hold under a prefix.
    pub fn count_queues(&self, bytes: impl Fn(&Topic) -> u64 + Send + Sync + 'static) {
        self.publisher.quotas.count_queues(Box::new(bytes));
    }

    /// Returns the bytes that each tenant with a quota of bytes holds in this node's logs and queues.
    pub fn stored_bytes(&self) -> BTreeMap<TenantId, u64> {
        self.publisher.quotas.stored()
    }

    /// Reads a page of the stored events that match `pattern` and that `handle` may read, from whichever
    /// nodes hold them.
    pub fn history(&self, handle: &Handle, pattern: &str) -> History {
        History::new(self.fetcher.clone(), handle.clone(), pattern)
    }

    /// If `start` is [`Start::Now`], returns the cursor that follows all that is stored so far on
    /// `patterns`. It asks the other storage nodes, and waits for them for a quarter of the realm's
    /// `confirm_timeout` at most.
    pub async fn cursor_if_now(&self, start: &Start, patterns: &[Pattern]) -> Option<Cursor> {
        match start {
            Start::Now => Some(Box::pin(cursor_now(&self.locator, patterns)).await),
            _ => None,
        }
    }

    /// Returns the cursor that a subscription has reached, if it began at `began` and has had every event
    /// since.
    pub fn cursor_since(&self, began: &Cursor) -> Cursor {
        cursor_since(&self.feeds, began)
    }

    /// Puts `listener` in the routing table, to get stored events from `start` as well as live ones.
    ///
    /// If `start` is [`Start::Now`], the listener begins at `now`, which comes from
    /// [`cursor_if_now`](Self::cursor_if_now), or else at this node's own time. For any other start, call
    /// [`replay`](Self::replay) next.
    pub fn listen(&self, listener: Listener, start: Start, now: Option<Cursor>) -> ListenerGuard {
        listen(&self.feeds, listener, start, now)
    }

    /// Starts to find and deliver the history that a listener has asked for, if it has asked for any.
    pub fn replay(&self, guard: &ListenerGuard) {
        if guard.listener().replays {
            let (feeds, listener) = (self.feeds.clone(), guard.listener().clone());
            self.base.context.spawn(async move { find_history(&feeds, listener).await });
        }
    }

    /// Starts to read this node's own log for the listeners that have been added since it was last read.
    pub fn read_own_log(&self) {
        self.feeds.read_own_log();
    }

    /// Waits until every event in this node's own log that is for the `listeners` with these ids has reached
    /// their mailboxes.
    pub async fn await_own_queued(&self, listeners: &[u64]) {
        await_own_queued(&self.feeds, listeners).await;
    }

    /// Asks every storage node how far its logs go, and waits until `listeners` have been given that much.
    ///
    /// If it returns a time, every event for them that is stamped after `since` and was stored before the
    /// call has reached their mailboxes, and the nodes stamp all further events later than that time. It
    /// returns `None` if a node that may have such events is silent or away.
    pub async fn await_queued(&self, listeners: &[Arc<Listener>], since: u64) -> Option<u64> {
        await_queued(&self.feeds, listeners, since).await
    }

    /// Returns the sources that have events for `patterns` stamped after `since`, and how far each goes.
    /// Their holders are remembered for [`read_known`](Self::read_known).
    pub async fn find_sources(&self, patterns: &[Pattern], since: u64) -> Vec<(Source, u64)> {
        self.feeds.find_sources(patterns, since).await
    }

    /// Reads one batch from the best holder of the source of `pull`. Returns `None` if no holder answers.
    pub async fn read_known(&self, pull: Pull) -> Option<Batch> {
        self.feeds.read_known(pull).await
    }

    /// Sets what answers for derived sources, which makes this node a gateway for stored events. It is
    /// dropped when the node closes.
    pub fn set_exports(&self, exports: Option<Arc<dyn Exports>>) {
        self.base.set_exports(exports);
        self.audiences.announce_exports();
    }

    /// Has the realm's subscribers ask again how far the derived sources go.
    pub fn announce_exports(&self) {
        self.audiences.announce_exports();
    }

    /// Tells the nodes that subscribe to any of `topics` that the derived `source` has grown to the sequence
    /// `through`.
    pub fn announce_derived<'a>(
        &self,
        source: Source,
        through: u64,
        topics: impl Iterator<Item = &'a Topic>,
    ) {
        self.audiences.announce_derived(source, through, topics);
    }

    /// Exchanges holdings with a member as if it had just joined. Call it when a partner's gateway has been
    /// approved.
    pub fn resync_with(&self, id: NodeId) {
        self.members.resync_with(id);
    }

    /// Follows the set of the other live members that have storage.
    pub fn watch_storage_nodes(&self) -> watch::Receiver<BTreeSet<NodeId>> {
        self.base.storage_nodes.subscribe()
    }

    /// Returns the orphans that have events which match `pattern`, and whether every node answered.
    pub async fn find_orphans(&self, pattern: &Pattern) -> (Vec<Orphan>, bool) {
        find_orphans(&self.fetcher, pattern).await
    }

    /// Returns the lost ends that have events which match `pattern` within `tenant`.
    pub async fn find_lost_ends(
        &self,
        pattern: &Pattern,
        tenant: Option<&TenantId>,
    ) -> Vec<LostEnd> {
        find_lost_ends(&self.fetcher, pattern, tenant).await
    }

    /// The router whose listeners it delivers to.
    pub fn router(&self) -> &Arc<Router> {
        &self.base.router
    }

    /// Its settings, with the tenants and the clock that its logs go by.
    pub fn config(&self) -> &StorageConfig {
        &self.base.config
    }

    /// Whether its logs take writes. A node without storage counts as healthy.
    pub fn is_healthy(&self) -> bool {
        self.base.storage.as_ref().is_none_or(Storage::is_healthy)
    }

    /// The places in its logs that are damaged and not yet refilled.
    pub fn damage(&self) -> usize {
        self.base.storage.as_ref().map_or(0, Storage::damage)
    }

    /// Returns the store's counters, and how far its subscribers and replicas lag.
    pub fn stats(&self) -> Stats {
        let (subscriber_lag, replica_lag) = self.lags();
        Stats {
            published: self.base.own_count(),
            fetched: self.base.fetched.load(Relaxed),
            logs: self.base.storage.iter().flat_map(Storage::stats).collect(),
            subscriber_lag,
            replica_lag,
            under_replicated: self.under_replicated(),
        }
    }

    /// [`Stats::published`] alone, which is cheaper than all of [`stats`](Self::stats).
    pub fn published(&self) -> u64 {
        self.base.own_count()
    }

    /// [`Stats::fetched`] alone.
    pub fn fetched(&self) -> u64 {
        self.base.fetched.load(Relaxed)
    }

    /// How far the slowest subscribing node, and the slowest replica, are behind this node's log.
    fn lags(&self) -> (u64, u64) {
        let lags =
            |Storage { own, .. }: &Storage| (self.audiences.lag(own), self.replica_set.lag(own));
        self.base.storage.as_ref().map_or((0, 0), lags)
    }

    /// An upper bound on the events that have too few copies, among those that this node is responsible for
    /// copying.
    fn under_replicated(&self) -> u64 {
        let storage_nodes = self.base.storage_nodes.others().clone();
        let count = |storage: &Storage| {
            self.replica_set.under_replicated(&storage.own, |node| storage_nodes.contains(node))
        };
        self.base.storage.as_ref().map_or(0, count)
    }

    /// Waits, for at most the links' `drain_timeout`, until the subscribing nodes and the replicas have this
    /// node's events. What they miss stays in the log until the node returns.
    ///
    /// It then tells other nodes that the log ends here, so call it just before leaving, and publish nothing afterwards.
    pub async fn drain(&self) {
        let Some(Storage { own, summaries, .. }) = &self.base.storage else { return };
        let drained = async {
            // An empty write resolves after all that were queued before it.
            let _ = store_copies(own, &[], None).await;
            let mut poll = tokio::time::interval(Duration::from_millis(5));
            loop {
                poll.tick().await;
                let counted = self.audiences.counted.load(Acquire);
                if counted < self.base.own_tail() {
                    continue;
                }
                let mut lacking =
                    self.audiences.lacking().into_iter().chain(self.replica_set.lacking());
                if !lacking.any(|node| self.base.context.is_live(&node)) {
                    return;
                }
            }
        };
        let _ =
            tokio::time::timeout(self.base.context.links().config().drain_timeout, drained).await;
        Box::pin(self.witnesses.send_final_summary(own, summaries)).await;
    }

    /// Syncs and closes the logs. Call it once the node has left its realm.
    pub async fn close(&self) {
        if let Some(storage) = &self.base.storage {
            storage.close().await;
        }
    }
}
