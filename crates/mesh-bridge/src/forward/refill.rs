//! Fills the holes in an export log from the near realm.
//!
//! An export goes on past events that are out of reach, or that turn up late in a restored log, and a disk
//! can damage what it has. All of these are listed as damage, so that readers get a gap until this task has
//! brought the events in.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use mesh_gateway::Operation;
use mesh_log::{Damage, Source};
use mesh_rt::{Backoff, HashMap};
use mesh_store::{LateRange, Loss, Pull, Want};
use mesh_wire::Pattern;
use tokio::time::{Instant, sleep};

use crate::export_log::{ExportLog, Provenance};
use crate::worker::{OutboundRecord, RouteWorker};

/// How often the log's list of damage is looked at.
const REVIEW: Duration = Duration::from_secs(1);
/// The pauses between the attempts at one range.
const RETRY: Backoff = Backoff::new(REVIEW, Duration::from_secs(30));

/// The most late ranges that wait for the export to reach them. The oldest is forgotten first.
const MAX_AHEAD: usize = 1024;

/// What is still missing of one source in one entry of the list of damage.
struct Missing {
    after: u64,
    through: u64,
    retry: Backoff,
    due: Instant,
}

pub(super) struct Refiller {
    pub(super) worker: Arc<RouteWorker>,
    pub(super) log: Arc<ExportLog>,
    pub(super) patterns: Arc<[Pattern]>,
}

impl Refiller {
    pub(super) async fn run(self) -> Option<()> {
        let (mut late, mut missing) = (self.worker.near.handle.late_ranges(), HashMap::default());
        let mut ahead = VecDeque::new();
        loop {
            let next = async {
                tokio::select! {
                    range = late.next() => Some(range),
                    () = sleep(REVIEW) => None,
                    () = self.log.damage_met.notified() => None,
                }
            };
            if let Some(range) = self.worker.unless_stopped(next).await? {
                if self.has_reached(range) {
                    self.pass_on(range).await?;
                } else {
                    ahead.drain(..ahead.len().saturating_sub(MAX_AHEAD - 1));
                    ahead.push_back(range);
                }
            }
            // Events that were read before a range turned up may still have been waiting for their export.
            for range in std::mem::take(&mut ahead) {
                if !self.has_reached(range) {
                    ahead.push_back(range);
                } else if self.has_skipped(range).await {
                    self.pass_on(range).await?;
                }
            }
            let damage = self.log.damage();
            missing.retain(|(id, _), _| damage.iter().any(|entry| entry.id == *id));
            for entry in damage {
                self.repair(&entry, &mut missing).await?;
            }
        }
    }

    /// The near source from which this route copies `source`.
    fn original_of(&self, source: Source) -> Option<Source> {
        match self.log.provenance(source)? {
            Provenance::Copied(id, original) if id == self.worker.id => {
                Some(original).filter(|original| self.worker.derive_source(*original) == source)
            }
            _ => None,
        }
    }

    /// Whether this route's export has come to `range`, or has gone past it.
    fn has_reached(&self, range: LateRange) -> bool {
        let source = self.worker.derive_source(range.source());
        let first = range.sequences().map_or(1, |(first, _)| first);
        self.original_of(source).is_some() && self.log.through(source) >= first
    }

    /// Whether the export has none of the events in `range`.
    async fn has_skipped(&self, range: LateRange) -> bool {
        let Some((first, last)) = range.sequences() else { return true };
        let source = self.worker.derive_source(range.source());
        let held = self.log.held(source, self.worker.outputs(), first - 1, last).await;
        held.is_none_or(|held| held.is_empty())
    }

    /// Lists the events that have turned up late as missing, and tells the readers that have gone past them.
    async fn pass_on(&self, range: LateRange) -> Option<()> {
        let (worker, source) = (&self.worker, self.worker.derive_source(range.source()));
        let (first, last) = range.sequences().unwrap_or((1, 0));
        self.log.report_loss(worker, source, first, last.min(self.log.through(source))).await?;
        worker.far.handle.announce_late(source, range, worker.outputs());
        Some(())
    }

