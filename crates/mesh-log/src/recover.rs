//! Works out what a folder holds.
//!
//! The state files give the state up to some position, and the segments from there on give the
//! rest. Older segments are not read, unless their index is unusable.

use std::sync::Arc;

use mesh_wire::NodeId;

use crate::checkpoint::{self, Checkpoint, Listed};
use crate::config::SEGMENT_RECORDS;
use crate::damage::{Finding, losses};
use crate::error::{Error, Result};
use crate::format::{Counters, HEADER_LEN, Header, Identity, Name, Ranges, widen};
use crate::index::{DiskIndex, Fault, MemoryIndex};
use crate::scan::{Known, Spot, scan};
use crate::segment::{Index, Segment};
use crate::shared::{Saved, Shared, View};
use crate::state::State;
use crate::storage::{Access, Folder, TEMPORARY};
use crate::tail::Tail;
use crate::writer::Writer;
use crate::{Config, DamageKind, Progress, Source};

/// More sequences than one segment can have given out.
const SKIP: u64 = 4 * SEGMENT_RECORDS as u64;

pub(crate) enum Mode<'a> {
    /// Stores the indexes that it has to rebuild.
    Open,
    /// Changes nothing.
    Inspect,
    /// Changes nothing, and reads everything.
    Verify(&'a mut dyn FnMut(Progress)),
}

/// The newest segment, where it can be written on.
struct Resume {
    synced: (u64, u64),
    end: u64,
    sealed: bool,
}

pub(crate) struct Survey {
    pub(crate) identity: Identity,
    pub(crate) state: State,
    pub(crate) segments: Vec<Arc<Segment>>,
    /// The length of the torn tail.
    pub(crate) torn: u64,
    /// The checkpoint's number and segments.
    number: u64,
    listed: Vec<Listed>,
    /// The state files need writing.
    stale: bool,
    resume: Option<Resume>,
    /// Damage whose losses can be worked out once every segment is known.
    spots: Vec<(Name, DamageKind, Spot)>,
}

/// Looks at a folder. `None` if no log was ever made there.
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
    survey.account();
    Ok(Some(survey))
}

/// The segments, oldest first, without those that a rewrite has replaced.
fn live_segments(files: &[String]) -> Vec<Name> {
    let mut names: Vec<_> = files.iter().filter_map(|file| Name::parse(file, ".seg")).collect();
    names.sort_by_key(|name| (name.first, std::cmp::Reverse((name.last, name.generation))));
    names.dedup_by(|next, kept| kept.covers(*next) && kept.generation > next.generation);
    names
}

