//! Makes a route's aggregates, at the one gateway that owns them.
//!
//! Stored readings are read in rounds, always from the sources that are furthest behind. So the
//! time up to which all sources have been read is known, and few windows are open even after a long
//! outage.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mesh_gateway::{Aggregator, Content, Keys, Name, Operation};
use mesh_log::{Record, Source};
use mesh_pubsub::Start;
use mesh_rt::{SteadyClock, blocking, from_micros, now_micros};
use mesh_store::{Loss, Pull, Want};
use mesh_swim::State as MemberState;
use mesh_wire::{NodeId, Pattern, Topic};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::checkpoint::{Checkpoint, PendingResult};
use crate::export_log::{ExportLog, Provenance};
use crate::realm_handle::EventReader;
use crate::worker::{RouteWorker, Transfer, Verdict};

/// How long readings that are missing from an imported source are waited for.
const MAX_IMPORT_WAIT: Duration = Duration::from_secs(30);
/// The shortest and longest pause between rounds. Within these, a round starts when a window is
/// due.
const ROUND: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(100)..=Duration::from_secs(1);
/// How often open windows are saved when none closes. A crash loses that much of the QoS 0 readings.
const SAVE_INTERVAL: Duration = Duration::from_secs(5);
const READS_AT_ONCE: usize = 16;

/// The checkpoint as it is in memory.
struct State {
    checkpoint: Checkpoint,
    /// Whether it differs from the file.
    unsaved: bool,
}

struct AggregateTask {
    worker: Arc<RouteWorker>,
    log: Arc<ExportLog>,
    /// This is cancelled when the worker is stopped, or when another gateway becomes the owner.
    owned: CancellationToken,
    patterns: Vec<Pattern>,
    path: PathBuf,
    /// No window closes before this clock says that it is due, so a short jump of the system clock
    /// closes none.
    clock: SteadyClock,
    state: Mutex<State>,
    /// For each imported source that is held up by a hole: where the hole begins, and since when.
    holes: Mutex<BTreeMap<Source, (u64, Instant)>>,
}

/// Starts aggregating until `owned` is cancelled, and returns once readings are being taken.
///
/// The task holds `checkpoint_lock`, so that it cannot read the checkpoint before an earlier task
/// has finished writing it.
pub(crate) async fn start(
    worker: &Arc<RouteWorker>,
    log: Arc<ExportLog>,
    checkpoint_lock: Arc<tokio::sync::Mutex<()>>,
    owned: CancellationToken,
) -> Option<()> {
    let patterns = worker.near.patterns(worker.route.aggregate_inputs(), false);
    let reader = worker
        .retry("read events", || worker.near.handle.subscribe(patterns.clone(), false, Start::Now))
        .await?;
    let path = worker.gateway.dir.join("gateway/windows").join(format!("{:016x}.json", worker.id));
    let (own, began) = (worker.clone(), now_micros());
    worker.spawn(async move {
        let _exclusive = checkpoint_lock.lock().await;
        let read = own.retry("aggregate", || {
            let path = path.clone();
            blocking(move || Checkpoint::read(&path))
        });
        let mut checkpoint: Checkpoint = owned.run_until_cancelled(read).await??;
        let with_history = checkpoint.positions.is_empty();
        checkpoint.windows.adopt(&own.route, began, with_history);
        checkpoint.start_run(now_micros());
        let clock = SteadyClock::new(own.near.handle.clock());
        clock.witness(checkpoint.time);
        let state = Mutex::new(State { checkpoint, unsaved: true });
        let (worker, holes) = (own.clone(), Mutex::default());
        let task = AggregateTask { worker, log, owned, patterns, path, clock, state, holes };
        tokio::join!(task.owned.run_until_cancelled(task.listen(reader)), Box::pin(task.run()));
        task.save().await
    });
    Some(())
}

