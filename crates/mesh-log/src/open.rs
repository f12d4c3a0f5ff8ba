//! Opens a folder for writing: recovers its log or starts one, and sets up the writer.

use std::sync::Arc;

use mesh_wire::NodeId;

use crate::error::{Error, Result};
use crate::format::{HEADER_LEN, Header, Identity, Ranges, SegmentName, widen};
use crate::index::MemoryIndex;
use crate::recover::{Mode, Survey, live_segments, survey};
use crate::segment::{Index, Segment};
use crate::shared::{LastCheckpoint, Shared, View};
use crate::storage::{Folder, TEMPORARY};
use crate::tail::Tail;
use crate::writer::Writer;
use crate::{Config, Source, SteadyClock, checkpoint, read};

/// Opens or creates the log in `folder`. When it returns, everything in the log is synced.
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
            let name = SegmentName::new(survey.newest() + 1);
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
    let last_checkpoint = LastCheckpoint { number: survey.number, revision: 0 };
    let shared = Arc::new(Shared::new(config, identity, folder, view, last_checkpoint));
    shared.clock.witness(last_proven_time(&shared));
    // A full disk must not keep the log from being read.
    shared.record_upkeep(shared.save_metadata());
    let mut writer = Writer::new(shared.clone(), segment, tail, sealed);
    if let Err(error) = confirmed {
        writer.fail(&error);
    }
    Ok((shared, writer))
}

/// The timestamp of the log's own records from which expiry counts on, until the clock has settled.
///
/// A recent one proves nothing, since the last run may have been short and have had the same wrong clock.
/// So this is the last one that is older than the time to settle, if there is any.
fn last_proven_time(shared: &Shared) -> u64 {
    let own = shared.identity.source;
    let last = shared.view.read().state.last_timestamp(|source| *source == own);
    let proven = shared.run_clock.now().saturating_sub(mesh_rt::micros(SteadyClock::SETTLE));
    if last < proven {
        return last;
    }
    read::timestamp_before(shared, own, proven).ok().flatten().unwrap_or(last)
}

fn new_identity(folder: &Folder, origin: NodeId) -> Result<Identity> {
    let random = || {
        getrandom::u64().map_err(|cause| {
            let cause = std::io::Error::other(cause.to_string());
            Error::io("get random bytes for", folder.path.clone(), cause)
        })
    };
    // The random bits keep epochs apart where a clock starts from the same time at every boot.
    let epoch = mesh_rt::now_micros() << 10 | random()? >> 54;
    Ok(Identity { source: Source { origin, epoch }, secret: random()? })
}

/// Removes unfinished files, segments that a rewrite replaced, and indexes of no segment.
fn remove_leftovers(folder: &Folder) -> Result<()> {
    let files = folder.list()?;
    let live = live_segments(&files);
    let name =
        |file: &str| SegmentName::parse(file, ".seg").or_else(|| SegmentName::parse(file, ".idx"));
    let is_leftover = |file: &&String| match file.strip_suffix(TEMPORARY) {
        Some(file) => name(file).is_some() || checkpoint::FILES.contains(&file),
        None => name(file).is_some_and(|name| !live.contains(&name)),
    };
    let leftovers: Vec<_> = files.iter().filter(is_leftover).collect();
    leftovers.iter().try_for_each(|file| folder.remove(file))?;
    if leftovers.is_empty() { Ok(()) } else { folder.sync() }
}

/// The range of sequences of each source that the newest segment holds from `position` on.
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
