//! Keeps the queue state in a log: group commits, reading payloads back, and compaction.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use mesh_log::{Limits, Log, Query, Rule, Tenants};
use mesh_rt::{HashMap, SteadyClock, blocking};
use mesh_wire::{NodeId, Pattern, Topic};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use crate::entry::{Entry, Key, Value};
use crate::state::{Postponed, QueueState, Recovery};
use crate::{Config, Error};

/// The log is compacted once it has twice as many bytes as are live, plus this many.
const SLACK: u64 = 4 << 20;
/// A batch for the log is closed once it has this many bytes.
const BATCH_BYTES: usize = 8 << 20;
/// While messages are hidden, a record is written at least this often, so that the next run knows
/// about when the node stopped. In microseconds.
const TICK_INTERVAL: u64 = 60_000_000;
/// How often the wall clock is checked while postponed timeouts wait for it to be believed. In
/// microseconds.
const CLOCK_INTERVAL: u64 = 1_000_000;

/// Publishes the outcome of one commit to all who wait for it.
type CommitSender = watch::Sender<Option<Result<(), mesh_log::Error>>>;

/// The part of a [`Storage`] that is behind its lock.
struct Locked {
    state: QueueState,
    /// The commit that will write the current journal.
    next: CommitSender,
    /// Why the last commit failed. It is set until the state has been read from the log again,
    /// since until then the state holds changes that the log lacks.
    broken: Option<mesh_log::Error>,
    /// The timeouts from which the node's downtime has yet to be taken off.
    postponed: Vec<Postponed>,
}

/// One node's queues and outbox in one realm, kept in a log on disk.
///
/// Reading the log can take a while, so open this before the node joins its realm.
///
/// ```
/// use mesh_queue::{Config, Storage};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let (folder, id) = (tempfile::tempdir()?, mesh_wire::NodeId::from_bytes([1; 32]));
/// let storage = Storage::open(folder.path().join("queues"), id, Config::default()).await?;
/// // Pass it to `Queues::start`.
/// # Ok(()) }
/// ```
pub struct Storage {
    log: Log,
    topic: Topic,
    pub(crate) config: Config,
    locked: Mutex<Locked>,
    wake: Notify,
    /// Signals each time that the creation, change or deletion of a queue has reached the disk.
    pub(crate) redeclared: watch::Sender<()>,
    /// A time and the instant at which it held. Timeouts count on from it, so that setting the wall
    /// clock moves none. It is the wall time at start-up, or the log's last timestamp if that is
    /// later.
    anchor: (u64, Instant),
    wall: SteadyClock,
}

