//! Opens pulls, and reads a batch from the best copy of a log with its holes filled from the other copies.

use std::sync::Arc;
use std::time::Duration;

use mesh_log::Log;
use mesh_wire::NodeId;
use tokio::time::{Instant, timeout_at};

use crate::base::node::Base;
use crate::disk::local_pull::LocalPull;
use crate::disk::reader::extent;
use crate::fetch::guard::RollbackGuard;
use crate::fetch::stream::{PullSource, PullStream};
use crate::locate::locator::Locator;
use crate::tracking::Holders;
use crate::tracking::late::LateEvents;
use crate::wire::patch::is_fillable;
use crate::wire::protocol::{
    Batch, HolderKind, Holding, Loss, PULL, Pull, TransferError, send_frame,
};

/// How long one holder may take to begin sending a batch, before the next is asked.
const HOLDER_TIMEOUT: Duration = Duration::from_secs(5);

/// Reads batches from the holders of a log.
pub(crate) struct Fetcher {
    pub(crate) base: Arc<Base>,
    pub(crate) locator: Arc<Locator>,
    pub(crate) guard: Arc<RollbackGuard>,
    pub(crate) late: Arc<LateEvents>,
}

impl Fetcher {
    pub(crate) fn new(
        base: &Arc<Base>,
        locator: &Arc<Locator>,
        guard: &Arc<RollbackGuard>,
    ) -> Self {
        Self {
            base: base.clone(),
            locator: locator.clone(),
            guard: guard.clone(),
            late: Arc::default(),
        }
    }

    /// Opens a pull from `holder`, which may be this node. It waits for as long as the holder is out of
    /// reach.
    pub(crate) async fn pull(
        &self,
        holder: NodeId,
        mut pull: Pull,
    ) -> Result<PullStream, TransferError> {
        if holder == self.base.id {
            self.guard.before_reading(holder, &mut pull).await;
            return self.pull_here(pull).await;
        }
        let mut channel = self.base.context.links().peer(holder).open_channel().await?;
        if !self.base.access.may_hold_log(channel.remote.claims(), &pull.source.origin) {
            return Err(TransferError::NotHeld);
        }
        send_frame(&mut channel.sender, PULL, &pull).await?;
        Ok(PullStream(PullSource::Remote(Box::new(channel), pull.source, self.base.access.clone())))
    }

    /// Reads one batch from `holder`, or fails if that dies first.
    pub(crate) async fn fetch(&self, holder: NodeId, pull: Pull) -> Result<Batch, TransferError> {
        tokio::select! {
            batch = async { self.pull(holder, pull).await?.next().await } => batch,
            () = self.base.storage_nodes.gone(holder) => Err(TransferError::Silent),
        }
    }

    /// Opens a pull from one of this node's logs, or from its exports.
    pub(crate) async fn pull_here(&self, pull: Pull) -> Result<PullStream, TransferError> {
        if pull.source.origin.is_derived() {
            let patterns = pull.wants.iter().map(|want| want.pattern.clone()).collect();
            let batches = self.base.exports().ok_or(TransferError::NotHeld)?.open(pull).await;
            return Ok(PullStream(PullSource::Exported(
                batches.ok_or(TransferError::NotHeld)?,
                patterns,
            )));
        }
        let logs = self.base.storage.as_ref().ok_or(TransferError::NotHeld)?.logs();
        let held = |(kind, log): &(HolderKind, &Log)| match kind {
            _ if *kind != pull.kind => false,
            HolderKind::Origin => log.source() == pull.source,
            _ => !pull.follow && extent(log, *kind, pull.source) > 0,
        };
        let (_, log) = logs.into_iter().find(held).ok_or(TransferError::NotHeld)?;
        Ok(PullStream(PullSource::Local(Box::new(LocalPull::open(log, pull).await?))))
    }

    /// Reads one batch from the best of the holders that were `found`. Returns it with the kind of that
    /// holder.
    pub(crate) async fn read_best(
        &self,
        pull: Pull,
        found: &[(NodeId, Holding)],
    ) -> Option<(HolderKind, Batch)> {
        let holders = Holders::of(pull.source, found);
        self.read_from(pull, &holders).await
    }

    /// Reads one batch from the first of `holders` that answers, and fills its holes from the others.
    pub(crate) async fn read_from(
        &self,
        pull: Pull,
        holders: &Holders,
    ) -> Option<(HolderKind, Batch)> {
        let position = match pull.source.origin.is_derived() {
            // Among gateways, prefer the one that has come furthest.
            true => holders.announced().saturating_sub(1),
            false => pull.after().min(holders.copied_through().saturating_sub(1)),
        };
        let is_live = |node: &NodeId| self.base.storage_nodes.is_live(node);
        for (holder, kind) in holders.ranked(position, is_live) {
            let Some(mut batch) = self.fetch_in_time(holder, Pull { kind, ..pull.clone() }).await
            else {
                continue;
            };
            self.fill(&pull, (holder, kind), &mut batch, holders).await;
            // Another copy may go on where this one ends.
            let goes_on = |(_, kind): &(NodeId, HolderKind)| *kind != HolderKind::Origin;
            if kind != HolderKind::Origin
                && batch.through > pull.after()
                && batch.through < pull.until
            {
                batch.end &= !holders.ranked(batch.through, is_live).iter().any(goes_on);
            }
            return Some((kind, batch));
        }
        None
    }

    /// Fills the holes in a `batch` that `from` gave for `pull`, from each other holder in turn.
    pub(crate) async fn fill(
        &self,
        pull: &Pull,
        from: (NodeId, HolderKind),
        batch: &mut Batch,
        holders: &Holders,
    ) {
        let Some(first) = batch.first_fillable(from.1).filter(|_| !pull.source.origin.is_derived())
        else {
            return;
        };
        let wanted: Vec<_> =
            batch.holes.iter().filter(|hole| is_fillable(hole, from.1)).copied().collect();
        let (after, is_damage) =
            (first.saturating_sub(1), wanted.iter().any(|it| it.loss == Loss::Damage));
        for (holder, kind) in holders.ranked(after, |node| self.base.storage_nodes.is_live(node)) {
            // No end is given, since a replica learns that it lacks an event from a stub that follows it.
            let mut rest = Pull { kind, until: u64::MAX, follow: false, ..pull.clone() };
            rest.wants.iter_mut().for_each(|want| want.after = want.after.max(after));
            if (holder, kind) != from
                && (is_damage && kind == HolderKind::Replica
                    || batch.first_fillable(from.1).is_some())
                && let Some(other) = self.fetch_in_time(holder, rest).await
            {
                batch.patch(from.1, &wanted, other, kind);
            }
        }
    }

    /// Reads one batch from `holder`, unless that is silent for too long or dies.
    pub(crate) async fn fetch_in_time(&self, holder: NodeId, pull: Pull) -> Option<Batch> {
        let (source, deadline) = (pull.source, Instant::now() + HOLDER_TIMEOUT);
        let fetch = async {
            let opened = timeout_at(deadline, self.pull(holder, pull)).await;
            opened.or(Err(TransferError::Silent))??.next_begun_by(deadline).await
        };
        let fetched = tokio::select! {
            batch = fetch => batch,
            () = self.base.storage_nodes.gone(holder) => Err(TransferError::Silent),
        };
        fetched
            .inspect_err(|error| {
                tracing::debug!("cannot read log {source} from node {holder:?}: {error}");
            })
            .ok()
    }
}
