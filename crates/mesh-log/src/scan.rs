//! Reads a segment from end to end, and tells a torn tail from damage.
//!
//! A `Synced` frame is written only after a sync has returned. So bad bytes with such a frame
//! somewhere after them were once on the disk, and are damage. Bad bytes with none may never have
//! been, whatever follows them, and start the torn tail.

use bytes::Bytes;

use crate::Source;
use crate::error::Result;
use crate::format::{Decoder, FRAME_HEAD, Frame, HEADER_LEN, Ranges, frame_len};
use crate::index::{Entry, MemoryIndex};
use crate::storage::File;

const CHUNK: usize = 1 << 20;
/// Further damage in one segment is reported as part of the last of this many spots.
const MAX_SPOTS: usize = 64;

/// A run of bytes that hold no valid frame.
pub(crate) struct Spot {
    pub(crate) start: u64,
    pub(crate) end: u64,
    /// All that the commit around it held, if its `Synced` frame survived.
    pub(crate) bounds: Option<Ranges>,
    /// For each source, the greatest sequence before the spot and the least after it.
    pub(crate) neighbours: Ranges,
}

impl Spot {
    pub(crate) fn new(start: u64, end: u64) -> Self {
        Self { start, end, bounds: None, neighbours: Ranges::new() }
    }
}

/// How much of a segment is known, from elsewhere, to have been synced.
#[derive(Clone, Copy)]
pub(crate) struct Known {
    pub(crate) len: u64,
    /// All of it, since a later segment exists.
    pub(crate) sealed: bool,
}

#[derive(Default)]
pub(crate) struct Scan {
    pub(crate) index: MemoryIndex,
    pub(crate) spots: Vec<Spot>,
    /// Where the torn tail starts, or the file ends.
    pub(crate) end: u64,
    /// The start and end of the last `Synced` frame.
    pub(crate) synced: (u64, u64),
    /// The last frame says that the segment ends.
    pub(crate) sealed: bool,
    /// The spots from here on have no `Synced` frame after them yet.
    unbounded: usize,
}

/// Calls `visit` with each frame that stands, and its position.
pub(crate) fn scan(
    file: &File,
    own: Source,
    salt: u64,
    known: Known,
    mut visit: impl FnMut(&Frame, u64),
) -> Result<Scan> {
    // Positions are 32 bits, and no segment is written that far.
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
        match scan.spots.last_mut().filter(|spot| spot.end == len) {
            Some(spot) => spot.end = len.max(known.len),
            None => scan.damaged(len, len.max(known.len)),
        }
    }
    scan.index.settle();
    for spot in &mut scan.spots {
        for part in scan.index.parts() {
            let before = part.entries.iter().rfind(|entry| entry.start() < spot.start);
            let after = part.entries.iter().find(|entry| entry.start() >= spot.end);
            let sequence = |entry: &Entry| entry.sequence;
            let around = (before.map_or(0, sequence), after.map_or(u64::MAX, sequence));
            spot.neighbours.insert(part.source, around);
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
                for spot in &mut self.spots[self.unbounded..] {
                    spot.bounds = (synced.start <= spot.start).then(|| synced.ranges.clone());
                }
                self.unbounded = self.spots.len();
                (self.synced, self.sealed) = ((start, end), synced.sealed);
            }
            Frame::Mark(_) | Frame::Run(_) | Frame::Unknown => {}
        }
    }

    fn damaged(&mut self, start: u64, end: u64) {
        let merged = (self.spots.len() == MAX_SPOTS).then(|| self.spots.pop()).flatten();
        self.unbounded = self.unbounded.min(self.spots.len());
        self.spots.push(Spot::new(merged.map_or(start, |spot| spot.start), end));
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
    /// The frame at `at`, or `None` for a run of bad bytes, and where it ends.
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

    /// Where `len` bytes from `at` are in the window, unless the file ends first.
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
