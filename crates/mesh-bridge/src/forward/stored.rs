//! Exports stored events on a route that allows `publish`. Every source of the near realm is copied
//! into the far realm's export log, whether or not anybody reads it there.

use std::sync::Arc;
use std::time::Duration;

use mesh_gateway::Operation;
use mesh_log::{Record, Source};
use mesh_pubsub::{GapCause, Start};
use mesh_rt::{HashMap, HashSet};
use mesh_store::{Batch, Hole, Loss, Pull, Want, cursor_at, record_of};
use mesh_wire::{NodeId, Pattern};
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::losses::{End, GapOrigins, may_return};
use super::refill::Refiller;
use crate::export_log::{ExportLog, Provenance};
use crate::realm_handle::EventReader;
use crate::worker::{BacklogGuard, OutboundRecord, RouteWorker};

/// The most bytes of events that wait on a route without `buffering`.
const BUDGET: usize = 16 << 20;
/// The most bytes of events that wait on a route with `buffering`.
const BUFFERING_BUDGET: usize = 96 << 20;
/// If tenants have rate limits, no more than these bytes of one source wait. Its task reads the
/// rest later by itself.
const SOURCE_BUDGET: usize = 1 << 20;
/// The most records that are audited and stored with one sync each.
const MAX_COMMIT: usize = 16_384;
/// How long a task that is catching up waits for events that only their origin holds.
const MAX_WAIT_SECONDS: u32 = 30;
/// The pause between attempts once a source has long been out of reach. Any news of the source ends it.
const LONG_PAUSE: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Waiting {
    records: Vec<Record>,
    bytes: usize,
    memory: Option<OwnedSemaphorePermit>,
    backlog: Option<BacklogGuard>,
    /// The events after `records` and up to this sequence found no room, and must be read again.
    skipped: u64,
    /// Whether events are skipped because of a gap. Their origin has then been waited for already.
    has_gap: bool,
    /// The events up to this sequence are known to exist, even if no node in reach has them.
    known_end: u64,
    /// Retention has removed some events up to this sequence.
    lost: u64,
}

/// The events of one source, between the reader and the source's own task.
#[derive(Default)]
struct Inbox {
    waiting: Mutex<Waiting>,
    arrived: Notify,
}

/// Starts exporting from where `log` stands, and returns once the near realm is being read.
pub(crate) async fn start(worker: &Arc<RouteWorker>, log: &Arc<ExportLog>) -> Option<()> {
    let patterns = worker.near.patterns(worker.route.raw_inputs(), false);
    let positions = log.sources().filter_map(|(source, provenance, through)| match provenance {
        Provenance::Copied(id, original)
            if (id == worker.id || original == source)
                && worker.derive_source(original) == source =>
        {
            Some((original, through))
        }
        _ => None,
    });
    let start = Start::Cursor(cursor_at(positions));
    let reader = worker
        .retry("read stored events", || {
            worker.near.handle.subscribe(patterns.clone(), true, start.clone())
        })
        .await?;
    let patterns: Arc<[Pattern]> = patterns.into();
    worker.spawn(
        Refiller { worker: worker.clone(), log: log.clone(), patterns: patterns.clone() }.run(),
    );
    let (inboxes, gaps) = Default::default();
    let exporters =
        Arc::new(Exporters { worker: worker.clone(), log: log.clone(), patterns, inboxes, gaps });
    worker.spawn_cancellable(exporters.clone().follow_gaps());
    worker.spawn_cancellable(dispatch(exporters, reader));
    Some(())
}

/// The tasks of a route's sources.
struct Exporters {
    worker: Arc<RouteWorker>,
    log: Arc<ExportLog>,
    patterns: Arc<[Pattern]>,
    inboxes: Mutex<HashMap<Source, Arc<Inbox>>>,
    gaps: GapOrigins,
}

impl Exporters {
    /// The inbox of `original`. The first call starts its task.
    fn inbox(&self, original: Source) -> Arc<Inbox> {
        let start = || {
            let Self { worker, log, patterns, .. } = self;
            let (inbox, source) = (Arc::<Inbox>::default(), worker.derive_source(original));
            let (log, patterns) = (log.clone(), patterns.clone());
            let exporter =
                Exporter { worker: worker.clone(), log, original, source, patterns, position: 0 };
            worker.spawn(exporter.run(inbox.clone()));
            inbox
        };
        self.inboxes.lock().entry(original).or_insert_with(start).clone()
    }

    /// Has the logs that a gap concerns read to their ends, so that the export lists what they lack.
    async fn follow_gaps(self: Arc<Self>) {
        loop {
            for End { original, through, is_lost } in
                self.gaps.next_ends(&self.worker, &self.patterns).await
            {
                if self.worker.could_loop(original)
                    && self.log.through(self.worker.derive_source(original)) == 0
                {
                    continue;
                }
                let inbox = self.inbox(original);
                let waiting = &mut *inbox.waiting.lock();
                (waiting.skipped, waiting.has_gap) = (waiting.skipped.max(through), true);
                waiting.known_end = waiting.known_end.max(if is_lost { through } else { 0 });
                inbox.arrived.notify_one();
            }
        }
    }
}

