//! The requests and results of reads.

use std::sync::Arc;

use mesh_wire::Pattern;
use serde::{Deserialize, Serialize};

use crate::{Record, Source};

/// Asks for one source's records with `after < sequence <= until`, in sequence order.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Query {
    /// The source whose records are read.
    pub source: Source,
    /// A record's topic must match at least one of these.
    pub patterns: Arc<[Pattern]>,
    /// The cursor: 0 at first, then the last page's [`through`](Page::through).
    pub after: u64,
    /// The last sequence wanted.
    pub until: u64,
    /// Leaves out the records that have fewer [`replicas`](Record::replicas) than this.
    pub min_replicas: u8,
    /// The size of the page.
    pub limits: Limits,
}

impl Query {
    /// Asks for every matching record from the start, in pages of the default size.
    pub fn new(source: Source, patterns: impl Into<Arc<[Pattern]>>) -> Self {
        let (patterns, limits) = (patterns.into(), Limits::default());
        Self { source, patterns, after: 0, until: u64::MAX, min_replicas: 0, limits }
    }

    /// Sets the cursor.
    pub fn after(self, after: u64) -> Self {
        Self { after, ..self }
    }

    /// Sets the last sequence wanted.
    pub fn until(self, until: u64) -> Self {
        Self { until, ..self }
    }

    /// Sets [the field](field@Self::min_replicas) of that name.
    pub fn min_replicas(self, min_replicas: u8) -> Self {
        Self { min_replicas, ..self }
    }

    /// Sets the size of the page.
    pub fn limits(self, limits: Limits) -> Self {
        Self { limits, ..self }
    }
}

/// The size of a page. By default 1,024 records or 1 MiB.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limits {
    pub(crate) records: usize,
    pub(crate) bytes: usize,
}

impl Limits {
    /// At most `records` (up to 65,536) and `bytes` as stored (up to 256 MiB). The first record is
    /// returned whatever its size, so that a reader always moves on.
    pub fn new(records: usize, bytes: usize) -> Self {
        Self { records: records.clamp(1, 1 << 16), bytes: bytes.clamp(1, 256 << 20) }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self::new(1024, 1 << 20)
    }
}

/// Where [`Log::read_topic`](crate::Log::read_topic) starts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    /// At the first record with this offset or a greater one.
    Offset(u64),
    /// At the first record with this timestamp or a later one.
    Time(u64),
}

/// The answer to a read.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// In sequence order. Empty only if nothing more matches for now.
    pub records: Vec<Record>,
    /// The search is complete up to this sequence, which is the next page's `after`. It is never
    /// below this page's `after`, and otherwise never above `until` or the source's tail.
    pub through: u64,
    /// The ranges between `after` and `through` in which records are missing, ordered by first
    /// sequence.
    pub gaps: Vec<Gap>,
}

/// A range of sequences in which records that a reader asked for are gone.
///
/// The range is only a bound: other records inside it may still exist, and are returned. There is no
/// gap for compacted records, for retention in other topics, or for copies that the log never received.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Gap {
    /// Why they are gone.
    pub cause: GapCause,
    /// The first sequence that may be missing.
    pub first: u64,
    /// The last sequence that may be missing.
    pub last: u64,
}

impl Gap {
    /// A gap over `first..=last`.
    pub fn new(cause: GapCause, first: u64, last: u64) -> Self {
        Self { cause, first, last }
    }
}

/// Why records are gone.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum GapCause {
    /// They were too old, or there were too many.
    Retention,
    /// They cannot be read; see [`Log::damage`](crate::Log::damage).
    Damage,
}
