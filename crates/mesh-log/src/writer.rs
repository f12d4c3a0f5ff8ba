//! The writer thread. It takes everything that is queued, writes once, syncs once, and then
//! acknowledges.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::admission::Admission;
use crate::config::SEGMENT_RECORDS;
use crate::error::{Error, Result};
use crate::format::{HEADER_LEN, Header, Ranges, SegmentName};
use crate::index::MemoryIndex;
use crate::pending::Reply;
use crate::queue::Request;
use crate::retention::Retention;
use crate::segment::{Index, Segment};
use crate::shared::Shared;
use crate::stage::Stage;
use crate::tail::Tail;
use crate::{Mark, Receipt, Record, Source, read};

/// How often a log that has failed tests whether the disk works again.
const PROBE_INTERVAL: Duration = Duration::from_millis(250);
/// How soon the writer checks again when upkeep is wanted but the previous upkeep is still running.
const UPKEEP_RETRY: Duration = Duration::from_millis(20);
/// With a `sync_interval`, the most bytes that may be acknowledged before they are synced.
const MAX_UNSYNCED: usize = 8 << 20;

/// A reply that is held until its commit ends. A refusal is held too, since its reason may be an
/// earlier append in the same commit, and that commit may still fail.
enum HeldReply {
    One(Reply<Receipt>, Result<Receipt>),
    Many(Reply<Vec<Receipt>>, Result<Vec<Receipt>>),
    Copied(Reply<usize>, usize),
}

pub(crate) struct Writer {
    shared: Arc<Shared>,
    retention: Arc<Retention>,
    segment: Arc<Segment>,
    tail: Tail,
    stage: Stage,
    admission: Admission,
    /// How many synced records the segment has.
    records: usize,
    /// Set when the segment has been sealed. Nothing can be written until the next segment exists.
    sealed: bool,
    sync_at: Option<Instant>,
    probe_at: Option<Instant>,
    retain_at: Option<Instant>,
    upkeep: Option<JoinHandle<()>>,
}

impl Writer {
    pub(crate) fn new(
        shared: Arc<Shared>,
        segment: Arc<Segment>,
        tail: Tail,
        sealed: bool,
    ) -> Self {
        Self {
            retain_at: shared.config.retention_interval.map(|interval| Instant::now() + interval),
            records: segment.records() as usize,
            admission: Admission::new(&shared.config),
            shared,
            retention: Arc::new(Retention::new()),
            segment,
            tail,
            stage: Stage::default(),
            sealed,
            sync_at: None,
            probe_at: None,
            upkeep: None,
        }
    }

    pub(crate) fn retention(&self) -> Arc<Retention> {
        self.retention.clone()
    }

    pub(crate) fn run(mut self) -> Result<()> {
        let mut requests = VecDeque::new();
        loop {
            let retry =
                self.shared.upkeep_wanted.load(SeqCst).then(|| Instant::now() + UPKEEP_RETRY);
            let deadlines = [self.sync_at, self.probe_at, self.retain_at, retry];
            let open = self.shared.queue.take(&mut requests, deadlines.into_iter().flatten().min());
            while !requests.is_empty() {
                self.commit(&mut requests);
            }
            if !open {
                return self.finish();
            }
            self.run_timers();
        }
    }

    /// Commits requests from the front of `requests`, until the segment is full or a request asks for a
    /// new one.
    fn commit(&mut self, requests: &mut VecDeque<Request>) {
        let roll = requests.pop_front_if(|request| matches!(request, Request::Roll(_)));
        let ready = self.prepare(roll.is_some());
        if let Err(error) = &ready {
            self.fail(error);
            requests.drain(..).for_each(|request| request.fail(error.clone()));
        }
        if let Some(Request::Roll(reply)) = roll {
            return reply.send(ready);
        }

        if let time @ 1.. = self.shared.rewind.swap(0, SeqCst) {
            self.stage.rewound = Some(time);
        }
        if self.shared.config.clock.is_some() {
            let times = (self.shared.run_clock.now(), self.shared.clock.now());
            let idempotency = &mut self.shared.view.write().state.idempotency;
            (idempotency.expiry_time, idempotency.forget_time) = times;
        }
        let (end, count) = (self.tail.frames.end(), self.stage.records.len());
        let mut must_sync = self.shared.config.sync_interval.is_none() || self.probe_at.is_some();
        let mut answers = Vec::with_capacity(requests.len());
        while let Some(request) = requests.pop_front_if(|r| !matches!(r, Request::Roll(_))) {
            must_sync |= matches!(request, Request::Copies(..));
            answers.extend(self.accept(request));
            if self.is_full() {
                break;
            }
        }
        must_sync |= self.tail.frames.bytes.len() > MAX_UNSYNCED;
        let outcome = if must_sync { self.sync() } else { self.tail.write() };
        if let Err(error) = &outcome {
            self.tail.undo(end);
            self.stage.undo(&self.shared.view.read().state, count);
            // Repair at once, so that a crash cannot bring back records that are about to be reported
            // as failed.
            _ = self.tail.repair();
            self.fail(error);
        } else if self.sync_at.is_none() && self.tail.has_commit() {
            self.sync_at = self.shared.config.sync_interval.map(|every| Instant::now() + every);
        }

        let synced = self.shared.view.read().state.tail(&self.shared.identity.source);
        let settle = |receipt: Receipt| Receipt { synced: receipt.sequence <= synced, ..receipt };
        // Reply to the newest request first. A caller that waits on its oldest request then wakes only
        // once, and finds the others done.
        for answer in answers.into_iter().rev() {
            let outcome = outcome.clone();
            match answer {
                HeldReply::One(reply, receipt) => reply.send(outcome.and(receipt).map(settle)),
                HeldReply::Many(reply, receipts) => {
                    reply.send(
                        outcome.and(receipts).map(|all| all.into_iter().map(settle).collect()),
                    );
                }
                HeldReply::Copied(reply, count) => reply.send(outcome.map(|()| count)),
            }
        }
    }

