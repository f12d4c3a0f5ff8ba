//! The handle on an open log.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, JoinHandle};

use mesh_wire::{NodeId, Topic};
use parking_lot::Mutex;

use crate::damage::Finding;
use crate::error::{Error, Result, at_most};
use crate::follow::Feed;
use crate::format::Counters;
use crate::queue::Request;
use crate::retention::Retention;
use crate::shared::Shared;
use crate::state::State;
use crate::stats::{SourceInfo, Stats, describe_sources};
use crate::storage::Folder;
use crate::{
    Config, Damage, DamageKind, Follower, Limits, Mark, NewRecord, Page, Pending, Query, Receipt,
    Record, Source, Start, open, read,
};

/// The bytes that a request counts for in the write queue, in addition to its records.
const REQUEST_WEIGHT: usize = 256;

/// An open log. Clones share it, and dropping the last one [closes](Self::close) it.
///
/// Methods that say that they block do file I/O. The others only touch memory.
///
/// ```
/// use mesh_log::{Config, Log, NewRecord};
/// use mesh_wire::NodeId;
///
/// let (dir, node) = (tempfile::tempdir()?, NodeId::from_bytes([7; 32]));
/// let log = Log::open(dir.path(), node, Config::default())?;
/// log.append(NewRecord::new("orders.new".parse()?, "{}", mesh_log::now()))?.wait()?;
/// log.close()?;
///
/// let reopened = Log::open(dir.path(), node, Config::default())?;
/// assert_eq!(reopened.tail(reopened.source()), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Log(Arc<Handle>);

struct Handle {
    shared: Arc<Shared>,
    retention: Arc<Retention>,
    writer: Mutex<Option<JoinHandle<Result<()>>>>,
}

impl Log {
    /// The most records in one batch of appends or copies.
    pub const MAX_BATCH_RECORDS: usize = 1 << 16;
    /// The most bytes in one batch, counted as for [`Config::queue_bytes`].
    pub const MAX_BATCH_BYTES: usize = 256 << 20;

    /// Opens `origin`'s log in `dir`, or starts one there with a new epoch. Blocks.
    ///
    /// A torn tail, which is a write that a crash interrupted, is cut off. Any other damage is left in
    /// place and listed in [`damage`](Self::damage).
    pub fn open(dir: impl AsRef<Path>, origin: NodeId, config: Config) -> Result<Self, Error> {
        config.validate()?;
        Self::open_in(Folder::exclusive(dir.as_ref())?, origin, config)
    }

    pub(crate) fn open_in(folder: Folder, origin: NodeId, config: Config) -> Result<Self> {
        let (shared, writer) = open::open(folder, origin, config)?;
        let retention = writer.retention();
        let writer = thread::Builder::new()
            .name("mesh-log".into())
            .spawn(move || writer.run())
            .map_err(|cause| Error::io("start a thread for", shared.folder.path.clone(), cause))?;
        Ok(Self(Arc::new(Handle { shared, retention, writer: Mutex::new(Some(writer)) })))
    }

    /// Finishes the queued writes, syncs, and releases the folder, for all clones. Blocks.
    pub fn close(&self) -> Result<(), Error> {
        self.0.close()
    }

    /// The source under which this log numbers its appends.
    pub fn source(&self) -> Source {
        self.0.shared.identity.source
    }

    /// Queues one record. Records are numbered in the order of the calls.
    ///
    /// Fails at once if the record is invalid, or with [`Error::QueueFull`]. Fails later, through the
    /// [`Pending`], if there are too many topics, an idempotency hash is in use for other contents, or
    /// the disk fails. A failure uses up no sequence or offset.
    pub fn append(&self, record: NewRecord) -> Result<Pending<Receipt>, Error> {
        let record = record.unnumbered(self.source());
        record.validate()?;
        let ((reply, pending), weight) = (Pending::new(), record.weight());
        self.0.shared.queue.push(Request::Append(record, reply), weight).map(|()| pending)
    }

