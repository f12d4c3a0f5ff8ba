//! Keeps the ledger in a log: group commits, reading payloads back, and compaction.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use mesh_log::{Limits, Log, Query, Rule, SteadyClock, Tenants};
use mesh_pubsub::port::blocking;
use mesh_wire::{NodeId, Pattern, Topic};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use crate::entry::{Entry, Key, Value};
use crate::ledger::{Ledger, Postponed, Recovery};
use crate::{Config, Error};

/// The log is compacted once it is twice the size of what is live, and this much more.
const SLACK: u64 = 4 << 20;
/// The bytes of payloads after which a batch for the log takes no more.
const BATCH_BYTES: usize = 8 << 20;
/// While messages are hidden, the log is told the time at least this often, in microseconds.
const TICK_INTERVAL: u64 = 60_000_000;
/// How often the wall clock is looked at while time-outs wait for it to be believed, in microseconds.
const CLOCK_INTERVAL: u64 = 1_000_000;

/// The outcome of one commit, once it has one.
type Round = watch::Sender<Option<Result<(), mesh_log::Error>>>;

struct State {
    ledger: Ledger,
    /// Will commit the ledger's journal.
    next: Round,
    /// Set while the ledger is ahead of a log that failed, and has yet to be read anew.
    broken: Option<mesh_log::Error>,
    /// The time-outs from which the time that the node was stopped has yet to be taken off.
    postponed: Vec<Postponed>,
}

/// One node's queues and outbox in one realm, as its disk has them.
///
/// Reading them can take a while, so open this before the node joins its realm.
pub struct Storage {
    log: Log,
    topic: Topic,
    pub(crate) config: Config,
    state: Mutex<State>,
    wake: Notify,
    /// Ticks once a change to a queue's declaration is on disk.
    pub(crate) redeclared: watch::Sender<()>,
    /// The time at an instant, so that setting the wall clock moves no timeout. It is the wall clock's
    /// at start-up, or the log's last timestamp if that is later.
    anchor: (u64, Instant),
    wall: SteadyClock,
}

/// Says when the changes so far are on disk. They are made whether or not it is awaited.
pub(crate) struct Commit(watch::Receiver<Option<Result<(), mesh_log::Error>>>);

impl Commit {
    pub(crate) async fn synced(mut self) -> Result<(), Error> {
        let outcome =
            self.0.wait_for(Option::is_some).await.ok().and_then(|outcome| outcome.clone());
        Ok(outcome.unwrap_or(Err(mesh_log::Error::Closed))?)
    }
}

impl Storage {
    /// Opens the log of the node `id` in the folder `dir`, or starts one there.
    pub async fn open(dir: impl Into<PathBuf>, id: NodeId, config: Config) -> Result<Self, Error> {
        config.validate()?;
        let (dir, topic, mut settings) =
            (dir.into(), Topic::new("queues")?, mesh_log::Config::default());
        // Nothing may go for its age or the log's size, and compaction must not run under a recovery.
        (settings.max_bytes, settings.retention_interval) = (u64::MAX, None);
        (settings.segment_bytes, settings.rules) =
            (16 << 20, vec![Rule::new(Pattern::new("*")?).compact(Duration::ZERO)]);
        blocking(move || {
            let log = Log::open(dir, id, settings)?;
            let (stopped, wall) = (log.last_timestamp(), config.clock.read().0);
            let anchor = (wall.max(stopped), Instant::now());
            let mut ledger = recover(&log, &config, anchor.0)?;
            let postponed = ledger.resume(stopped, anchor.0, wall);
            let state = State { ledger, next: Round::default(), broken: None, postponed };
            Ok(Self {
                wall: SteadyClock::new(config.clock.clone()),
                log,
                topic,
                config,
                state: Mutex::new(state),
                wake: Notify::new(),
                redeclared: Default::default(),
                anchor,
            })
        })
        .await
    }

    fn now(&self) -> u64 {
        self.anchor.0 + self.anchor.1.elapsed().as_micros() as u64
    }

    pub(crate) fn set_tenants(&self, tenants: Tenants) {
        self.state.lock().ledger.tenants = tenants;
    }

    pub(crate) fn is_healthy(&self) -> bool {
        self.state.lock().broken.is_none()
    }