/// Hands each event to the task of its source.
async fn dispatch(exporters: Arc<Exporters>, mut reader: EventReader) -> Option<()> {
    let worker = &exporters.worker;
    let capacity = if worker.route.buffering().is_some() { BUFFERING_BUDGET } else { BUDGET };
    let budget = Arc::new(Semaphore::new(capacity));
    let mut with_removals = HashSet::<NodeId>::default();
    // The number of gaps, the number of the latest that named each origin, and the number at each source's
    // last event.
    let (mut gaps, mut latest_gap) = (0_u64, HashMap::<Option<NodeId>, u64>::default());
    let mut inboxes = HashMap::<Source, (Arc<Inbox>, u64)>::default();
    loop {
        for item in Some(reader.recv_many(4096).await).filter(|items| !items.is_empty())? {
            let event = match item {
                Ok(event) => event,
                Err(gap) if may_return(&gap) => {
                    gaps += 1;
                    latest_gap.insert(gap.origin(), gaps);
                    exporters.gaps.add(&gap);
                    continue;
                }
                Err(gap) => {
                    worker.reporter.dropped(gap.cause().as_str(), gap.missed().unwrap_or(1));
                    with_removals
                        .extend(gap.origin().filter(|_| gap.cause() == GapCause::Retention));
                    continue;
                }
            };
            let original = Source { origin: event.origin(), epoch: event.id().epoch };
            let Some(record) = record_of(&event, original) else { continue };
            let (inbox, gaps_seen) =
                inboxes.entry(original).or_insert_with(|| (exporters.inbox(original), 0));
            // A gap does not say what is missing, so the source's task reads that part again.
            let seen = std::mem::replace(gaps_seen, gaps);
            let follows_gap = gaps > seen
                && [None, Some(original.origin)]
                    .iter()
                    .any(|named| latest_gap.get(named) > Some(&seen));
            let weight = (event.weight() + 128).min(capacity) as u32;
            // One tenant's backlog must not hold up the reader, which all tenants share.
            let permit = match budget.clone().try_acquire_many_owned(weight) {
                Err(_) if !worker.limiter.limits_tenants => {
                    Some(budget.clone().acquire_many_owned(weight).await.ok()?)
                }
                tried => tried.ok(),
            };
            let waiting = &mut *inbox.waiting.lock();
            waiting.has_gap |= follows_gap;
            if !with_removals.is_empty() && with_removals.remove(&original.origin) {
                waiting.lost = record.sequence - 1;
            }
            match permit.filter(|_| {
                waiting.skipped == 0
                    && !follows_gap
                    && (!worker.limiter.limits_tenants || waiting.bytes < SOURCE_BUDGET)
            }) {
                None => waiting.skipped = waiting.skipped.max(record.sequence),
                Some(permit) => {
                    waiting.bytes += record.payload.len();
                    waiting.records.push(record);
                    waiting.backlog.get_or_insert_with(|| worker.reporter.backlog()).add(1);
                    match &mut waiting.memory {
                        Some(held) => held.merge(permit),
                        none => *none = Some(permit),
                    }
                }
            }
            inbox.arrived.notify_one();
        }
    }
}

/// The task that exports one source.
struct Exporter {
    worker: Arc<RouteWorker>,
    log: Arc<ExportLog>,
    /// The source in the near realm.
    original: Source,
    /// The source under which its events appear in the far realm.
    source: Source,
    patterns: Arc<[Pattern]>,
    /// The last sequence that has been exported or refused.
    position: u64,
}

impl Exporter {
    async fn run(mut self, inbox: Arc<Inbox>) -> Option<()> {
        let worker = self.worker.clone();
        loop {
            worker.unless_stopped(self.gather(&inbox)).await?;
            let Waiting { records, memory, backlog, skipped, has_gap, known_end, lost, .. } =
                std::mem::take(&mut *inbox.waiting.lock());
            let mut records = records.into_iter();
            while records.len() > 0 {
                self.export(records.by_ref().take(MAX_COMMIT).collect(), 0, lost).await?;
            }
            drop(memory);
            backlog.into_iter().for_each(BacklogGuard::finish);
            self.catch_up(&inbox, skipped, has_gap, known_end).await?;
        }
    }

    /// Waits for events, and then for as long as the route buffers them.
    async fn gather(&self, inbox: &Inbox) {
        let waiting = || {
            let waiting = inbox.waiting.lock();
            (waiting.records.len(), waiting.bytes, waiting.skipped > 0)
        };
        while let (0, _, false) = waiting() {
            inbox.arrived.notified().await;
        }
        let Some(buffering) = self.worker.route.buffering() else { return };
        let deadline = Instant::now() + buffering.flush_interval();
        while let (events, bytes, false) = waiting()
            && !buffering.is_full(events, bytes)
            && timeout_at(deadline, inbox.arrived.notified()).await.is_ok()
        {}
    }

