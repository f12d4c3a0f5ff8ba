//! File names, file headers and the frames of a segment, as `docs/log-format.md` describes them.

use std::collections::BTreeMap;

use bytes::{BufMut, Bytes};
use mesh_wire::Topic;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::codec::{Put, Reader};
use crate::error::{Error, Result};
use crate::storage::File;
use crate::{Mark, Record, Source};

pub(crate) const VERSION: u32 = 1;
/// Where a segment's first frame starts.
pub(crate) const HEADER_LEN: u64 = 120;
pub(crate) const FRAME_HEAD: usize = 16;

const SEGMENT_MAGIC: &[u8; 8] = b"MESHLSEG";
const RECENT_TOPICS: usize = 256;
const OWN: u8 = 1;
const COPY: u8 = 2;
const MARK: u8 = 3;
const SYNCED: u8 = 4;
const RUN: u8 = 5;

/// The first and last sequence for each source.
pub(crate) type Ranges = BTreeMap<Source, (u64, u64)>;

pub(crate) fn widen(ranges: &mut Ranges, source: Source, first: u64, last: u64) {
    let range = ranges.entry(source).or_insert((first, last));
    *range = (range.0.min(first), range.1.max(last));
}

pub(crate) fn put_ranges(out: &mut Vec<u8>, ranges: &Ranges) {
    out.put_list(ranges.iter(), |out, (source, &(first, last))| {
        out.put_source(source);
        out.put_varint(first);
        out.put_varint(last);
    });
}

pub(crate) fn take_ranges(reader: &mut Reader<'_>) -> Option<Ranges> {
    reader.list(|reader| Some((reader.source()?, (reader.varint()?, reader.varint()?))))
}

/// Wraps `body` in the magic, version, length and checksum that start a file. This layout is the same
/// in every version, so that a newer file can be told from a damaged one.
pub(crate) fn envelope(magic: &[u8; 8], body: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(body.len() + 24);
    out.put_slice(magic);
    out.put_u32_le(VERSION);
    out.put_u32_le(body.len() as u32);
    out.put_slice(body);
    out.put_u64_le(xxh3_64(&out));
    out
}

/// The body of a file's envelope, or `None` if it is damaged.
pub(crate) fn open_envelope(file: &File, magic: &[u8; 8]) -> Result<Option<Bytes>> {
    let head = file.read(0, 16)?;
    let mut reader = Reader(&head);
    let (Some(found), Some(version), Some(len)) = (reader.array(), reader.u32(), reader.u32())
    else {
        return Ok(None);
    };
    if found != *magic || u64::from(len) + 24 > file.len()? {
        return Ok(None);
    }
    let end = 16 + len as usize;
    let bytes = Bytes::from(file.read(0, end + 8)?);
    if bytes[end..] != xxh3_64(&bytes[..end]).to_le_bytes() {
        return Ok(None);
    }
    if version > VERSION {
        let path = file.path.clone();
        return Err(Error::NewerFormat { path, found: version, supported: VERSION });
    }
    Ok(Some(bytes.slice(16..end)))
}

/// The name of a segment. The writer numbers segments from 1. Retention rewrites consecutive segments
/// into one that covers their numbers `first..=last`, and has a higher generation.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SegmentName {
    pub(crate) first: u64,
    pub(crate) last: u64,
    pub(crate) generation: u64,
}

impl SegmentName {
    pub(crate) fn new(number: u64) -> Self {
        Self { first: number, last: number, generation: 0 }
    }

    fn stem(self) -> String {
        format!("{:010}-{:010}-{}", self.first, self.last, self.generation)
    }

    pub(crate) fn data(self) -> String {
        self.stem() + ".seg"
    }

    pub(crate) fn index(self) -> String {
        self.stem() + ".idx"
    }

    pub(crate) fn parse(file: &str, extension: &str) -> Option<Self> {
        let stem = file.strip_suffix(extension)?;
        let mut numbers = stem.split('-').map(|part| part.parse().ok().filter(|&n| n < 1 << 62));
        let (first, last, generation) = (numbers.next()??, numbers.next()??, numbers.next()??);
        Some(Self { first, last, generation }).filter(|name| name.stem() == stem && first <= last)
    }