    /// What it sees may not be on disk yet.
    pub(crate) fn read<T>(&self, look: impl FnOnce(&Ledger) -> T) -> T {
        look(&self.state.lock().ledger)
    }

    /// Changes the ledger at once. Tell nobody of the outcome before the commit.
    pub(crate) fn begin<T>(
        &self,
        change: impl FnOnce(&mut Ledger, u64) -> Result<T, Error>,
    ) -> Result<(T, Commit), Error> {
        let state = &mut *self.state.lock();
        state.broken.clone().map_or(Ok(()), Err)?;
        self.wake.notify_one();
        Ok((change(&mut state.ledger, self.now())?, Commit(state.next.subscribe())))
    }

    pub(crate) async fn change<T>(
        &self,
        change: impl FnOnce(&mut Ledger, u64) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (outcome, commit) = self.begin(change)?;
        commit.synced().await.map(|()| outcome)
    }

    /// The payloads of those of `ids` that are still there. Their commits must have been awaited.
    pub(crate) async fn payloads(&self, ids: &[u64]) -> Result<HashMap<u64, Bytes>, Error> {
        let mut sequences: Vec<_> =
            self.read(|ledger| ids.iter().filter_map(|id| ledger.sequence_of(*id)).collect());
        sequences.retain(|sequence| *sequence > 0);
        sequences.sort_unstable();
        let log = self.log.clone();
        let found = blocking(move || {
            let mut found = HashMap::default();
            for run in sequences.chunk_by(|a, b| a + 1 == *b) {
                scan(&log, run[0] - 1, run[run.len() - 1], |entry, _| {
                    if let Key::Message(id) = entry.key {
                        found.insert(id, entry.payload);
                    }
                })?;
            }
            Ok::<_, Error>(found)
        })
        .await?;
        for &id in ids.iter().filter(|id| !found.contains_key(id)) {
            self.begin(|ledger, _| {
                if ledger.sequence_of(id).is_some_and(|sequence| sequence > 0) {
                    tracing::error!(
                        "damage to the disk has lost a queued message; `mesh log verify` says where"
                    );
                    ledger.remove(id);
                }
                Ok(())
            })?;
        }
        Ok(found)
    }

    /// Commits, brings hidden messages back and compacts, until it is dropped.
    pub(crate) async fn run(self: Arc<Self>) {
        let _stopped = Stopped(&self);
        let mut compacting = None::<AbortOnDropHandle<()>>;
        let mut written = self.now();
        loop {
            let (journal, round, redeclared, last_id) = {
                let (State { ledger, next, postponed, .. }, now) =
                    (&mut *self.state.lock(), self.now());
                if !postponed.is_empty() && self.wall.is_settled() {
                    ledger.count_downtime(std::mem::take(postponed), now, self.wall.now());
                }
                let tick = ledger
                    .next_timeout()
                    .is_some_and(|due| due.min(written + TICK_INTERVAL) <= now);
                ledger.expire(now);
                if tick && ledger.journal.is_empty() {
                    ledger.journal.push(Entry::TICK);
                }
                if !ledger.journal.is_empty() {
                    written = now;
                }
                (
                    std::mem::take(&mut ledger.journal),
                    std::mem::take(next),
                    std::mem::take(&mut ledger.redeclared),
                    ledger.next_id.max(now),
                )
            };
            let outcome = self.append(&journal, last_id).await;
            round.send_replace(Some(outcome.clone()));
            if let Err(error) = outcome {
                self.fail(error);
                if let Some(task) = compacting.take() {
                    let _ = task.await;
                }
                self.reload().await;
                continue;
            } else if redeclared {
                self.redeclared.send_replace(());
            }

            let (live, timeout) = self.read(|ledger| (ledger.live_bytes(), ledger.next_timeout()));
            compacting.take_if(|task| task.is_finished());
            if !journal.is_empty()
                && compacting.is_none()
                && self.log.stats().bytes > 2 * live + SLACK
            {
                compacting = Some(AbortOnDropHandle::new(tokio::spawn(compact(self.log.clone()))));
            }
            drop(journal);
            let review = match self.state.lock().postponed.is_empty() {
                true => written + TICK_INTERVAL,
                false => self.now() + CLOCK_INTERVAL,
            };
            let timeout = timeout.map(|due| due.min(review));
            tokio::select! {
                () = self.wake.notified() => {}
                () = sleep(Duration::from_micros(timeout.unwrap_or(0).saturating_sub(self.now()))), if timeout.is_some() => {}
            }
        }
    }

