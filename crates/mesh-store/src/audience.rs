//! Who should hear that a log has grown.
//!
//! No node keeps a link to every origin in case it publishes. An origin, or a gateway in its place, tells
//! the nodes whose adverts match what it has stored, and they pull.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use foldhash::HashMap;
use mesh_log::{Followed, Follower, Log, Source};
use mesh_wire::{NodeId, Pattern, Topic};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::answer::has_any;
use crate::blocking;
use crate::protocol::{Holding, Kind, MAX_WANTS, Want, condense};
use crate::replicate::MAX_REPLICAS;
use crate::store::Store;

/// A subscribing node, and this node's log or a source that it derives.
type Key = (NodeId, Source);

/// What one subscribing node knows of one source.
#[derive(Default)]
struct Audience {
    /// The last sequence that it may want.
    owed: u64,
    /// The last that it has been told of, or has acknowledged.
    told: u64,
    /// The last that it has acknowledged.
    acknowledged: u64,
    /// The sequence before the first that it has been owed since it last had all.
    began: u64,
    /// Its pulls that follow the log, and so need no telling.
    pulls: usize,
    telling: bool,
    /// Patterns that it has begun to advertise, which older events may match. They are kept with this
    /// node's own log.
    new_patterns: Vec<Want>,
}

impl Audience {
    /// It has been told of all that it may want, and is not reading.
    fn is_idle(&self) -> bool {
        self.pulls == 0 && !self.telling && self.told >= self.owed
    }
}

#[derive(Default)]
pub(crate) struct Audiences {
    all: Mutex<HashMap<Key, Audience>>,
    /// Those that need looking at.
    changed: Mutex<BTreeSet<Key>>,
    wake: Notify,
    /// How far into this node's own log it is known who is owed what.
    pub(crate) counted: AtomicU64,
}

impl Audiences {
    fn change(&self, key: Key, change: impl FnOnce(&mut Audience)) {
        change(self.all.lock().entry(key).or_default());
        self.changed.lock().insert(key);
        self.wake.notify_one();
    }

    /// The nodes that have not acknowledged all of this node's own events that they may want.
    pub(crate) fn lacking(&self) -> Vec<NodeId> {
        let all = self.all.lock();
        let behind = all.iter().filter(|((_, source), audience)| {
            audience.acknowledged < audience.owed && !source.origin.is_derived()
        });
        behind.map(|((node, _), _)| *node).collect()
    }

    /// How many events of this node's `log` the slowest subscribing node has yet to acknowledge.
    pub(crate) fn lag(&self, log: &Log) -> u64 {
        let all = self.all.lock();
        let own =
            all.iter().filter(|((_, source), it)| !source.origin.is_derived() && !it.is_idle());
        own.map(|(_, it)| log.count(it.acknowledged.max(it.began), it.owed)).max().unwrap_or(0)
    }

    pub(crate) fn following(&self, node: NodeId, source: Source) -> Following<'_> {
        self.change((node, source), |audience| audience.pulls += 1);
        Following(self, (node, source))
    }
}

/// A node is following a source here, for as long as this lives.
pub(crate) struct Following<'a>(&'a Audiences, Key);

impl Following<'_> {
    pub(crate) fn acknowledged(&self, through: u64) {
        if let Some(audience) = self.0.all.lock().get_mut(&self.1) {
            audience.told = audience.told.max(through);
            audience.acknowledged = audience.acknowledged.max(through);
        }
    }
}

impl Drop for Following<'_> {
    fn drop(&mut self) {
        self.0.change(self.1, |audience| audience.pulls -= 1);
    }
}

impl Store {
    /// `node` is gone, and asks for itself if it comes back.
    pub(crate) fn forget_audience(&self, node: NodeId) {
        let audiences = &self.audiences;
        let keys: Vec<_> =
            audiences.all.lock().keys().filter(|(of, _)| *of == node).copied().collect();
        keys.into_iter().for_each(|key| audiences.change(key, |audience| audience.owed = 0));
    }

    /// `node` has begun to advertise `pattern`. It may have subscribed well before this node heard.
    pub(crate) fn advert_arrived(&self, node: NodeId, pattern: &Pattern) {
        let Some(storage) =
            self.storage.as_ref().filter(|_| self.own_tail() > 0 || self.exports().is_some())
        else {
            return;
        };
        let Some(pattern) =
            self.access.claims_of(&node).and_then(|claims| self.access.confine(&claims, pattern))
        else {
            return;
        };
        self.audiences.change((node, storage.own.source()), |Audience { new_patterns, .. }| {
            new_patterns.push(Want { pattern, after: 0, since: 0 });
            if new_patterns.len() > 4 * MAX_WANTS {
                *new_patterns = condense(std::mem::take(new_patterns));
            }
        });
    }

    /// Tells every node of all that this one has begun to export, since any may have asked too early.
    pub(crate) fn announce_exports(self: &Arc<Self>) {
        let store = self.clone();
        self.context.spawn(async move {
            let everything =
                ["**", "$realm.**"].into_iter().filter_map(|pattern| Pattern::new(pattern).ok());
            for Holding { source, through, .. } in store.exported(everything.collect(), 0).await {
                let nodes = store
                    .context
                    .live_members()
                    .into_iter()
                    .filter(|node| store.may_hear(node, &source));
                store.owe(source, through, nodes.collect(), true);
            }
        });
    }

