//! The sending end of a copy: of this node's own log to a replica, or of a replica to another node.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use mesh_auth::Action;
use mesh_link::{Channel, ChannelSender};
use mesh_log::{Log, Record, Source};
use mesh_wire::NodeId;
use tokio::time::{sleep, timeout};

use crate::holders::Holders;
use crate::notice::ReplicaState;
use crate::protocol::{self, ACK, Batch, Failure, Hole, Kind, Pull, REPLICATE, Want};
use crate::reader::{LOSSES, extent, lost_before_copying, stub_for};
use crate::replicate::REVIEW;
use crate::serve::LocalPull;
use crate::store::Store;
use crate::{Storage, rollback};

/// A channel to a replica closes after this long with nothing to copy.
const IDLE: Duration = Duration::from_secs(30);

/// Keeps one replica up to date.
pub(crate) async fn copy_to(store: Arc<Store>, storage: Storage, replica: NodeId) {
    let replication = &store.replication;
    let (mut target, mut keepers) = (replication.target(), store.keepers.subscribe());
    let (mut losses, mut push) = (
        storage.run.losses.subscribe(),
        Push { store: &store, storage: &storage, replica, first_start: None, losses_told: 0 },
    );
    loop {
        let _ = keepers.wait_for(|keepers| keepers.contains(&replica)).await;
        let outcome = tokio::select! {
            outcome = push.run() => outcome,
            () = store.keeper_gone(replica) => Err(Failure::Silent),
        };
        match outcome {
            // It is asked again when there is more, or if it comes back, perhaps with an empty disk.
            Ok(through) => tokio::select! {
                _ = async { target.wait_for(|target| *target > through).await.is_ok() } => {}
                _ = async { losses.wait_for(|all| all.len() > push.losses_told).await.is_ok() } => {}
                _ = keepers.changed() => {}
            },
            Err(error) => {
                tracing::debug!("cannot copy to replica {replica:?}: {error}");
                replication.report(replica, |copy| copy.failing = true);
                sleep(REVIEW).await;
            }
        }
    }
}

struct Push<'a> {
    store: &'a Store,
    storage: &'a Storage,
    replica: NodeId,
    /// How far the replica's copy went when it was first asked.
    first_start: Option<u64>,
    /// How many of the run's losses it has been told of.
    losses_told: usize,
}

impl Push<'_> {
    /// Copies over one channel, until there has been nothing to copy for a while. Returns how far it got.
    async fn run(&mut self) -> Result<u64, Failure> {
        let (store, log, replica) = (self.store, &self.storage.own, self.replica);
        let Channel { remote, mut sender, mut receiver, .. } =
            store.context.links().peer(replica).open_channel().await?;
        // Its record said so, and this is the CA's word.
        if !store.may_replicate_to(remote.claims(), &store.id) {
            return Err(Failure::NotHeld);
        }
        protocol::say(&mut sender, REPLICATE, &log.source()).await?;
        let start: u64 = protocol::hear(&mut receiver, ACK).await?;
        rollback::check(store, self.storage, start).await;
        if start > log.tail(log.source()) {
            return Err(Failure::NotHeld);
        }
        self.first_start.get_or_insert(start);
        let acknowledged = |through| {
            let replication = &store.replication;
            replication.report(replica, |copy| (copy.through, copy.failing) = (through, false));
        };
        acknowledged(start);
        if start == 0 {
            // It has nothing, so what it once evicted no longer counts.
            store.replica_reported(
                replica,
                ReplicaState { source: log.source(), through: 0, evicted: 0 },
            );
        }
        let listening = async {
            loop {
                acknowledged(protocol::hear(&mut receiver, ACK).await?);
            }
        };
        tokio::select! {
            ended = self.send(&mut sender, remote.claims(), start) => ended,
            ended = listening => ended,
        }
    }

    async fn send(
        &mut self,
        sender: &mut ChannelSender,
        claims: &mesh_identity::Claims,
        mut sent: u64,
    ) -> Result<u64, Failure> {
        let (store, log) = (self.store, &self.storage.own);
        let (source, replication) = (log.source(), &store.replication);
        let (mut target, mut losses) = (replication.target(), self.storage.run.losses.subscribe());
        losses.mark_changed();
        loop {
            let more = async { target.wait_for(|target| *target > sent).await.ok().map(|it| *it) };
            let until = tokio::select! {
                biased;
                Ok(()) = losses.changed() => {
                    let all = losses.borrow_and_update().clone();
                    self.tell_of_losses(sender, &all, sent).await?;
                    continue;
                }
                until = timeout(IDLE, more) => until,
            };
            let Ok(Some(until)) = until else { return Ok(sent) };
            while let Some(records) = replication.recent.after(sent) {
                if !store.may_copy(claims, &records) {
                    return Err(Failure::NotHeld);
                }
                sent += records.len() as u64;
                let (records, end) = (with_stubs(records), sent >= until);
                Batch { through: sent, end, holes: Vec::new(), records }.send(sender).await?;
            }
            if sent >= until {
                continue;
            }
            log.wait_past(source, until - 1).await?;
            let pull = Pull { until, ..Pull::new(source, Kind::Origin, Want::everything(sent)) };
            let mut pages = LocalPull::open(log, pull.clone()).await?;
            while sent < until {
                let mut batch = pages.next().await?;
                let is_whole_page = Box::pin(fill_from_others(store, &pull, &mut batch)).await;
                if !store.may_copy(claims, &batch.records) {
                    return Err(Failure::NotHeld);
                }
                (sent, batch.records) = (batch.through, with_stubs(batch.records));
                batch.send(sender).await?;
                if !is_whole_page {
                    break;
                }
            }
        }
    }

    /// Tells the replica of the losses that its copy has gone past, so that it refills them too.
    async fn tell_of_losses(
        &mut self,
        sender: &mut ChannelSender,
        all: &[Hole],
        sent: u64,
    ) -> Result<(), Failure> {
        let had = self.first_start.unwrap_or(0);
        let lacking = |hole: &Hole| {
            // A copy that ended inside the loss has all before its end.
            let first = if (hole.first..=hole.last).contains(&had) { had + 1 } else { hole.first };
            Some(Hole { first, last: hole.last.min(sent), ..*hole })
                .filter(|it| it.first <= it.last)
        };
        let holes: Vec<_> = all.iter().skip(self.losses_told).filter_map(lacking).collect();
        if !holes.is_empty() {
            Batch { through: sent, end: true, holes, records: Vec::new() }.send(sender).await?;
        }
        self.losses_told = all.len();
        Ok(())
    }
}

