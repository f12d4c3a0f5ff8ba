//! Copies of this node's log on other nodes.
//!
//! The origin chooses its replicas and pushes to each from where its copy ends. Every replica gets
//! all the events that were published with more than one, so any of them can stand in.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use mesh_auth::Action;
use mesh_identity::Claims;
use mesh_link::Channel;
use mesh_log::{Log, Mark, Record};
use mesh_swim::State;
use mesh_wire::{NodeId, Pattern, TenantId, Topic};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::marks::{self, Chosen};
use super::protocol::{self, ACK, Batch, Failure, Kind, Pull, REPLICATE, Want};
use super::reader::stub_for;
use super::recent::Recent;
use super::serve::LocalPull;
use super::storage::{Storage, store_copies};
use crate::Error;
use crate::control::Metadata;
use crate::handle::Shared;

/// The most nodes that hold one event. The ids of the others fit in a log's mark.
pub(super) const MAX_REPLICAS: u8 = 7;
/// A channel to a replica closes after this long with nothing to copy.
const IDLE: Duration = Duration::from_secs(30);
/// The topics that are remembered as closed to some nodes. Older ones are found again when they matter.
const MAX_GUARDED: usize = 64;
/// How often the replicas are looked over while one is behind or missing.
const REVIEW: Duration = Duration::from_millis(250);

#[derive(Debug, Clone, Copy, Default)]
struct Progress {
    /// The sequence through which the replica has synced.
    through: u64,
    /// Whether the last attempt to copy to it failed.
    failing: bool,
}

pub(super) struct Replication {
    /// The most replicas that any event has asked for, this node included.
    wanted: watch::Sender<u8>,
    /// The last sequence that replicas must have.
    target: watch::Sender<u64>,
    replicas: watch::Sender<BTreeMap<NodeId, Progress>>,
    /// Topics that some replica was found not to be allowed. No node that may not read one is chosen.
    guarded: parking_lot::Mutex<Vec<Topic>>,
    pub(super) recent: Recent,
}

impl Replication {
    /// The choice of replicas is kept in the mark of the node's own log.
    pub(super) fn new(storage: Option<&Storage>) -> Self {
        let log = storage.map(|storage| &storage.own);
        let stored = log.and_then(|log| marks::read::<Chosen>(log, log.source()));
        let (wanted, chosen) = stored.map_or((1, Vec::new()), |it| (it.wanted, it.replicas));
        Self {
            guarded: Default::default(),
            recent: Recent::default(),
            wanted: watch::Sender::new(wanted),
            target: watch::Sender::new(
                log.filter(|_| wanted > 1).map_or(0, |log| log.tail(log.source())),
            ),
            replicas: watch::Sender::new(
                chosen.into_iter().map(|id| (id, Progress::default())).collect(),
            ),
        }
    }

    /// The replicas that are behind.
    pub(super) fn lacking(&self) -> Vec<NodeId> {
        let target = *self.target.borrow();
        self.replicas
            .borrow()
            .iter()
            .filter(|(_, copy)| copy.through < target)
            .map(|(id, _)| *id)
            .collect()
    }

    /// How many sequences the slowest replica is behind.
    pub(super) fn lag(&self) -> u64 {
        let (target, replicas) = (*self.target.borrow(), self.replicas.borrow());
        replicas.values().map(|copy| target.saturating_sub(copy.through)).max().unwrap_or(0)
    }

    /// An event up to `sequence` has replicas.
    pub(super) fn reach(&self, sequence: u64) {
        self.target
            .send_if_modified(|target| std::mem::replace(target, sequence.max(*target)) < sequence);
    }
}

/// A tenant's node may read only its tenant's events, so it holds only those of its tenant's nodes.
fn may_hold(replica: Option<&TenantId>, origin: Option<&TenantId>) -> bool {
    replica.is_none() || replica == origin
}

impl Shared {
    /// The live members that could be a replica, nearest by id first, and whether each is unsuspected.
    fn candidates(&self) -> Vec<(NodeId, bool)> {
        let guarded = self.durable.replication.guarded.lock().clone();
        let control = &self.machine.lock().control;
        let mut found = Vec::new();
        for member in
            control.members().filter(|member| member.id() != self.id && member.state().is_live())
        {
            let Some(claims) =
                self.access.claims_of(&member.id()).filter(|_| Metadata::of(member).stores)
            else {
                continue;
            };
            let reads = |topic| self.access.peer_may(&claims, Action::Subscribe, topic);
            if self.may_replicate_to(&claims) && guarded.iter().all(reads) {
                found.push((member.id(), member.state() == State::Alive));
            }
        }
        found.sort_by_key(|(id, _)| id.distance(&self.id));
        found
    }

