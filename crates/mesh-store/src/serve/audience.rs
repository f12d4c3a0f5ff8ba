//! Tells the nodes that subscribe to a log that it has grown.
//!
//! No node keeps a link to every origin in case that publishes something. Instead an origin, or a gateway in
//! its place, notifies the nodes whose adverts match what it has stored, and they pull.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use mesh_log::{Followed, Follower, Log, Source};
use mesh_rt::{HashMap, blocking};
use mesh_wire::{NodeId, Pattern, Topic};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::base::holdings::exported;
use crate::base::node::Base;
use crate::disk::reader::has_any;
use crate::locate::locator::Locator;
use crate::read::feeds::Feeds;
use crate::replica_set::state::ReplicaSet;
use crate::wire::protocol::{HolderKind, Holding, MAX_REPLICAS, MAX_WANTS, Want, condense};

/// A subscribing node, and a source: this node's own log, or one that it offers as a gateway.
type Key = (NodeId, Source);

/// What one subscribing node knows of one source.
#[derive(Default)]
struct Audience {
    /// The last sequence that the node may want.
    wanted: u64,
    /// The last sequence that the node has been notified of, or has acknowledged.
    notified: u64,
    /// The last sequence that the node has acknowledged.
    acknowledged: u64,
    /// Where the log ended when the node last had all that it wanted. Its lag is counted from here.
    began: u64,
    /// How many of the node's pulls are following the log. While there is one, it needs no notification.
    pulls: usize,
    is_notifying: bool,
    /// Patterns that the node has begun to advertise, which older events may match. They are kept in the
    /// entry for this node's own log.
    new_patterns: Vec<Want>,
}

impl Audience {
    /// Whether the node has been notified of all that it may want, and is not reading.
    fn is_idle(&self) -> bool {
        self.pulls == 0 && !self.is_notifying && self.notified >= self.wanted
    }
}

/// Tells the subscribing nodes, this one included, when a log that they read has grown.
pub(crate) struct Audiences {
    base: Arc<Base>,
    locator: Arc<Locator>,
    feeds: Arc<Feeds>,
    replica_set: Arc<ReplicaSet>,
    all: Mutex<HashMap<Key, Audience>>,
    /// The audiences that [`announce`](Self::announce) must look at again.
    changed: Mutex<BTreeSet<Key>>,
    wake: Notify,
    /// The sequence of this node's own log up to which each commit has been matched with its audiences.
    pub(crate) counted: AtomicU64,
}

impl Audiences {
    pub(crate) fn new(
        base: &Arc<Base>,
        locator: &Arc<Locator>,
        feeds: &Arc<Feeds>,
        replica_set: &Arc<ReplicaSet>,
    ) -> Self {
        Self {
            base: base.clone(),
            locator: locator.clone(),
            feeds: feeds.clone(),
            replica_set: replica_set.clone(),
            all: Mutex::default(),
            changed: Mutex::default(),
            wake: Notify::new(),
            counted: AtomicU64::new(0),
        }
    }

    fn change(&self, key: Key, change: impl FnOnce(&mut Audience)) {
        change(self.all.lock().entry(key).or_default());
        self.changed.lock().insert(key);
        self.wake.notify_one();
    }

    /// The nodes that have not acknowledged all of this node's own events that they may want.
    pub(crate) fn lacking(&self) -> Vec<NodeId> {
        let all = self.all.lock();
        let behind = all.iter().filter(|((_, source), audience)| {
            audience.acknowledged < audience.wanted && !source.origin.is_derived()
        });
        behind.map(|((node, _), _)| *node).collect()
    }

    /// How many events of this node's `log` the slowest subscribing node has yet to acknowledge.
    pub(crate) fn lag(&self, log: &Log) -> u64 {
        let all = self.all.lock();
        let own =
            all.iter().filter(|((_, source), it)| !source.origin.is_derived() && !it.is_idle());
        own.map(|(_, it)| log.count(it.acknowledged.max(it.began), it.wanted)).max().unwrap_or(0)
    }