/// Keeps damage in this node's log out of a new copy, if another has those events. Returns whether the
/// batch still goes as far as it did.
async fn fill_from_others(store: &Store, pull: &Pull, batch: &mut Batch) -> bool {
    let through = batch.through;
    if batch.first_fillable(Kind::Origin).is_some() {
        let holders = Holders::of(pull.source, &store.locate(pull.source).await);
        store.fill(pull, (store.id, Kind::Origin), batch, &holders).await;
        batch
            .records
            .get(protocol::PAGE_RECORDS as usize)
            .map(|it| it.sequence)
            .into_iter()
            .for_each(|next| batch.cut_at(next));
    }
    batch.through == through
}

/// Makes `node` a replica of `source`, as far as the copy in `log` goes.
pub(crate) async fn copy_replica(
    store: &Store,
    log: &Log,
    source: Source,
    node: NodeId,
) -> Result<(), Failure> {
    let Channel { remote, mut sender, mut receiver, .. } =
        store.context.links().peer(node).open_channel().await?;
    if !store.may_replicate_to(remote.claims(), &source.origin) {
        return Err(Failure::NotHeld);
    }
    protocol::say(&mut sender, REPLICATE, &(source, store.access.accepts_gateways(&source.origin)))
        .await?;
    let (start, until): (u64, _) =
        (protocol::hear(&mut receiver, ACK).await?, extent(log, Kind::Replica, source));
    if start >= until {
        return Ok(());
    }
    let sending = async {
        // It is read as if it were the origin's log, so that its stubs are passed on too.
        let pull = Pull { until, ..Pull::new(source, Kind::Origin, Want::everything(start)) };
        let mut pages = LocalPull::open(log, pull).await?;
        loop {
            let mut batch = pages.next().await?;
            // A repair may have left events here that have no replicas.
            batch.records = with_stubs(batch.records);
            let may_hold = |run: &[Record]| {
                run.iter().all(|record| record.replicas == 1)
                    || store.access.peer_may(remote.claims(), Action::Subscribe, &run[0].topic)
            };
            if !batch.records.chunk_by(|a, b| a.topic == b.topic).all(may_hold) {
                return Err(Failure::NotHeld);
            }
            if batch.end {
                let lost = LOSSES.into_iter().zip(lost_before_copying(log, source));
                let holes = lost.map(|(loss, last)| Hole { loss, first: start + 1, last });
                batch.holes.extend(holes.filter(|hole| hole.first <= hole.last));
                batch.through = until;
            }
            batch.send(&mut sender).await?;
            if batch.end {
                return std::future::pending().await;
            }
        }
    };
    let listening = async {
        let next =
            async |receiver: &mut _| timeout(IDLE, protocol::hear::<u64>(receiver, ACK)).await;
        while next(&mut receiver).await.map_err(|_| Failure::Silent)?? < until {}
        Ok(())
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
