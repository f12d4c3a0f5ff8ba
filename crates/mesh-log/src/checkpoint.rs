//! The state files: [`State`] as of one position in the log, kept twice.
//!
//! They spare start-up from reading the whole log, and record what retention has removed. Both are
//! written before anything is removed, so either one is enough.

use bytes::BufMut;

use crate::codec::{Put, Reader};
use crate::damage::{Finding, Findings};
use crate::error::{Error, Result};
use crate::format::{
    Identity, Ranges, SegmentName, envelope, open_envelope, put_ranges, take_ranges,
};
use crate::idempotency::Appended;
use crate::runs::Runs;
use crate::state::{Floor, SourceState, State, TopicState};
use crate::storage::{File, Folder};
use crate::{Config, DamageKind, Mark};

pub(crate) const FILES: [&str; 2] = ["state.a", "state.b"];
const MAGIC: &[u8; 8] = b"MESHLSTA";
/// A kind of damage is stored as its index in this list.
const KINDS: [DamageKind; 4] =
    [DamageKind::Segment, DamageKind::Missing, DamageKind::Metadata, DamageKind::Index];

/// The flags of an entry of damage. A reported loss is stored as a missing segment with the flag
/// `REPORTED`.
const CLEARED: u8 = 1;
const REPORTED: u8 = 2;

/// The tags of the sections at the end of the body. A reader skips those that it does not know.
const RUNS: u8 = 1;
const EVICTED: u8 = 2;
const FINGERPRINTS: u8 = 3;

/// A segment that existed at a checkpoint.
#[derive(Debug, Clone)]
pub(crate) struct ListedSegment {
    pub(crate) name: SegmentName,
    /// How many of its bytes were synced.
    pub(crate) len: u64,
    pub(crate) ranges: Ranges,
}

pub(crate) struct Checkpoint {
    pub(crate) identity: Identity,
    /// The checkpoint's number. A later checkpoint has a greater one.
    pub(crate) number: u64,
    /// The segments. `state` reflects the log up to the listed length of the last one.
    pub(crate) segments: Vec<ListedSegment>,
    pub(crate) state: State,
}

pub(crate) fn encode(
    identity: &Identity,
    number: u64,
    listed: &[ListedSegment],
    state: &State,
) -> Vec<u8> {
    let mut out = Vec::with_capacity(state.topic_count * 48);
    identity.put(&mut out);
    put_all(&mut out, [number, state.backfilled, state.uncertain_through, state.fresh_offset]);
    out.put_list(listed.iter(), |out, segment| {
        segment.name.put(out);
        out.put_varint(segment.len);
        put_ranges(out, &segment.ranges);
    });
    out.put_list(state.sources.iter(), |out, (source, known)| {
        out.put_source(source);
        put_all(out, [known.sequence, known.timestamp, known.forgotten]);
        out.put_list(known.mark.iter(), |out, mark| mark.put(out));
        out.put_list(known.topics.iter(), |out, (name, topic)| {
            let Floor { sequence, offset, timestamp, replicas } = topic.floor;
            out.put_blob(name.as_str().as_bytes());
            put_all(out, [topic.next_offset, topic.first, topic.last, sequence, offset, timestamp]);
            out.put_u8(replicas);
        });
    });
    out.put_list(state.idempotency.order.iter(), |out, (hash, appended)| {
        out.put_slice(hash);
        put_all(out, [appended.sequence, appended.offset, appended.timestamp]);
    });
    out.put_varint(state.findings.last_id);
    out.put_list(state.findings.list.iter(), |out, finding| {
        put_all(out, [finding.id, finding.start, finding.end]);
        let (kind, reported) = match finding.kind {
            DamageKind::Reported => (DamageKind::Missing, REPORTED),
            kind => (kind, 0),
        };
        out.put_u8(KINDS.iter().position(|known| *known == kind).unwrap_or(0) as u8);
        out.put_u8(reported | if finding.cleared { CLEARED } else { 0 });
        out.put_blob(finding.file.as_bytes());
        put_ranges(out, &finding.losses);
        out.put_list(finding.topics.iter(), |out, topic| out.put_blob(topic.as_str().as_bytes()));
    });
    if !state.runs.is_empty() {
        put_section(&mut out, RUNS, |out| state.runs.put(out));
    }
    let evicted: Vec<_> = state.sources.iter().filter(|(_, known)| known.evicted > 0).collect();
    if !evicted.is_empty() {
        put_section(&mut out, EVICTED, |out| {
            out.put_list(evicted.into_iter(), |out, (source, known)| {
                out.put_source(source);
                out.put_varint(known.evicted);
            });
        });
    }
    let appends = state.idempotency.order.iter();
    let fingerprints: Vec<_> = appends
        .filter_map(|(_, appended)| Some((appended.sequence, appended.fingerprint?)))
        .collect();
    if !fingerprints.is_empty() {
        put_section(&mut out, FINGERPRINTS, |out| {
            out.put_list(fingerprints.into_iter(), |out, (sequence, fingerprint)| {
                out.put_varint(sequence);
                out.put_slice(&fingerprint);
            });
        });
    }
    out
}

