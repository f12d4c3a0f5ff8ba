//! The end of the newest segment: the one place where a file grows.

use crate::error::Result;
use crate::format::{Counters, Frames, HEADER_LEN, Header, Identity, Ranges, SegmentName, Synced};
use crate::storage::{Access, File, Folder};

/// How many bytes must fit on the disk before a log that has failed counts as healthy again.
const PROBE: usize = 64 << 10;
const IDLE_BUFFER: usize = 1 << 20;
/// A sync that grows the file must also commit the file system's journal. To avoid that, the log writes
/// zeros ahead of its commits. That pays only for commits up to this size.
const SMALL_COMMIT: usize = 128 << 10;
/// The log writes as many zeros as the file has bytes, up to the end of this range. It writes none for
/// a file that is shorter than the start of the range.
const ZEROS: std::ops::RangeInclusive<u64> = 32 << 10..=1 << 20;

pub(crate) struct Tail {
    file: File,
    /// The frames since the last sync. A failed sync may drop any of them from the system's cache, and
    /// the next sync may then report success. So they are kept until they are known to be on the disk.
    pub(crate) frames: Frames,
    /// How much of `frames` has been written.
    written: usize,
    /// Where the frames that the next `Synced` frame describes start.
    commit_start: u64,
    /// Set after a write or a sync has failed, since the file's contents past the last sync are then
    /// unknown.
    broken: bool,
    /// The position up to which zeros may have been written. Recovery treats them as a torn tail.
    zeroed: u64,
}

impl Tail {
    pub(crate) fn create(folder: &Folder, header: &Header) -> Result<Self> {
        folder.write(&header.name.data(), &header.encode())?;
        Self::open(folder, &header.identity, header.name, (HEADER_LEN, HEADER_LEN), HEADER_LEN)
    }

    /// Takes over a segment that is valid up to `end`, and whose last `Synced` frame is `synced`.
    pub(crate) fn open(
        folder: &Folder,
        identity: &Identity,
        name: SegmentName,
        synced: (u64, u64),
        end: u64,
    ) -> Result<Self> {
        let file = folder.open(&name.data(), Access::Write)?;
        let bytes = file.read(synced.0, (end - synced.0) as usize)?;
        let frames = Frames { bytes, start: synced.0, salt: identity.salt(name) };
        // Bytes that the previous process left unsynced are written again, as after a failure.
        let broken = file.len()? != frames.start;
        Ok(Self { file, frames, written: 0, commit_start: synced.1, broken, zeroed: 0 })
    }

    /// How much of the file is known to be on the disk.
    pub(crate) fn durable(&self) -> u64 {
        self.frames.start
    }

    /// Whether there are frames that no `Synced` frame follows.
    pub(crate) fn has_commit(&self) -> bool {
        self.frames.end() > self.commit_start
    }

    /// Discards the frames from the position `end` on. They must not have been acknowledged.
    pub(crate) fn undo(&mut self, end: u64) {
        self.frames.bytes.truncate(end.saturating_sub(self.frames.start) as usize);
        self.broken = true;
    }

    /// After a failure, cuts the discarded frames off the file, and writes and syncs the others again.
    pub(crate) fn repair(&mut self) -> Result<()> {
        if self.broken {
            self.file.set_len(self.frames.end())?;
            self.file.write_at(&self.frames.bytes, self.frames.start)?;
            self.file.sync()?;
            (self.written, self.broken, self.zeroed) = (self.frames.bytes.len(), false, 0);
        }
        Ok(())
    }

    pub(crate) fn write(&mut self) -> Result<()> {
        self.repair()?;
        if self.written < self.frames.bytes.len() {
            let at = self.frames.start + self.written as u64;
            self.broken = true;
            self.file.write_at(&self.frames.bytes[self.written..], at)?;
            (self.written, self.broken) = (self.frames.bytes.len(), false);
        }
        Ok(())
    }

    /// Writes the commit and, if it is small, zeros after it. Call it before the commit's sync.
    pub(crate) fn zero_ahead(&mut self) -> Result<()> {
        // The commit goes first, so that the zeros cannot take the last room on the disk from it.
        self.write()?;
        let end = self.frames.end();
        let is_small = self.frames.bytes.len() <= SMALL_COMMIT;
        if is_small && end >= self.zeroed.max(*ZEROS.start()) {
            let count = end.min(*ZEROS.end());
            self.zeroed = end + count;
            // If the zeros do not fit, the sync begins with a repair, which frees their space again.
            self.broken = self.file.write_at(&vec![0; count as usize], end).is_err();
        }
        Ok(())
    }

    /// Cuts off the zeros, since a segment that is sealed or closed must end with its last frame.
    pub(crate) fn trim(&mut self) -> Result<()> {
        self.broken |= self.zeroed > self.frames.end();
        self.repair()
    }

    pub(crate) fn sync(&mut self) -> Result<()> {
        self.write()?;
        if !self.frames.bytes.is_empty() {
            self.file.sync().inspect_err(|_| self.broken = true)?;
            (self.frames.start, self.written) = (self.frames.end(), 0);
            self.frames.bytes.clear();
            self.frames.bytes.shrink_to(IDLE_BUFFER);
        }
        Ok(())
    }

    /// Writes a `Synced` frame. Call it straight after a sync. The frame reaches the disk with the next
    /// sync.
    pub(crate) fn confirm(
        &mut self,
        counters: Counters,
        ranges: Ranges,
        sealed: bool,
    ) -> Result<()> {
        debug_assert!(self.frames.bytes.is_empty());
        self.frames.synced(&Synced { sealed, start: self.commit_start, counters, ranges });
        self.commit_start = self.frames.end();
        self.write()
    }

    /// Tests whether the disk takes writes again, by writing zeros and cutting them off. After a crash
    /// in between, recovery treats them as a torn tail.
    pub(crate) fn probe(&mut self) -> Result<()> {
        self.repair()?;
        self.broken = true;
        let tried = self.file.write_at(&vec![0; PROBE], self.frames.end());
        let tried = tried.and_then(|()| self.file.sync());
        tried.and(self.repair())
    }
}
