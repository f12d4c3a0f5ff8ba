//! Which nodes are the replicas of this node's log, and how far each has come.
//!
//! The origin chooses its replicas. Every replica gets all the events that were published with more than one
//! copy, so any of them can stand in for the origin.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mesh_auth::Action;
use mesh_identity::Claims;
use mesh_log::{Log, Record};
use mesh_realm::Error;
use mesh_swim::State;
use mesh_wire::{NodeId, Topic};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use crate::base::eligibility::may_replicate_to;
use crate::base::node::Base;
use crate::disk::marks;
use crate::disk::marks::Chosen;
use crate::replica_set::recent::Recent;
use crate::wire::notice::ReplicaState;

/// For about this long, an event counts as on its way to the replicas, and not as under-replicated.
const IN_FLIGHT: Duration = Duration::from_secs(2);
/// The most topics that are remembered as forbidden to some nodes. One that is forgotten is found again when
/// it matters.
const MAX_RESTRICTED: usize = 64;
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

/// The replicas of this node's own log.
pub(crate) struct ReplicaSet {
    base: Arc<Base>,
    /// The most replicas that any event has asked for, this node included.
    wanted: watch::Sender<u8>,
    /// The last sequence that replicas must have.
    target: watch::Sender<u64>,
    replicas: watch::Sender<BTreeMap<NodeId, Progress>>,
    /// Topics that some replica was found not to be allowed. No node that may not read one is chosen.
    restricted: parking_lot::Mutex<Vec<Topic>>,
    pub(crate) recent: Recent,
    /// The target as it was at least [`IN_FLIGHT`] ago.
    overdue: AtomicU64,
    /// The events of gone origins that lack copies, and that this node is the one to copy.
    pub(crate) orphans_short: AtomicU64,
}

