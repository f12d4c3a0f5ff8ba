//! Copies of this node's log on other nodes.
//!
//! The origin chooses its replicas and pushes to each from where its copy ends. Every replica gets
//! all the events that were published with more than one, so any of them can stand in.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use mesh_auth::Action;
use mesh_identity::Claims;
use mesh_log::{Log, Mark, Record};
use mesh_swim::State;
use mesh_wire::{NodeId, TenantId, Topic};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::marks::{self, Chosen};
use crate::notice::ReplicaState;
use crate::push::copy_to;
use crate::recent::Recent;
use crate::rollback;
use crate::storage::{Storage, store_copies};
use crate::store::Store;
use mesh_realm::Error;

/// The most nodes that hold one event. The ids of the others fit in a log's mark.
pub(crate) const MAX_REPLICAS: u8 = 7;
/// Events that replicas have been owed for less than about this long are on their way, and not short of copies.
const IN_FLIGHT: Duration = Duration::from_secs(2);
/// The topics that are remembered as closed to some nodes. Older ones are found again when they matter.
const MAX_GUARDED: usize = 64;
/// How often the replicas are looked over while one is behind or missing.
pub(crate) const REVIEW: Duration = Duration::from_millis(250);

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Progress {
    /// The sequence through which the replica has synced.
    pub(crate) through: u64,
    /// The last sequence that it has removed for lack of room.
    evicted: u64,
    /// Whether the last attempt to copy to it failed.
    pub(crate) failing: bool,
}

pub(crate) struct Replication {
    /// The most replicas that any event has asked for, this node included.
    wanted: watch::Sender<u8>,
    /// The last sequence that replicas must have.
    target: watch::Sender<u64>,
    replicas: watch::Sender<BTreeMap<NodeId, Progress>>,
    /// Topics that some replica was found not to be allowed. No node that may not read one is chosen.
    guarded: parking_lot::Mutex<Vec<Topic>>,
    pub(crate) recent: Recent,
    /// The target as it was a moment ago.
    overdue: AtomicU64,
    /// The events of gone origins that lack copies, and that this node is the one to copy.
    pub(crate) orphans_short: AtomicU64,
}

impl Replication {
    /// The choice of replicas is kept in the mark of the node's own log.
    pub(crate) fn new(storage: Option<&Storage>) -> Self {
        let log = storage.map(|storage| &storage.own);
        let stored = log.and_then(|log| marks::read::<Chosen>(log, log.source()));
        let (wanted, chosen) = stored.map_or((1, Vec::new()), |it| (it.wanted, it.replicas));
        Self {
            guarded: Default::default(),
            recent: Recent::default(),
            overdue: AtomicU64::new(0),
            orphans_short: AtomicU64::new(0),
            wanted: watch::Sender::new(wanted),
            target: watch::Sender::new(
                log.filter(|_| wanted > 1).map_or(0, |log| log.tail(log.source())),
            ),
            replicas: watch::Sender::new(
                chosen.into_iter().map(|id| (id, Progress::default())).collect(),
            ),
        }
    }

    /// The replicas of this node's log.
    pub(crate) fn chosen(&self) -> Vec<NodeId> {
        self.replicas.borrow().keys().copied().collect()
    }

    /// Follows the last sequence that replicas must have.
    pub(crate) fn target(&self) -> watch::Receiver<u64> {
        self.target.subscribe()
    }

    /// Notes how copying to `replica` goes.
    pub(crate) fn report(&self, replica: NodeId, change: impl FnOnce(&mut Progress)) {
        self.replicas.send_modify(|replicas| _ = replicas.get_mut(&replica).map(change));
        let least = self.replicas.borrow().values().map(|copy| copy.through).min();
        self.recent.release(least.unwrap_or(0));
    }

    /// At most how many events have fewer copies than were asked for: of `own`, counting the replicas
    /// that are live, and of gone origins.
    pub(crate) fn under_replicated(&self, own: &Log, is_live: impl Fn(&NodeId) -> bool) -> u64 {
        let (needed, last) = (usize::from(*self.wanted.borrow()) - 1, self.overdue.load(Relaxed));
        let held = own.sources().into_iter().find(|info| info.source == own.source());
        let first = held.map_or(0, |info| info.first_sequence.saturating_sub(1).max(info.evicted));
        let replicas = self.replicas.borrow();
        let live = || replicas.iter().filter(|(id, _)| is_live(id)).map(|(_, copy)| copy);
        let (mut starts, mut ends): (Vec<_>, Vec<_>) =
            live().map(|copy| (copy.evicted, copy.through)).unzip();
        starts.sort_unstable();
        ends.sort_unstable_by(|a, b| b.cmp(a));
        // Enough replicas have the events between these two.
        let enough = needed.checked_sub(1).map(|at| starts.get(at).zip(ends.get(at)));
        let short = enough.map_or(0, |enough| {
            let safe =
                enough.map_or(0, |(start, end)| own.count(first.max(*start), last.min(*end)));
            own.count(first, last).saturating_sub(safe)
        });
        short + self.orphans_short.load(Relaxed)
    }