    /// Queues records to be stored in order, with nothing between them, in one commit.
    ///
    /// They are accepted or refused together. A crash before they are acknowledged may keep the
    /// first few.
    pub fn append_batch(&self, records: Vec<NewRecord>) -> Result<Pending<Vec<Receipt>>, Error> {
        let records: Vec<_> = records.into_iter().map(|r| r.unnumbered(self.source())).collect();
        let ((reply, pending), weight) = (Pending::new(), weigh(&records)?);
        self.0.shared.queue.push(Request::Batch(records, reply), weight).map(|()| pending)
    }

    /// Queues copies, which are records that already have their numbers, followed by an optional mark.
    /// The records may be of any sources and in any order. Resolves, always after a sync, to the number
    /// of records that were stored.
    ///
    /// A record is skipped if the log already holds it, or if retention has removed it or a later
    /// record of its topic. A record that is known to be damaged does not count as held, so a copy
    /// repairs it, even for the log's own source.
    ///
    /// A failed call does not stop those queued after it. So wait for one to resolve before
    /// queueing a mark that vouches for its records.
    pub fn append_copies(
        &self,
        records: Vec<Record>,
        mark: Option<Mark>,
    ) -> Result<Pending<usize>, Error> {
        let ((reply, pending), weight) = (Pending::new(), weigh(&records)?);
        let tag = mark.as_ref().map_or(0, |mark| mark.tag.len());
        at_most("the size of the mark's tag in bytes", tag, Mark::MAX_TAG)?;
        if records.iter().any(|r| r.source == self.source() && r.offset >= r.sequence) {
            return Err(Error::InvalidRecord("this log gave no offset as great as its sequence"));
        }
        // Copy the tag, since a slice of a network buffer would keep the whole buffer alive.
        let mark = mark.map(|mark| Mark::new(mark.source, mark.tag.to_vec(), mark.through));
        self.0.shared.queue.push(Request::Copies(records, mark, reply), weight).map(|()| pending)
    }

    /// Gives the next append the sequence `first`, unless it would get a greater one anyway. Offsets
    /// go on as they were, and readers see no gap.
    ///
    /// A folder that is restored from a backup gives out again the sequences that were used after the
    /// backup. To prevent that, call this after each [`open`](Self::open) with a number that no earlier
    /// run can have reached, such as the [time](crate::now).
    pub fn start_run(&self, first: u64) -> Result<(), Error> {
        if first > i64::MAX as u64 / 2 {
            return Err(Error::InvalidRecord("a run must begin at a sequence below 2^62"));
        }
        let runs = &mut self.0.shared.view.write().state.runs;
        runs.next = runs.next.max(first);
        Ok(())
    }

    /// Counts the log's own sequences in `after + 1..=through` that it has given out. That is fewer
    /// than `through - after` if a [run](Self::start_run) skipped some. Only the last 4,096 runs are
    /// remembered.
    pub fn count(&self, after: u64, through: u64) -> u64 {
        self.state(|state| state.runs.count(through).saturating_sub(state.runs.count(after)))
    }

    /// Checks a sequence of the log's own source that was found in a copy on another node. If this
    /// folder neither gave it out nor was told of its loss, the folder has been restored from an older
    /// state. The result is then the first of the missing sequences that lead up to `sequence`.
    pub fn missing_from(&self, sequence: u64) -> Option<u64> {
        self.state(|state| state.runs.unknown_from(state.tail(&state.own), sequence))
    }

    /// Lists the sequences `first..=last` of `source` as [damage](Self::damage), so that readers see a
    /// gap until they are refilled and the entry is cleared. The log's own appends go on after `last`.
    /// Blocks.
    pub fn report_loss(&self, source: Source, first: u64, last: u64) -> Result<(), Error> {
        if first == 0 || first > last || last > i64::MAX as u64 / 2 {
            return Err(Error::InvalidRecord("a loss must be a range of sequences below 2^62"));
        }
        let shared = &self.0.shared;
        shared.check_open()?;
        let mut view = shared.view.write();
        let state = &mut view.state;
        if source == state.own {
            let counters = state.counters();
            state.runs.lose_through(counters.sequence, last);
            state.raise(Counters { sequence: last, ..counters });
        }
        let finding = Finding::new(DamageKind::Reported, source.to_string(), first, last + 1);
        state.findings.add(Finding { losses: [(source, (first, last))].into(), ..finding });
        view.revision += 1;
        drop(view);
        shared.changed.send_replace(());
        shared.checkpoint()
    }

