//! Serves stored events on a route that allows `subscribe` but not `publish`. The gateway keeps no
//! copy: it passes each pull on to the near realm.

use std::collections::hash_map::Entry;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use mesh_gateway::Operation;
use mesh_log::{Record, Source};
use mesh_pubsub::Start;
use mesh_rt::HashMap;
use mesh_store::{Batch, Exports, Hole, Loss, Pull, Want, cursor_at, record_of};
use mesh_wire::{Pattern, Topic};
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use tokio::time::{sleep, timeout};

use super::losses::{End, GapOrigins, may_return};
use crate::realm_handle::EventReader;
use crate::worker::{OutboundRecord, RouteWorker, Verdict};

/// Passes the far realm's pulls on to the near realm's logs.
pub(crate) struct PullProxy {
    pub(crate) worker: Arc<RouteWorker>,
    /// What answers the far realm's pulls. Setting it on the handle again makes readers ask again.
    server: Arc<dyn Exports>,
    /// The derived sources that are offered, each with its original and its last sequence.
    ///
    /// A source is offered only once one of its events is seen to pass. Otherwise two routes in
    /// opposite directions would go on deriving empty sources from each other's.
    offered: Mutex<HashMap<Source, (Source, watch::Sender<u64>)>>,
    /// For the near sources whose origins are gone, the last sequence that is known to exist.
    lost_ends: Mutex<HashMap<Source, u64>>,
    gaps: GapOrigins,
    /// Whether a pull was refused or ended because the audit trail could not be written.
    refused_pulls: AtomicBool,
}

impl PullProxy {
    /// Creates a proxy that offers nothing until it is started.
    pub(crate) fn new(worker: Arc<RouteWorker>, server: Arc<dyn Exports>) -> Self {
        let (offered, lost_ends, gaps, refused_pulls) = Default::default();
        Self { worker, server, offered, lost_ends, gaps, refused_pulls }
    }

    /// Follows the near realm's logs, and waits a while to learn which of them have events to offer.
    pub(crate) async fn start(self: &Arc<Self>) -> Option<()> {
        let worker = &self.worker;
        let patterns = worker.near.patterns(worker.route.raw_inputs(), false);
        let known = worker.near.handle.sources(&patterns, 0).await;
        let start = Start::Cursor(cursor_at(known.iter().copied()));
        let open = || worker.near.handle.subscribe(patterns.clone(), true, start.clone());
        let reader = worker.retry("read stored events", open).await?;
        worker.spawn_cancellable(self.clone().follow(reader));
        worker.spawn_cancellable(self.clone().follow_gaps(patterns.clone()));
        worker.spawn_cancellable(self.clone().follow_late_ranges());
        let (proxy, (done, probed)) = (self.clone(), oneshot::channel::<()>());
        worker.spawn_cancellable(async move {
            let probe = |(original, through)| proxy.probe(original, through);
            stream::iter(known).for_each_concurrent(64, probe).await;
            drop(done);
        });
        // Probing goes on after this time, and readers are told of what it finds.
        let _ = timeout(Duration::from_secs(5), probed).await;
        Some(())
    }

    /// The near source that `derived` is made from, if it is offered.
    pub(crate) fn original_of(&self, derived: &Source) -> Option<Source> {
        self.offered.lock().get(derived).map(|(original, _)| *original)
    }

    /// The offered sources and their last sequences, if the route can produce any of `patterns`.
    pub(crate) fn sources(&self, patterns: &[Pattern]) -> Vec<(Source, u64)> {
        let all: Vec<_> = (self.offered.lock().iter())
            .map(|(source, (_, through))| (*source, *through.borrow()))
            .collect();
        if !all.is_empty() && self.worker.can_produce(patterns) { all } else { Vec::new() }
    }