    fn may_hear(&self, node: &NodeId, source: &Source) -> bool {
        self.access
            .claims_of(node)
            .is_some_and(|claims| self.access.may_read_log(&claims, &source.origin))
    }

    pub fn announce_derived<'a>(
        self: &Arc<Self>,
        source: Source,
        through: u64,
        topics: impl Iterator<Item = &'a Topic>,
    ) {
        let (nodes, here) = self.interested(topics);
        self.owe(source, through, nodes, here);
    }

    /// The other nodes that want any of `topics`, and whether this one does.
    fn interested<'a>(&self, topics: impl Iterator<Item = &'a Topic>) -> (BTreeSet<NodeId>, bool) {
        let (table, mut nodes) = (self.router.table(), BTreeSet::new());
        let here = topics
            .fold(false, |here, topic| table.interested(topic, &self.access, &mut nodes) | here);
        (nodes, here)
    }

    fn owe(self: &Arc<Self>, source: Source, through: u64, nodes: BTreeSet<NodeId>, here: bool) {
        let audiences = &self.audiences;
        for node in nodes {
            audiences.change((node, source), |audience| {
                if audience.owed <= audience.acknowledged || audience.is_idle() {
                    audience.began = audiences.counted.load(Acquire);
                }
                audience.owed = audience.owed.max(through);
            });
        }
        if here && !self.access.is_federation_link() {
            self.note(source, vec![(self.id, Holding { source, kind: Kind::Origin, through })]);
        }
    }
}

/// Tells the nodes that subscribe to what this one stores, this one included.
pub(crate) async fn announce(store: Arc<Store>, log: Log, mut commits: Follower) {
    let audiences = &store.audiences;
    loop {
        tokio::select! {
            commit = commits.recv() => match commit {
                Some(commit) => committed(&store, &log, commit),
                None => return,
            },
            () = audiences.wake.notified() => {}
        }
        let (changed, mut all) =
            (std::mem::take(&mut *audiences.changed.lock()), audiences.all.lock());
        for key in changed {
            let Some(audience) = all.get_mut(&key).filter(|audience| !audience.telling) else {
                continue;
            };
            let news =
                (audience.pulls == 0 && audience.owed > audience.told).then_some(audience.owed);
            if news.is_some() || !audience.new_patterns.is_empty() {
                audience.telling = true;
                let wants = condense(std::mem::take(&mut audience.new_patterns));
                store.context.spawn(tell(store.clone(), log.clone(), key, news, wants));
            } else if audience.pulls == 0
                && (audience.acknowledged >= audience.owed || key.1.origin.is_derived())
            {
                all.remove(&key);
            }
        }
    }
}

fn committed(store: &Arc<Store>, log: &Log, commit: Followed) {
    let (source, replication) = (log.source(), &store.replication);
    if let Some(storage) = &store.storage {
        storage.summaries.committed(if let Followed::Records(records) = &commit {
            Some(records)
        } else {
            None
        });
    }
    let ((nodes, here), through) = match commit {
        Followed::Records(records) => {
            // Here too, because a publisher need not wait for its acknowledgement.
            let replicated = records.iter().filter(|record| record.replicas > 1);
            let goal = replicated.clone().map(|record| record.sequence).max();
            // Events that are refilled after a rollback may ask for more than this log remembers.
            store.want_replicas(
                replicated.map(|record| record.replicas).max().unwrap_or(1).min(MAX_REPLICAS),
            );
            let topics = records.chunk_by(|a, b| a.topic == b.topic).map(|run| &run[0].topic);
            let interested = store.interested(topics);
            let through = records.iter().map(|record| record.sequence).max().unwrap_or(0);
            if let Some(goal) = goal {
                replication.recent.add(records);
                replication.reach(goal);
            }
            (interested, through)
        }
        // It has lagged, so anything may have been stored.
        _ => {
            replication.reach(log.tail(source));
            ((store.context.live_members().into_iter().collect(), true), log.tail(source))
        }
    };
    store.owe(source, through, nodes, here);
    store.audiences.counted.fetch_max(through, Release);
}

/// Tells a node how far a source goes, if there is `news` of it, and of those with something for `wants`.
async fn tell(
    store: Arc<Store>,
    own: Log,
    (node, source): Key,
    news: Option<u64>,
    wants: Vec<Want>,
) {
    let through = if source == own.source() { own.tail(source) } else { news.unwrap_or(0) };
    let patterns: Vec<_> = wants.into_iter().map(|want| want.pattern).collect();
    let mut holdings = store.exported(patterns.clone(), 0).await;
    let worth_it = news.is_some() || blocking(move || has_any(&own, source, &patterns, 0)).await;
    holdings.splice(..0, worth_it.then_some(Holding { source, kind: Kind::Origin, through }));
    holdings.retain(|holding| store.may_hear(&node, &holding.source));
    if !holdings.is_empty() {
        // If it dies instead, it asks for itself when it is back.
        store.tell_of(node, holdings).await;
        if source.origin.is_derived() {
            // The node may be following another gateway, and is then told of every commit.
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        }
    }
    store.audiences.change((node, source), |audience| {
        audience.telling = false;
        audience.told = audience.told.max(if worth_it { through } else { 0 });
    });
}