fn put_section(out: &mut Vec<u8>, tag: u8, put: impl FnOnce(&mut Vec<u8>)) {
    let mut section = Vec::new();
    put(&mut section);
    out.put_u8(tag);
    out.put_blob(&section);
}

fn take_section(tag: u8, reader: &mut Reader<'_>, state: &mut State) -> Option<()> {
    match tag {
        RUNS => state.runs = Runs::take(reader)?,
        EVICTED => reader.list(|reader| {
            let (source, evicted) = (reader.source()?, reader.varint()?);
            state.sources.get_mut(&source).map(|known| known.evicted = evicted)
        })?,
        FINGERPRINTS => reader.list(|reader| {
            state.idempotency.set_fingerprint(reader.varint()?, reader.array()?);
            Some(())
        })?,
        _ => {}
    }
    Some(())
}

fn put_all<const N: usize>(out: &mut Vec<u8>, numbers: [u64; N]) {
    numbers.into_iter().for_each(|number| out.put_varint(number));
}

fn take_all<const N: usize>(reader: &mut Reader<'_>) -> Option<[u64; N]> {
    let mut numbers = [0; N];
    for number in &mut numbers {
        *number = reader.varint()?;
    }
    Some(numbers)
}

pub(crate) fn write(folder: &Folder, body: &[u8]) -> Result<()> {
    let bytes = envelope(MAGIC, body);
    for name in FILES {
        match folder.write(name, &bytes) {
            // Retention needs a checkpoint before it can free space, so make room by removing this
            // file. The other file covers for it meanwhile.
            Err(Error::DiskFull { .. }) => {
                folder.remove(name)?;
                folder.write(name, &bytes)?;
            }
            other => other?,
        }
    }
    Ok(())
}

/// Reads one state file. Returns `None` if it is damaged.
pub(crate) fn read(file: &File, config: &Config) -> Result<Option<Checkpoint>> {
    Ok(open_envelope(file, MAGIC)?.and_then(|body| decode(&mut Reader(&body), config)))
}

fn decode(reader: &mut Reader<'_>, config: &Config) -> Option<Checkpoint> {
    let identity = Identity::take(reader)?;
    let [number, backfilled, uncertain_through, fresh_offset] = take_all(reader)?;
    let mut state = State {
        backfilled,
        uncertain_through,
        fresh_offset,
        ..State::new(identity.source, config)
    };
    let segments = reader.list(|reader| {
        Some(ListedSegment {
            name: SegmentName::take(reader)?,
            len: reader.varint()?,
            ranges: take_ranges(reader)?,
        })
    })?;
    state.sources = reader.list(|reader| Some((reader.source()?, take_source(reader)?)))?;
    state.topic_count = state.sources.values().map(|known| known.topics.len()).sum();
    reader.list::<_, ()>(|reader| {
        let (hash, [sequence, offset, timestamp]) = (reader.array()?, take_all(reader)?);
        state.idempotency.insert(hash, Appended { sequence, offset, timestamp, fingerprint: None });
        Some(())
    })?;
    state.findings = Findings { last_id: reader.varint()?, list: reader.list(take_finding)? };
    while let Some(tag) = reader.u8() {
        take_section(tag, &mut Reader(reader.blob()?), &mut state)?;
    }
    Some(Checkpoint { identity, number, segments, state })
}

fn take_source(reader: &mut Reader<'_>) -> Option<SourceState> {
    let [sequence, timestamp, forgotten] = take_all(reader)?;
    let mark = reader.list::<_, Vec<_>>(Mark::take)?.pop();
    let mut known = SourceState { sequence, timestamp, forgotten, mark, ..SourceState::default() };
    known.topics = reader.list(|reader| {
        let name = reader.topic()?;
        let [next_offset, first, last, sequence, offset, timestamp] = take_all(reader)?;
        let floor = Floor { sequence, offset, timestamp, replicas: reader.u8()? };
        if sequence > 0 {
            known.floors.insert(sequence, name.clone());
        }
        Some((name, TopicState { next_offset, first, last, floor }))
    })?;
    Some(known)
}

fn take_finding(reader: &mut Reader<'_>) -> Option<Finding> {
    let [id, start, end] = take_all(reader)?;
    let (kind, flags) = (*KINDS.get(usize::from(reader.u8()?))?, reader.u8()?);
    Some(Finding {
        id,
        start,
        end,
        kind: if flags & REPORTED == 0 { kind } else { DamageKind::Reported },
        cleared: flags & CLEARED != 0,
        file: reader.text()?.into(),
        losses: take_ranges(reader)?,
        topics: reader.list(Reader::topic)?,
    })
}
