//! The end of the newest segment: the one place where a file grows.

use crate::error::Result;
use crate::format::{Counters, Frames, HEADER_LEN, Header, Identity, Name, Ranges, Synced};
use crate::storage::{Access, File, Folder};

/// What must fit on the disk before a log that failed calls itself healthy.
const PROBE: usize = 64 << 10;
const IDLE_BUFFER: usize = 1 << 20;
/// A sync that grows the file must also commit the file system's journal. So a busy log writes zeros
/// ahead of commits up to this size, where that costs less than it saves.
const SMALL_COMMIT: usize = 128 << 10;
/// It writes as many as the file has bytes: none below this range, and no more than its end.
const ZEROS: std::ops::RangeInclusive<u64> = 32 << 10..=1 << 20;

pub(crate) struct Tail {
    file: File,
    /// Everything after the last sync. A failed sync may drop any of it from the system's cache,
    /// and then report success the next time, so it is kept until it is known to be on the disk.
    pub(crate) frames: Frames,
    /// How much of `frames` has been written.
    written: usize,
    /// Where the frames that the next `Synced` frame describes start.
    commit_start: u64,
    /// A write or a sync failed, so the file past the last sync holds who knows what.
    broken: bool,
    /// How far zeros may have been written. To recovery, they are a torn tail.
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
        name: Name,
        synced: (u64, u64),
        end: u64,
    ) -> Result<Self> {
        let file = folder.open(&name.data(), Access::Write)?;
        let bytes = file.read(synced.0, (end - synced.0) as usize)?;
        let frames = Frames { bytes, start: synced.0, salt: identity.salt(name) };
        // What the last process left unsynced is trusted no more than after a failure.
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

    /// Gives up the frames from `end` on, which were not acknowledged.
    pub(crate) fn undo(&mut self, end: u64) {
        self.frames.bytes.truncate(end.saturating_sub(self.frames.start) as usize);
        self.broken = true;
    }

    /// After a failure, cuts off what was given up and writes the rest anew.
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

    /// Call before the sync of a commit.
    pub(crate) fn zero_ahead(&mut self) -> Result<()> {
        // First, so that the zeros cannot take the last room on the disk from it.
        self.write()?;
        let end = self.frames.end();
        let is_small = self.frames.bytes.len() <= SMALL_COMMIT;
        if is_small && end >= self.zeroed.max(*ZEROS.start()) {
            let count = end.min(*ZEROS.end());
            self.zeroed = end + count;
            // If they do not fit, the sync begins with a repair, which gives their room back.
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

    /// Writes a `Synced` frame, straight after a sync. It reaches the disk with the next one.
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

    /// Tries whether the disk takes writes again. To recovery, the zeros are a torn tail.
    pub(crate) fn probe(&mut self) -> Result<()> {
        self.repair()?;
        self.broken = true;
        let tried = self.file.write_at(&vec![0; PROBE], self.frames.end());
        let tried = tried.and_then(|()| self.file.sync());
        tried.and(self.repair())
    }
}