    /// Records are stamped no earlier than any id or the time, so that the log remembers both after
    /// compaction.
    async fn append(&self, mut journal: &[Entry], last_id: u64) -> Result<(), mesh_log::Error> {
        while !journal.is_empty() {
            let mut bytes = 0;
            let fits = |entry: &&Entry| {
                let fits = bytes < BATCH_BYTES;
                bytes += entry.payload.len() + 512;
                fits
            };
            let batch;
            (batch, journal) = journal.split_at(journal.iter().take_while(fits).count());
            let records = batch.iter().map(|entry| entry.to_record(&self.topic, last_id)).collect();
            let receipts = self.log.append_batch(records)?.await?;
            let ledger = &mut self.state.lock().ledger;
            for (entry, receipt) in batch.iter().zip(receipts) {
                if let (Key::Message(id), Some(Value::Message(_))) = (&entry.key, &entry.value) {
                    ledger.stored_at(*id, receipt.sequence);
                }
            }
        }
        Ok(())
    }

    fn fail(&self, error: mesh_log::Error) {
        let state = &mut *self.state.lock();
        std::mem::take(&mut state.next).send_replace(Some(Err(error.clone())));
        state.broken = Some(error);
    }

    /// Forgets what a failed commit had changed, by reading the log again once the disk is well.
    async fn reload(&self) {
        tracing::error!("queues are out of use until the disk takes writes again");
        loop {
            sleep(Duration::from_millis(500)).await;
            let (log, config, now) = (self.log.clone(), self.config.clone(), self.now());
            if log.health().is_ok()
                && let Ok(mut ledger) = blocking(move || recover(&log, &config, now)).await
            {
                let state = &mut *self.state.lock();
                // The outbox may have told a queue of ids that the log lost.
                (ledger.next_id, ledger.redeclared) =
                    (ledger.next_id.max(state.ledger.next_id), true);
                ledger.tenants = state.ledger.tenants.clone();
                std::mem::replace(&mut state.ledger, ledger).wake_all();
                state.broken = None;
                return;
            }
        }
    }

    pub(crate) async fn close(&self) {
        let log = self.log.clone();
        if let Err(error) = blocking(move || log.close()).await {
            tracing::error!("{error}");
        }
    }
}

/// Fails all who wait, now and later.
struct Stopped<'a>(&'a Storage);

impl Drop for Stopped<'_> {
    fn drop(&mut self) {
        self.0.fail(mesh_log::Error::Closed);
    }
}

async fn compact(log: Log) {
    let began = Instant::now();
    match blocking(move || log.retain(log.last_timestamp() + 1)).await {
        Ok(()) | Err(mesh_log::Error::Closed) => {}
        Err(error) => tracing::warn!("cannot compact the queues' log: {error}"),
    }
    // A pass that fails, or that damage keeps from freeing anything, is not repeated at once.
    sleep(began.elapsed() * 3).await;
}

fn scan(
    log: &Log,
    mut after: u64,
    until: u64,
    mut each: impl FnMut(Entry, u64),
) -> Result<(), Error> {
    let query = Query::new(log.source(), [Pattern::new("*")?])
        .until(until)
        .limits(Limits::new(4096, 4 << 20));
    while after < until {
        let page = log.read(&query.clone().after(after))?;
        for record in &page.records {
            each(Entry::of(record)?, record.sequence);
        }
        after = if page.records.is_empty() { until } else { page.through };
    }
    Ok(())
}

fn recover(log: &Log, config: &Config, now: u64) -> Result<Ledger, Error> {
    let mut recovery = Recovery::new(config.clone());
    scan(log, 0, log.tail(log.source()), |entry, sequence| recovery.read(entry, sequence))?;
    for damage in log.damage() {
        tracing::error!("queued messages may be lost, or come again: {damage}");
    }
    Ok(recovery.finish(now, log.last_timestamp()))
}

impl fmt::Debug for Storage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Storage").field("log", &self.log).finish_non_exhaustive()
    }
}
