//! One segment as readers see it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use crate::error::Result;
use crate::format::{Decoder, Frame, Identity, Ranges, SegmentName};
use crate::index::{DiskIndex, Entry, MemoryIndex, Span};
use crate::storage::Folder;
use crate::{Record, Source};

/// Records this close together are fetched in one read, of up to [`LARGEST_READ`].
const NEAR: u64 = 1024;
const LARGEST_READ: u64 = 1 << 20;

pub(crate) enum Index {
    Memory(MemoryIndex),
    Disk(Arc<DiskIndex>),
}

pub(crate) struct Segment {
    pub(crate) name: SegmentName,
    pub(crate) salt: u64,
    own: Source,
    pub(crate) index: RwLock<Index>,
    /// Held while the index is written or rebuilt.
    pub(crate) indexing: Mutex<()>,
    /// How many bytes of the file are synced.
    len: AtomicU64,
    /// Set once retention has taken the segment out of the log, so that its files may be gone.
    retired: AtomicBool,
}

impl Segment {
    pub(crate) fn new(identity: &Identity, name: SegmentName, len: u64, index: Index) -> Arc<Self> {
        Arc::new(Self {
            name,
            salt: identity.salt(name),
            own: identity.source,
            index: RwLock::new(index),
            indexing: Mutex::new(()),
            len: AtomicU64::new(len),
            retired: AtomicBool::new(false),
        })
    }

    pub(crate) fn len(&self) -> u64 {
        self.len.load(SeqCst)
    }

    pub(crate) fn set_len(&self, len: u64) {
        self.len.store(len, SeqCst);
    }

    pub(crate) fn retire(&self) {
        let _indexing = self.indexing.lock();
        self.retired.store(true, SeqCst);
    }

    pub(crate) fn is_retired(&self) -> bool {
        self.retired.load(SeqCst)
    }

    /// The length of the index file, if there is one.
    pub(crate) fn index_len(&self) -> Option<u64> {
        match &*self.index.read() {
            Index::Memory(_) => None,
            Index::Disk(index) => Some(index.file_len()),
        }
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.len() + self.index_len().unwrap_or(0)
    }

    pub(crate) fn span(&self, source: &Source) -> Option<Span> {
        match &*self.index.read() {
            Index::Memory(index) => index.span(source),
            Index::Disk(index) => index.span(source),
        }
    }

    pub(crate) fn spans(&self) -> Vec<(Source, Span)> {
        match &*self.index.read() {
            Index::Memory(index) => index.spans(),
            Index::Disk(index) => index.spans(),
        }
    }

    pub(crate) fn ranges(&self) -> Ranges {
        self.spans().into_iter().map(|(source, span)| (source, (span.first, span.last))).collect()
    }

    pub(crate) fn records(&self) -> u64 {
        self.spans().iter().map(|(_, span)| span.records).sum()
    }

    /// Moves the index of a sealed segment from memory to its file.
    pub(crate) fn store_index(&self, folder: &Folder) -> Result<()> {
        if self.index_len().is_some() {
            return Ok(());
        }
        let _indexing = self.indexing.lock();
        let (index, bytes) = match &*self.index.read() {
            Index::Memory(index) if !self.is_retired() => {
                DiskIndex::build(index, self.salt, self.len())
            }
            _ => return Ok(()),
        };
        folder.write(&self.name.index(), &bytes)?;
        // The in-memory index is freed only after the lock is released, since freeing it takes time.
        let _memory = std::mem::replace(&mut *self.index.write(), Index::Disk(Arc::new(index)));
        Ok(())
    }

    /// Reads the records of `entries`, and calls `visit` with each record and its frame, or with `None`
    /// if it is damaged.
    pub(crate) fn fetch(
        &self,
        folder: &Folder,
        mut entries: &[Entry],
        mut visit: impl FnMut(&Entry, Option<(Record, &[u8])>) -> Result<()>,
    ) -> Result<()> {
        let file = folder.reader(&self.name.data())?;
        let mut decoder = Decoder::new(self.own, self.salt);
        while let Some(first) = entries.first() {
            let start = first.start();
            let joins = |pair: &&[Entry]| {
                (pair[0].end()..=pair[0].end() + NEAR).contains(&pair[1].start())
                    && pair[1].end() - start <= LARGEST_READ
            };
            let (run, rest) = entries.split_at(1 + entries.windows(2).take_while(joins).count());
            let buffer =
                Bytes::from(file.read(start, (run[run.len() - 1].end() - start) as usize)?);
            for entry in run {
                let frame = &buffer[(entry.start() - start) as usize..][..entry.len as usize];
                match decoder.decode(frame, &buffer, entry.start()) {
                    Some(Frame::Record(record)) if record.sequence == entry.sequence => {
                        visit(entry, Some((record, frame)))?;
                    }
                    _ => visit(entry, None)?,
                }
            }
            entries = rest;
        }
        Ok(())
    }
}
