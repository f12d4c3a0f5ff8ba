//! One of the guard's hash tables. Every word is atomic, so a reader that overlaps with a rebuild at
//! worst gets a wrong answer, which the guard then discards. There is one writer at a time.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::{GuardName, Verdict};

/// How many words of a name are compared without a loop.
pub(super) const FIRST_WORDS: usize = 4;
/// How many words every entry has: the subject, the state (the name's length and a "granted" bit), and
/// the first words of the name.
pub(super) const HEAD: usize = 2 + FIRST_WORDS;
/// The most slots that a search tries. The index is at most a quarter full, so only names that were
/// crafted to collide come near this.
const MAX_PROBES: usize = 64;
/// The mask of a slot's low bits, which hold the entry's position. The bits above hold a tag from the
/// key.
const POSITION_MASK: u32 = (1 << 23) - 1;

pub(super) struct Table {
    /// The bloom filter, with 16 bits for each entry. A key sets three bits of one word.
    bloom: Box<[AtomicU64]>,
    index: Box<[AtomicU32]>,
    arena: Box<[AtomicU64]>,
}

#[inline]
fn bits(key: u64) -> u64 {
    1 << (key >> 46 & 63) | 1 << (key >> 52 & 63) | 1 << (key >> 58)
}

/// Returns the tag of a key. It is never 0, which marks an empty slot.
#[inline]
fn tag(key: u64) -> u32 {
    ((key >> 14) as u32 | 1 << 31) & !POSITION_MASK
}

impl Table {
    pub(super) fn entries(level: usize) -> usize {
        2048 << level
    }

    pub(super) fn words(level: usize) -> usize {
        Self::entries(level) * 8
    }

    pub(super) fn new(level: usize) -> Self {
        fn zeros<T: Default>(len: usize) -> Box<[T]> {
            (0..len).map(|_| T::default()).collect()
        }
        let entries = Self::entries(level);
        Self {
            bloom: zeros(entries / 4),
            index: zeros(entries * 4),
            arena: zeros(Self::words(level)),
        }
    }

    pub(super) fn has_room(&self, entries: usize, words: usize) -> bool {
        entries * 4 <= self.index.len() && words <= self.arena.len()
    }

    #[inline]
    fn block(&self, key: u64) -> &AtomicU64 {
        &self.bloom[(key >> 22) as usize & (self.bloom.len() - 1)]
    }

    #[inline]
    fn slot(&self, key: u64, probe: usize) -> &AtomicU32 {
        &self.index[(key as usize).wrapping_add(probe) & (self.index.len() - 1)]
    }

    #[inline]
    pub(super) fn check(&self, key: u64, subject: u64, name: &GuardName) -> Verdict {
        if self.block(key).load(Acquire) & bits(key) != bits(key) {
            return Verdict::Denied;
        }
        // Nearly every grant is in its first slot. The full search is a separate function, so that this
        // path needs few registers.
        let slot = self.slot(key, 0).load(Acquire);
        if slot != 0
            && self.state_of((slot & POSITION_MASK) as usize, subject, name) == Some(name.state)
        {
            return Verdict::Allowed;
        }
        self.search(key, subject, name)
    }

    #[inline(never)]
    fn search(&self, key: u64, subject: u64, name: &GuardName) -> Verdict {
        match self.find(key, subject, name, MAX_PROBES) {
            Some(at) if self.is_granted(at) => Verdict::Allowed,
            Some(_) => Verdict::Denied,
            None => Verdict::NeedsFullCheck,
        }
    }

    /// Returns the state word of the entry at `at`, if the entry has this subject and the words of this
    /// name.
    #[inline]
    fn state_of(&self, at: usize, subject: u64, name: &GuardName) -> Option<u64> {
        let ([owner, state, first @ ..], rest) =
            self.arena.get(at..)?.split_first_chunk::<HEAD>()?;
        let same = |(word, own): (&AtomicU64, &u64)| word.load(Relaxed) == *own;
        let matches = owner.load(Relaxed) == subject
            && first.iter().zip(&name.first).all(same)
            && (name.rest.is_empty()
                || rest.get(..name.rest.len())?.iter().zip(&name.rest).all(same));
        matches.then(|| state.load(Acquire))
    }

    /// Finds the position of the entry for exactly this subject and name.
    pub(super) fn find(
        &self,
        key: u64,
        subject: u64,
        name: &GuardName,
        probes: usize,
    ) -> Option<usize> {
        let slots = (0..probes).map(|probe| self.slot(key, probe).load(Acquire));
        let tagged =
            slots.take_while(|slot| *slot != 0).filter(|slot| slot & !POSITION_MASK == tag(key));
        let is_it =
            |at: &usize| self.state_of(*at, subject, name).is_some_and(|it| it | 1 == name.state);
        tagged.map(|slot| (slot & POSITION_MASK) as usize).find(is_it)
    }

    pub(super) fn is_granted(&self, at: usize) -> bool {
        self.arena[at + 1].load(Acquire) & 1 == 1
    }

    pub(super) fn set_granted(&self, at: usize, granted: bool) {
        let state = &self.arena[at + 1];
        state.store(state.load(Relaxed) & !1 | u64::from(granted), Release);
    }

    pub(super) fn entry(&self, at: usize) -> Vec<u64> {
        let len = (self.arena[at + 1].load(Relaxed) >> 1).div_ceil(8) as usize;
        self.arena[at..at + HEAD + len.saturating_sub(FIRST_WORDS)]
            .iter()
            .map(|word| word.load(Relaxed))
            .collect()
    }

    pub(super) fn is_crowded(&self, key: u64) -> bool {
        (0..MAX_PROBES).all(|probe| self.slot(key, probe).load(Relaxed) != 0)
    }

    /// Writes an entry at `at`, and returns where it ends.
    pub(super) fn insert(&self, key: u64, at: usize, words: impl Iterator<Item = u64>) -> usize {
        let mut end = at;
        for word in words {
            self.arena[end].store(word, Relaxed);
            end += 1;
        }
        let mut probe = 0;
        while self.slot(key, probe).load(Relaxed) != 0 {
            probe += 1;
        }
        self.slot(key, probe).store(tag(key) | at as u32, Release);
        self.block(key).fetch_or(bits(key), Release);
        end
    }

    pub(super) fn wipe(&self) {
        self.bloom.iter().for_each(|word| word.store(0, Relaxed));
        self.index.iter().for_each(|slot| slot.store(0, Relaxed));
    }
}
