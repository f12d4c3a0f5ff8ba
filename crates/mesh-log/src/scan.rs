//! Reads a segment from end to end, and tells a torn tail from damage.
//!
//! A `Synced` frame is written only after a sync has returned. So bad bytes with such a frame somewhere
//! after them were once on the disk, and are damage. Bad bytes with no such frame after them may never
//! have reached the disk. They start the torn tail, even if valid frames follow.

use bytes::Bytes;

use crate::Source;
use crate::error::Result;
use crate::format::{Decoder, FRAME_HEAD, Frame, HEADER_LEN, Ranges, frame_len};
use crate::index::{Entry, MemoryIndex};
use crate::storage::File;

const CHUNK: usize = 1 << 20;
/// The most bad ranges that are listed for one segment. Further damage is merged into the last.
const MAX_BAD_RANGES: usize = 64;

/// A range of bytes that holds no valid frame.
pub(crate) struct BadRange {
    pub(crate) start: u64,
    pub(crate) end: u64,
    /// The sequences of the commit that the range lies in, if that commit's `Synced` frame survived.
    pub(crate) bounds: Option<Ranges>,
    /// For each source, the greatest sequence before the range and the least after it.
    pub(crate) neighbours: Ranges,
}

impl BadRange {
    pub(crate) fn new(start: u64, end: u64) -> Self {
        Self { start, end, bounds: None, neighbours: Ranges::new() }
    }
}

/// How much of a segment is known to have been synced, from a checkpoint, an index or a later segment.
#[derive(Clone, Copy)]
pub(crate) struct KnownSynced {
    pub(crate) len: u64,
    /// Whether the whole file was synced, as it must have been if a later segment exists.
    pub(crate) sealed: bool,
}

#[derive(Default)]
pub(crate) struct Scan {
    pub(crate) index: MemoryIndex,
    pub(crate) bad_ranges: Vec<BadRange>,
    /// Where the torn tail starts, or the file ends.
    pub(crate) end: u64,
    /// The start and end of the last `Synced` frame.
    pub(crate) synced: (u64, u64),
    /// Whether the last frame seals the segment.
    pub(crate) sealed: bool,
    /// The index of the first bad range that no `Synced` frame follows yet.
    unbounded: usize,
}

/// Scans a segment, and calls `visit` with each valid frame before the torn tail, and its position.
pub(crate) fn scan(
    file: &File,
    own: Source,
    salt: u64,
    known: KnownSynced,
    mut visit: impl FnMut(&Frame, u64),
) -> Result<Scan> {
    // Positions in an index have 32 bits, and no segment is written beyond that.
    let len = file.len()?.min(u32::MAX.into());
    let decoder = Decoder::new(own, salt);
    let mut window = Window { file, len, salt, decoder, start: 0, bytes: Bytes::new() };
    let mut scan = Scan { synced: (HEADER_LEN, HEADER_LEN), ..Scan::default() };
    let mut trusted = if known.sealed { len } else { known.len };
    let mut at = HEADER_LEN;
    while at < len {
        let (item, end) = window.next(at)?;
        match item {
            Some(frame) => {
                visit(&frame, at);
                scan.take(frame, at, end);
            }
            None => {
                if at >= trusted {
                    let Some(proof) = window.find_synced(end)? else { break };
                    trusted = proof;
                }
                scan.damaged(at, end);
            }
        }
        at = end;
    }
    scan.end = at.min(len);
    let cut_short = len < known.len || (known.sealed && !scan.sealed);
    if cut_short {
        match scan.bad_ranges.last_mut().filter(|bad_range| bad_range.end == len) {
            Some(bad_range) => bad_range.end = len.max(known.len),
            None => scan.damaged(len, len.max(known.len)),
        }
    }
    scan.index.settle();
    for bad_range in &mut scan.bad_ranges {
        for part in scan.index.parts() {
            let before = part.entries.iter().rfind(|entry| entry.start() < bad_range.start);
            let after = part.entries.iter().find(|entry| entry.start() >= bad_range.end);
            let sequence = |entry: &Entry| entry.sequence;
            let around = (before.map_or(0, sequence), after.map_or(u64::MAX, sequence));
            bad_range.neighbours.insert(part.source, around);
        }
    }
    Ok(scan)
}

impl Scan {
    fn take(&mut self, frame: Frame, start: u64, end: u64) {
        self.sealed = false;
        match frame {
            Frame::Record(record) => {
                self.index.push(record.source, &record.topic, Entry::new(&record, start, end));
            }
            Frame::Synced(synced) => {
                for bad_range in &mut self.bad_ranges[self.unbounded..] {
                    bad_range.bounds =
                        (synced.start <= bad_range.start).then(|| synced.ranges.clone());
                }
                self.unbounded = self.bad_ranges.len();
                (self.synced, self.sealed) = ((start, end), synced.sealed);
            }
            Frame::Mark(_) | Frame::Run(_) | Frame::Unknown => {}
        }
    }

    fn damaged(&mut self, start: u64, end: u64) {
        let merged =
            (self.bad_ranges.len() == MAX_BAD_RANGES).then(|| self.bad_ranges.pop()).flatten();
        self.unbounded = self.unbounded.min(self.bad_ranges.len());
        self.bad_ranges.push(BadRange::new(merged.map_or(start, |bad_range| bad_range.start), end));
    }
}

struct Window<'a> {
    file: &'a File,
    len: u64,
    salt: u64,
    decoder: Decoder,
    start: u64,
    bytes: Bytes,
}

impl Window<'_> {
    /// Returns the frame at `at`, or `None` for a range of bad bytes, and the position at which it
    /// ends.
    fn next(&mut self, at: u64) -> Result<(Option<Frame>, u64)> {
        if let Some((frame, end)) = self.frame(at)? {
            return Ok((Some(frame), end));
        }
        let mut end = at + 1;
        while end < self.len && self.frame(end)?.is_none() {
            end += 1;
        }
        Ok((None, end))
    }

    fn find_synced(&mut self, mut at: u64) -> Result<Option<u64>> {
        while at < self.len {
            match self.next(at)? {
                (Some(Frame::Synced(_)), _) => return Ok(Some(at)),
                (_, end) => at = end,
            }
        }
        Ok(None)
    }

    fn frame(&mut self, at: u64) -> Result<Option<(Frame, u64)>> {
        let Some(from) = self.load(at, FRAME_HEAD)? else { return Ok(None) };
        let Some(len) = frame_len(&self.bytes[from..], self.salt, at) else { return Ok(None) };
        let Some(from) = self.load(at, len)? else { return Ok(None) };
        let frame = self.decoder.decode(&self.bytes[from..from + len], &self.bytes, at);
        Ok(frame.map(|frame| (frame, at + len as u64)))
    }

    /// Loads `len` bytes from `at` into the window, and returns where they start in it. Returns `None`
    /// if the file ends first.
    fn load(&mut self, at: u64, len: usize) -> Result<Option<usize>> {
        let end = at + len as u64;
        if end > self.len {
            return Ok(None);
        }
        if at < self.start || end > self.start + self.bytes.len() as u64 {
            let len = len.max(CHUNK).min((self.len - at) as usize);
            (self.start, self.bytes) = (at, self.file.read(at, len)?.into());
        }
        Ok(Some((at - self.start) as usize))
    }
}