    /// Reads and exports the events up to `until` that the dispatcher skipped, and lists those that are
    /// missing. See [`Waiting`] for the arguments.
    async fn catch_up(
        &mut self,
        inbox: &Inbox,
        until: u64,
        has_gap: bool,
        known_end: u64,
    ) -> Option<()> {
        let (worker, mut waited) =
            (self.worker.clone(), if has_gap { MAX_WAIT_SECONDS } else { 0 });
        self.position = self.position.max(self.log.through(self.source));
        while self.position < until {
            let wants = self.patterns.iter().map(|pattern| Want {
                pattern: pattern.clone(),
                after: self.position,
                since: 0,
            });
            let mut pull = Pull::of(self.original, wants.collect());
            pull.until = until;
            let batch =
                worker.unless_stopped(worker.near.handle.read(pull)).await?.filter(|batch| {
                    batch.through > self.position
                        && (waited >= MAX_WAIT_SECONDS
                            || batch.holes.iter().all(|hole| hole.loss != Loss::Elsewhere))
                });
            let lost_end =
                Hole { loss: Loss::Elsewhere, first: self.position + 1, last: known_end };
            let lost_end = (known_end > self.position).then(|| Batch {
                through: known_end,
                holes: vec![lost_end],
                ..Batch::default()
            });
            let Some(batch) = batch.or(lost_end) else {
                waited += 1;
                worker.unless_stopped(sleep(Duration::from_secs(1))).await?;
                if waited > 2 * MAX_WAIT_SECONDS {
                    // Each attempt asks the whole realm, and the origin may be gone for good.
                    worker
                        .unless_stopped(timeout(LONG_PAUSE, inbox.arrived.notified()))
                        .await?
                        .ok();
                }
                continue;
            };
            batch.holes.iter().for_each(|hole| {
                worker.reporter.dropped("unavailable", hole.size().unwrap_or(1));
            });
            let (removed, missing): (Vec<&Hole>, Vec<_>) =
                batch.holes.iter().partition(|hole| hole.loss == Loss::Retention);
            let first = missing.iter().map(|hole| hole.first).min().unwrap_or(u64::MAX);
            let last = missing.iter().map(|hole| hole.last.min(batch.through)).max().unwrap_or(0);
            self.log.report_loss(&worker, self.source, first.max(self.position + 1), last).await?;
            let removed = removed.iter().map(|hole| hole.last).max().unwrap_or(0);
            self.export(batch.records, last, removed).await?;
            if last > 0 {
                worker.far.handle.announce_exports();
            }
            self.position = batch.through;
        }
        Some(())
    }

    /// Transforms `records`, and commits them as fast as the rate limit allows. The source moves on to
    /// `missing` at least, so that readers come upon what is listed as missing up to there.
    async fn export(&mut self, records: Vec<Record>, missing: u64, lost: u64) -> Option<()> {
        let (worker, source) = (&*self.worker, self.source);
        let last = records.last().map_or(0, |record| record.sequence).max(missing);
        let (keys, done, mut outbound) =
            (worker.keys(), self.log.through(source), Vec::with_capacity(records.len()));
        for record in records.into_iter().filter(|record| record.sequence > done) {
            outbound.extend(
                worker
                    .resolve(&record.topic)
                    .and_then(|resolved| worker.transform_record(resolved, record, source, &keys)),
            );
            tokio::task::coop::consume_budget().await;
        }
        self.position = self.position.max(last);
        // A source that keeps its id may also arrive by another route, which may allow the events
        // that this one denied. So the log's position stops at the last event that crossed.
        let last = if source == self.original {
            outbound.last().map_or(0, |out| out.record.sequence).max(missing)
        } else {
            last
        };
        loop {
            let count = worker
                .pace(Operation::Publish, outbound.iter().map(OutboundRecord::transfer))
                .await?;
            let through = outbound.get(count).map_or(last, |next| next.record.sequence - 1);
            self.commit(outbound.drain(..count).collect(), through, lost.min(through)).await?;
            if outbound.is_empty() {
                return Some(());
            }
        }
    }

    /// Audits and then stores the events that no other route has stored first, and announces them.
    async fn commit(
        &self,
        mut outbound: Vec<OutboundRecord>,
        through: u64,
        lost: u64,
    ) -> Option<()> {
        let (worker, source) = (&*self.worker, self.source);
        let lock = self.log.lock(source).await;
        let done = self.log.through(source);
        if through <= done {
            return Some(());
        }
        outbound.retain(|out| out.record.sequence > done);
        let lost = if lost > done { lost } else { 0 };
        let topics = self
            .log
            .audit_and_store(worker, (self.original, source), outbound, through, lost)
            .await?;
        drop(lock);
        worker.announce(source, through, &topics).await
    }
}