    /// The batches for `pull`, or `None` if its source is not offered or nothing can be audited.
    pub(crate) fn open(self: Arc<Self>, pull: &Pull) -> Option<BoxStream<'static, Batch>> {
        let (original, through) = (self.offered.lock().get(&pull.source))
            .map(|(original, through)| (*original, through.subscribe()))?;
        if self.worker.gateway.trail.failure().is_some() {
            self.refused_pulls.store(true, Relaxed);
            return None;
        }
        let stop = self.worker.stop.clone().cancelled_owned();
        let pull = ProxiedPull {
            position: pull.wants.iter().map(|want| want.after).min()?,
            proxy: self,
            original,
            pull: pull.clone(),
            through,
            held: None,
            at_end: false,
        };
        let batches =
            stream::unfold(pull, |mut pull| async move { Some((pull.next().await?, pull)) });
        Some(batches.take_until(stop).boxed())
    }

    /// Tells readers whose pulls were refused to ask again, if the audit trail can be written again.
    pub(crate) fn recall_readers(&self) {
        let can_audit = self.worker.gateway.trail.failure().is_none();
        if can_audit && self.refused_pulls.swap(false, Relaxed) {
            self.notify_readers();
        }
    }

    fn notify_readers(&self) {
        self.worker.far.handle.export(Some(self.server.clone()));
    }

    /// The far topic of `record`, if its name and its path let it cross. No denial is reported.
    fn far_topic(&self, record: &Record) -> Option<Topic> {
        let verdict = self.worker.resolver.verdict(&record.topic)?;
        let Verdict::Crosses(resolved) = &*verdict else { return None };
        self.worker.route.accepts_path(&record.headers).then(|| resolved.wire.clone())
    }

    /// Offers the events of `original` up to `through`, and returns the derived source.
    fn offer(&self, original: Source, through: u64) -> Source {
        let source = self.worker.derive_source(original);
        let mut offered = self.offered.lock();
        let (_, last) = offered.entry(source).or_insert_with(|| (original, watch::Sender::new(0)));
        last.send_modify(|last| *last = through.max(*last));
        source
    }

    /// A pull of all that the route reads from `original`, after a sequence and a time.
    fn near_pull(&self, original: Source, after: u64, since: u64) -> Pull {
        let patterns = self.worker.near.patterns(self.worker.route.raw_inputs(), false);
        let wants = patterns.into_iter().map(|pattern| Want { pattern, after, since });
        Pull::of(original, wants.collect())
    }

    /// Offers a source that was there before the reader was opened, if any of its events may cross.
    async fn probe(&self, original: Source, through: u64) {
        let (mut position, mut limit) = (0, 16);
        while position < through {
            let mut pull = self.near_pull(original, position, 0);
            pull.limit = std::mem::replace(&mut limit, 4096);
            let Some(batch) = self.worker.near.handle.read(pull).await else {
                sleep(Duration::from_secs(5)).await;
                continue;
            };
            let lacks_events = batch.holes.iter().any(|hole| hole.loss != Loss::Retention);
            if lacks_events && !self.worker.could_loop(original)
                || batch.records.iter().any(|record| self.far_topic(record).is_some())
            {
                self.offer(original, through);
                return self.notify_readers();
            }
            position = if batch.end { through } else { batch.through };
        }
    }

    /// Offers the logs that a gap concerns up to their ends, so that readers come upon what they lack.
    async fn follow_gaps(self: Arc<Self>, patterns: Vec<Pattern>) {
        loop {
            for End { original, through, is_lost } in
                self.gaps.next_ends(&self.worker, &patterns).await
            {
                if !self.worker.could_loop(original) || self.is_offered(original) {
                    self.lost_ends.lock().extend(is_lost.then_some((original, through)));
                    self.offer(original, through);
                }
            }
            self.notify_readers();
        }
    }

    /// Passes on that events have turned up late in a source that is offered.
    async fn follow_late_ranges(self: Arc<Self>) {
        let mut late = self.worker.near.handle.late_ranges();
        loop {
            let range = late.next().await;
            if self.is_offered(range.source()) {
                let source = self.worker.derive_source(range.source());
                self.worker.far.handle.announce_late(source, range, self.worker.outputs());
            }
        }
    }

    fn is_offered(&self, original: Source) -> bool {
        self.offered.lock().contains_key(&self.worker.derive_source(original))
    }

    /// Reads a batch from the near realm. Where the copies end before events that are known to exist, it ends
    /// with a hole for those.
    async fn read_near(&self, pull: Pull, position: u64) -> Option<Batch> {
        let source = pull.source;
        let end = self.lost_ends.lock().get(&source).map_or(0, |end| pull.until.min(*end));
        let nothing = || Batch { through: position, end: true, ..Batch::default() };
        let mut batch =
            self.worker.near.handle.read(pull).await.or((end > position).then(nothing))?;
        let reached = batch.through.max(position);
        if let Entry::Occupied(lost) = self.lost_ends.lock().entry(source)
            && batch.through > position
            && batch.through >= *lost.get()
        {
            // The events are back, so a read that fails from now on must be repeated, and is no hole.
            lost.remove();
        }
        if batch.end && reached < end {
            batch.holes.push(Hole { loss: Loss::Elsewhere, first: reached + 1, last: end });
            batch.through = end;
        }
        Some(batch)
    }

    /// Tells the far realm's subscribers of each new event that may cross.
    async fn follow(self: Arc<Self>, mut reader: EventReader) -> Option<()> {
        loop {
            let mut grown = HashMap::<Source, (u64, Vec<Topic>)>::default();
            let items = Some(reader.recv_many(4096).await).filter(|items| !items.is_empty())?;
            let gaps = items.iter().filter_map(|item| item.as_ref().err());
            gaps.filter(|gap| may_return(gap)).for_each(|gap| self.gaps.add(gap));
            for event in items.into_iter().flatten() {
                let original = Source { origin: event.origin(), epoch: event.id().epoch };
                let record = record_of(&event, original);
                let Some(wire) = record.and_then(|record| self.far_topic(&record)) else {
                    continue;
                };
                let (through, topics) = grown.entry(original).or_default();
                *through = event.id().sequence;
                topics.push(wire);
            }
            for (original, (through, topics)) in grown {
                self.worker.announce(self.offer(original, through), through, &topics).await?;
            }
        }
    }
}