    /// Tries to refill this route's part of `entry`, and clears the entry once every route has refilled its part.
    async fn repair(
        &self,
        entry: &Damage,
        missing: &mut HashMap<(u64, Source), Missing>,
    ) -> Option<()> {
        for loss in &entry.losses {
            let Some(original) = self.original_of(loss.source) else { continue };
            // An exporter lists a loss before it moves on, so the part that it has yet to reach must wait.
            let (exported, is_bounded) = (self.log.through(loss.source), loss.last != u64::MAX);
            if is_bounded && exported < loss.last {
                continue;
            }
            let range = missing.entry((entry.id, loss.source)).or_insert_with(|| Missing {
                after: loss.first.saturating_sub(1),
                through: loss.last.min(exported),
                retry: RETRY,
                due: Instant::now(),
            });
            if range.after < range.through && range.due <= Instant::now() {
                self.refill(original, loss.source, range).await?;
                range.due = Instant::now() + range.retry.next_delay();
            }
            let is_whole = range.after >= range.through || self.log.has_outlived(loss);
            self.log.note_attempt(entry.id, loss.source, is_whole);
        }
        self.log.clear_if_refilled(entry).await;
        Some(())
    }

    /// Exports what the near realm has of `range`, and narrows that to what is still missing.
    async fn refill(&self, original: Source, source: Source, range: &mut Missing) -> Option<()> {
        let (worker, mut position, mut holes) = (&*self.worker, range.after, Vec::new());
        while position < range.through {
            let want =
                |pattern: &Pattern| Want { pattern: pattern.clone(), after: position, since: 0 };
            let mut pull = Pull::of(original, self.patterns.iter().map(want).collect());
            pull.until = range.through;
            let read = worker.unless_stopped(worker.near.handle.read(pull)).await?;
            let Some(batch) = read.filter(|batch| batch.through > position) else {
                holes.push((position + 1, range.through));
                break;
            };
            let outputs = worker.outputs();
            let Some(held) = self.log.held(source, outputs, position, batch.through).await else {
                return Some(());
            };
            let keys = worker.keys();
            let new = batch.records.into_iter().filter(|record| !held.contains(&record.sequence));
            let transform = |record: mesh_log::Record| {
                worker.transform_record(worker.resolve(&record.topic)?, record, source, &keys)
            };
            let (removed, lacking): (Vec<_>, Vec<_>) =
                batch.holes.into_iter().partition(|hole| hole.loss == Loss::Retention);
            let removed = removed.iter().map(|hole| hole.last).max().unwrap_or(0);
            self.store(original, source, new.filter_map(transform).collect(), removed).await?;
            holes.extend(lacking.iter().map(|hole| (hole.first, hole.last)));
            position = batch.through;
        }
        let (first, last) =
            holes.into_iter().reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or((1, 0));
        (range.after, range.through) =
            (range.after.max(first.saturating_sub(1)), range.through.min(last));
        Some(())
    }

    /// Audits and stores `outbound`, as fast as the rate limit allows. Retention has removed the near realm's
    /// events up to `removed`.
    async fn store(
        &self,
        original: Source,
        source: Source,
        mut outbound: Vec<OutboundRecord>,
        mut removed: u64,
    ) -> Option<()> {
        let worker = &*self.worker;
        while !outbound.is_empty() || removed > 0 {
            let count = worker
                .pace(Operation::Publish, outbound.iter().map(OutboundRecord::transfer))
                .await?;
            let _lock = self.log.lock(source).await;
            let (through, lost) = (self.log.through(source), std::mem::take(&mut removed));
            self.log
                .audit_and_store(
                    worker,
                    (original, source),
                    outbound.drain(..count).collect(),
                    through,
                    lost,
                )
                .await?;
        }
        Some(())
    }
}