/// Waits until the changes so far are on disk. They are written whether or not it is awaited.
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
        // No record may be removed for its age or for the log's size. The log must not compact by
        // itself either, since that could run during a recovery.
        (settings.max_bytes, settings.retention_interval) = (u64::MAX, None);
        (settings.segment_bytes, settings.rules) =
            (16 << 20, vec![Rule::new(Pattern::new("*")?).compact(Duration::ZERO)]);
        blocking(move || {
            let log = Log::open(dir, id, settings)?;
            let (stopped, wall) = (log.last_timestamp(), config.clock.read().0);
            let anchor = (wall.max(stopped), Instant::now());
            let mut state = recover(&log, &config, anchor.0)?;
            let postponed = state.resume(stopped, anchor.0, wall);
            let locked = Locked { state, next: CommitSender::default(), broken: None, postponed };
            Ok(Self {
                wall: SteadyClock::new(config.clock.clone()),
                log,
                topic,
                config,
                locked: Mutex::new(locked),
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
        self.locked.lock().state.tenants = tenants;
    }

    pub(crate) fn is_healthy(&self) -> bool {
        self.locked.lock().broken.is_none()
    }

    /// Reads the state, which may hold changes that are not on disk yet.
    pub(crate) fn read<T>(&self, look: impl FnOnce(&QueueState) -> T) -> T {
        look(&self.locked.lock().state)
    }

    /// Changes the state at once. The outcome must not be revealed until the commit has been
    /// awaited.
    pub(crate) fn begin<T>(
        &self,
        change: impl FnOnce(&mut QueueState, u64) -> Result<T, Error>,
    ) -> Result<(T, Commit), Error> {
        let locked = &mut *self.locked.lock();
        locked.broken.clone().map_or(Ok(()), Err)?;
        self.wake.notify_one();
        Ok((change(&mut locked.state, self.now())?, Commit(locked.next.subscribe())))
    }

    /// Like [`begin`](Self::begin), but returns only once the change is on disk.
    pub(crate) async fn change<T>(
        &self,
        change: impl FnOnce(&mut QueueState, u64) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (outcome, commit) = self.begin(change)?;
        commit.synced().await.map(|()| outcome)
    }

    /// Reads the payloads of those messages among `ids` that still exist. The caller must have
    /// awaited the commits that stored them.
    pub(crate) async fn payloads(&self, ids: &[u64]) -> Result<HashMap<u64, Bytes>, Error> {
        let mut sequences: Vec<_> =
            self.read(|state| ids.iter().filter_map(|id| state.sequence_of(*id)).collect());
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
            self.begin(|state, _| {
                if state.sequence_of(id).is_some_and(|sequence| sequence > 0) {
                    tracing::error!(
                        "damage to the disk has lost a queued message; `mesh log verify` says where"
                    );
                    state.remove(id);
                }
                Ok(())
            })?;
        }
        Ok(found)
    }

    /// Commits changes, expires timeouts and compacts the log, until the future is dropped.
    pub(crate) async fn run(self: Arc<Self>) {
        let _stopped = FailOnDrop(&self);
        let mut compacting = None::<AbortOnDropHandle<()>>;
        let mut written = self.now();
        loop {
            let (journal, commit, redeclared, last_id) = {
                let (Locked { state, next, postponed, .. }, now) =
                    (&mut *self.locked.lock(), self.now());
                if !postponed.is_empty() && self.wall.is_settled() {
                    state.count_downtime(std::mem::take(postponed), now, self.wall.now());
                }
                let tick =
                    state.next_timeout().is_some_and(|due| due.min(written + TICK_INTERVAL) <= now);
                state.expire(now);
                if tick && state.journal.is_empty() {
                    state.journal.push(Entry::TICK);
                }
                if !state.journal.is_empty() {
                    written = now;
                }
                (
                    std::mem::take(&mut state.journal),
                    std::mem::take(next),
                    std::mem::take(&mut state.redeclared),
                    state.next_id.max(now),
                )
            };
            let outcome = self.append(&journal, last_id).await;
            commit.send_replace(Some(outcome.clone()));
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

            let (live, timeout) = self.read(|state| (state.live_bytes(), state.next_timeout()));
            compacting.take_if(|task| task.is_finished());
            if !journal.is_empty()
                && compacting.is_none()
                && self.log.stats().bytes > 2 * live + SLACK
            {
                compacting = Some(AbortOnDropHandle::new(tokio::spawn(compact(self.log.clone()))));
            }
            drop(journal);
            let review = match self.locked.lock().postponed.is_empty() {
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

    /// Writes `journal` to the log. Each record's timestamp is `last_id`, which is at least the
    /// time and above every id, so that the log remembers both even after compaction.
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
            let state = &mut self.locked.lock().state;
            for (entry, receipt) in batch.iter().zip(receipts) {
                if let (Key::Message(id), Some(Value::Message(_))) = (&entry.key, &entry.value) {
                    state.stored_at(*id, receipt.sequence);
                }
            }
        }
        Ok(())
    }

    fn fail(&self, error: mesh_log::Error) {
        let locked = &mut *self.locked.lock();
        std::mem::take(&mut locked.next).send_replace(Some(Err(error.clone())));
        locked.broken = Some(error);
    }

    /// Undoes the changes of a failed commit, by reading the log again once the disk works.
    async fn reload(&self) {
        tracing::error!("queues are out of use until the disk takes writes again");
        loop {
            sleep(Duration::from_millis(500)).await;
            let (log, config, now) = (self.log.clone(), self.config.clone(), self.now());
            if log.health().is_ok()
                && let Ok(mut state) = blocking(move || recover(&log, &config, now)).await
            {
                let locked = &mut *self.locked.lock();
                // The outbox may have told a queue of ids that the log lost.
                (state.next_id, state.redeclared) = (state.next_id.max(locked.state.next_id), true);
                state.tenants = locked.state.tenants.clone();
                std::mem::replace(&mut locked.state, state).wake_all();
                locked.broken = None;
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

/// Makes every commit fail, now and later, when the task that writes them ends.
struct FailOnDrop<'a>(&'a Storage);

impl Drop for FailOnDrop<'_> {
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

/// Calls `each` with every entry whose sequence is above `after` and at most `until`.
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

fn recover(log: &Log, config: &Config, now: u64) -> Result<QueueState, Error> {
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