    fn accept(&mut self, request: Request) -> Option<HeldReply> {
        match request {
            Request::Append(record, reply) => {
                let state = &self.shared.view.read().state;
                let records = std::slice::from_ref(&record);
                let receipt = (self.stage.check_idempotency(state, records))
                    .and_then(|()| self.stage.admit(state, records, None, &mut self.admission))
                    .map(|()| self.stage.append(state, &mut self.tail.frames, record));
                return Some(HeldReply::One(reply, receipt));
            }
            Request::Batch(records, reply) => {
                let state = &self.shared.view.read().state;
                let admitted = (self.stage.check_idempotency(state, &records))
                    .and_then(|()| self.stage.admit(state, &records, None, &mut self.admission));
                let append = |record| self.stage.append(state, &mut self.tail.frames, record);
                let receipts = admitted.map(|()| records.into_iter().map(append).collect());
                return Some(HeldReply::Many(reply, receipts));
            }
            Request::Copies(records, mark, reply) => match self.accept_copies(records, mark) {
                Ok(count) => return Some(HeldReply::Copied(reply, count)),
                Err(error) => reply.send(Err(error)),
            },
            Request::Roll(_) => {}
        }
        None
    }

    fn accept_copies(&mut self, mut records: Vec<Record>, mark: Option<Mark>) -> Result<usize> {
        let mut old: BTreeMap<Source, Vec<u64>> = BTreeMap::new();
        let view = self.shared.view.read();
        for record in records.iter().filter(|r| r.sequence <= view.state.tail(&r.source)) {
            old.entry(record.source).or_default().push(record.sequence);
        }
        drop(view);
        for (source, mut sequences) in old {
            sequences.sort_unstable();
            let held = read::held(&self.shared, source, &sequences)?;
            records.retain(|record| record.source != source || !held.contains(&record.sequence));
        }

        let state = &self.shared.view.read().state;
        self.stage.admit(state, &records, mark.as_ref(), &mut self.admission)?;
        let before = self.stage.records.len();
        for record in records {
            if !self.stage.refuses(state, &record) {
                self.stage.push(state, &mut self.tail.frames, record);
            }
        }
        // The mark goes after its records, so that a torn tail cannot keep the mark and lose the
        // records.
        if let Some(mark) = mark {
            self.tail.frames.mark(&mark);
            self.stage.marks.push(mark);
        }
        Ok(self.stage.records.len() - before)
    }

    /// Syncs the staged records, and makes them visible to readers.
    fn sync(&mut self) -> Result<()> {
        self.sync_at = None;
        if !self.tail.has_commit() {
            return Ok(());
        }
        let start = Instant::now();
        self.tail.zero_ahead()?;
        self.tail.sync()?;
        self.shared.sync_time.observe(start.elapsed());
        let counters = self.stage.counters(&self.shared.view.read().state, self.segment.name.first);
        let stage = self.stage.take();
        // The records are on the disk by now, so they are safe even if the `Synced` frame cannot be
        // written.
        match self.tail.confirm(counters, stage.ranges, false) {
            Ok(()) => self.recover(),
            Err(error) => self.fail(&error),
        }

        let mut view = self.shared.view.write();
        let topics = view.state.topic_count;
        if let Index::Memory(index) = &mut *self.segment.index.write() {
            for (record, entry) in stage.records.iter().zip(stage.entries) {
                index.push(record.source, &record.topic, entry);
                if record.source == view.state.own && stage.runs.contains(&record.sequence) {
                    view.state.begin_run(record.sequence);
                }
                view.state.add(record);
            }
            index.settle();
        }
        stage.marks.into_iter().for_each(|mark| view.state.set_mark(mark));
        view.state.raise(counters);
        if view.state.topic_count > topics.max(self.shared.config.max_topics) {
            self.shared.upkeep_wanted.store(true, SeqCst);
        }
        self.segment.set_len(self.tail.durable());
        drop(view);

        self.records += stage.records.len();
        self.shared.commits.fetch_add(1, SeqCst);
        let feed = self.shared.feed.lock().upgrade();
        if let Some(feed) = feed.filter(|_| !stage.records.is_empty()) {
            feed.push(stage.records, self.shared.config.follow_bytes);
        }
        self.shared.changed.send_replace(());
        Ok(())
    }