    pub(crate) fn following(&self, node: NodeId, source: Source) -> Following<'_> {
        self.change((node, source), |audience| audience.pulls += 1);
        Following(self, (node, source))
    }

    /// Stops notifying `node`, which is gone. If it comes back, it asks for what it has missed.
    pub(crate) fn forget_audience(&self, node: NodeId) {
        let keys: Vec<_> = self.all.lock().keys().filter(|(of, _)| *of == node).copied().collect();
        keys.into_iter().for_each(|key| self.change(key, |audience| audience.wanted = 0));
    }

    /// Has the older events checked for `pattern`, which `node` has begun to advertise. It may have
    /// subscribed well before the advert arrived.
    pub(crate) fn advert_arrived(&self, node: NodeId, pattern: &Pattern) {
        let Some(storage) = self
            .base
            .storage
            .as_ref()
            .filter(|_| self.base.own_tail() > 0 || self.base.exports().is_some())
        else {
            return;
        };
        let Some(pattern) = self
            .base
            .access
            .claims_of(&node)
            .and_then(|claims| self.base.access.confine(&claims, pattern))
        else {
            return;
        };
        self.change((node, storage.own.source()), |Audience { new_patterns, .. }| {
            new_patterns.push(Want { pattern, after: 0, since: 0 });
            if new_patterns.len() > 4 * MAX_WANTS {
                *new_patterns = condense(std::mem::take(new_patterns));
            }
        });
    }

    /// Tells every node of all that this one has begun to export, since any may have asked too early.
    pub(crate) fn announce_exports(self: &Arc<Self>) {
        let this = self.clone();
        self.base.context.spawn(async move {
            let everything =
                ["**", "$realm.**"].into_iter().filter_map(|pattern| Pattern::new(pattern).ok());
            for Holding { source, through, .. } in
                exported(&this.base, everything.collect(), 0).await
            {
                let nodes = this
                    .base
                    .context
                    .live_members()
                    .into_iter()
                    .filter(|node| this.may_read(node, &source));
                this.add_pending(source, through, nodes.collect(), true);
            }
        });
    }

    fn may_read(&self, node: &NodeId, source: &Source) -> bool {
        self.base
            .access
            .claims_of(node)
            .is_some_and(|claims| self.base.access.may_read_log(&claims, &source.origin))
    }

    pub(crate) fn announce_derived<'a>(
        &self,
        source: Source,
        through: u64,
        topics: impl Iterator<Item = &'a Topic>,
    ) {
        let (nodes, here) = self.interested(topics);
        self.add_pending(source, through, nodes, here);
    }

    /// The other nodes that want any of `topics`, and whether this one does.
    fn interested<'a>(&self, topics: impl Iterator<Item = &'a Topic>) -> (BTreeSet<NodeId>, bool) {
        let (table, mut nodes) = (self.base.router.table(), BTreeSet::new());
        let here = topics.fold(false, |here, topic| {
            table.interested(topic, &self.base.access, &mut nodes) | here
        });
        (nodes, here)
    }

    /// Records that `nodes` may want `source` up to `through`. If `here` is set, this node reads it too.
    fn add_pending(&self, source: Source, through: u64, nodes: BTreeSet<NodeId>, here: bool) {
        for node in nodes {
            self.change((node, source), |audience| {
                if audience.wanted <= audience.acknowledged || audience.is_idle() {
                    audience.began = self.counted.load(Acquire);
                }
                audience.wanted = audience.wanted.max(through);
            });
        }
        if here && !self.base.access.is_federation_link() {
            self.feeds.add_holders(
                source,
                vec![(self.base.id, Holding { source, kind: HolderKind::Origin, through })],
            );
        }
    }

    /// Follows the commits of this node's log, and notifies the nodes that subscribe to them, this one included.
    pub(crate) async fn announce(self: Arc<Self>, log: Log, mut commits: Follower) {
        loop {
            tokio::select! {
                commit = commits.recv() => match commit {
                    Some(commit) => self.committed(&log, commit),
                    None => return,
                },
                () = self.wake.notified() => {}
            }
            let (changed, mut all) = (std::mem::take(&mut *self.changed.lock()), self.all.lock());
            for key in changed {
                let Some(audience) = all.get_mut(&key).filter(|audience| !audience.is_notifying)
                else {
                    continue;
                };
                let news = (audience.pulls == 0 && audience.wanted > audience.notified)
                    .then_some(audience.wanted);
                if news.is_some() || !audience.new_patterns.is_empty() {
                    audience.is_notifying = true;
                    let wants = condense(std::mem::take(&mut audience.new_patterns));
                    self.base.context.spawn(self.clone().notify(log.clone(), key, news, wants));
                } else if audience.pulls == 0
                    && (audience.acknowledged >= audience.wanted || key.1.origin.is_derived())
                {
                    all.remove(&key);
                }
            }
        }
    }

    /// Passes one commit on to the log's summary, to replication, and to the audiences of its topics.
    fn committed(&self, log: &Log, commit: Followed) {
        let (source, replica_set) = (log.source(), &self.replica_set);
        if let Some(storage) = &self.base.storage {
            storage.summaries.committed(if let Followed::Records(records) = &commit {
                Some(records)
            } else {
                None
            });
        }
        let ((nodes, here), through) = match commit {
            Followed::Records(records) => {
                // Replication is driven from here as well, because a publisher need not await its
                // acknowledgement.
                let replicated = records.iter().filter(|record| record.replicas > 1);
                let goal = replicated.clone().map(|record| record.sequence).max();
                // Events that are refilled after a rollback may ask for more than this log remembers.
                self.replica_set.want_replicas(
                    replicated.map(|record| record.replicas).max().unwrap_or(1).min(MAX_REPLICAS),
                );
                let topics = records.chunk_by(|a, b| a.topic == b.topic).map(|run| &run[0].topic);
                let interested = self.interested(topics);
                let through = records.iter().map(|record| record.sequence).max().unwrap_or(0);
                if let Some(goal) = goal {
                    replica_set.recent.add(records);
                    replica_set.reach(goal);
                }
                (interested, through)
            }
            // This task has missed some commits, so any topic may have new events.
            _ => {
                replica_set.reach(log.tail(source));
                ((self.base.context.live_members().into_iter().collect(), true), log.tail(source))
            }
        };
        self.add_pending(source, through, nodes, here);
        self.counted.fetch_max(through, Release);
    }

    /// Sends a node the end of a source if there is `news` of it, and the sources that have events for `wants`.
    async fn notify(
        self: Arc<Self>,
        own: Log,
        (node, source): Key,
        news: Option<u64>,
        wants: Vec<Want>,
    ) {
        let through = if source == own.source() { own.tail(source) } else { news.unwrap_or(0) };
        let patterns: Vec<_> = wants.into_iter().map(|want| want.pattern).collect();
        let mut holdings = exported(&self.base, patterns.clone(), 0).await;
        let worth_it =
            news.is_some() || blocking(move || has_any(&own, source, &patterns, 0)).await;
        holdings
            .splice(..0, worth_it.then_some(Holding { source, kind: HolderKind::Origin, through }));
        holdings.retain(|holding| self.may_read(&node, &holding.source));
        if !holdings.is_empty() {
            // If the node dies before it confirms, it asks for what it has missed when it is back.
            self.locator.send_holdings(node, holdings).await;
            if source.origin.is_derived() {
                // The node may be following another gateway, and is then told of every commit.
                tokio::time::sleep(std::time::Duration::from_millis(100)).await;
            }
        }
        self.change((node, source), |audience| {
            audience.is_notifying = false;
            audience.notified = audience.notified.max(if worth_it { through } else { 0 });
        });
    }
}

/// A guard that counts a node as following a source, until it is dropped.
pub(crate) struct Following<'a>(&'a Audiences, Key);

impl Following<'_> {
    pub(crate) fn acknowledged(&self, through: u64) {
        if let Some(audience) = self.0.all.lock().get_mut(&self.1) {
            audience.notified = audience.notified.max(through);
            audience.acknowledged = audience.acknowledged.max(through);
        }
    }
}

impl Drop for Following<'_> {
    fn drop(&mut self) {
        self.0.change(self.1, |audience| audience.pulls -= 1);
    }
}