    /// Lets later appends have timestamps from `time` on, even though earlier appends have later ones.
    /// Use it after finding that the clock was ahead. It lasts until the log is closed.
    ///
    /// Seeking by time still finds every record whose timestamp is correct.
    pub fn rewind_clock(&self, time: u64) {
        self.0.shared.rewind.store(time.max(1), SeqCst);
    }

    /// Waits until the queue is not full. Another caller may fill it again first.
    pub async fn room(&self) {
        self.0.shared.queue.room().await;
    }

    /// The last mark that was stored for `source`.
    pub fn mark(&self, source: Source) -> Option<Mark> {
        self.state(|state| state.sources.get(&source)?.mark.clone())
    }

    /// Reads one page. Blocks, and holds no lock while it reads.
    pub fn read(&self, query: &Query) -> Result<Page, Error> {
        read::page(&self.0.shared, query)
    }

    /// Reads one page of one topic, from an offset or a time. Blocks.
    ///
    /// Go on with the last record's offset plus one, or with a [`Query`] after the page's `through`.
    pub fn read_topic(
        &self,
        topic: &Topic,
        source: Source,
        start: Start,
        limits: Limits,
    ) -> Result<Page, Error> {
        read::topic_page(&self.0.shared, topic, source, start, limits)
    }

    /// Returns the value of [`Query::after`] that yields the records of `source` with a timestamp of
    /// `time` or later, and the gaps among them. Blocks.
    pub fn sequence_at(&self, source: Source, time: u64) -> Result<u64, Error> {
        read::sequence_at(&self.0.shared, source, time)
    }

    /// Describes the log's own source, and every source of which it has ever stored a record or a mark,
    /// in the order of [`Source`].
    pub fn sources(&self) -> Vec<SourceInfo> {
        let view = self.0.shared.view.read();
        describe_sources(&view.state, &view.segments)
    }

    /// The greatest timestamp ever stored, of any source; 0 if there is none.
    pub fn last_timestamp(&self) -> u64 {
        self.state(|state| state.last_timestamp(|_| true))
    }

    /// The greatest synced sequence of `source`; 0 if there is none.
    pub fn tail(&self, source: Source) -> u64 {
        self.state(|state| state.tail(&source))
    }

    /// Waits until the [`tail`](Self::tail) of `source` is past `after`, and returns it.
    pub async fn wait_past(&self, source: Source, after: u64) -> Result<u64, Error> {
        let mut changed = self.0.shared.changed.subscribe();
        loop {
            let open = self.0.shared.check_open();
            let tail = self.tail(source);
            if tail > after {
                return Ok(tail);
            }
            open?;
            changed.changed().await.map_err(|_| Error::Closed)?;
        }
    }

    /// Starts handing each commit's records to the caller. The previous follower's stream ends.
    ///
    /// If the caller reads a [`tail`](Self::tail) after this call, every later record either appears in
    /// the stream or is covered by a [`Lagged`](crate::Followed::Lagged) item.
    pub fn follow(&self) -> Follower {
        let feed = Arc::new(Feed::default());
        let old = std::mem::replace(&mut *self.0.shared.feed.lock(), Arc::downgrade(&feed));
        if let Some(old) = old.upgrade() {
            old.end();
        }
        if self.0.shared.check_open().is_err() {
            feed.end();
        }
        Follower(feed)
    }

    /// Applies all retention and compaction as of `now`, in microseconds since 1970, and gives back
    /// all the space that it can. Blocks; appends and reads go on meanwhile.
    pub fn retain(&self, now: u64) -> Result<(), Error> {
        self.0.retention.retain(&self.0.shared, now)
    }

    /// Returns the bytes of readable records of each of [`Config::tenants`] that has any, by the
    /// tenant's prefix. Blocks. The first call reads every index, and later calls read only those that
    /// have changed.
    pub fn tenant_bytes(&self) -> Result<BTreeMap<Topic, u64>, Error> {
        self.0.retention.tenant_bytes(&self.0.shared)
    }

