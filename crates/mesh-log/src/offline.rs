//! Inspects the log of a stopped node, without changing it.

use std::path::Path;

use crate::damage::Finding;
use crate::error::{Error, Result};
use crate::recover::{Mode, Progress, survey};
use crate::storage::Folder;
use crate::{Config, Damage, Source, SourceInfo, format, stats};

/// What a folder holds.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Summary {
    /// The version of the format.
    pub format: u32,
    /// The log's own origin and epoch.
    pub source: Source,
    /// The segments, oldest first.
    pub segments: Vec<SegmentInfo>,
    /// The sources, as [`Log::sources`](crate::Log::sources) describes them.
    pub sources: Vec<SourceInfo>,
    /// The number of topics, counting a topic once for each source that has it.
    pub topics: usize,
    /// The number of records in the segments.
    pub records: u64,
    /// The size of all segments and indexes.
    pub bytes: u64,
    /// The length of an unacknowledged, torn tail that the next start will cut off. It does not count
    /// as damage.
    pub torn_bytes: u64,
    /// The damage that the log has listed, and all that was found in the files read.
    pub damage: Vec<Damage>,
}

/// One segment file.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct SegmentInfo {
    /// Its name within the folder.
    pub file: String,
    /// Its size.
    pub bytes: u64,
    /// The size of its index. The newest segment has none.
    pub index_bytes: u64,
    /// How many records it holds.
    pub records: u64,
}

/// Summarises the log in `dir`, reading no more than a start would.
///
/// Fails with [`Error::Locked`] if the log is open.
pub fn inspect(dir: impl AsRef<Path>) -> Result<Summary, Error> {
    summarise(&Folder::read_only(dir.as_ref())?, Mode::Inspect)
}

/// Reads and checks every byte of the log in `dir`, calling `progress` after each segment. The log
/// is sound if the summary's [`damage`](Summary::damage) is empty.
///
/// Fails with [`Error::Locked`] if the log is open.
pub fn verify(dir: impl AsRef<Path>, mut progress: impl FnMut(Progress)) -> Result<Summary, Error> {
    summarise(&Folder::read_only(dir.as_ref())?, Mode::Verify(&mut progress))
}

pub(crate) fn summarise(folder: &Folder, mode: Mode<'_>) -> Result<Summary> {
    let survey = survey(folder, None, &Config::default(), mode)?.ok_or_else(|| Error::NotALog {
        path: folder.path.clone(),
        problem: "holds no log; give the folder that has the .seg files",
    })?;
    let segments = survey.segments.iter().map(|segment| SegmentInfo {
        file: segment.name.data(),
        bytes: segment.len(),
        index_bytes: segment.index_len().unwrap_or(0),
        records: segment.records(),
    });
    let segments: Vec<_> = segments.collect();
    Ok(Summary {
        format: format::VERSION,
        source: survey.identity.source,
        sources: stats::describe_sources(&survey.state, &survey.segments),
        topics: survey.state.topic_count,
        records: segments.iter().map(|segment| segment.records).sum(),
        bytes: segments.iter().map(|segment| segment.bytes + segment.index_bytes).sum(),
        torn_bytes: survey.torn,
        damage: survey.state.findings.open().map(Finding::report).collect(),
        segments,
    })
}
