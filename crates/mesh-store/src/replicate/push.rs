//! The sending end of a copy: from this node's own log to a replica, or from a replica to another node.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use mesh_auth::Action;
use mesh_link::{Channel, ChannelSender};
use mesh_log::{Log, Record, Source};
use mesh_rt::HashSet;
use mesh_wire::NodeId;
use tokio::time::{sleep, timeout};

use crate::base::eligibility::may_replicate_to;
use crate::base::node::Base;
use crate::disk::local_pull::LocalPull;
use crate::disk::reader::{LOSSES, extent, lost_before_copying, stub_for};
use crate::disk::storage::Storage;
use crate::fetch::fetcher::Fetcher;
use crate::replica_set::state::{REVIEW, ReplicaSet};
use crate::replicate::rollback::RollbackCheck;
use crate::tracking::Holders;
use crate::wire::notice::ReplicaState;
use crate::wire::protocol::{
    ACK, Batch, HolderKind, Hole, PAGE_RECORDS, Pull, REPLICATE, TransferError, Want,
    receive_frame, send_frame,
};

/// A channel to a replica closes after this long with nothing to copy.
const IDLE: Duration = Duration::from_secs(30);

/// What the tasks that copy this node's log to its replicas need.
pub(crate) struct Pusher {
    pub(crate) base: Arc<Base>,
    fetcher: Arc<Fetcher>,
    pub(crate) replica_set: Arc<ReplicaSet>,
    rollback: Arc<RollbackCheck>,
}

impl Pusher {
    pub(crate) fn new(
        base: &Arc<Base>,
        fetcher: &Arc<Fetcher>,
        replica_set: &Arc<ReplicaSet>,
        rollback: &Arc<RollbackCheck>,
    ) -> Self {
        Self {
            base: base.clone(),
            fetcher: fetcher.clone(),
            replica_set: replica_set.clone(),
            rollback: rollback.clone(),
        }
    }
}

/// Keeps one replica up to date.
pub(crate) async fn copy_to(pusher: Arc<Pusher>, storage: Storage, replica: NodeId) {
    let replica_set = &pusher.replica_set;
    let (mut target, mut storage_nodes) =
        (replica_set.target(), pusher.base.storage_nodes.subscribe());
    let (mut losses, mut push) = (
        storage.run.losses.subscribe(),
        Push { pusher: &pusher, storage: &storage, replica, first_start: None, losses_sent: 0 },
    );
    loop {
        let _ = storage_nodes.wait_for(|storage_nodes| storage_nodes.contains(&replica)).await;
        let outcome = tokio::select! {
            outcome = push.run() => outcome,
            () = pusher.base.storage_nodes.gone(replica) => Err(TransferError::Silent),
        };
        match outcome {
            // The channel is opened again when there is more to send, or when the replica comes back,
            // perhaps with an empty disk.
            Ok(through) => tokio::select! {
                _ = async { target.wait_for(|target| *target > through).await.is_ok() } => {}
                _ = async { losses.wait_for(|all| all.len() > push.losses_sent).await.is_ok() } => {}
                _ = storage_nodes.changed() => {}
            },
            Err(error) => {
                tracing::debug!("cannot copy to replica {replica:?}: {error}");
                replica_set.report(replica, |copy| copy.failing = true);
                sleep(REVIEW).await;
            }
        }
    }
}

struct Push<'a> {
    pusher: &'a Pusher,
    storage: &'a Storage,
    replica: NodeId,
    /// How far the replica's copy went when it was first asked.
    first_start: Option<u64>,
    /// How many of the run's losses the replica has been told of.
    losses_sent: usize,
}

