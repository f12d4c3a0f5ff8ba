//! The state that the writer, readers and retention share: the segments, their indexes and the
//! checkpoint.
//!
//! Locks are taken in this order: retention's `history`, retention's `tallies`, `last_checkpoint`, a
//! segment's `indexing`, `view`, a segment's `index`. The last two are never held during I/O.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

use crate::checkpoint::{self, ListedSegment};
use crate::damage::Finding;
use crate::error::{Error, Result};
use crate::follow::Feed;
use crate::format::Identity;
use crate::index::{DiskIndex, DiskReader, Entry, IndexError, MatchCache, MemoryIndex, Part};
use crate::loss::losses;
use crate::queue::Queue;
use crate::scan::{KnownSynced, scan};
use crate::segment::{Index, Segment};
use crate::state::State;
use crate::storage::Folder;
use crate::{Config, DamageKind, Source, SteadyClock};

/// A log's segments, oldest first. The last is the one being written.
pub(crate) type Segments = Arc<[Arc<Segment>]>;

/// What readers see of the log. It changes under one lock.
pub(crate) struct View {
    pub(crate) state: State,
    pub(crate) segments: Segments,
    /// Counts the changes that call for a checkpoint.
    pub(crate) revision: u64,
}

/// The number of the last checkpoint that was written, and the revision of the view that it holds.
pub(crate) struct LastCheckpoint {
    pub(crate) number: u64,
    pub(crate) revision: u64,
}

pub(crate) struct Shared {
    pub(crate) config: Config,
    pub(crate) identity: Identity,
    pub(crate) folder: Folder,
    pub(crate) queue: Queue,
    pub(crate) view: RwLock<View>,
    pub(crate) last_checkpoint: Mutex<LastCheckpoint>,
    /// The clock by which records expire. After start-up it counts on from the newest stored timestamp
    /// until it has settled.
    pub(crate) clock: SteadyClock,
    /// Like `clock`, but it trusts the system clock at start-up, whatever the stored timestamps say.
    pub(crate) run_clock: SteadyClock,
    pub(crate) matches: MatchCache,
    pub(crate) feed: Mutex<Weak<Feed>>,
    /// Signals every commit, every reported loss, and the closing of the log.
    pub(crate) changed: watch::Sender<()>,
    pub(crate) commits: AtomicU64,
    /// The time that the writer is to set its clock back to, or 0 if there is none.
    pub(crate) rewind: AtomicU64,
    pub(crate) sync_time: mesh_telemetry::Histogram,
    /// Why the last write failed, until one succeeds.
    pub(crate) failure: Mutex<Option<Error>>,
    pub(crate) upkeep_failure: Mutex<Option<Error>>,
    /// Set when an index or a checkpoint needs writing.
    pub(crate) upkeep_wanted: AtomicBool,
    /// Set once the writer has stopped and the folder's lock is released.
    pub(crate) closed: AtomicBool,
}

impl Shared {
    pub(crate) fn new(
        config: Config,
        identity: Identity,
        folder: Folder,
        view: View,
        last_checkpoint: LastCheckpoint,
    ) -> Self {
        let [clock, run_clock] =
            [(); 2].map(|()| SteadyClock::new(config.clock.clone().unwrap_or_default()));
        clock.witness(view.state.last_timestamp(|source| *source != identity.source));
        Self {
            clock,
            run_clock,
            queue: Queue::new(config.queue_bytes),
            config,
            identity,
            folder,
            view: RwLock::new(view),
            last_checkpoint: Mutex::new(last_checkpoint),
            matches: MatchCache::default(),
            feed: Mutex::default(),
            changed: watch::Sender::new(()),
            sync_time: Default::default(),
            commits: AtomicU64::new(0),
            rewind: AtomicU64::new(0),
            failure: Mutex::default(),
            upkeep_failure: Mutex::default(),
            upkeep_wanted: AtomicBool::new(false),
            closed: AtomicBool::new(false),
        }
    }

    pub(crate) fn check_open(&self) -> Result<()> {
        if self.closed.load(SeqCst) { Err(Error::Closed) } else { Ok(()) }
    }

    pub(crate) fn segments(&self) -> Segments {
        self.view.read().segments.clone()
    }

    pub(crate) fn sealed(&self) -> Vec<Arc<Segment>> {
        self.segments().split_last().map_or(Vec::new(), |(_, sealed)| sealed.to_vec())
    }

    pub(crate) fn want_upkeep(&self) {
        self.upkeep_wanted.store(true, SeqCst);
        self.queue.wake();
    }

    /// Writes the indexes and the checkpoint that are due.
    pub(crate) fn save_metadata(&self) -> Result<()> {
        self.store_indexes().and(self.checkpoint())
    }