    fn may_replicate_to(&self, claims: &Claims) -> bool {
        may_hold(claims.tenant(), self.config.tenant.as_ref())
            && self.access.may_read_log(claims, &self.id)
            && self.access.may_hold_log(claims, &self.id)
    }

    pub(super) fn check_enough_nodes(&self, wanted: u8, topic: &Topic) -> Result<(), Error> {
        let reads = |id: &NodeId| self.access.node_may(id, Action::Subscribe, topic);
        let chosen = || {
            self.durable
                .replication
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
            available if available < wanted.into() => Err(Error::TooFewNodes { wanted, available }),
            _ => Ok(()),
        }
    }

    pub(super) fn want_replicas(&self, count: u8) {
        if count > 1 {
            self.durable
                .replication
                .wanted
                .send_if_modified(|wanted| std::mem::replace(wanted, count.max(*wanted)) < count);
        }
    }

    /// Whether the node with `claims` may hold all of `records`. If not, such nodes are passed over.
    fn may_copy(&self, claims: &Claims, records: &[Record]) -> bool {
        let mut runs = records
            .chunk_by(|a, b| a.topic == b.topic)
            .filter(|run| run.iter().any(|record| record.replicas > 1));
        let Some(closed) =
            runs.find(|run| !self.access.peer_may(claims, Action::Subscribe, &run[0].topic))
        else {
            return true;
        };
        let mut guarded = self.durable.replication.guarded.lock();
        guarded.retain(|topic| *topic != closed[0].topic);
        guarded.insert(0, closed[0].topic.clone());
        guarded.truncate(MAX_GUARDED);
        false
    }

    /// Waits until `wanted` nodes, this one included, have synced `sequence`.
    pub(super) async fn replicated(&self, sequence: u64, wanted: u8) -> Result<(), Error> {
        let holding = |replicas: &BTreeMap<_, Progress>| {
            1 + replicas.values().filter(|copy| copy.through >= sequence).count()
        };
        if holding(&self.durable.replication.replicas.borrow()) >= wanted.into() {
            return Ok(());
        }
        let mut replicas = self.durable.replication.replicas.subscribe();
        self.durable.replication.reach(sequence);
        let enough = async {
            replicas.wait_for(|replicas| holding(replicas) >= wanted.into()).await.is_ok()
        };
        match self
            .closing
            .run_until_cancelled(timeout(self.config.storage.replica_timeout, enough))
            .await
        {
            Some(Ok(true)) => Ok(()),
            _ => Err(Error::ReplicaTimeout {
                wanted,
                reached: holding(&self.durable.replication.replicas.borrow()),
            }),
        }
    }
}

