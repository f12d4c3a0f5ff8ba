//! One pass of retention, and the basic steps that every kind of removal is built from.

use std::sync::Arc;

use parking_lot::Mutex;

use super::history::{History, Usage};
use super::inventory::{Inventory, STRIDE, live_entries};
use super::tally::Tallies;
use crate::error::{Error, Result};
use crate::index::Entry;
use crate::queue::Request;
use crate::segment::Segment;
use crate::shared::Shared;
use crate::state::Floor;
use crate::{Pending, Record, Rule};

/// Why records are hidden.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    Rule,
    /// The log is full.
    Room,
}

/// The state of the damage that was found in a segment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum DamageState {
    /// The damage is still listed. The file is kept as it is, so that someone can examine it.
    Open,
    /// The damage has been cleared. The segment should be rewritten, to get rid of the bad bytes.
    Cleared,
}

/// One run of retention.
pub(super) struct Pass<'a> {
    pub(super) shared: &'a Shared,
    pub(super) history: &'a mut History,
    pub(super) tallies: &'a Mutex<Tallies>,
    /// The list of expired tombstones that compaction fills.
    pub(super) expired: &'a Mutex<Vec<Record>>,
    pub(super) rules: &'a [Rule],
    pub(super) now: u64,
    /// Whether the pass frees all the space that it can, however little that is.
    pub(super) thorough: bool,
    /// Set while the pass is bringing the log down to its `max_bytes`.
    pub(super) is_full: bool,
}

impl Pass<'_> {
    pub(super) fn damage_in(&self, segment: &Segment) -> Option<DamageState> {
        let (view, file) = (self.shared.view.read(), segment.name.data());
        let found = view.state.findings.list.iter().filter(|finding| finding.file == file);
        let cleared = found.map(|finding| finding.cleared).min()?;
        Some(if cleared { DamageState::Cleared } else { DamageState::Open })
    }

    pub(super) fn check_open(&self) -> Result<()> {
        if self.shared.queue.is_closed() { Err(Error::Closed) } else { Ok(()) }
    }

    /// Asks the writer to seal the newest segment, so that retention can work on its records.
    pub(super) fn seal(&self) -> Result<()> {
        let (reply, rolled) = Pending::new();
        self.shared.queue.push(Request::Roll(reply), 0)?;
        rolled.wait()
    }

    pub(super) fn inventories(&self, segment: &Segment) -> Result<Vec<Inventory>> {
        self.check_open()?;
        Inventory::read(self.shared, segment, self.rules)
    }

    fn measure(&self, inventories: &[Inventory]) -> Usage {
        let mut usage = Usage { rules: vec![(0, u64::MAX); self.rules.len()], ..Usage::default() };
        for inventory in inventories {
            for entry in &inventory.part.entries {
                if !inventory.is_live(entry) {
                    usage.dead_bytes += u64::from(entry.len);
                    continue;
                }
                usage.live.add(entry);
                if inventory.compacts(entry, self.rules).is_some() {
                    usage.keyed.add(entry);
                }
                for rule in inventory.rules(entry) {
                    let (bytes, oldest) = &mut usage.rules[rule];
                    *bytes += u64::from(entry.len);
                    *oldest = entry.timestamp.min(*oldest);
                }
            }
        }
        usage
    }

    pub(super) fn measure_all(&mut self) -> Result<()> {
        for segment in self.shared.sealed() {
            if !self.history.usage.contains_key(&segment.name) {
                self.remember(&segment, &self.inventories(&segment)?);
            }
        }
        Ok(())
    }

    /// Measures a segment and stores its totals. The keyed records of a newly written segment count as
    /// uncompacted.
    pub(super) fn remember(&mut self, segment: &Segment, inventories: &[Inventory]) {
        let usage = self.measure(inventories);
        let keyed = usage.keyed.bytes;
        if self.history.usage.insert(segment.name, usage).is_none() && segment.name.generation == 0
        {
            self.history.uncompacted += keyed;
        }
    }

    /// Calls `should_hide` for each live record of `segment`, in the order of storing, and hides those for
    /// which it returns `true`.
    pub(super) fn raise_floors(
        &self,
        segment: &Segment,
        inventories: &mut [Inventory],
        cause: Cause,
        mut should_hide: impl FnMut(&Inventory, &Entry) -> bool,
    ) {
        let mut floors: Vec<_> = inventories
            .iter()
            .map(|inventory| vec![Floor::default(); inventory.floors.len()])
            .collect();
        for (at, entry) in live_entries(inventories) {
            if should_hide(&inventories[at], &entry) {
                floors[at][entry.topic as usize].raise(Floor::of(&entry));
            }
        }
        for (inventory, floors) in inventories.iter_mut().zip(floors) {
            let raised = floors.into_iter().enumerate().filter(|(_, floor)| floor.sequence > 0);
            for raised in raised.collect::<Vec<_>>().chunks(STRIDE) {
                let mut view = self.shared.view.write();
                view.revision += 1;
                for &(topic, floor) in raised {
                    view.state.raise_floor(
                        &inventory.part.source,
                        &inventory.part.topics[topic],
                        floor,
                    );
                    if cause == Cause::Room {
                        view.state.note_evicted(&inventory.part.source, floor.sequence);
                    }
                    inventory.floors[topic] = floor.sequence;
                }
            }
        }
        self.tallies.lock().forget(segment.name);
    }

    /// Takes the segments `old` out of the log, and puts `new` in their place. Their files are deleted
    /// later.
    pub(super) fn swap(&mut self, old: &[Arc<Segment>], new: Option<Arc<Segment>>) {
        let mut view = self.shared.view.write();
        let kept = view.segments.iter().filter(|s| old.iter().all(|old| old.name != s.name));
        let mut segments: Vec<_> = kept.cloned().chain(new).collect();
        segments.sort_by_key(|segment| segment.name);
        let files: Vec<_> = old.iter().map(|segment| segment.name.data()).collect();
        view.state.findings.list.retain(|found| !(found.cleared && files.contains(&found.file)));
        view.segments = segments.into();
        view.revision += 1;
        drop(view);
        for segment in old {
            segment.retire();
            self.history.usage.remove(&segment.name);
            self.history.garbage.push(segment.name);
        }
    }

    pub(super) fn collect_garbage(&mut self) -> Result<()> {
        if self.history.garbage.is_empty() {
            return Ok(());
        }
        // Write a checkpoint first. Once the files are gone, nothing else has their offsets and marks.
        self.shared.checkpoint()?;
        for name in &self.history.garbage {
            self.shared.folder.remove(&name.data())?;
            self.shared.folder.remove(&name.index())?;
        }
        self.shared.folder.sync()?;
        self.history.garbage.clear();
        Ok(())
    }
}