impl AggregateTask {
    /// Adds one reading to its windows. A denial is reported.
    fn count(
        &self,
        state: &mut State,
        wire: &Topic,
        content: &Content,
        timestamp: u64,
        stored: bool,
        keys: &Keys,
    ) -> Option<()> {
        let (worker, route) = (&*self.worker, &self.worker.route);
        let verdict = worker.resolver.verdict(wire)?;
        let (name, why) = match &*verdict {
            Verdict::Feeds(name, feeds) => {
                state.unsaved = true;
                let add = if stored { Aggregator::add } else { Aggregator::add_live };
                let windows = &mut state.checkpoint.windows;
                let added = (route.admit(name, content, from_micros(timestamp), keys))
                    .and_then(|()| add(windows, route, feeds, name, timestamp, &content.payload));
                (name, added.err()?)
            }
            // If the name is also among the raw inputs, the forwarder of raw events reports the
            // denial.
            Verdict::Denied(name, why)
                if !route.raw_inputs().iter().any(|names| names.contains(name)) =>
            {
                (name, *why)
            }
            _ => return None,
        };
        worker.reporter.denied(Operation::Publish, why.code(), name, 1);
        None
    }

    /// Tells the clock of a timestamp. One from another node shows how far time has come, whatever
    /// the clock here says.
    fn witness(&self, origin: NodeId, timestamp: u64) {
        if origin != self.worker.near.handle.realm().id() {
            self.clock.witness(timestamp);
        }
    }

    /// Counts the live readings, which no log stores.
    async fn listen(&self, mut reader: EventReader) -> Option<()> {
        loop {
            let items = Some(reader.recv_many(256).await).filter(|items| !items.is_empty())?;
            if let Some(Ok(event)) = items.last() {
                self.witness(event.origin(), event.timestamp);
            }
            {
                let (keys, state) = (self.worker.keys(), &mut *self.state.lock());
                for item in items {
                    match item {
                        Err(gap) => self
                            .worker
                            .reporter
                            .dropped(gap.cause().as_str(), gap.missed().unwrap_or(1)),
                        Ok(_) if state.checkpoint.windows.is_full() => {
                            self.worker.reporter.dropped("windows_full", 1);
                        }
                        Ok(event) => {
                            let content = Content::new(
                                event.headers().clone(),
                                event.payload().clone(),
                                None,
                            );
                            self.count(
                                state,
                                event.wire(),
                                &content,
                                event.timestamp,
                                false,
                                &keys,
                            );
                        }
                    }
                }
            }
            tokio::task::yield_now().await;
        }
    }

    async fn run(&self) -> Option<()> {
        let mut saved = Instant::now();
        self.export().await?;
        loop {
            self.round().await?;
            if saved.elapsed() >= SAVE_INTERVAL {
                self.save().await?;
                saved = Instant::now();
            }
            let due = self
                .state
                .lock()
                .checkpoint
                .windows
                .next_close()
                .map_or(u64::MAX, |closes| closes.saturating_sub(self.clock.now()));
            let pause = if due == 0 {
                *ROUND.end() / 4
            } else {
                Duration::from_micros(due).clamp(*ROUND.start(), *ROUND.end())
            };
            self.owned.run_until_cancelled(sleep(pause)).await?;
        }
    }

    /// Reads every source up to the time at which the round began, and closes the windows that this
    /// completes.
    async fn round(&self) -> Option<()> {
        let handle = &self.worker.near.handle;
        let (began, timer) = (handle.clock().read().0, Instant::now());
        let found: BTreeMap<_, _> = self
            .owned
            .run_until_cancelled(handle.sources(&self.patterns, 0))
            .await?
            .into_iter()
            .collect();
        let mut positions = self.state.lock().checkpoint.positions.clone();
        found.keys().for_each(|source| _ = positions.entry(*source).or_default());
        // A source whose origin did not answer in time may have more events than its copies show.
        let may_have_more =
            |(source, at): &(&Source, &u64)| found.get(source).is_none_or(|through| through > at);
        let mut behind: Vec<(u64, Source)> =
            positions.iter().filter(may_have_more).map(|(source, _)| (0, *source)).collect();
        let mut unreached = false;
        while !behind.is_empty() {
            let at_once =
                if self.state.lock().checkpoint.windows.is_half_full() { 1 } else { READS_AT_ONCE };
            let reads = behind
                .drain(..at_once.min(behind.len()))
                .map(|(_, source)| self.read(source, began));
            for outcome in self.owned.run_until_cancelled(join_all(reads)).await? {
                match outcome {
                    Progress::Behind(time, source) => behind.push((time, source)),
                    Progress::Unreached => unreached = true,
                    Progress::Done => {}
                }
            }
            behind.sort_unstable();
            if let Some((time, _)) = behind.first() {
                self.close(self.clock.now().min(*time)).await?;
            }
        }
        // A gateway that is cut off from the whole realm has no grounds to call any window complete.
        let realm = handle.realm();
        let in_touch = || {
            realm.members().iter().any(|member| {
                member.id != realm.id()
                    && matches!(member.state, MemberState::Alive | MemberState::Left)
            })
        };
        let surely_began = self.clock.now().saturating_sub(timer.elapsed().as_micros() as u64);
        self.close(if unreached && !in_touch() { 0 } else { began.min(surely_began) }).await
    }

