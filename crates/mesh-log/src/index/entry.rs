//! The entries, searches and errors that both kinds of index have in common.

use mesh_wire::Topic;

use crate::filter::Filter;
use crate::{Error, Record, Source};

/// Where one record is in its segment, and the fields that searches and retention need.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) sequence: u64,
    pub(crate) offset: u64,
    pub(crate) timestamp: u64,
    pub(crate) position: u32,
    /// The length of the record's whole frame.
    pub(crate) len: u32,
    /// The index of the record's topic in [`Part::topics`].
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

/// The index of one source's records in one segment.
#[derive(Debug, Clone)]
pub(crate) struct Part {
    pub(crate) source: Source,
    pub(crate) topics: Vec<Topic>,
    /// The entries, in sequence order.
    pub(crate) entries: Vec<Entry>,
}

/// The first and last sequence of a [`Part`], and its number of records.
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
    /// Builds the result from the first matches in order. `entries` must hold all matches, or at least
    /// `limit`.
    pub(super) fn found(&self, mut entries: Vec<Entry>) -> Found {
        entries.truncate(self.limit);
        let last = entries.get(self.limit - 1);
        Found { through: last.map_or(self.until, |entry| entry.sequence), entries }
    }
}

pub(crate) struct Found {
    pub(crate) entries: Vec<Entry>,
    /// The search is complete up to this sequence, which is always past its `after`.
    pub(crate) through: u64,
}

/// Why an index file could not be read.
pub(crate) enum IndexError {
    /// The file is damaged at this position, or missing, and must be rebuilt.
    Damaged(u64),
    Failed(Error),
}

impl From<Error> for IndexError {
    fn from(error: Error) -> Self {
        if error.is_not_found() { Self::Damaged(0) } else { Self::Failed(error) }
    }
}