impl ReplicaSet {
    /// Restores the choice of replicas from the mark of the node's own log.
    pub(crate) fn new(base: &Arc<Base>) -> Self {
        let log = base.storage.as_ref().map(|storage| &storage.own);
        let stored = log.and_then(|log| marks::read::<Chosen>(log, log.source()));
        let (wanted, chosen) = stored.map_or((1, Vec::new()), |it| (it.wanted, it.replicas));
        Self {
            base: base.clone(),
            restricted: Default::default(),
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

    /// Raises the sequence that the replicas must reach to `sequence`.
    pub(crate) fn reach(&self, sequence: u64) {
        self.target
            .send_if_modified(|target| std::mem::replace(target, sequence.max(*target)) < sequence);
    }

    /// Follows the most copies that any event has asked for.
    pub(crate) fn wanted(&self) -> watch::Receiver<u8> {
        self.wanted.subscribe()
    }

    /// The live members that could be a replica, nearest by id first, and whether each is unsuspected.
    fn candidates(&self) -> Vec<(NodeId, bool)> {
        let restricted = self.restricted.lock().clone();
        let mut found = Vec::new();
        for (id, state) in self.base.context.storage_members(State::is_live) {
            let Some(claims) = self.base.access.claims_of(&id) else { continue };
            let reads = |topic| self.base.access.peer_may(&claims, Action::Subscribe, topic);
            if may_replicate_to(&self.base, &claims, &self.base.id) && restricted.iter().all(reads)
            {
                found.push((id, state == State::Alive));
            }
        }
        found.sort_by_key(|(id, _)| id.distance(&self.base.id));
        found
    }

    /// Records how much of this node's log a replica says it has evicted. Reports about other logs are
    /// ignored.
    pub(crate) fn replica_reported(&self, node: NodeId, state: ReplicaState) {
        if !self.base.is_own(&state.source) {
            return;
        }
        self.report(node, |copy| {
            if std::mem::replace(&mut copy.evicted, state.evicted) == 0 && state.evicted > 0 {
                tracing::warn!(
                    "replica {node:?} has no room for all of this node's events, and removes the oldest; raise its storage.max_bytes"
                );
            }
        });
    }

    /// Fails unless `wanted` nodes, this one included, could hold an event on `topic`.
    pub(crate) fn check_enough_nodes(&self, wanted: u8, topic: &Topic) -> Result<(), Error> {
        let reads = |id: &NodeId| self.base.access.node_may(id, Action::Subscribe, topic);
        let chosen = || {
            self.replicas
                .borrow()
                .keys()
                .filter(|id| self.base.storage_nodes.is_live(id) && reads(id))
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

    /// Raises the number of copies that are kept of this node's log to at least `count`.
    pub(crate) fn want_replicas(&self, count: u8) {
        if count > 1 {
            self.wanted
                .send_if_modified(|wanted| std::mem::replace(wanted, count.max(*wanted)) < count);
        }
    }

    /// Whether the node with `claims` may hold all of `records`. If it may not, the topic is remembered, and
    /// no node that cannot read it is chosen as a replica.
    pub(crate) fn may_copy(&self, claims: &Claims, records: &[Record]) -> bool {
        let mut runs = records
            .chunk_by(|a, b| a.topic == b.topic)
            .filter(|run| run.iter().any(|record| record.replicas > 1));
        let Some(closed) =
            runs.find(|run| !self.base.access.peer_may(claims, Action::Subscribe, &run[0].topic))
        else {
            return true;
        };
        let mut restricted = self.restricted.lock();
        restricted.retain(|topic| *topic != closed[0].topic);
        restricted.insert(0, closed[0].topic.clone());
        restricted.truncate(MAX_RESTRICTED);
        false
    }

    /// Waits until `wanted` nodes, this one included, have synced `sequence`.
    pub(crate) async fn replicated(&self, sequence: u64, wanted: u8) -> Result<(), Error> {
        let holding = |replicas: &BTreeMap<_, Progress>| {
            1 + replicas.values().filter(|copy| copy.through >= sequence).count()
        };
        if holding(&self.replicas.borrow()) >= wanted.into() {
            return Ok(());
        }
        let mut replicas = self.replicas.subscribe();
        self.reach(sequence);
        let enough = async {
            replicas.wait_for(|replicas| holding(replicas) >= wanted.into()).await.is_ok()
        };
        match self
            .base
            .context
            .until_closed(timeout(self.base.config.replica_timeout, enough))
            .await
        {
            Some(Ok(true)) => Ok(()),
            _ => Err(Error::replica_timeout(wanted, holding(&self.replicas.borrow()))),
        }
    }

    /// Keeps `overdue` trailing the target, to tell the events that are late from those that are on their way.
    pub(crate) async fn track_overdue(self: Arc<Self>) {
        let mut target = self.target();
        loop {
            let owed = *target.borrow_and_update();
            sleep(IN_FLIGHT).await;
            self.overdue.store(owed, Relaxed);
            // The sender is in `self`, so this cannot fail.
            let _ = target.changed().await;
        }
    }

    /// Replaces the replicas that cannot be relied on. Returns whether all are there and have `goal`.
    ///
    /// One that is in doubt is replaced at once if events wait for it. Otherwise it may only be
    /// restarting, and gets time before its whole copy is made again elsewhere.
    pub(crate) fn choose(
        &self,
        needed: usize,
        goal: u64,
        suspected_since: &mut BTreeMap<NodeId, Instant>,
    ) -> bool {
        let (candidates, replicas, now) = (self.candidates(), &self.replicas, Instant::now());
        let mut settled = true;
        replicas.send_if_modified(|replicas| {
            let patience = self.base.config.patience;
            suspected_since
                .retain(|id, since| replicas.contains_key(id) || now < *since + 2 * patience);
            let mut unreliable = Vec::new();
            for (id, copy) in replicas.iter() {
                if candidates.contains(&(*id, true)) && !copy.failing {
                    suspected_since.remove(id);
                    settled &= copy.through >= goal;
                    continue;
                }
                let waited = now - *suspected_since.entry(*id).or_insert(now);
                // After a restart nothing is known of any copy, and the members are still being learnt.
                let awaited = copy.through < goal && (copy.through > 0 || copy.failing);
                let unfit = self.base.storage_nodes.is_live(id)
                    && candidates.iter().all(|(other, _)| other != id);
                if unfit || waited >= if awaited { 4 * REVIEW } else { patience } {
                    unreliable.push(*id);
                }
                settled = false;
            }
            // Those that were tried lately come last.
            let mut spare: Vec<_> = candidates
                .iter()
                .filter(|(id, alive)| *alive && !replicas.contains_key(id))
                .collect();
            spare.sort_by_key(|(id, _)| suspected_since.get(id).copied());
            let mut changed = false;
            for (id, _) in spare {
                if replicas.len() >= needed {
                    let Some(old) = unreliable.pop() else { break };
                    tracing::warn!("node {id:?} replaces node {old:?} as a replica");
                    replicas.remove(&old);
                }
                suspected_since.remove(id);
                replicas.insert(*id, Progress::default());
                changed = true;
            }
            settled &= !changed && replicas.len() >= needed;
            changed
        });
        settled
    }
}