    /// The replicas that are behind.
    pub(crate) fn lacking(&self) -> Vec<NodeId> {
        let target = *self.target.borrow();
        self.replicas
            .borrow()
            .iter()
            .filter(|(_, copy)| copy.through < target)
            .map(|(id, _)| *id)
            .collect()
    }

    /// How many events of `own` the slowest replica is behind.
    pub(crate) fn lag(&self, own: &Log) -> u64 {
        let (target, replicas) = (*self.target.borrow(), self.replicas.borrow());
        replicas.values().map(|copy| own.count(copy.through, target)).max().unwrap_or(0)
    }

    /// An event up to `sequence` has replicas.
    pub(crate) fn reach(&self, sequence: u64) {
        self.target
            .send_if_modified(|target| std::mem::replace(target, sequence.max(*target)) < sequence);
    }
}

/// A tenant's node may read only its tenant's events, so it holds only those of its tenant's nodes.
fn may_hold(replica: Option<&TenantId>, origin: Option<&TenantId>) -> bool {
    replica.is_none() || replica == origin
}

impl Store {
    /// The live members that could be a replica, nearest by id first, and whether each is unsuspected.
    fn candidates(&self) -> Vec<(NodeId, bool)> {
        let guarded = self.replication.guarded.lock().clone();
        let mut found = Vec::new();
        for (id, state) in self.context.storage_members(State::is_live) {
            let Some(claims) = self.access.claims_of(&id) else { continue };
            let reads = |topic| self.access.peer_may(&claims, Action::Subscribe, topic);
            if self.may_replicate_to(&claims, &self.id) && guarded.iter().all(reads) {
                found.push((id, state == State::Alive));
            }
        }
        found.sort_by_key(|(id, _)| id.distance(&self.id));
        found
    }

    /// Whether the node with `claims` may hold logs of `origin`.
    pub(crate) fn may_replicate_to(&self, claims: &Claims, origin: &NodeId) -> bool {
        // An origin that nobody remembers was of this node's tenant, if this node has one.
        let tenant = self
            .access
            .claims_of(origin)
            .map_or(self.context.identity().claims().tenant().cloned(), |it| it.tenant().cloned());
        !self.access.is_federation_link()
            && may_hold(claims.tenant(), tenant.as_ref())
            && self.access.may_read_log(claims, origin)
            && self.access.may_hold_log(claims, origin)
    }

    /// Up to `limit` other live nodes that may hold logs of `origin`, nearest to it by id first.
    pub(crate) fn possible_holders(&self, origin: &NodeId, limit: usize) -> Vec<NodeId> {
        let mut nodes: Vec<_> = self.keepers.borrow().iter().copied().collect();
        nodes.sort_by_cached_key(|node| node.distance(origin));
        let may = |node: &NodeId| {
            *node != self.id
                && self
                    .access
                    .claims_of(node)
                    .is_some_and(|claims| self.may_replicate_to(&claims, origin))
        };
        nodes.into_iter().filter(may).take(limit).collect()
    }

    /// A replica has said how much of a log it has.
    pub(crate) fn replica_reported(&self, node: NodeId, state: ReplicaState) {
        if !rollback::is_own(self, &state.source) {
            return;
        }
        self.replication.report(node, |copy| {
            if std::mem::replace(&mut copy.evicted, state.evicted) == 0 && state.evicted > 0 {
                tracing::warn!(
                    "replica {node:?} has no room for all of this node's events, and removes the oldest; raise its storage.max_bytes"
                );
            }
        });
    }

    pub(crate) fn check_enough_nodes(&self, wanted: u8, topic: &Topic) -> Result<(), Error> {
        let reads = |id: &NodeId| self.access.node_may(id, Action::Subscribe, topic);
        let chosen = || {
            self.replication
                .replicas
                .borrow()
                .keys()
                .filter(|id| self.is_keeper(id) && reads(id))
                .count()
        };
        if wanted == 1 || chosen() + 1 >= wanted.into() {
            return Ok(());
        }
        match self.candidates().iter().filter(|(id, _)| reads(id)).count() + 1 {
            available if available < wanted.into() => Err(Error::too_few_nodes(wanted, available)),
            _ => Ok(()),
        }
    }

    pub(crate) fn want_replicas(&self, count: u8) {
        if count > 1 {
            self.replication
                .wanted
                .send_if_modified(|wanted| std::mem::replace(wanted, count.max(*wanted)) < count);
        }
    }

    /// Whether the node with `claims` may hold all of `records`. If not, such nodes are passed over.
    pub(crate) fn may_copy(&self, claims: &Claims, records: &[Record]) -> bool {
        let mut runs = records
            .chunk_by(|a, b| a.topic == b.topic)
            .filter(|run| run.iter().any(|record| record.replicas > 1));
        let Some(closed) =
            runs.find(|run| !self.access.peer_may(claims, Action::Subscribe, &run[0].topic))
        else {
            return true;
        };
        let mut guarded = self.replication.guarded.lock();
        guarded.retain(|topic| *topic != closed[0].topic);
        guarded.insert(0, closed[0].topic.clone());
        guarded.truncate(MAX_GUARDED);
        false
    }