    /// Returns `hole`, the first sequence that `source` lacks for now, unless the wait for it is over. An imported
    /// source goes on after events that may never come, so the wait for those has an end.
    fn keep_waiting(&self, source: Source, hole: Option<u64>) -> Option<u64> {
        let mut holes = self.holes.lock();
        let waited = holes.remove(&source);
        let first = hole?;
        if source.origin.is_derived() {
            let since = waited.filter(|(at, _)| *at == first).map_or_else(Instant::now, |it| it.1);
            if since.elapsed() >= MAX_IMPORT_WAIT {
                return None;
            }
            holes.insert(source, (first, since));
        }
        hole
    }

    /// Reads and counts one batch of `source`.
    async fn read(&self, source: Source, until_time: u64) -> Progress {
        let (worker, after) = (
            &*self.worker,
            self.state.lock().checkpoint.positions.get(&source).copied().unwrap_or(0),
        );
        let wants =
            self.patterns.iter().map(|pattern| Want { pattern: pattern.clone(), after, since: 0 });
        let Some(mut batch) = worker.near.handle.read(Pull::of(source, wants.collect())).await
        else {
            return Progress::Unreached;
        };
        // Readings that only their origin holds are waited for. If they come after their window has
        // closed, they give partial results.
        let elsewhere =
            batch.holes.iter().find(|hole| hole.loss == Loss::Elsewhere).map(|hole| hole.first);
        let elsewhere = self.keep_waiting(source, elsewhere);
        let through = elsewhere.map_or(batch.through, |first| first.saturating_sub(1)).max(after);
        batch.records.retain(|record| (after + 1..=through).contains(&record.sequence));
        for hole in batch.holes.iter().filter(|hole| after > 0 && hole.first <= through) {
            worker
                .reporter
                .dropped("unavailable", hole.last.saturating_sub(hole.first).saturating_add(1));
        }
        let (keys, state, time) = (
            worker.keys(),
            &mut *self.state.lock(),
            batch.records.last().map_or(0, |record| record.timestamp),
        );
        self.witness(source.origin, time);
        for Record { topic, headers, payload, timestamp, .. } in batch.records {
            self.count(
                state,
                &topic,
                &Content::new(headers, payload, None),
                timestamp,
                true,
                &keys,
            );
        }
        state.checkpoint.positions.insert(source, through);
        match elsewhere {
            Some(_) => Progress::Unreached,
            None if batch.end || time >= until_time || through == after => Progress::Done,
            None => Progress::Behind(time, source),
        }
    }

    /// Closes the windows that are due by `read_through`, and saves and exports their results.
    async fn close(&self, read_through: u64) -> Option<()> {
        let worker = &*self.worker;
        {
            let State { checkpoint: state, unsaved } = &mut *self.state.lock();
            let closed = state.windows.close(&worker.route, read_through);
            if closed.aggregates.is_empty() && closed.withheld.is_empty() && closed.discarded == 0 {
                return Some(());
            }
            *unsaved = true;
            closed.withheld.iter().for_each(|(name, count)| {
                worker.reporter.denied(Operation::Publish, "group_too_small", name, *count);
            });
            if closed.discarded > 0 {
                worker.reporter.dropped("policy_changed", closed.discarded);
            }
            for aggregate in closed.aggregates {
                state.last = (state.last.0 + 1, worker.far.handle.now().max(state.last.1 + 1));
                let (topic, payload) = (
                    aggregate.name.topic().clone(),
                    String::from_utf8_lossy(&aggregate.payload).into(),
                );
                state.due.push(PendingResult {
                    sequence: state.last.0,
                    timestamp: state.last.1,
                    topic,
                    payload,
                });
            }
        }
        self.save().await?;
        self.export().await
    }

