//! What the writer, readers and retention have in common.
//!
//! Locks are taken in this order: `keeper`, `tallies`, `saved`, a segment's `indexing`, `view`, a
//! segment's `index`. The last two are never held during I/O.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

use crate::checkpoint::{self, Listed};
use crate::damage::{Finding, losses};
use crate::error::{Error, Result};
use crate::follow::Feed;
use crate::format::Identity;
use crate::index::{DiskIndex, DiskReader, Entry, Fault, MatchCache, MemoryIndex, Part};
use crate::queue::Queue;
use crate::retention::{Keeper, Tallies};
use crate::scan::{Known, scan};
use crate::segment::{Index, Segment};
use crate::state::State;
use crate::storage::Folder;
use crate::{Config, DamageKind, Record, Source, SteadyClock};

/// Oldest first. The last is the one being written.
pub(crate) type Segments = Arc<[Arc<Segment>]>;

pub(crate) struct View {
    pub(crate) state: State,
    pub(crate) segments: Segments,
    /// Counts the changes that call for a checkpoint.
    pub(crate) revision: u64,
}

/// The last checkpoint.
pub(crate) struct Saved {
    pub(crate) number: u64,
    pub(crate) revision: u64,
}

pub(crate) struct Shared {
    pub(crate) config: Config,
    pub(crate) identity: Identity,
    pub(crate) folder: Folder,
    pub(crate) queue: Queue,
    pub(crate) view: RwLock<View>,
    pub(crate) saved: Mutex<Saved>,
    pub(crate) keeper: Mutex<Keeper>,
    pub(crate) tallies: Mutex<Tallies>,
    /// See [`Log::expired_tombstones`](crate::Log::expired_tombstones).
    pub(crate) expired: Mutex<Vec<Record>>,
    pub(crate) clock: SteadyClock,
    /// The same clock, except that it believes the time at start-up.
    pub(crate) run_clock: SteadyClock,
    pub(crate) matches: MatchCache,
    pub(crate) feed: Mutex<Weak<Feed>>,
    /// Changes with every commit, and on closing.
    pub(crate) changed: watch::Sender<()>,
    pub(crate) commits: AtomicU64,
    /// A time that the writer is to set its clock back to, or 0.
    pub(crate) rewind: AtomicU64,
    pub(crate) sync_time: mesh_telemetry::Histogram,
    /// Why the last write failed, until one succeeds.
    pub(crate) failure: Mutex<Option<Error>>,
    pub(crate) upkeep_failure: Mutex<Option<Error>>,
    /// There is an index or a checkpoint to write.
    pub(crate) untidy: AtomicBool,
    /// The folder is no longer ours.
    pub(crate) closed: AtomicBool,
}

impl Shared {
    pub(crate) fn new(
        config: Config,
        identity: Identity,
        folder: Folder,
        view: View,
        saved: Saved,
    ) -> Self {
        let [clock, run_clock] =
            [(); 2].map(|()| SteadyClock::new(config.clock.clone().unwrap_or_default()));
        clock.witness(view.state.last_timestamp(|_| true));
        Self {
            clock,
            run_clock,
            tallies: Mutex::default(),
            expired: Mutex::default(),
            queue: Queue::new(config.queue_bytes),
            config,
            identity,
            folder,
            view: RwLock::new(view),
            saved: Mutex::new(saved),
            keeper: Mutex::new(Keeper::new()),
            matches: MatchCache::default(),
            feed: Mutex::default(),
            changed: watch::Sender::new(()),
            sync_time: Default::default(),
            commits: AtomicU64::new(0),
            rewind: AtomicU64::new(0),
            failure: Mutex::default(),
            upkeep_failure: Mutex::default(),
            untidy: AtomicBool::new(false),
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
        self.untidy.store(true, SeqCst);
        self.queue.nudge();
    }

    /// Writes the indexes and the checkpoint that are due.
    pub(crate) fn tidy(&self) -> Result<()> {
        self.store_indexes().and(self.checkpoint())
    }

    pub(crate) fn store_indexes(&self) -> Result<()> {
        self.sealed().iter().try_for_each(|segment| segment.store_index(&self.folder))
    }

    pub(crate) fn checkpoint(&self) -> Result<()> {
        let mut saved = self.saved.lock();
        self.check_open()?;
        let view = self.view.read();
        if view.revision == saved.revision {
            return Ok(());
        }
        let listed = view.segments.iter().map(|segment| Listed {
            name: segment.name,
            len: segment.len(),
            ranges: segment.ranges(),
        });
        let listed: Vec<_> = listed.collect();
        saved.number = saved.number.saturating_add(1);
        let body = checkpoint::encode(&self.identity, saved.number, &listed, &view.state);
        let revision = view.revision;
        drop(view);
        checkpoint::write(&self.folder, &body)?;
        saved.revision = revision;
        Ok(())
    }

    /// Asks a segment's index, wherever it is, and rebuilds it if it turns out to be damaged.
    pub(crate) fn ask<T>(
        &self,
        segment: &Segment,
        memory: impl Fn(&MemoryIndex) -> T,
        disk: impl Fn(&mut DiskReader<'_>) -> Result<T, Fault>,
    ) -> Result<T> {
        loop {
            let index = match &*segment.index.read() {
                Index::Memory(index) => return Ok(memory(index)),
                Index::Disk(index) => index.clone(),
            };
            let file = self.folder.reader(&segment.name.index()).map_err(Fault::from);
            match file.and_then(|file| disk(&mut index.reader(file))) {
                Ok(answer) => return Ok(answer),
                Err(Fault::Failed(error)) => return Err(error),
                Err(Fault::Damaged(_)) => {
                    if let Some(answer) = self.rebuild(segment, &index, &memory)? {
                        return Ok(answer);
                    }
                }
            }
        }
    }

    /// `None` if another thread got there first.
    fn rebuild<T>(
        &self,
        segment: &Segment,
        damaged: &Arc<DiskIndex>,
        ask: impl Fn(&MemoryIndex) -> T,
    ) -> Result<Option<T>> {
        let _indexing = segment.indexing.lock();
        if !matches!(&*segment.index.read(), Index::Disk(index) if Arc::ptr_eq(index, damaged)) {
            return Ok(None);
        }
        let name = segment.name;
        let file = self.folder.reader(&name.data())?;
        let known = Known { len: segment.len(), sealed: true };
        let scan = scan(&file, self.identity.source, segment.salt, known, |_, _| {})?;
        tracing::warn!(file = name.index(), "rebuilt a damaged index");
        for mut spot in scan.spots {
            spot.bounds.get_or_insert_with(|| segment.ranges());
            let view = self.view.read();
            let losses = losses(&spot, name, &view.segments, &view.state);
            drop(view);
            let finding = Finding::new(DamageKind::Segment, name.data(), spot.start, spot.end);
            self.report(Finding { losses, ..finding });
        }
        let answer = ask(&scan.index);
        *segment.index.write() = Index::Memory(scan.index);
        self.want_upkeep();
        Ok(Some(answer))
    }

    pub(crate) fn parts(&self, segment: &Segment) -> Result<Vec<Part>> {
        self.ask(segment, |index| index.parts().cloned().collect(), |index| index.parts())
    }

    /// Lists a record that the index has, and that failed its checksum.
    pub(crate) fn report_record(
        &self,
        segment: &Segment,
        source: Source,
        entry: &Entry,
    ) -> Result<()> {
        let topic = self.ask(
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