    /// The tombstones that the last compaction would have dropped but for
    /// [`Config::hold_tombstones`]. They come without headers and attributes.
    ///
    /// At most 65,536 are listed, with 8 MiB of topics and keys. Others follow once some are removed.
    pub fn expired_tombstones(&self) -> Vec<Record> {
        self.0.retention.expired_tombstones()
    }

    /// Removes the records with these sources and sequences from the disk. As with compaction, readers
    /// see no gap. Blocks, and rewrites each segment that has one.
    ///
    /// Returns whether they are all gone. A segment with uncleared [damage](Self::damage) is not
    /// rewritten, so its records may stay.
    pub fn remove(&self, records: impl IntoIterator<Item = (Source, u64)>) -> Result<bool, Error> {
        self.0.retention.remove(&self.0.shared, &records.into_iter().collect())
    }

    /// Fails with the reason if the log cannot take writes. A log that has failed tries the disk again
    /// with each append, and four times a second.
    pub fn health(&self) -> Result<(), Error> {
        self.0.shared.check_open()?;
        self.0.shared.failure.lock().clone().map_or(Ok(()), Err)
    }

    /// Lists the damage that start-up, reads and retention have found, and that nobody has cleared. The
    /// list survives restarts. It has at most 1,024 entries, and further damage is merged into the
    /// last.
    pub fn damage(&self) -> Vec<Damage> {
        self.state(|state| state.findings.open().map(Finding::report).collect())
    }

    /// Takes an entry off the list of damage, so that readers no longer see a gap for it. Call it once
    /// the lost records are refilled or given up. Returns whether the entry was listed. Blocks.
    pub fn clear_damage(&self, id: u64) -> Result<bool, Error> {
        let shared = &self.0.shared;
        shared.check_open()?;
        let mut guard = shared.view.write();
        let view = &mut *guard;
        let list = &mut view.state.findings.list;
        let Some(at) = list.iter().position(|found| found.id == id && !found.cleared) else {
            return Ok(false);
        };
        list[at].cleared = true;
        if view.segments.iter().all(|segment| segment.name.data() != list[at].file) {
            list.remove(at);
        }
        view.revision += 1;
        drop(guard);
        shared.checkpoint().map(|()| true)
    }

    /// Figures for metrics.
    pub fn stats(&self) -> Stats {
        let shared = &self.0.shared;
        let segments = shared.segments();
        let (sources, topics, damage) = self
            .state(|state| (state.sources.len(), state.topic_count, state.findings.open().count()));
        Stats {
            records: segments.iter().map(|segment| segment.records()).sum(),
            bytes: segments.iter().map(|segment| segment.bytes()).sum(),
            segments: segments.len(),
            sources,
            topics,
            queued_bytes: shared.queue.bytes(),
            commits: shared.commits.load(SeqCst),
            sync_time: shared.sync_time.read(),
            damage,
            upkeep_error: shared.upkeep_failure.lock().clone(),
        }
    }

    fn state<T>(&self, read: impl FnOnce(&State) -> T) -> T {
        read(&self.0.shared.view.read().state)
    }
}

/// Validates a batch, and returns the bytes that it counts for in the write queue.
fn weigh(records: &[Record]) -> Result<usize> {
    at_most("the number of records in the batch", records.len(), Log::MAX_BATCH_RECORDS)?;
    records.iter().try_for_each(Record::validate)?;
    let weight = records.iter().map(Record::weight).fold(0, usize::saturating_add);
    at_most("the batch's size in bytes", weight, Log::MAX_BATCH_BYTES)?;
    Ok(weight + REQUEST_WEIGHT)
}

impl Handle {
    fn close(&self) -> Result<()> {
        self.shared.queue.close();
        let mut writer = self.writer.lock();
        // The last handle can be dropped by a waker that the writer itself runs.
        let writer = writer.take().filter(|writer| writer.thread().id() != thread::current().id());
        writer.map_or(Ok(()), |writer| writer.join().unwrap_or(Err(Error::Closed)))
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            tracing::error!(%error, "the log did not close cleanly");
        }
    }
}

impl fmt::Debug for Log {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let dir = &self.0.shared.folder.path;
        f.debug_struct("Log").field("dir", dir).field("source", &self.source()).finish()
    }
}
