//! Recovery: reads a folder's files to find the state of its log.
//!
//! The state files give the state up to some position, and the segments from there on give the
//! rest. Older segments are not read, unless their index is unusable.

use std::sync::Arc;

use mesh_wire::NodeId;

use crate::checkpoint::{self, Checkpoint, ListedSegment};
use crate::config::SEGMENT_RECORDS;
use crate::damage::Finding;
use crate::error::{Error, Result};
use crate::format::{Counters, HEADER_LEN, Header, Identity, SegmentName};
use crate::index::{DiskIndex, IndexError};
use crate::loss::losses;
use crate::scan::{BadRange, KnownSynced, scan};
use crate::segment::{Index, Segment};
use crate::state::State;
use crate::storage::{Access, Folder};
use crate::{Config, DamageKind};

/// How far the sequences jump when the end of the log is lost. It is more than one segment can have
/// used.
const SKIP: u64 = 4 * SEGMENT_RECORDS as u64;

/// How far [`verify`](crate::verify) has come, in bytes of segments.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The bytes read so far.
    pub done: u64,
    /// The bytes to read in all.
    pub total: u64,
}

pub(crate) enum Mode<'a> {
    /// For opening the log. Indexes that had to be rebuilt are written to the folder.
    Open,
    /// Reads as much as opening does, and changes nothing.
    Inspect,
    /// Reads every byte, reports its progress, and changes nothing.
    Verify(&'a mut dyn FnMut(Progress)),
}

/// Where writing can continue in the newest segment.
pub(crate) struct Resume {
    pub(crate) synced: (u64, u64),
    pub(crate) end: u64,
    pub(crate) sealed: bool,
}

/// What recovery found in a folder.
pub(crate) struct Survey {
    pub(crate) identity: Identity,
    pub(crate) state: State,
    pub(crate) segments: Vec<Arc<Segment>>,
    /// The length of the torn tail.
    pub(crate) torn: u64,
    /// The number of the latest checkpoint. `listed` has its segments.
    pub(crate) number: u64,
    listed: Vec<ListedSegment>,
    /// Whether the state files are out of date, and need writing.
    pub(crate) stale: bool,
    pub(crate) resume: Option<Resume>,
    /// Damage whose losses can be worked out once every segment is known.
    bad_ranges: Vec<(SegmentName, DamageKind, BadRange)>,
}

/// Reads a folder's state and segments. Returns `None` if it has never held a log.
pub(crate) fn survey(
    folder: &Folder,
    origin: Option<NodeId>,
    config: &Config,
    mut mode: Mode<'_>,
) -> Result<Option<Survey>> {
    let files = folder.list()?;
    let names = live_segments(&files);
    let Some(mut survey) = Survey::identify(folder, &files, &names, config)? else {
        return Ok(None);
    };
    let found = survey.identity.source.origin;
    if let Some(expected) = origin.filter(|&expected| expected != found) {
        return Err(Error::WrongOrigin { path: folder.path.clone(), found, expected });
    }

    let mut progress = Progress { done: 0, total: 0 };
    if let Mode::Verify(report) = &mut mode {
        for name in &names {
            progress.total += folder.open(&name.data(), Access::Read)?.len()?;
        }
        report(progress);
    }
    let newest = names.iter().copied().chain(survey.listed.iter().map(|listed| listed.name)).max();
    for &name in &names {
        let is_newest = Some(name) == newest && name.generation == 0;
        progress.done += survey.load(folder, name, is_newest, &mode)?;
        if let Mode::Verify(report) = &mut mode {
            report(progress);
        }
    }
    survey.find_missing(&names);
    survey.list_losses();
    Ok(Some(survey))
}

/// The segments, oldest first, without those that a rewrite has replaced.
pub(crate) fn live_segments(files: &[String]) -> Vec<SegmentName> {
    let mut names: Vec<_> =
        files.iter().filter_map(|file| SegmentName::parse(file, ".seg")).collect();
    names.sort_by_key(|name| (name.first, std::cmp::Reverse((name.last, name.generation))));
    names.dedup_by(|next, kept| kept.covers(*next) && kept.generation > next.generation);
    names
}

