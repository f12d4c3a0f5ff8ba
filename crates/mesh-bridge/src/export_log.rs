//! The log of the stored events and aggregates that a gateway has exported to one realm.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use mesh_gateway::Operation;
use mesh_log::{Config, Damage, Log, Loss, Query, Record, Source, Tenants};
use mesh_rt::blocking;
use mesh_store::{Batch, Copies, Hole, Pull};
use mesh_wire::{NodeId, Pattern, Topic, codec};
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, MutexGuard, Notify, watch};
use tokio::time::timeout;

use crate::Error;
use crate::worker::{OutboundRecord, RouteWorker};

/// How long a reader waits for damage to be refilled, before it is given a gap.
const FIRST_ATTEMPT: Duration = Duration::from_secs(2);

/// The highest sequence that a log can list as missing. Only a node that lies names a higher one.
const MAX_LISTED: u64 = (1 << 62) - 1;

/// Where an exported source comes from. It is stored as the note of the source's mark.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Provenance {
    /// The route with this id copies the events from this source of the near realm.
    Copied(u64, Source),
    /// The route with this id makes the events as aggregates.
    Aggregated(u64),
}

/// One realm's export log. All routes into that realm write to it.
#[derive(Debug)]
pub(crate) struct ExportLog {
    pub(crate) copies: Copies,
    /// Two routes may bring in the same source if neither changes it, so writers lock the source.
    source_locks: [Mutex<()>; 64],
    /// For each entry of the list of damage, the sources that a route has tried to refill, and whether
    /// that made them whole.
    refilled: watch::Sender<BTreeMap<(u64, Source), bool>>,
    /// Signals that a reader has come upon damage.
    pub(crate) damage_met: Notify,
}

impl ExportLog {
    /// Opens the log in `dir`, or starts one there. It blocks.
    pub(crate) fn open(
        dir: &Path,
        id: NodeId,
        max_bytes: u64,
        tenants: Tenants,
    ) -> Result<Self, Error> {
        let mut config = Config::default();
        (config.max_bytes, config.tenants) = (max_bytes, tenants);
        let log = Log::open(dir, id, config).map_err(|error| Error::Invalid(error.to_string()))?;
        Ok(Self {
            copies: Copies::new(log)
                .map_err(|error| Error::Invalid(format!("{dir:?}: {error}")))?,
            source_locks: std::array::from_fn(|_| Mutex::default()),
            refilled: Default::default(),
            damage_met: Notify::new(),
        })
    }

    /// Syncs and closes the log. It blocks.
    pub(crate) fn close(&self) -> Result<(), mesh_log::Error> {
        self.copies.0.close()
    }

