//! Frees disk space: drops segments with no live records, and copies the live records of sparse ones
//! into a new file.

use std::sync::Arc;

use super::inventory::{Amount, live_entries};
use super::pass::{DamageState, Pass};
use super::superseded::Superseded;
use crate::config::SEGMENT_RECORDS;
use crate::error::Result;
use crate::format::{Frames, Header, SegmentName, Synced};
use crate::index::{Entry, MemoryIndex};
use crate::segment::{Index, Segment};
use crate::storage::File;

/// This many small segments in a row are merged even if they have no dead records.
const MERGE_COUNT: usize = 8;
const CHUNK: usize = 1 << 20;

/// Neighbouring segments that fit into one.
#[derive(Default)]
struct Group {
    segments: Vec<Arc<Segment>>,
    live: Amount,
    /// Whether one of the segments is worth rewriting by itself.
    needed: bool,
}

impl Pass<'_> {
    /// Whether enough of a segment's bytes are dead to rewrite it: a quarter, or a sixteenth if the log
    /// is full. In a full log, any room that rewriting does not free is taken from live records.
    pub(super) fn is_worth_rewriting(&self, live: u64, dead: u64) -> bool {
        dead * if self.is_full { 15 } else { 3 } >= live
    }

    /// Drops or rewrites the sealed segments that are worth it, leaving out hidden and `superseded` records.
    pub(super) fn reclaim(&mut self, superseded: &Superseded) -> Result<()> {
        let limit = self.shared.config.segment_limit();
        let mut groups = vec![Group::default()];
        for segment in self.shared.sealed() {
            let whole = Amount { records: segment.records(), bytes: segment.len() };
            let usage = self.history.usage.get(&segment.name);
            let (live, dead) = usage.map_or((whole, 0), |usage| (usage.live, usage.dead_bytes));
            let gone = superseded.amount(segment.name);
            let live = Amount {
                records: live.records.saturating_sub(gone.records),
                bytes: live.bytes.saturating_sub(gone.bytes),
            };
            let (dead, damage) = (dead + gone.bytes, self.damage_in(&segment));
            if live.records == 0 && dead > 0 && usage.is_some() {
                self.swap(&[segment], None);
                continue;
            }
            let needed = damage == Some(DamageState::Cleared)
                || (dead > 0 && (self.thorough || self.is_worth_rewriting(live.bytes, dead)));
            if damage == Some(DamageState::Open)
                || !(needed || live.bytes < limit / MERGE_COUNT as u64)
            {
                groups.push(Group::default());
                continue;
            }
            let fits = |group: &&mut Group| {
                group.live.bytes + live.bytes <= limit
                    && group.live.records + live.records <= SEGMENT_RECORDS as u64
            };
            match groups.last_mut().filter(fits) {
                Some(group) => {
                    group.segments.push(segment);
                    group.live.records += live.records;
                    group.live.bytes += live.bytes;
                    group.needed |= needed;
                }
                None => groups.push(Group { segments: vec![segment], live, needed }),
            }
        }
        self.collect_garbage()?;
        for group in
            groups.iter().filter(|group| group.needed || group.segments.len() >= MERGE_COUNT)
        {
            self.rewrite(&group.segments, superseded)?;
            self.collect_garbage()?;
        }
        Ok(())
    }

    pub(super) fn rewrite(&mut self, old: &[Arc<Segment>], superseded: &Superseded) -> Result<()> {
        let (Some(first), Some(last)) = (old.first(), old.last()) else { return Ok(()) };
        // The rename of the new file is enough to replace the old ones, so their marks and floors must
        // be in a checkpoint first.
        self.shared.checkpoint()?;
        let newest = old.iter().map(|segment| segment.name.generation).max().unwrap_or(0);
        let name =
            SegmentName { first: first.name.first, last: last.name.last, generation: newest + 1 };
        let copy = |file: &File| self.copy(old, superseded, name, file);
        let written = self.shared.folder.replace(&name.data(), copy);
        // If only the sync of the folder failed, the new file exists. It must be deleted no later than
        // the old files, or a restart would bring its records back.
        let written = written.inspect_err(|_| self.history.garbage.push(name))?;
        let Some((index, len)) = written else { return Ok(()) };
        // An earlier attempt that failed had the same name, and must not take this file with it.
        self.history.garbage.retain(|garbage| *garbage != name);
        let new = Segment::new(&self.shared.identity, name, len, Index::Memory(index));
        self.swap(old, Some(new.clone()));
        new.store_index(&self.shared.folder)
    }

    /// Copies the live records of `old` into `file`, and returns the new index and length. Returns
    /// `None` if it finds new damage, since a rewrite must not drop damage that nobody has cleared.
    fn copy(
        &self,
        old: &[Arc<Segment>],
        superseded: &Superseded,
        name: SegmentName,
        file: &File,
    ) -> Result<Option<(MemoryIndex, u64)>> {
        let (identity, counters) = (self.shared.identity, self.shared.view.read().state.counters());
        let bytes = Header { identity, name, counters }.encode();
        let mut frames = Frames { bytes, start: 0, salt: identity.salt(name) };
        let start = frames.end();
        let mut index = MemoryIndex::default();
        for segment in old {
            let inventories = self.inventories(segment)?;
            let mut kept = live_entries(&inventories);
            kept.retain(|(_, entry)| !superseded.contains(segment.name, entry));
            let entries: Vec<_> = kept.iter().map(|(_, entry)| *entry).collect();
            let mut sources = kept.iter().map(|(at, _)| inventories[*at].part.source);
            segment.fetch(&self.shared.folder, &entries, |entry, read| {
                let source = sources.next().unwrap_or(identity.source);
                let Some((record, frame)) = read else {
                    return self.shared.report_record(segment, source, entry);
                };
                let position = frames.end();
                frames.moved(frame);
                index.push(source, &record.topic, Entry::new(&record, position, frames.end()));
                if frames.bytes.len() >= CHUNK {
                    file.write_at(&frames.bytes, frames.start)?;
                    frames.start = frames.end();
                    frames.bytes.clear();
                }
                Ok(())
            })?;
            if self.damage_in(segment) == Some(DamageState::Open) {
                return Ok(None);
            }
        }
        index.settle();
        let ranges = index.spans().into_iter().map(|(source, s)| (source, (s.first, s.last)));
        frames.synced(&Synced { sealed: true, start, counters, ranges: ranges.collect() });
        file.write_at(&frames.bytes, frames.start)?;
        Ok(Some((index, frames.end())))
    }
}