    pub(crate) fn covers(self, other: Self) -> bool {
        self.first <= other.first && other.last <= self.last && self.generation >= other.generation
    }

    pub(crate) fn put(self, out: &mut Vec<u8>) {
        [self.first, self.last, self.generation].into_iter().for_each(|n| out.put_u64_le(n));
    }

    pub(crate) fn take(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self { first: reader.u64()?, last: reader.u64()?, generation: reader.u64()? })
    }
}

/// What identifies a log. Every segment and both state files carry it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Identity {
    pub(crate) source: Source,
    /// The seed of the checksums. Publishers never see it, so no payload can be mistaken for a frame.
    pub(crate) secret: u64,
}

impl Identity {
    pub(crate) fn salt(&self, name: SegmentName) -> u64 {
        let mut bytes = Vec::new();
        name.put(&mut bytes);
        xxh3_64_with_seed(&bytes, self.secret)
    }

    pub(crate) fn put(&self, out: &mut Vec<u8>) {
        out.put_source(&self.source);
        out.put_u64_le(self.secret);
    }

    pub(crate) fn take(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self { source: reader.source()?, secret: reader.u64()? })
    }
}

/// Numbers that only rise. Every header and `Synced` frame repeats them, so that damage does not set
/// them back.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Counters {
    /// The last sequence of the log's own source.
    pub(crate) sequence: u64,
    /// The greatest timestamp of the log's own source.
    pub(crate) timestamp: u64,
    /// The number of the last segment in which a record was stored after a later record of its source.
    pub(crate) backfilled: u64,
}

impl Counters {
    pub(crate) fn put(self, out: &mut Vec<u8>) {
        [self.sequence, self.timestamp, self.backfilled]
            .into_iter()
            .for_each(|n| out.put_u64_le(n));
    }

    pub(crate) fn take(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self { sequence: reader.u64()?, timestamp: reader.u64()?, backfilled: reader.u64()? })
    }
}

pub(crate) struct Header {
    pub(crate) identity: Identity,
    pub(crate) name: SegmentName,
    pub(crate) counters: Counters,
}

impl Header {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut body = Vec::new();
        self.identity.put(&mut body);
        self.name.put(&mut body);
        self.counters.put(&mut body);
        envelope(SEGMENT_MAGIC, &body)
    }

    pub(crate) fn read(file: &File) -> Result<Option<Self>> {
        Ok(open_envelope(file, SEGMENT_MAGIC)?.and_then(|body| {
            let reader = &mut Reader(&body);
            let (identity, name) = (Identity::take(reader)?, SegmentName::take(reader)?);
            Some(Self { identity, name, counters: Counters::take(reader)? })
        }))
    }
}

/// Written after each sync, as proof that everything before it reached the disk.
#[derive(Debug, Clone, Default)]
pub(crate) struct Synced {
    /// Whether this frame ends the segment.
    pub(crate) sealed: bool,
    /// Where the frames that `ranges` describes start.
    pub(crate) start: u64,
    pub(crate) counters: Counters,
    pub(crate) ranges: Ranges,
}

pub(crate) enum Frame {
    Record(Record),
    Mark(Mark),
    Synced(Synced),
    /// The next own record begins a run, at this sequence.
    Run(u64),
    /// A frame from a later version, which this version may skip.
    Unknown,
}

/// A buffer of encoded frames, which belong at the position `start` of one segment.
pub(crate) struct Frames {
    pub(crate) bytes: Vec<u8>,
    pub(crate) start: u64,
    pub(crate) salt: u64,
}