impl Survey {
    /// Reads the state files and every header, and checks that they belong to one log. This happens
    /// before anything is changed.
    fn identify(
        folder: &Folder,
        files: &[String],
        names: &[SegmentName],
        config: &Config,
    ) -> Result<Option<Self>> {
        let (mut identity, mut findings) = (None, Vec::new());
        let mut agree = |found: Identity, fits: bool, file: &str| {
            if *identity.get_or_insert(found) == found && fits {
                return Ok(());
            }
            let problem = "was renamed, or comes from another log; move it out of the folder";
            Err(Error::NotALog { path: folder.path.join(file), problem })
        };
        let mut copies: Vec<Checkpoint> = Vec::new();
        for name in checkpoint::FILES.into_iter().filter(|name| files.iter().any(|f| f == name)) {
            let file = folder.open(name, Access::Read)?;
            match checkpoint::read(&file, config)? {
                Some(copy) => agree(copy.identity, true, name).map(|()| copies.push(copy))?,
                None => {
                    findings.push(Finding::new(DamageKind::Metadata, name.into(), 0, file.len()?));
                }
            }
        }
        for name in names {
            // The index is opened only to check its format version, so that a newer one is refused
            // before any index is rebuilt.
            match folder.open(&name.index(), Access::Read) {
                Err(error) if error.is_not_found() => {}
                file => _ = DiskIndex::open(&file?, 0)?,
            }
            match Header::read(&folder.open(&name.data(), Access::Read)?)? {
                Some(header) => agree(header.identity, header.name == *name, &name.data())?,
                None => {
                    findings.push(Finding::new(DamageKind::Metadata, name.data(), 0, HEADER_LEN));
                }
            }
        }
        let Some(identity) = identity else {
            let problem = "holds a log too damaged to tell whose it is; restore it or move it away";
            let error = Error::NotALog { path: folder.path.clone(), problem };
            return if findings.is_empty() { Ok(None) } else { Err(error) };
        };

        let mut survey = Self::empty(identity, config);
        survey.stale = !matches!(&copies[..], [a, b] if a.number == b.number);
        if let Some(latest) = copies.into_iter().max_by_key(|copy| copy.number) {
            (survey.state, survey.number) = (latest.state, latest.number);
            survey.listed = latest.segments;
        }
        findings.into_iter().for_each(|finding| survey.add(finding));
        Ok(Some(survey))
    }

    pub(crate) fn empty(identity: Identity, config: &Config) -> Self {
        Self {
            identity,
            state: State::new(identity.source, config),
            segments: Vec::new(),
            torn: 0,
            number: 0,
            listed: Vec::new(),
            stale: true,
            resume: None,
            bad_ranges: Vec::new(),
        }
    }

    fn add(&mut self, finding: Finding) {
        self.stale |= self.state.findings.add(finding);
    }

    /// The segment number and the position in it up to which the checkpoint is complete.
    fn covered(&self) -> (u64, u64) {
        self.listed.last().map_or((0, 0), |listed| (listed.name.last, listed.len))
    }

    /// Loads one segment, replays what the checkpoint lacks of it, and returns its length.
    fn load(
        &mut self,
        folder: &Folder,
        name: SegmentName,
        newest: bool,
        mode: &Mode<'_>,
    ) -> Result<u64> {
        let file = folder.open(&name.data(), Access::Read)?;
        let (len, salt, covered) = (file.len()?, self.identity.salt(name), self.covered());
        let verify = matches!(mode, Mode::Verify(_));
        let stored = if newest { None } else { self.open_index(folder, name, verify)? };
        let listed = self.listed.binary_search_by_key(&name, |listed| listed.name).ok();
        let listed = listed.map(|at| &self.listed[at]);
        let known_len = listed.map_or(HEADER_LEN, |listed| listed.len);
        let known_len = known_len.max(stored.as_ref().map_or(0, |index| index.segment_len));
        let stored = stored.filter(|index| index.segment_len == len).map(Arc::new);
        if let Some(index) = stored.clone().filter(|_| name.last < covered.0 && !verify) {
            self.segments.push(Segment::new(&self.identity, name, len, Index::Disk(index)));
            return Ok(len);
        }

        // A file with a damaged header counts as sealed. Otherwise a file of noise would look like one
        // long torn tail.
        let header = Header::read(&file)?;
        let known = KnownSynced { len: known_len, sealed: !newest || header.is_none() };
        // A rewritten segment's header has the counters from the time of the rewrite, which may be
        // ahead of the replay.
        if let Some(header) = header.filter(|_| name.last >= covered.0) {
            self.state.raise(header.counters);
        }
        let mut scan = scan(&file, self.identity.source, salt, known, |frame, at| {
            if (name.last, at) >= covered {
                self.state.replay(frame);
            }
        })?;
        let intact_end = scan.synced.1 == len && len >= known_len;
        if newest && intact_end {
            scan.bad_ranges.retain(|bad_range| bad_range.start < len);
        }
        let damaged_end = scan.bad_ranges.last().is_some_and(|bad_range| bad_range.end >= len);
        if newest && damaged_end && (len < known_len || known.sealed && len > known_len) {
            self.skip_sequences();
        }
        for mut bad_range in scan.bad_ranges {
            if bad_range.bounds.is_none() && name.last < covered.0 {
                let listed = self.listed.iter().find(|listed| listed.name == name);
                bad_range.bounds = listed.map(|listed| listed.ranges.clone());
            }
            self.bad_ranges.push((name, DamageKind::Segment, bad_range));
        }

        let resumable = newest && !damaged_end;
        if resumable {
            self.torn = len - scan.end;
            self.resume = Some(Resume { synced: scan.synced, end: scan.end, sealed: scan.sealed });
        }
        let index = match (stored, mode) {
            (Some(stored), _) => Index::Disk(stored),
            (None, Mode::Open) => Index::Memory(scan.index),
            (None, _) if newest => Index::Memory(scan.index),
            // Only the index's totals are needed, so its entries are not kept in memory.
            (None, _) => Index::Disk(Arc::new(DiskIndex::build(&scan.index, salt, len).0)),
        };
        let segment = Segment::new(&self.identity, name, scan.end, index);
        if !newest && let Err(error) = segment.store_index(folder) {
            tracing::warn!(%error, "cannot store a rebuilt index");
        }
        self.stale |= name.last != covered.0;
        self.segments.push(segment);
        Ok(len)
    }

