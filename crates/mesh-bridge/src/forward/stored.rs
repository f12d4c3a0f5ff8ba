//! Exports stored events on a route that allows `publish`. Every source of the near realm is copied
//! into the far realm's export log, whether or not anybody reads it there.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use mesh_gateway::Operation;
use mesh_log::{Record, Source};
use mesh_pubsub::Start;
use mesh_rt::HashMap;
use mesh_store::{Loss, Pull, Want, cursor_at, record_of};
use mesh_wire::{NodeId, Pattern};
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, timeout_at};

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

#[derive(Default)]
struct Waiting {
    records: Vec<Record>,
    bytes: usize,
    memory: Option<OwnedSemaphorePermit>,
    backlog: Option<BacklogGuard>,
    /// The events after `records` and up to this sequence found no room, and must be read again.
    skipped: u64,
    /// The origin has lost some events up to this sequence.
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
    worker.spawn_cancellable(dispatch(worker.clone(), log.clone(), reader, patterns.into()));
    Some(())
}

/// Hands each event to the task of its source.
async fn dispatch(
    worker: Arc<RouteWorker>,
    log: Arc<ExportLog>,
    mut reader: EventReader,
    patterns: Arc<[Pattern]>,
) -> Option<()> {
    let capacity = if worker.route.buffering().is_some() { BUFFERING_BUDGET } else { BUDGET };
    let budget = Arc::new(Semaphore::new(capacity));
    let (mut inboxes, mut with_gaps) =
        (HashMap::<Source, Arc<Inbox>>::default(), mesh_rt::HashSet::<NodeId>::default());
    loop {
        for item in Some(reader.recv_many(4096).await).filter(|items| !items.is_empty())? {
            let event = match item {
                Ok(event) => event,
                Err(gap) => {
                    worker.reporter.dropped(gap.cause().as_str(), gap.missed().unwrap_or(1));
                    with_gaps.extend(gap.origin());
                    continue;
                }
            };
            let original = Source { origin: event.origin(), epoch: event.id().epoch };
            let Some(record) = record_of(&event, original) else { continue };
            let inbox = match inboxes.entry(original) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(place) => {
                    let inbox = place.insert(Arc::default());
                    let (source, patterns) = (worker.derive_source(original), patterns.clone());
                    worker.spawn(
                        Exporter {
                            worker: worker.clone(),
                            log: log.clone(),
                            original,
                            source,
                            patterns,
                            position: 0,
                        }
                        .run(inbox.clone()),
                    );
                    inbox
                }
            };
            let weight = (event.weight() + 128).min(capacity) as u32;
            // One tenant's backlog must not hold up the reader, which all tenants share.
            let permit = match budget.clone().try_acquire_many_owned(weight) {
                Err(_) if !worker.limiter.limits_tenants => {
                    Some(budget.clone().acquire_many_owned(weight).await.ok()?)
                }
                tried => tried.ok(),
            };
            let waiting = &mut *inbox.waiting.lock();
            if !with_gaps.is_empty() && with_gaps.remove(&original.origin) {
                waiting.lost = record.sequence - 1;
            }
            match permit.filter(|_| {
                waiting.skipped == 0
                    && (!worker.limiter.limits_tenants || waiting.bytes < SOURCE_BUDGET)
            }) {
                None => waiting.skipped = record.sequence,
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
            let Waiting { records, memory, backlog, skipped, lost, .. } =
                std::mem::take(&mut *inbox.waiting.lock());
            let mut records = records.into_iter();
            while records.len() > 0 {
                self.export(records.by_ref().take(MAX_COMMIT).collect(), lost).await?;
            }
            drop(memory);
            backlog.into_iter().for_each(BacklogGuard::finish);
            self.catch_up(skipped).await?;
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

    /// Reads and exports the events up to `until` that the dispatcher skipped.
    async fn catch_up(&mut self, until: u64) -> Option<()> {
        let (worker, mut waited) = (self.worker.clone(), 0);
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
            let Some(batch) = batch else {
                waited += 1;
                worker.unless_stopped(sleep(Duration::from_secs(1))).await?;
                continue;
            };
            batch.holes.iter().for_each(|hole| {
                worker.reporter.dropped("unavailable", hole.size().unwrap_or(1));
            });
            self.export(batch.records, batch.holes.iter().map(|hole| hole.last).max().unwrap_or(0))
                .await?;
            self.position = batch.through;
        }
        Some(())
    }

    /// Transforms `records`, and commits them as fast as the rate limit allows.
    async fn export(&mut self, records: Vec<Record>, lost: u64) -> Option<()> {
        let (worker, source) = (&*self.worker, self.source);
        let Some(last) = records.last().map(|record| record.sequence) else { return Some(()) };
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
        self.position = last;
        // A source that keeps its id may also arrive by another route, which may allow the events
        // that this one denied. So the log's position stops at the last event that crossed.
        let last = if source == self.original {
            outbound.last().map_or(0, |out| out.record.sequence)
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
        let audit = || {
            worker.reporter.crossed(
                "crossed",
                Operation::Publish,
                Some(source),
                outbound.iter().map(OutboundRecord::transfer),
            )
        };
        worker.retry("export", audit).await?;
        let (topics, records): (Vec<_>, Vec<_>) =
            outbound.into_iter().map(|out| (out.resolved.wire.clone(), out.record)).unzip();
        self.log
            .store(
                worker,
                (source, Provenance::Copied(worker.id, self.original)),
                &records,
                through,
                if lost > done { lost } else { 0 },
            )
            .await?;
        drop(lock);
        worker.announce(source, through, &topics).await
    }
}