impl Push<'_> {
    /// Copies over one channel, until there has been nothing to copy for a while. Returns how far the replica
    /// has synced.
    async fn run(&mut self) -> Result<u64, TransferError> {
        let (pusher, log, replica) = (self.pusher, &self.storage.own, self.replica);
        let Channel { remote, mut sender, mut receiver, .. } =
            pusher.base.context.links().peer(replica).open_channel().await?;
        // The replica was chosen by its membership record. This checks the certificate that it has just
        // presented.
        if !may_replicate_to(&pusher.base, remote.claims(), &pusher.base.id) {
            return Err(TransferError::NotHeld);
        }
        send_frame(&mut sender, REPLICATE, &log.source()).await?;
        let start: u64 = receive_frame(&mut receiver, ACK).await?;
        pusher.rollback.check(self.storage, start).await;
        if start > log.tail(log.source()) {
            return Err(TransferError::NotHeld);
        }
        self.first_start.get_or_insert(start);
        let synced = AtomicU64::new(start);
        let acknowledged = |through| {
            synced.store(through, Relaxed);
            let replica_set = &pusher.replica_set;
            replica_set.report(replica, |copy| (copy.through, copy.failing) = (through, false));
        };
        acknowledged(start);
        if start == 0 {
            // The replica is empty, so what it once evicted no longer counts.
            pusher.replica_set.replica_reported(
                replica,
                ReplicaState { source: log.source(), through: 0, evicted: 0 },
            );
        }
        let listening = async {
            loop {
                acknowledged(receive_frame(&mut receiver, ACK).await?);
            }
        };
        tokio::select! {
            // What was sent and is not acknowledged may never have been stored.
            ended = self.send(&mut sender, remote.claims(), start) => {
                ended.map(|sent| sent.min(synced.load(Relaxed)))
            }
            ended = listening => ended,
        }
    }

    async fn send(
        &mut self,
        sender: &mut ChannelSender,
        claims: &mesh_identity::Claims,
        mut sent: u64,
    ) -> Result<u64, TransferError> {
        let (pusher, log) = (self.pusher, &self.storage.own);
        let (source, replica_set) = (log.source(), &pusher.replica_set);
        let (mut target, mut losses) = (replica_set.target(), self.storage.run.losses.subscribe());
        losses.mark_changed();
        loop {
            let more = async { target.wait_for(|target| *target > sent).await.ok().map(|it| *it) };
            let until = tokio::select! {
                biased;
                Ok(()) = losses.changed() => {
                    let all = losses.borrow_and_update().clone();
                    self.send_losses(sender, &all, sent).await?;
                    continue;
                }
                until = timeout(IDLE, more) => until,
            };
            let Ok(Some(until)) = until else { return Ok(sent) };
            while let Some(records) = replica_set.recent.after(sent) {
                if !pusher.replica_set.may_copy(claims, &records) {
                    return Err(TransferError::NotHeld);
                }
                sent += records.len() as u64;
                let (records, end) = (with_stubs(records), sent >= until);
                Batch { through: sent, end, holes: Vec::new(), records }.send(sender).await?;
            }
            if sent >= until {
                continue;
            }
            log.wait_past(source, until - 1).await?;
            let pull =
                Pull { until, ..Pull::new(source, HolderKind::Origin, Want::everything(sent)) };
            let mut pages = LocalPull::open(log, pull.clone()).await?;
            while sent < until {
                let mut batch = pages.next().await?;
                let is_whole_page =
                    Box::pin(fill_from_others(&pusher.fetcher, &pull, &mut batch)).await;
                if !pusher.replica_set.may_copy(claims, &batch.records) {
                    return Err(TransferError::NotHeld);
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
    async fn send_losses(
        &mut self,
        sender: &mut ChannelSender,
        all: &[Hole],
        sent: u64,
    ) -> Result<(), TransferError> {
        let had = self.first_start.unwrap_or(0);
        let lacking = |hole: &Hole| {
            // A copy that ended inside the loss has all before its end.
            let first = if (hole.first..=hole.last).contains(&had) { had + 1 } else { hole.first };
            Some(Hole { first, last: hole.last.min(sent), ..*hole })
                .filter(|it| it.first <= it.last)
        };
        let holes: Vec<_> = all.iter().skip(self.losses_sent).filter_map(lacking).collect();
        if !holes.is_empty() {
            Batch { through: sent, end: true, holes, records: Vec::new() }.send(sender).await?;
        }
        self.losses_sent = all.len();
        Ok(())
    }
}

/// Leaves out the events that have no replicas. Of each run of them, each topic's last becomes a
/// stub, which tells a reader of the copy that it has missed something on that topic. The first event
/// after a restart becomes one too, since it says that the sequences before it were never used.
fn with_stubs(records: Vec<Record>) -> Vec<Record> {
    let mut stubbed = HashSet::default();
    let keep = |record: Record| {
        if record.replicas > 1 || record.skipped > 0 {
            stubbed.clear();
            return Some(if record.replicas > 1 { record } else { stub_for(&record) });
        }
        stubbed.insert(record.topic.clone()).then(|| stub_for(&record))
    };
    let mut kept: Vec<_> = records.into_iter().rev().filter_map(keep).collect();
    kept.reverse();
    kept
}
/// Keeps damage in this node's log out of a new copy, if another has those events. Returns whether the
/// batch still goes as far as it did.
async fn fill_from_others(fetcher: &Fetcher, pull: &Pull, batch: &mut Batch) -> bool {
    let through = batch.through;
    if batch.first_fillable(HolderKind::Origin).is_some() {
        let holders = Holders::of(pull.source, &fetcher.locator.locate(pull.source).await);
        fetcher.fill(pull, (fetcher.base.id, HolderKind::Origin), batch, &holders).await;
        batch
            .records
            .get(PAGE_RECORDS as usize)
            .map(|it| it.sequence)
            .into_iter()
            .for_each(|next| batch.cut_at(next));
    }
    batch.through == through
}

/// Makes `node` a replica of `source`, as far as the copy in `log` goes.
pub(crate) async fn copy_replica(
    base: &Base,
    log: &Log,
    source: Source,
    node: NodeId,
) -> Result<(), TransferError> {
    let Channel { remote, mut sender, mut receiver, .. } =
        base.context.links().peer(node).open_channel().await?;
    if !may_replicate_to(base, remote.claims(), &source.origin) {
        return Err(TransferError::NotHeld);
    }
    send_frame(&mut sender, REPLICATE, &(source, base.access.accepts_gateways(&source.origin)))
        .await?;
    let (start, until): (u64, _) =
        (receive_frame(&mut receiver, ACK).await?, extent(log, HolderKind::Replica, source));
    if start >= until {
        return Ok(());
    }
    let sending = async {
        // It is read as if it were the origin's log, so that its stubs are passed on too.
        let pull = Pull { until, ..Pull::new(source, HolderKind::Origin, Want::everything(start)) };
        let mut pages = LocalPull::open(log, pull).await?;
        loop {
            let mut batch = pages.next().await?;
            // A repair may have left events here that have no replicas.
            batch.records = with_stubs(batch.records);
            let may_hold = |run: &[Record]| {
                run.iter().all(|record| record.replicas == 1)
                    || base.access.peer_may(remote.claims(), Action::Subscribe, &run[0].topic)
            };
            if !batch.records.chunk_by(|a, b| a.topic == b.topic).all(may_hold) {
                return Err(TransferError::NotHeld);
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
            async |receiver: &mut _| timeout(IDLE, receive_frame::<u64>(receiver, ACK)).await;
        while next(&mut receiver).await.map_err(|_| TransferError::Silent)?? < until {}
        Ok(())
    };
    tokio::select! {
        ended = sending => ended,
        ended = listening => ended,
    }
}
