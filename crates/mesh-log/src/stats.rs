//! What a log reports about itself.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::segment::Segment;
use crate::state::State;
use crate::{Error, Source};

/// What a log holds of one source.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct SourceInfo {
    /// The source that is described.
    pub source: Source,
    /// The log holds no record before this sequence. If it holds none at all, this is `last_sequence +
    /// 1`.
    pub first_sequence: u64,
    /// The greatest sequence that was ever stored, even if it has been removed since; 0 if none was.
    pub last_sequence: u64,
    /// The greatest timestamp that was ever stored.
    pub last_timestamp: u64,
    /// How many records the segments have, with those that retention has hidden but not yet dropped.
    pub records: u64,
    /// The greatest sequence that was removed because the log had no room; 0 if none was.
    pub evicted: u64,
}

/// Figures for metrics.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Stats {
    /// The records in the segments, with those that retention has hidden but not yet dropped.
    pub records: u64,
    /// The size of all segments and indexes.
    pub bytes: u64,
    /// The number of segments.
    pub segments: usize,
    /// The number of sources, the log's own included.
    pub sources: usize,
    /// The number of topics, as [`Config::max_topics`](crate::Config::max_topics) counts them.
    pub topics: usize,
    /// The bytes in the write queue, as [`Config::queue_bytes`](crate::Config::queue_bytes) counts them.
    pub queued_bytes: usize,
    /// The group commits since the log was opened.
    pub commits: u64,
    /// How long each commit took to write and sync.
    pub sync_time: mesh_telemetry::Timings,
    /// The length of [`Log::damage`](crate::Log::damage).
    pub damage: usize,
    /// Why the last indexing, checkpoint or background retention failed. It will be tried again.
    pub upkeep_error: Option<Error>,
}

pub(crate) fn describe_sources(state: &State, segments: &[Arc<Segment>]) -> Vec<SourceInfo> {
    let mut firsts = BTreeMap::new();
    for (source, span) in segments.iter().flat_map(|segment| segment.spans()) {
        let (first, records) = firsts.entry(source).or_insert((span.first, 0));
        (*first, *records) = (span.first.min(*first), *records + span.records);
    }
    let described = state.sources.iter().map(|(&source, known)| SourceInfo {
        source,
        first_sequence: firsts.get(&source).map_or(known.sequence.saturating_add(1), |held| held.0),
        records: firsts.get(&source).map_or(0, |held| held.1),
        last_sequence: known.sequence,
        last_timestamp: known.timestamp,
        evicted: known.evicted,
    });
    described.collect()
}