    /// Stores the outcome of upkeep for [`Stats`](crate::Stats), and logs a failure. The next upkeep tries
    /// again.
    pub(crate) fn record_upkeep(&self, outcome: Result<()>) {
        let error = outcome.err().filter(|error| !matches!(error, Error::Closed));
        if let Some(error) = &error {
            tracing::warn!(%error, "the log's upkeep failed");
        }
        *self.upkeep_failure.lock() = error;
    }

    pub(crate) fn store_indexes(&self) -> Result<()> {
        self.sealed().iter().try_for_each(|segment| segment.store_index(&self.folder))
    }

    pub(crate) fn checkpoint(&self) -> Result<()> {
        let mut last_checkpoint = self.last_checkpoint.lock();
        self.check_open()?;
        let view = self.view.read();
        if view.revision == last_checkpoint.revision {
            return Ok(());
        }
        let listed = view.segments.iter().map(|segment| ListedSegment {
            name: segment.name,
            len: segment.len(),
            ranges: segment.ranges(),
        });
        let listed: Vec<_> = listed.collect();
        last_checkpoint.number = last_checkpoint.number.saturating_add(1);
        let body = checkpoint::encode(&self.identity, last_checkpoint.number, &listed, &view.state);
        let revision = view.revision;
        drop(view);
        checkpoint::write(&self.folder, &body)?;
        last_checkpoint.revision = revision;
        Ok(())
    }

    /// Queries a segment's index with `memory` or `disk`, whichever fits where the index is. An index
    /// file that turns out to be damaged is rebuilt from the segment.
    pub(crate) fn query_index<T>(
        &self,
        segment: &Segment,
        memory: impl Fn(&MemoryIndex) -> T,
        disk: impl Fn(&mut DiskReader<'_>) -> Result<T, IndexError>,
    ) -> Result<T> {
        loop {
            let index = match &*segment.index.read() {
                Index::Memory(index) => return Ok(memory(index)),
                Index::Disk(index) => index.clone(),
            };
            let file = self.folder.reader(&segment.name.index()).map_err(IndexError::from);
            match file.and_then(|file| disk(&mut index.reader(file))) {
                Ok(answer) => return Ok(answer),
                Err(IndexError::Failed(error)) => return Err(error),
                Err(IndexError::Damaged(_)) => {
                    if let Some(answer) = self.rebuild(segment, &index, &memory)? {
                        return Ok(answer);
                    }
                }
            }
        }
    }

    /// Rebuilds a damaged index and queries the new one. Returns `None` if another thread has already
    /// replaced the index.
    fn rebuild<T>(
        &self,
        segment: &Segment,
        damaged: &Arc<DiskIndex>,
        query: impl Fn(&MemoryIndex) -> T,
    ) -> Result<Option<T>> {
        let _indexing = segment.indexing.lock();
        if !matches!(&*segment.index.read(), Index::Disk(index) if Arc::ptr_eq(index, damaged)) {
            return Ok(None);
        }
        let name = segment.name;
        let file = self.folder.reader(&name.data())?;
        let known = KnownSynced { len: segment.len(), sealed: true };
        let scan = scan(&file, self.identity.source, segment.salt, known, |_, _| {})?;
        tracing::warn!(file = name.index(), "rebuilt a damaged index");
        for mut bad_range in scan.bad_ranges {
            bad_range.bounds.get_or_insert_with(|| segment.ranges());
            let view = self.view.read();
            let losses = losses(&bad_range, name, &view.segments, &view.state);
            drop(view);
            let finding =
                Finding::new(DamageKind::Segment, name.data(), bad_range.start, bad_range.end);
            self.report(Finding { losses, ..finding });
        }
        let answer = query(&scan.index);
        *segment.index.write() = Index::Memory(scan.index);
        self.want_upkeep();
        Ok(Some(answer))
    }

    pub(crate) fn parts(&self, segment: &Segment) -> Result<Vec<Part>> {
        self.query_index(segment, |index| index.parts().cloned().collect(), |index| index.parts())
    }

    /// Adds a record that failed its checksum to the list of damage.
    pub(crate) fn report_record(
        &self,
        segment: &Segment,
        source: Source,
        entry: &Entry,
    ) -> Result<()> {
        let topic = self.query_index(
            segment,
            |index| index.topic_at(&source, entry.sequence),
            |index| index.topic_at(&source, entry.sequence),
        )?;
        self.report(Finding {
            losses: [(source, (entry.sequence, entry.sequence))].into(),
            topics: topic.into_iter().collect(),
            ..Finding::new(DamageKind::Segment, segment.name.data(), entry.start(), entry.end())
        });
        Ok(())
    }

    fn report(&self, finding: Finding) {
        let mut view = self.view.write();
        if view.state.findings.add(finding) {
            view.revision += 1;
            drop(view);
            self.want_upkeep();
        }
    }
}