    /// Waits until `wanted` nodes, this one included, have synced `sequence`.
    pub(crate) async fn replicated(&self, sequence: u64, wanted: u8) -> Result<(), Error> {
        let holding = |replicas: &BTreeMap<_, Progress>| {
            1 + replicas.values().filter(|copy| copy.through >= sequence).count()
        };
        if holding(&self.replication.replicas.borrow()) >= wanted.into() {
            return Ok(());
        }
        let mut replicas = self.replication.replicas.subscribe();
        self.replication.reach(sequence);
        let enough = async {
            replicas.wait_for(|replicas| holding(replicas) >= wanted.into()).await.is_ok()
        };
        match self.context.until_closed(timeout(self.config.replica_timeout, enough)).await {
            Some(Ok(true)) => Ok(()),
            _ => Err(Error::replica_timeout(wanted, holding(&self.replication.replicas.borrow()))),
        }
    }
}

/// Tells events that are overdue at the replicas from those that are on their way.
pub(crate) async fn time_target(store: Arc<Store>) {
    let replication = &store.replication;
    let mut target = replication.target();
    loop {
        let owed = *target.borrow_and_update();
        sleep(IN_FLIGHT).await;
        replication.overdue.store(owed, Relaxed);
        // The sender is in `store`, so this cannot fail.
        let _ = target.changed().await;
    }
}

/// Keeps enough working replicas, and a task that copies to each.
pub(crate) async fn supervise(store: Arc<Store>, storage: Storage) {
    let (replication, log) = (&store.replication, storage.own.clone());
    let (mut wanted, mut target) = (replication.wanted.subscribe(), replication.target.subscribe());
    let mut keepers = store.keepers.subscribe();
    let (mut tasks, mut doubts) = (BTreeMap::new(), BTreeMap::new());
    let mut stored = log.mark(log.source()).map(|mark| mark.tag);
    // The senders are in `store`, so no wait on them can fail.
    let _ = wanted.wait_for(|wanted| *wanted > 1).await;
    loop {
        keepers.mark_unchanged();
        let (count, goal) = (*wanted.borrow_and_update(), *target.borrow_and_update());
        let settled = choose(&store, usize::from(count) - 1, goal, &mut doubts);
        let chosen = replication.chosen();
        tasks.retain(|id, _| chosen.contains(id));
        for &id in &chosen {
            tasks.entry(id).or_insert_with(|| {
                AbortOnDropHandle::new(tokio::spawn(copy_to(store.clone(), storage.clone(), id)))
            });
        }
        let tag = marks::tag(&Chosen { wanted: count, replicas: chosen });
        // If this fails, so do appends, and their publishers are told.
        if stored.as_ref() != Some(&tag)
            && store_copies(&log, &[], Some(Mark::new(log.source(), tag.clone(), 0))).await.is_ok()
        {
            stored = Some(tag);
        }
        tokio::select! {
            _ = wanted.changed() => {}
            _ = keepers.changed() => {}
            () = sleep(REVIEW), if !settled => {}
            _ = target.changed(), if settled => {}
        }
    }
}

/// Replaces the replicas that cannot be relied on. Returns whether all are there and have `goal`.
///
/// One that is in doubt is replaced at once if events wait for it. Otherwise it may only be
/// restarting, and gets time before its whole copy is made again elsewhere.
fn choose(store: &Store, needed: usize, goal: u64, doubts: &mut BTreeMap<NodeId, Instant>) -> bool {
    let (candidates, replicas, now) =
        (store.candidates(), &store.replication.replicas, Instant::now());
    let mut settled = true;
    replicas.send_if_modified(|replicas| {
        let patience = store.config.patience;
        doubts.retain(|id, since| replicas.contains_key(id) || now < *since + 2 * patience);
        let mut unreliable = Vec::new();
        for (id, copy) in replicas.iter() {
            if candidates.contains(&(*id, true)) && !copy.failing {
                doubts.remove(id);
                settled &= copy.through >= goal;
                continue;
            }
            let waited = now - *doubts.entry(*id).or_insert(now);
            // After a restart nothing is known of any copy, and the members are still being learnt.
            let awaited = copy.through < goal && (copy.through > 0 || copy.failing);
            let unfit = store.is_keeper(id) && candidates.iter().all(|(other, _)| other != id);
            if unfit || waited >= if awaited { 4 * REVIEW } else { patience } {
                unreliable.push(*id);
            }
            settled = false;
        }
        // Those that were tried lately come last.
        let mut spare: Vec<_> =
            candidates.iter().filter(|(id, alive)| *alive && !replicas.contains_key(id)).collect();
        spare.sort_by_key(|(id, _)| doubts.get(id).copied());
        let mut changed = false;
        for (id, _) in spare {
            if replicas.len() >= needed {
                let Some(old) = unreliable.pop() else { break };
                tracing::warn!("node {id:?} replaces node {old:?} as a replica");
                replicas.remove(&old);
            }
            doubts.remove(id);
            replicas.insert(*id, Progress::default());
            changed = true;
        }
        settled &= !changed && replicas.len() >= needed;
        changed
    });
    settled
}