    fn open_index(
        &mut self,
        folder: &Folder,
        name: SegmentName,
        verify: bool,
    ) -> Result<Option<DiskIndex>> {
        let file = match folder.open(&name.index(), Access::Read) {
            Err(error) if error.is_not_found() => return Ok(None),
            file => Arc::new(file?),
        };
        let index = DiskIndex::open(&file, self.identity.salt(name))?;
        if verify {
            let checked = index.as_ref().map(|index| index.reader(file.clone()).check());
            match checked.unwrap_or(Err(IndexError::Damaged(0))) {
                Ok(()) => {}
                Err(IndexError::Failed(error)) => return Err(error),
                Err(IndexError::Damaged(at)) => {
                    let end = file.len()?.min(at + 1024);
                    self.add(Finding::new(DamageKind::Index, name.index(), at, end));
                }
            }
        }
        Ok(index)
    }

    /// Skips far ahead in the log's own sequences. It is used when the end of the log is lost, since it
    /// is then unknown which sequences were given out.
    fn skip_sequences(&mut self) {
        let counters = self.state.counters();
        self.state.raise(Counters { sequence: counters.sequence.saturating_add(SKIP), ..counters });
        self.state.uncertain_through = self.state.counters().sequence;
    }

    fn find_missing(&mut self, names: &[SegmentName]) {
        let covered = self.covered().0;
        for listed in self.listed.clone() {
            // A segment that was rewritten after the checkpoint is not missing: the new segment's name
            // covers its numbers.
            let at = names.partition_point(|name| name.last < listed.name.last);
            if names.get(at).is_none_or(|name| !name.covers(listed.name)) {
                let bounds = (listed.name.last < covered).then_some(listed.ranges);
                let bad_range = BadRange { bounds, ..BadRange::new(0, listed.len) };
                self.bad_ranges.push((listed.name, DamageKind::Missing, bad_range));
                if listed.name.last == covered && at == names.len() {
                    self.skip_sequences();
                }
            }
        }
        // Retention writes a checkpoint before it removes a segment. So a segment that is missing after
        // the checkpoint is damage.
        let (mut expected, mut thinned) = (covered + 1, None);
        for name in names.iter().filter(|name| name.first > covered) {
            if name.first > expected && !self.listed.is_empty() {
                let hole = SegmentName { last: name.first - 1, ..SegmentName::new(expected) };
                self.bad_ranges.push((hole, DamageKind::Missing, BadRange::new(0, 0)));
            } else if name.generation > 0 || name.first > expected {
                thinned = Some(if name.generation > 0 { name.last } else { name.first - 1 });
            }
            expected = name.last + 1;
        }
        if let Some(thinned) = thinned {
            self.assume_retention(thinned);
        }
    }

    /// Assumes that retention has removed any record of the segments up to number `thinned`, because no
    /// checkpoint says which.
    fn assume_retention(&mut self, thinned: u64) {
        self.state.uncertain_through = self.state.counters().sequence;
        for (source, known) in &mut self.state.sources {
            let whole = self.segments.iter().filter(|segment| segment.name.first > thinned);
            let first =
                whole.filter_map(|segment| segment.span(source)).map(|span| span.first).min();
            known.forgotten = first.map_or(known.sequence, |first| first.saturating_sub(1));
        }
    }

    fn list_losses(&mut self) {
        let covered = self.covered();
        for (name, kind, bad_range) in std::mem::take(&mut self.bad_ranges) {
            let losses = losses(&bad_range, name, &self.segments, &self.state);
            let unseen = (name.last, bad_range.end) > covered
                || (name.last == covered.0
                    && bad_range.bounds.is_none()
                    && name.last < self.newest());
            if let Some(&(_, last)) = losses.get(&self.state.own).filter(|_| unseen) {
                self.state.uncertain_through = self.state.uncertain_through.max(last);
            }
            self.add(Finding {
                losses,
                ..Finding::new(kind, name.data(), bad_range.start, bad_range.end)
            });
        }
    }

    pub(crate) fn newest(&self) -> u64 {
        self.segments.last().map_or(0, |segment| segment.name.last).max(self.covered().0)
    }
}