impl fmt::Debug for PullProxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PullProxy").field("offered", &self.offered).finish_non_exhaustive()
    }
}

/// One pull by a reader in the far realm.
struct ProxiedPull {
    proxy: Arc<PullProxy>,
    original: Source,
    pull: Pull,
    /// The last sequence that the original is known to have.
    through: watch::Receiver<u64>,
    /// How far the original has been read.
    position: u64,
    /// The rest of a batch, which the rate limit has held back.
    held: Option<(Batch, Vec<OutboundRecord>)>,
    at_end: bool,
}

impl ProxiedPull {
    async fn next(&mut self) -> Option<Batch> {
        let (mut batch, mut outbound) = match self.held.take() {
            Some(held) => held,
            None => self.read().await?,
        };
        let worker = &*self.proxy.worker;
        let count = worker
            .pace(Operation::Subscribe, outbound.iter().map(OutboundRecord::transfer))
            .await?;
        let rest = outbound.split_off(count);
        if let Some(next) = rest.first().map(|out| out.record.sequence) {
            let holes = batch.holes.extract_if(.., |hole| hole.first < next).collect();
            self.held = Some((
                std::mem::replace(
                    &mut batch,
                    Batch { through: next - 1, holes, ..Batch::default() },
                ),
                rest,
            ));
        }
        let transfers = outbound.iter().map(OutboundRecord::transfer);
        if worker
            .reporter
            .crossed("crossed", Operation::Subscribe, Some(self.pull.source), transfers)
            .await
            .is_err()
        {
            // The stream ends, so that the reader can ask another gateway.
            self.proxy.refused_pulls.store(true, Relaxed);
            return None;
        }
        batch.records = outbound.into_iter().map(|out| out.record).collect();
        Some(batch)
    }

    /// Reads the next events that the reader wants and that may cross. The result has none only at
    /// a hole or at the end of the log.
    async fn read(&mut self) -> Option<(Batch, Vec<OutboundRecord>)> {
        let (worker, Pull { source, wants, offset, until, limit, .. }) =
            (&*self.proxy.worker, &self.pull);
        if self.at_end {
            self.through.wait_for(|through| *through > self.position).await.map(drop).ok()?;
        }
        let since = wants.iter().map(|want| want.since).min()?;
        loop {
            let mut pull = self.proxy.near_pull(self.original, self.position, since);
            pull.until = *until;
            let (mut batch, keys, mut outbound) =
                (self.proxy.read_near(pull, self.position).await?, worker.keys(), Vec::new());
            for record in std::mem::take(&mut batch.records) {
                if outbound.len() >= (*limit).max(1) as usize {
                    (batch.through, batch.end) = (record.sequence - 1, false);
                    batch.holes.retain(|hole| hole.first < record.sequence);
                    break;
                }
                let Some(resolved) = worker.resolve(&record.topic) else { continue };
                let wanted = |want: &Want| {
                    record.sequence > want.after
                        && record.timestamp > want.since
                        && want.pattern.matches(&resolved.wire)
                };
                if wants.iter().any(wanted)
                    && offset.is_none_or(|first| {
                        resolved.offset(record.sequence, record.offset) >= first
                    })
                {
                    outbound.extend(worker.transform_record(resolved, record, *source, &keys));
                }
                tokio::task::coop::consume_budget().await;
            }
            // A copy can grow after its origin is gone, and then nothing else tells of its new end.
            if let Some(last) = outbound.last() {
                self.proxy.offer(self.original, last.record.sequence);
            }
            let moved = batch.through > self.position;
            // A copy that ends short of what is known would otherwise be asked again without pause.
            if !moved && (self.at_end || !batch.end) {
                return None;
            }
            self.position = self.position.max(batch.through);
            if batch.end || !outbound.is_empty() || !batch.holes.is_empty() {
                self.at_end = batch.end;
                return Some((batch, outbound));
            }
        }
    }
}