    async fn save(&self) -> Option<()> {
        if !std::mem::take(&mut self.state.lock().unsaved) {
            return Some(());
        }
        self.state.lock().checkpoint.time = self.clock.now();
        let write = || {
            let (path, encoded) = (self.path.clone(), self.state.lock().checkpoint.encode());
            blocking(move || Checkpoint::write(&path, &encoded?))
        };
        self.worker.retry("save open windows", write).await
    }

    /// Audits, stores and announces the pending results that the export log lacks.
    async fn export(&self) -> Option<()> {
        let (worker, keys) = (&*self.worker, self.worker.keys());
        let (due, epoch) = {
            let state = &self.state.lock().checkpoint;
            (state.due.clone(), state.epoch)
        };
        let origin = worker.route.ids().aggregate_origin(worker.far.handle.realm().id());
        let (source, done) = (Source { origin, epoch }, self.exported_through(epoch));
        let results: Vec<_> = due
            .into_iter()
            .filter(|due| due.sequence > done)
            .filter_map(|due| self.record(due, source, &keys))
            .collect();
        let mut rest = &results[..];
        while !rest.is_empty() {
            let now;
            let count =
                worker.pace(Operation::Publish, rest.iter().take(4096).map(transfer)).await?;
            (now, rest) = rest.split_at(count);
            worker
                .retry("export", || {
                    worker.reporter.crossed(
                        "aggregated",
                        Operation::Publish,
                        Some(source),
                        now.iter().map(transfer),
                    )
                })
                .await?;
            let (topics, records): (Vec<_>, Vec<_>) =
                now.iter().map(|(_, record)| (record.topic.clone(), record.clone())).unzip();
            let through = records.last()?.sequence;
            self.log
                .store(worker, (source, Provenance::Aggregated(worker.id)), &records, through, 0)
                .await?;
            worker.announce(source, through, &topics).await?;
        }
        self.state.lock().checkpoint.due.clear();
        Some(())
    }

    /// The sequence of the last result of `epoch` in the export log. Results may be under more than
    /// one origin, since the origin changes with the pseudonym key.
    fn exported_through(&self, epoch: u64) -> u64 {
        let own = self.log.sources().filter(|(source, provenance, _)| {
            source.epoch == epoch
                && matches!(provenance, Provenance::Aggregated(id) if *id == self.worker.id)
        });
        own.map(|(_, _, through)| through).max().unwrap_or(0)
    }

    /// The name and the record of a result, if it may cross. A denial is reported.
    fn record(&self, due: PendingResult, source: Source, keys: &Keys) -> Option<(Name, Record)> {
        let (worker, name) = (&*self.worker, Name::new(self.worker.route.to().clone(), due.topic));
        let make = || {
            let wire = worker
                .far
                .to_wire(&name, false)
                .filter(|wire| Provenance::Aggregated(worker.id).is_readable(worker, wire))
                .ok_or("not_allowed")?;
            let content = worker
                .route
                .wrap_aggregate(&name, due.payload.into(), keys)
                .map_err(|why| why.code())?;
            worker.far_refusal(&wire, &content).map_or(Ok(()), Err)?;
            let mut record = Record::new(
                source,
                due.sequence,
                wire,
                due.sequence.saturating_sub(1),
                due.timestamp,
                content.payload,
            );
            record.headers = content.headers;
            Ok(record)
        };
        let record = make()
            .inspect_err(|reason: &&'static str| {
                worker.reporter.denied(Operation::Publish, reason, &name, 1);
            })
            .ok()?;
        Some((name, record))
    }
}

fn transfer((name, record): &(Name, Record)) -> Transfer<'_> {
    Transfer::of_record(name, name, record)
}

/// Where a source stands after one batch.
enum Progress {
    /// The source has more readings, from this time on.
    Behind(u64, Source),
    Done,
    /// No node with the next readings has answered.
    Unreached,
}