impl Survey {
    /// Reads the state files and every header, before anything is changed.
    fn identify(
        folder: &Folder,
        files: &[String],
        names: &[Name],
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
            // Only for its version: rebuilding an earlier segment's index is a change.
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

    fn empty(identity: Identity, config: &Config) -> Self {
        Self {
            identity,
            state: State::new(identity.source, config),
            segments: Vec::new(),
            torn: 0,
            number: 0,
            listed: Vec::new(),
            stale: true,
            resume: None,
            spots: Vec::new(),
        }
    }

    fn add(&mut self, finding: Finding) {
        self.stale |= self.state.findings.add(finding);
    }

    /// The segment and the position in it up to which the checkpoint's state holds.
    fn covered(&self) -> (u64, u64) {
        self.listed.last().map_or((0, 0), |listed| (listed.name.last, listed.len))
    }

    /// Adds one segment, and returns its length.
    fn load(&mut self, folder: &Folder, name: Name, newest: bool, mode: &Mode<'_>) -> Result<u64> {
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

        // With its header gone, a file of noise would look like one long torn tail.
        let header = Header::read(&file)?;
        let known = Known { len: known_len, sealed: !newest || header.is_none() };
        // A rewritten segment's counters are from the time of the rewrite, ahead of the replay.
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
            scan.spots.retain(|spot| spot.start < len);
        }
        let damaged_end = scan.spots.last().is_some_and(|spot| spot.end >= len);
        if newest && damaged_end && (len < known_len || known.sealed && len > known_len) {
            self.skip_sequences();
        }
        for mut spot in scan.spots {
            if spot.bounds.is_none() && name.last < covered.0 {
                let listed = self.listed.iter().find(|listed| listed.name == name);
                spot.bounds = listed.map(|listed| listed.ranges.clone());
            }
            self.spots.push((name, DamageKind::Segment, spot));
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
            // Only its totals are wanted.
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
        name: Name,
        verify: bool,
    ) -> Result<Option<DiskIndex>> {
        let file = match folder.open(&name.index(), Access::Read) {
            Err(error) if error.is_not_found() => return Ok(None),
            file => Arc::new(file?),
        };
        let index = DiskIndex::open(&file, self.identity.salt(name))?;
        if verify {
            let checked = index.as_ref().map(|index| index.reader(file.clone()).check());
            match checked.unwrap_or(Err(Fault::Damaged(0))) {
                Ok(()) => {}
                Err(Fault::Failed(error)) => return Err(error),
                Err(Fault::Damaged(at)) => {
                    let end = file.len()?.min(at + 1024);
                    self.add(Finding::new(DamageKind::Index, name.index(), at, end));
                }
            }
        }
        Ok(index)
    }

    /// The end of the log is gone, and with it the knowledge of how far its sequences went.
    fn skip_sequences(&mut self) {
        let counters = self.state.counters();
        self.state.raise(Counters { sequence: counters.sequence.saturating_add(SKIP), ..counters });
        self.state.doubt = self.state.counters().sequence;
    }

    fn find_missing(&mut self, names: &[Name]) {
        let covered = self.covered().0;
        for listed in self.listed.clone() {
            // A rewrite after the checkpoint covers the numbers of what it replaced.
            let at = names.partition_point(|name| name.last < listed.name.last);
            if names.get(at).is_none_or(|name| !name.covers(listed.name)) {
                let bounds = (listed.name.last < covered).then_some(listed.ranges);
                let spot = Spot { bounds, ..Spot::new(0, listed.len) };
                self.spots.push((listed.name, DamageKind::Missing, spot));
                if listed.name.last == covered && at == names.len() {
                    self.skip_sequences();
                }
            }
        }
        // Nothing after the checkpoint can have been removed on purpose.
        let (mut expected, mut thinned) = (covered + 1, None);
        for name in names.iter().filter(|name| name.first > covered) {
            if name.first > expected && !self.listed.is_empty() {
                let hole = Name { last: name.first - 1, ..Name::new(expected) };
                self.spots.push((hole, DamageKind::Missing, Spot::new(0, 0)));
            } else if name.generation > 0 || name.first > expected {
                thinned = Some(if name.generation > 0 { name.last } else { name.first - 1 });
            }
            expected = name.last + 1;
        }
        if let Some(thinned) = thinned {
            self.assume_retention(thinned);
        }
    }

    /// With no checkpoint, anything may have been removed from the segments up to `thinned`.
    fn assume_retention(&mut self, thinned: u64) {
        self.state.doubt = self.state.counters().sequence;
        for (source, known) in &mut self.state.sources {
            let whole = self.segments.iter().filter(|segment| segment.name.first > thinned);
            let first =
                whole.filter_map(|segment| segment.span(source)).map(|span| span.first).min();
            known.forgotten = first.map_or(known.sequence, |first| first.saturating_sub(1));
        }
    }

    fn account(&mut self) {
        let covered = self.covered();
        for (name, kind, spot) in std::mem::take(&mut self.spots) {
            let losses = losses(&spot, name, &self.segments, &self.state);
            let unseen = (name.last, spot.end) > covered
                || (name.last == covered.0 && spot.bounds.is_none() && name.last < self.newest());
            if let Some(&(_, last)) = losses.get(&self.state.own).filter(|_| unseen) {
                self.state.doubt = self.state.doubt.max(last);
            }
            self.add(Finding { losses, ..Finding::new(kind, name.data(), spot.start, spot.end) });
        }
    }

    fn newest(&self) -> u64 {
        self.segments.last().map_or(0, |segment| segment.name.last).max(self.covered().0)
    }
}

/// Opens or creates the log in `folder`, and leaves all that it holds synced.
pub(crate) fn open(
    folder: Folder,
    origin: NodeId,
    config: Config,
) -> Result<(Arc<Shared>, Writer)> {
    let mut survey = match survey(&folder, Some(origin), &config, Mode::Open)? {
        Some(survey) => survey,
        None => Survey::empty(new_identity(&folder, origin)?, &config),
    };
    // A process that was killed may have left a rename that is not yet durable.
    folder.sync()?;
    remove_leftovers(&folder)?;

    let (identity, counters) = (survey.identity, survey.state.counters());
    let mut confirmed = Ok(());
    let (segment, tail, sealed) = match survey.resume.take().zip(survey.segments.last().cloned()) {
        Some((resume, segment)) => {
            if survey.torn > 0 {
                tracing::info!(file = segment.name.data(), bytes = survey.torn, "cut a torn tail");
            }
            let mut tail = Tail::open(&folder, &identity, segment.name, resume.synced, resume.end)?;
            let unconfirmed = tail.has_commit();
            tail.sync()?;
            if unconfirmed {
                confirmed = tail.confirm(counters, ranges_from(&segment, resume.synced.1), false);
            }
            (segment, tail, resume.sealed)
        }
        None => {
            let name = Name::new(survey.newest() + 1);
            let tail = Tail::create(&folder, &Header { identity, name, counters })?;
            let index = Index::Memory(MemoryIndex::default());
            let segment = Segment::new(&identity, name, HEADER_LEN, index);
            survey.segments.push(segment.clone());
            survey.stale = true;
            (segment, tail, false)
        }
    };

    let view = View {
        state: survey.state,
        segments: survey.segments.into(),
        revision: survey.stale.into(),
    };
    let saved = Saved { number: survey.number, revision: 0 };
    let shared = Arc::new(Shared::new(config, identity, folder, view, saved));
    // A full disk must not keep the log from being read.
    crate::retention::note(&shared, shared.tidy());
    let mut writer = Writer::new(shared.clone(), segment, tail, sealed);
    if let Err(error) = confirmed {
        writer.fail(&error);
    }
    Ok((shared, writer))
}

fn new_identity(folder: &Folder, origin: NodeId) -> Result<Identity> {
    let random = || {
        getrandom::u64().map_err(|cause| {
            let cause = std::io::Error::other(cause.to_string());
            Error::io("get random bytes for", folder.path.clone(), cause)
        })
    };
    // The random bits keep epochs apart where a clock starts from the same time at every boot.
    let epoch = crate::now() << 10 | random()? >> 54;
    Ok(Identity { source: Source { origin, epoch }, secret: random()? })
}

/// Removes unfinished files, segments that a rewrite replaced, and indexes of no segment.
fn remove_leftovers(folder: &Folder) -> Result<()> {
    let files = folder.list()?;
    let live = live_segments(&files);
    let name = |file: &str| Name::parse(file, ".seg").or_else(|| Name::parse(file, ".idx"));
    let is_leftover = |file: &&String| match file.strip_suffix(TEMPORARY) {
        Some(file) => name(file).is_some() || checkpoint::FILES.contains(&file),
        None => name(file).is_some_and(|name| !live.contains(&name)),
    };
    let leftovers: Vec<_> = files.iter().filter(is_leftover).collect();
    leftovers.iter().try_for_each(|file| folder.remove(file))?;
    if leftovers.is_empty() { Ok(()) } else { folder.sync() }
}

/// The sequences that the newest segment holds from `position` on.
fn ranges_from(segment: &Segment, position: u64) -> Ranges {
    let mut ranges = Ranges::new();
    if let Index::Memory(index) = &*segment.index.read() {
        for part in index.parts() {
            for entry in part.entries.iter().filter(|entry| entry.start() >= position) {
                widen(&mut ranges, part.source, entry.sequence, entry.sequence);
            }
        }
    }
    ranges
}