    fn is_full(&self) -> bool {
        self.tail.frames.end() >= self.shared.config.segment_limit()
            || self.records + self.stage.records.len() >= SEGMENT_RECORDS
    }

    /// Repairs the tail after a failure, and starts a new segment if `roll` is set or this one is full.
    fn prepare(&mut self, roll: bool) -> Result<()> {
        self.tail.repair()?;
        if !(roll || self.sealed || self.is_full()) {
            return Ok(());
        }
        self.sync()?;
        // If upkeep is a whole segment behind, catch up here, so that indexes do not pile up in memory.
        self.shared.store_indexes()?;
        let counters = self.shared.view.read().state.counters();
        if !self.sealed {
            self.tail.trim()?;
            self.tail.sync()?;
            self.sealed = true;
            self.tail.confirm(counters, Ranges::new(), true)?;
        }
        self.tail.sync()?;
        self.segment.set_len(self.tail.durable());

        let (identity, name) = (self.shared.identity, SegmentName::new(self.segment.name.last + 1));
        self.tail = Tail::create(&self.shared.folder, &Header { identity, name, counters })?;
        let index = Index::Memory(MemoryIndex::default());
        self.segment = Segment::new(&identity, name, HEADER_LEN, index);
        (self.records, self.sealed) = (0, false);
        let mut view = self.shared.view.write();
        view.segments = view.segments.iter().chain([&self.segment]).cloned().collect();
        view.revision += 1;
        drop(view);
        self.shared.upkeep_wanted.store(true, SeqCst);
        self.start_upkeep(false);
        Ok(())
    }

    pub(crate) fn fail(&mut self, error: &Error) {
        if self.probe_at.is_none() {
            tracing::error!(%error, "the log cannot write");
            self.probe_at = Some(Instant::now() + PROBE_INTERVAL);
        }
        *self.shared.failure.lock() = Some(error.clone());
    }

    fn recover(&mut self) {
        if self.probe_at.take().is_some() {
            tracing::info!("the log can write again");
            *self.shared.failure.lock() = None;
        }
    }

    fn run_timers(&mut self) {
        let now = Instant::now();
        let due = |deadline: Option<Instant>| deadline.is_some_and(|deadline| deadline <= now);
        if due(self.sync_at)
            && let Err(error) = self.sync()
        {
            self.fail(&error);
        }
        if due(self.probe_at) {
            self.probe_at = Some(now + PROBE_INTERVAL);
            match self.prepare(false).and_then(|()| self.tail.probe()).and_then(|()| self.sync()) {
                Ok(()) => self.recover(),
                Err(error) => self.fail(&error),
            }
        }
        let rules = due(self.retain_at);
        if rules {
            let every = self.shared.config.retention_interval;
            let busy = self.upkeep.as_ref().is_some_and(|thread| !thread.is_finished());
            self.retain_at = every.map(|every| now + if busy { UPKEEP_RETRY } else { every });
        }
        if rules || self.shared.upkeep_wanted.load(SeqCst) {
            self.start_upkeep(rules);
        }
    }

    /// Starts upkeep on a thread that ends with the work, unless one is running. A log without
    /// background retention does its upkeep on the writer's thread instead.
    fn start_upkeep(&mut self, rules: bool) {
        if self.upkeep.as_ref().is_some_and(|thread| !thread.is_finished()) {
            return;
        }
        self.shared.upkeep_wanted.store(false, SeqCst);
        if self.shared.config.retention_interval.is_none() {
            return self.shared.record_upkeep(self.shared.save_metadata());
        }
        let (shared, retention) = (self.shared.clone(), self.retention.clone());
        let thread = thread::Builder::new().name("mesh-log-upkeep".into());
        match thread.spawn(move || retention.background(&shared, rules)) {
            Ok(thread) => self.upkeep = Some(thread),
            Err(cause) => {
                let error = Error::io("start a thread for", self.shared.folder.path.clone(), cause);
                self.shared.record_upkeep(Err(error));
            }
        }
    }

    fn finish(&mut self) -> Result<()> {
        let synced = self.sync().and_then(|()| self.tail.trim()).and_then(|()| self.tail.sync());
        if let Some(thread) = self.upkeep.take() {
            _ = thread.join();
        }
        // This checkpoint records the file's full length, so that later damage cannot be mistaken for a
        // torn tail.
        let mut view = self.shared.view.write();
        self.segment.set_len(self.tail.durable());
        view.revision += 1;
        drop(view);
        self.shared.record_upkeep(self.shared.save_metadata());
        synced
    }
}

impl Drop for Writer {
    /// Releases the folder and wakes all waiters. This also runs after a panic, so that nobody waits
    /// for a writer that is gone.
    fn drop(&mut self) {
        let shared = &self.shared;
        shared.queue.close();
        shared.queue.take(&mut VecDeque::new(), None);
        let _quiet = (self.retention.pause(), shared.last_checkpoint.lock());
        shared.closed.store(true, SeqCst);
        shared.folder.release();
        if let Some(feed) = shared.feed.lock().upgrade() {
            feed.end();
        }
        shared.changed.send_replace(());
    }
}
