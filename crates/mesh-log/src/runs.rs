//! The places where the log's own sequences jump ahead because a new run began.
//!
//! A folder that was restored from a backup cannot tell which sequences it gave out after the backup.
//! If every run begins at a sequence that no earlier run can have reached, it need not know: the lost
//! records fall between two runs, where they can be put back.

use std::collections::VecDeque;

use crate::codec::{Put, Reader};

/// The most jumps that are remembered. The oldest is forgotten first.
const MAX_JUMPS: usize = 4096;

/// The sequences between `after` and `next`, both excluded, which this folder did not give out.
#[derive(Debug, Clone, Copy)]
struct Jump {
    after: u64,
    /// The skipped sequences up to this one were reported lost. It equals `after` if none was.
    lost_through: u64,
    next: u64,
}

impl Jump {
    /// How many of the skipped sequences are at most `sequence`.
    fn skipped_through(&self, sequence: u64) -> u64 {
        sequence.min(self.next - 1).saturating_sub(self.after)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Runs {
    /// The jumps, oldest first.
    jumps: VecDeque<Jump>,
    /// How many sequences were skipped by the jumps that have been forgotten.
    forgotten: u64,
    /// The lowest sequence that the next append may get. It is not stored on disk.
    pub(crate) next: u64,
}

impl Runs {
    pub(crate) fn is_empty(&self) -> bool {
        self.jumps.is_empty()
    }

    /// Notes that the record after `tail` has the sequence `next`.
    pub(crate) fn jump(&mut self, tail: u64, next: u64) {
        // A crash can keep the frame that announces a run and lose the run's first record.
        while self.jumps.pop_back_if(|jump| jump.after >= tail).is_some() {}
        if next > tail.saturating_add(1) {
            self.jumps.push_back(Jump { after: tail, lost_through: tail, next });
        }
        if self.jumps.len() > MAX_JUMPS {
            let oldest = self.jumps.pop_front().map_or(0, |jump| jump.skipped_through(u64::MAX));
            self.forgotten = self.forgotten.saturating_add(oldest);
        }
    }

    /// Whether the latest run begins at `sequence`.
    pub(crate) fn begins_at(&self, sequence: u64) -> bool {
        self.jumps.back().is_some_and(|jump| jump.next == sequence)
    }

    /// Records that the log had given out sequences up to `last` before its folder was restored to an
    /// older state.
    pub(crate) fn lose_through(&mut self, tail: u64, last: u64) {
        if last > tail {
            self.jump(tail, last.saturating_add(1));
        }
        if let Some(jump) = self.jumps.iter_mut().find(|it| it.after < last && last < it.next) {
            jump.lost_through = jump.lost_through.max(last);
        }
    }

    /// If the log neither gave out `sequence` nor knows it to be lost, returns the first of the unknown
    /// sequences that lead up to it.
    pub(crate) fn unknown_from(&self, tail: u64, sequence: u64) -> Option<u64> {
        if sequence > tail {
            return Some(tail + 1);
        }
        let inside = |jump: &&Jump| jump.lost_through < sequence && sequence < jump.next;
        self.jumps.iter().find(inside).map(|jump| jump.lost_through + 1)
    }

    /// Returns `sequence` or, if a run skipped it, the last sequence before it that was used.
    pub(crate) fn last_used(&self, sequence: u64) -> u64 {
        self.unknown_from(u64::MAX, sequence).map_or(sequence, |first| first - 1)
    }

    /// How many sequences up to `sequence` this folder gave out.
    pub(crate) fn count(&self, sequence: u64) -> u64 {
        let skipped = self.jumps.iter().map(|jump| jump.skipped_through(sequence));
        sequence.saturating_sub(skipped.fold(self.forgotten, u64::saturating_add))
    }

    /// Splits `first..=last` into the ranges that remain without the sequences that were never used.
    pub(crate) fn used(&self, mut first: u64, last: u64) -> Vec<(u64, u64)> {
        let mut parts = Vec::new();
        for jump in &self.jumps {
            if jump.next > first && jump.lost_through < last {
                parts.extend((first <= jump.lost_through).then_some((first, jump.lost_through)));
                first = jump.next;
            }
        }
        parts.extend((first <= last).then_some((first, last)));
        parts
    }

    pub(crate) fn put(&self, out: &mut Vec<u8>) {
        out.put_varint(self.forgotten);
        out.put_list(self.jumps.iter(), |out, jump| {
            [jump.after, jump.lost_through, jump.next].into_iter().for_each(|n| out.put_varint(n));
        });
    }

    pub(crate) fn take(reader: &mut Reader<'_>) -> Option<Self> {
        let forgotten = reader.varint()?;
        let jumps = reader.list(|reader| {
            let (after, lost_through, next) =
                (reader.varint()?, reader.varint()?, reader.varint()?);
            (after <= lost_through && lost_through < next).then_some(Jump {
                after,
                lost_through,
                next,
            })
        })?;
        Some(Self { jumps, forgotten, next: 0 })
    }
}
