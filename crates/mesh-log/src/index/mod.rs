//! The index of one segment: in memory while the segment grows, in a file once it is sealed.

mod disk;
mod memory;
mod pages;

use mesh_wire::Topic;

pub(crate) use disk::{DiskIndex, DiskReader, MatchCache};
pub(crate) use memory::MemoryIndex;

use crate::filter::Filter;
use crate::{Error, Record, Source};

/// Where one record is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) sequence: u64,
    pub(crate) offset: u64,
    pub(crate) timestamp: u64,
    pub(crate) position: u32,
    /// Of the whole frame.
    pub(crate) len: u32,
    /// Its place in the topics of its [`Part`].
    pub(crate) topic: u32,
    pub(crate) replicas: u8,
    pub(crate) keyed: bool,
}

impl Entry {
    pub(crate) fn new(record: &Record, position: u64, end: u64) -> Self {
        Self {
            sequence: record.sequence,
            offset: record.offset,
            timestamp: record.timestamp,
            position: position as u32,
            len: (end - position) as u32,
            topic: 0,
            replicas: record.replicas,
            keyed: record.key.is_some(),
        }
    }

    pub(crate) fn start(&self) -> u64 {
        self.position.into()
    }

    pub(crate) fn end(&self) -> u64 {
        self.start() + u64::from(self.len)
    }
}

/// All that a segment holds of one source.
#[derive(Debug, Clone)]
pub(crate) struct Part {
    pub(crate) source: Source,
    pub(crate) topics: Vec<Topic>,
    /// In sequence order.
    pub(crate) entries: Vec<Entry>,
}

/// The extent of a [`Part`].
#[derive(Debug, Clone, Copy)]
pub(crate) struct Span {
    pub(crate) first: u64,
    pub(crate) last: u64,
    pub(crate) records: u64,
}

/// Asks for the first `limit` matching entries with `after < sequence <= until`.
#[derive(Clone, Copy)]
pub(crate) struct Search<'a> {
    pub(crate) source: Source,
    pub(crate) filter: &'a Filter,
    pub(crate) after: u64,
    pub(crate) until: u64,
    pub(crate) limit: usize,
}

impl Search<'_> {
    /// The answer, given the first matches in order: all of them, or at least `limit`.
    fn found(&self, mut entries: Vec<Entry>) -> Found {
        entries.truncate(self.limit);
        let last = entries.get(self.limit - 1);
        Found { through: last.map_or(self.until, |entry| entry.sequence), entries }
    }
}

pub(crate) struct Found {
    pub(crate) entries: Vec<Entry>,
    /// No other entry matches up to here. Always past the search's `after`.
    pub(crate) through: u64,
}

/// Why an index file gave no answer.
pub(crate) enum Fault {
    /// It must be rebuilt. The position is in the index file.
    Damaged(u64),
    Failed(Error),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        if error.is_not_found() { Self::Damaged(0) } else { Self::Failed(error) }
    }
}