impl Frames {
    pub(crate) fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }

    pub(crate) fn record(&mut self, record: &Record, own: &Source) {
        if record.source == *own {
            return self.frame(OWN, |out| record.put_body(out));
        }
        self.frame(COPY, |out| {
            out.put_source(&record.source);
            record.put_body(out);
        });
    }

    pub(crate) fn mark(&mut self, mark: &Mark) {
        self.frame(MARK, |out| mark.put(out));
    }

    pub(crate) fn run(&mut self, first: u64) {
        self.frame(RUN, |out| out.put_varint(first));
    }

    pub(crate) fn synced(&mut self, synced: &Synced) {
        self.frame(SYNCED, |out| {
            out.put_u8(synced.sealed.into());
            out.put_varint(synced.start);
            synced.counters.put(out);
            put_ranges(out, &synced.ranges);
        });
    }

    /// Adds a verified frame from another segment. Its body is kept as it is, including fields that
    /// this version does not know.
    pub(crate) fn moved(&mut self, frame: &[u8]) {
        self.frame(frame[4], |out| out.put_slice(&frame[FRAME_HEAD..]));
    }

    fn frame(&mut self, kind: u8, body: impl FnOnce(&mut Vec<u8>)) {
        let (position, at) = (self.end(), self.bytes.len());
        self.bytes.put_slice(&[0; FRAME_HEAD]);
        body(&mut self.bytes);
        let (head, body) = self.bytes[at..].split_at_mut(FRAME_HEAD);
        head[..4].copy_from_slice(&(body.len() as u32).to_le_bytes());
        head[4] = kind;
        let seed = head_hash(head, self.salt, position);
        head[5..8].copy_from_slice(&seed.to_le_bytes()[..3]);
        head[8..].copy_from_slice(&xxh3_64_with_seed(body, seed).to_le_bytes());
    }
}

#[inline]
fn head_hash(head: &[u8], salt: u64, position: u64) -> u64 {
    let mut input = [0; 13];
    input[..8].copy_from_slice(&position.to_le_bytes());
    input[8..].copy_from_slice(&head[..5]);
    xxh3_64_with_seed(&input, salt)
}

/// Returns the whole length of the frame at the start of `bytes`, if its head is valid. The head has
/// its own checksum, so that a search after damage need not hash a body at every position.
#[inline]
pub(crate) fn frame_len(bytes: &[u8], salt: u64, position: u64) -> Option<usize> {
    let head = bytes.get(..FRAME_HEAD)?;
    let len = Reader(head).u32()? as usize;
    let holds = (1..=Record::MAX_ENCODED).contains(&len)
        && head[5..8] == head_hash(head, salt, position).to_le_bytes()[..3];
    holds.then_some(FRAME_HEAD + len)
}

/// Checks and decodes frames of one segment.
pub(crate) struct Decoder {
    own: Source,
    salt: u64,
    /// A cache of topics by hash. Validating and allocating a name costs more than decoding the rest of
    /// a small record.
    recent: [Option<Topic>; RECENT_TOPICS],
}

impl Decoder {
    pub(crate) fn new(own: Source, salt: u64) -> Self {
        Self { own, salt, recent: [const { None }; RECENT_TOPICS] }
    }

    fn topic(&mut self, name: &str) -> Option<Topic> {
        let slot = &mut self.recent[xxh3_64(name.as_bytes()) as usize % RECENT_TOPICS];
        match slot {
            Some(topic) if topic.as_str() == name => Some(topic.clone()),
            _ => Some(slot.insert(Topic::new(name).ok()?).clone()),
        }
    }

    /// Verifies and decodes one whole `frame`, which is a slice of `buffer` and was read at `position`.
    /// Returns `None` if it is damaged.
    #[inline]
    pub(crate) fn decode(&mut self, frame: &[u8], buffer: &Bytes, position: u64) -> Option<Frame> {
        let (head, body) = frame.split_at_checked(FRAME_HEAD)?;
        let seed = head_hash(head, self.salt, position);
        if head[5..8] != seed.to_le_bytes()[..3]
            || head[8..] != xxh3_64_with_seed(body, seed).to_le_bytes()
        {
            return None;
        }
        let mut body = Reader(body);
        Some(match head[4] {
            kind @ (OWN | COPY) => {
                let source = if kind == OWN { self.own } else { body.source()? };
                Frame::Record(Record::take_body(source, body, buffer, |name| self.topic(name))?)
            }
            MARK => Frame::Mark(Mark::take(&mut body)?),
            SYNCED => Frame::Synced(Synced {
                sealed: body.u8()? & 1 == 1,
                start: body.varint()?,
                counters: Counters::take(&mut body)?,
                ranges: take_ranges(&mut body)?,
            }),
            RUN => Frame::Run(body.varint()?),
            _ => Frame::Unknown,
        })
    }
}