    /// Keeps other routes from writing to `source`.
    pub(crate) async fn lock(&self, source: Source) -> MutexGuard<'_, ()> {
        let index = usize::from(source.origin.as_bytes()[0]) % self.source_locks.len();
        self.source_locks[index].lock().await
    }

    /// The sequence through which each event of `source` has been exported or refused.
    pub(crate) fn through(&self, source: Source) -> u64 {
        self.copies.0.mark(source).map_or(0, |mark| mark.through)
    }

    /// Where `source` comes from, if the log has it.
    pub(crate) fn provenance(&self, source: Source) -> Option<Provenance> {
        codec::decode(&self.copies.note(source)?).ok()
    }

    /// Each source in the log, with its provenance and its [`through`](Self::through).
    pub(crate) fn sources(&self) -> impl Iterator<Item = (Source, Provenance, u64)> {
        self.copies.marks().into_iter().filter_map(|(source, through, note)| {
            Some((source, codec::decode(&note).ok()?, through))
        })
    }

    /// Stores `records`, which must be in the audit trail already, and moves their source on to
    /// `through`. Events up to `lost` that are not in the log are marked as lost.
    ///
    /// It tries until it succeeds, or returns `None` if `worker` is stopped first.
    pub(crate) async fn store(
        &self,
        worker: &RouteWorker,
        (source, provenance): (Source, Provenance),
        records: &[Record],
        through: u64,
        lost: u64,
    ) -> Option<()> {
        let note = codec::encode(&provenance);
        let store = || self.copies.store(source, records, through, lost, &note);
        worker.retry("store exported events", store).await
    }

    /// Audits and then [stores](Self::store) events that `worker` copies from `original`. Returns their topics.
    /// The caller must hold the [lock](Self::lock) of `source`.
    pub(crate) async fn audit_and_store(
        &self,
        worker: &RouteWorker,
        (original, source): (Source, Source),
        outbound: Vec<OutboundRecord>,
        through: u64,
        lost: u64,
    ) -> Option<Vec<Topic>> {
        let transfers = || outbound.iter().map(OutboundRecord::transfer);
        let audit =
            || worker.reporter.crossed("crossed", Operation::Publish, Some(source), transfers());
        worker.retry("export", audit).await?;
        let (topics, records): (Vec<_>, Vec<_>) =
            outbound.into_iter().map(|out| (out.resolved.wire.clone(), out.record)).unzip();
        let provenance = Provenance::Copied(worker.id, original);
        self.store(worker, (source, provenance), &records, through, lost).await.map(|()| topics)
    }

    /// Lists `first..=last` of `source` as damage, unless that range is empty. It tries until it succeeds.
    pub(crate) async fn report_loss(
        &self,
        worker: &RouteWorker,
        source: Source,
        first: u64,
        last: u64,
    ) -> Option<()> {
        let last = last.min(MAX_LISTED);
        let report = || {
            let log = self.copies.0.clone();
            blocking(move || log.report_loss(source, first, last))
        };
        if first > last { Some(()) } else { worker.retry("note missing events", report).await }
    }

    /// The ranges that readers get a gap for.
    pub(crate) fn damage(&self) -> Vec<Damage> {
        let damage = self.copies.0.damage();
        self.refilled.send_if_modified(|refilled| {
            let count = refilled.len();
            refilled.retain(|(id, _), _| damage.iter().any(|entry| entry.id == *id));
            refilled.len() < count
        });
        damage
    }

    /// The sequences above `after` and up to `until` of which the log has a readable record for `patterns`.
    pub(crate) async fn held(
        &self,
        source: Source,
        patterns: Vec<Pattern>,
        after: u64,
        until: u64,
    ) -> Option<BTreeSet<u64>> {
        let log = self.copies.0.clone();
        let read = move || {
            let (mut query, mut held) =
                (Query::new(source, patterns).after(after).until(until), BTreeSet::new());
            loop {
                let page = log.read(&query).ok()?;
                held.extend(page.records.iter().map(|record| record.sequence));
                if page.through <= query.after || page.through >= until {
                    return Some(held);
                }
                query.after = page.through;
            }
        };
        blocking(read).await
    }

    /// Whether the size limit has removed events that came after `loss`, so that it no longer matters.
    pub(crate) fn has_outlived(&self, loss: &Loss) -> bool {
        self.copies
            .0
            .sources()
            .iter()
            .any(|info| info.source == loss.source && info.evicted >= loss.last)
    }

    /// Notes an attempt to refill `source` in the entry `id` of the list of damage, and whether it is whole now.
    pub(crate) fn note_attempt(&self, id: u64, source: Source, is_whole: bool) {
        self.refilled
            .send_if_modified(|refilled| refilled.insert((id, source), is_whole) != Some(is_whole));
    }

    /// The ids of the entries in the list of damage that name `source`.
    fn damage_to(&self, source: Source) -> Vec<u64> {
        let names_it = |entry: &Damage| entry.losses.iter().any(|loss| loss.source == source);
        self.copies.0.damage().into_iter().filter(names_it).map(|entry| entry.id).collect()
    }

    /// Waits a short while for the first attempt to refill `source` in the entries `ids`. Returns whether it is whole
    /// in all of them.
    async fn await_first_attempt(&self, source: Source, ids: &[u64]) -> bool {
        let is_tried = |refilled: &BTreeMap<_, bool>| {
            self.damage_to(source).iter().all(|id| refilled.contains_key(&(*id, source)))
        };
        let mut refilled = self.refilled.subscribe();
        if !is_tried(&refilled.borrow()) {
            self.damage_met.notify_waiters();
            if timeout(FIRST_ATTEMPT, refilled.wait_for(is_tried)).await.is_err() {
                // No route may be in charge of the source, so later readers do not wait again.
                self.refilled.send_modify(|refilled| {
                    ids.iter().for_each(|id| _ = refilled.entry((*id, source)).or_default());
                });
            }
        }
        ids.iter().all(|id| self.refilled.borrow().get(&(*id, source)) == Some(&true))
    }

    /// Answers `pull`. A batch that meets damage is read again once a route has tried to refill that.
    pub(crate) async fn read(self: Arc<Self>, pull: Pull) -> Option<BoxStream<'static, Batch>> {
        let batches = self.copies.open(pull.clone()).await?;
        let read = stream::unfold((self, pull, batches), async |(log, mut pull, mut batches)| {
            let is_damage = |hole: &Hole| hole.loss != mesh_store::Loss::Retention;
            let mut batch = batches.next().await?;
            if batch.holes.iter().any(is_damage) {
                let ids = log.damage_to(pull.source);
                let is_whole = log.await_first_attempt(pull.source, &ids).await;
                batches = log.copies.open(pull.clone()).await?;
                batch = batches.next().await?;
                // An entry stays in the list for as long as any of its sources lacks events.
                if is_whole
                    && !ids.is_empty()
                    && log.damage_to(pull.source).iter().all(|id| ids.contains(id))
                {
                    batch.holes.retain(|hole| !is_damage(hole));
                }
            }
            pull.wants.iter_mut().for_each(|want| want.after = want.after.max(batch.through));
            Some((batch, (log, pull, batches)))
        });
        Some(read.boxed())
    }

    /// Takes `entry` off the list of damage, if all of its sources have been refilled.
    pub(crate) async fn clear_if_refilled(&self, entry: &Damage) {
        let (log, id) = (self.copies.0.clone(), entry.id);
        let is_whole = entry
            .losses
            .iter()
            .all(|loss| self.refilled.borrow().get(&(id, loss.source)) == Some(&true));
        if is_whole && blocking(move || log.clear_damage(id)).await.is_ok_and(|cleared| cleared) {
            tracing::info!("what an export log lacked has been brought in: {entry}");
            self.refilled.send_modify(|refilled| refilled.retain(|(entry, _), _| *entry != id));
        }
    }
}

impl Provenance {
    /// Whether the route of `worker` still lets the far realm read what was exported on `wire`.
    pub(crate) fn is_readable(self, worker: &RouteWorker, wire: &Topic) -> bool {
        worker.far.name_of(wire).is_some_and(|name| match self {
            Self::Copied(..) => worker.route.could_export(&name),
            Self::Aggregated(_) => worker.route.could_export_aggregate(&name),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_provenance_keeps_its_bytes() {
        let source = Source { origin: NodeId::from_bytes([7; 32]), epoch: 9 };
        assert_eq!(
            codec::encode(&Provenance::Copied(5, source)),
            [&[0, 5][..], &[7; 32], &[9]].concat()
        );
        assert_eq!(codec::encode(&Provenance::Aggregated(5)), [1, 5][..]);
    }
}