/// Keeps enough working replicas, and a task that copies to each.
pub(super) async fn supervise(shared: Arc<Shared>, log: Log) {
    let replication = &shared.durable.replication;
    let (mut wanted, mut target) = (replication.wanted.subscribe(), replication.target.subscribe());
    let mut keepers = shared.durable.keepers.subscribe();
    let (mut tasks, mut doubts) = (BTreeMap::new(), BTreeMap::new());
    let mut stored = log.mark(log.source()).map(|mark| mark.tag);
    // The senders are in `shared`, so no wait on them can fail.
    let _ = wanted.wait_for(|wanted| *wanted > 1).await;
    loop {
        keepers.mark_unchanged();
        let (count, goal) = (*wanted.borrow_and_update(), *target.borrow_and_update());
        let settled = choose(&shared, usize::from(count) - 1, goal, &mut doubts);
        let chosen: Vec<NodeId> = replication.replicas.borrow().keys().copied().collect();
        tasks.retain(|id, _| chosen.contains(id));
        for &id in &chosen {
            tasks.entry(id).or_insert_with(|| {
                AbortOnDropHandle::new(tokio::spawn(copy_to(shared.clone(), log.clone(), id)))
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
fn choose(
    shared: &Shared,
    needed: usize,
    goal: u64,
    doubts: &mut BTreeMap<NodeId, Instant>,
) -> bool {
    let (candidates, replicas, now) =
        (shared.candidates(), &shared.durable.replication.replicas, Instant::now());
    let mut settled = true;
    replicas.send_if_modified(|replicas| {
        let patience = shared.config.storage.patience;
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
            let unfit = shared.is_keeper(id) && candidates.iter().all(|(other, _)| other != id);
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

/// Keeps one replica up to date.
async fn copy_to(shared: Arc<Shared>, log: Log, replica: NodeId) {
    let replication = &shared.durable.replication;
    let (mut target, mut keepers) =
        (replication.target.subscribe(), shared.durable.keepers.subscribe());
    let report = |change: &dyn Fn(&mut Progress)| {
        replication
            .replicas
            .send_modify(|replicas| replicas.get_mut(&replica).into_iter().for_each(change));
        let least = replication.replicas.borrow().values().map(|copy| copy.through).min();
        replication.recent.release(least.unwrap_or(0));
    };
    loop {
        let _ = keepers.wait_for(|keepers| keepers.contains(&replica)).await;
        let acknowledged = |through| report(&|copy| *copy = Progress { through, failing: false });
        let outcome = tokio::select! {
            outcome = push(&shared, &log, replica, acknowledged) => outcome,
            () = shared.keeper_gone(replica) => Err(Failure::Silent),
        };
        match outcome {
            // It is asked again when there is more, or if it comes back, perhaps with an empty disk.
            Ok(through) => tokio::select! {
                _ = async { target.wait_for(|target| *target > through).await.is_ok() } => {}
                _ = keepers.changed() => {}
            },
            Err(error) => {
                tracing::debug!("cannot copy to replica {replica:?}: {error}");
                report(&|copy| copy.failing = true);
                sleep(REVIEW).await;
            }
        }
    }
}

/// Copies over one channel, until there has been nothing to copy for a while. Returns how far it got.
async fn push(
    shared: &Shared,
    log: &Log,
    replica: NodeId,
    acknowledged: impl Fn(u64),
) -> Result<u64, Failure> {
    let Channel { remote, mut sender, mut receiver, .. } =
        shared.links.peer(replica).open_channel().await?;
    // Its record said so, and this is the CA's word.
    if !shared.may_replicate_to(remote.claims()) {
        return Err(Failure::NotHeld);
    }
    let source = log.source();
    protocol::say(&mut sender, REPLICATE, &source).await?;
    let start: u64 = protocol::hear(&mut receiver, ACK).await?;
    if start > log.tail(source) {
        tracing::error!(
            "replica {replica:?} has more of this node's log than it has: was the data folder restored from a backup?"
        );
        return Err(Failure::NotHeld);
    }
    acknowledged(start);

    let sending = async {
        let (mut target, mut sent) = (shared.durable.replication.target.subscribe(), start);
        while let Ok(Some(until)) = timeout(IDLE, async {
            target.wait_for(|target| *target > sent).await.ok().map(|target| *target)
        })
        .await
        {
            while let Some(records) = shared.durable.replication.recent.after(sent) {
                if !shared.may_copy(remote.claims(), &records) {
                    return Err(Failure::NotHeld);
                }
                sent += records.len() as u64;
                let (records, end) = (with_stubs(records), sent >= until);
                Batch { through: sent, end, holes: Vec::new(), records }.send(&mut sender).await?;
            }
            if sent >= until {
                continue;
            }
            log.wait_past(source, until - 1).await?;
            let everything = Want {
                pattern: Pattern::new("**").map_err(mesh_wire::WireError::from)?,
                after: sent,
                since: 0,
            };
            let mut pull = LocalPull::open(
                log,
                Pull { until, ..Pull::new(source, Kind::Origin, vec![everything]) },
            )
            .await?;
            while sent < until {
                let mut batch = pull.next().await?;
                if !shared.may_copy(remote.claims(), &batch.records) {
                    return Err(Failure::NotHeld);
                }
                (sent, batch.records) = (batch.through, with_stubs(batch.records));
                batch.send(&mut sender).await?;
            }
        }
        Ok(sent)
    };
    let listening = async {
        loop {
            acknowledged(protocol::hear(&mut receiver, ACK).await?);
        }
    };
    tokio::select! {
        ended = sending => ended,
        ended = listening => ended,
    }
}

/// Leaves out the events that have no replicas. Of each run of them, each topic's last becomes a
/// stub, which tells a reader of the copy that it has missed something on that topic.
fn with_stubs(records: Vec<Record>) -> Vec<Record> {
    let mut noted = HashSet::default();
    let keep = |record: Record| {
        if record.replicas > 1 {
            noted.clear();
            return Some(record);
        }
        noted.insert(record.topic.clone()).then(|| stub_for(&record))
    };
    let mut kept: Vec<_> = records.into_iter().rev().filter_map(keep).collect();
    kept.reverse();
    kept
}
