//! A segment's index entries, together with what retention needs to judge each of them.

use std::time::Duration;

use mesh_wire::Topic;

use crate::Rule;
use crate::error::Result;
use crate::index::{Entry, Part};
use crate::segment::Segment;
use crate::shared::Shared;

/// How many topics are handled each time the view is locked. The writer needs that lock too.
pub(super) const STRIDE: usize = 4096;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Amount {
    pub(super) records: u64,
    pub(super) bytes: u64,
}

impl Amount {
    pub(super) fn add(&mut self, entry: &Entry) {
        self.records += 1;
        self.bytes += u64::from(entry.len);
    }
}

/// One source's records in one segment, with the floor and the rules of each of their topics.
pub(super) struct Inventory {
    pub(super) part: Part,
    pub(super) floors: Vec<u64>,
    /// For each topic, a bit for each rule that matches it.
    pub(super) rules: Vec<u64>,
}

impl Inventory {
    /// Reads the inventory of each source in `segment`.
    pub(super) fn read(shared: &Shared, segment: &Segment, rules: &[Rule]) -> Result<Vec<Self>> {
        let inventory = |part: Part| {
            let mut floors = Vec::with_capacity(part.topics.len());
            for topics in part.topics.chunks(STRIDE) {
                let view = shared.view.read();
                let known = view.state.sources.get(&part.source);
                floors.extend(topics.iter().map(|t| known.map_or(0, |known| known.floor(t))));
            }
            let rules = part.topics.iter().map(|topic| matching(rules, topic)).collect();
            Self { part, floors, rules }
        };
        Ok(shared.parts(segment)?.into_iter().map(inventory).collect())
    }

    pub(super) fn is_live(&self, entry: &Entry) -> bool {
        entry.sequence > self.floors[entry.topic as usize]
    }

    pub(super) fn rules(&self, entry: &Entry) -> impl Iterator<Item = usize> + use<> {
        let mut bits = self.rules[entry.topic as usize];
        std::iter::from_fn(move || {
            let rule = (bits != 0).then(|| bits.trailing_zeros() as usize)?;
            bits &= bits - 1;
            Some(rule)
        })
    }

    /// Returns how long tombstones are kept if `entry` is subject to compaction, and `None` otherwise.
    pub(super) fn compacts(&self, entry: &Entry, rules: &[Rule]) -> Option<Duration> {
        let keep = self.rules(entry).filter_map(|rule| rules[rule].keep_tombstones).min();
        keep.filter(|_| entry.keyed && self.is_live(entry))
    }
}

/// Returns a mask with a bit for each of `rules` that matches `topic`.
pub(super) fn matching(rules: &[Rule], topic: &Topic) -> u64 {
    let matches = rules.iter().enumerate().filter(|(_, rule)| rule.pattern.matches(topic));
    matches.fold(0, |bits, (rule, _)| bits | 1 << rule)
}

/// Returns a segment's live entries in the order of storing, each with the index of its inventory.
pub(super) fn live_entries(inventories: &[Inventory]) -> Vec<(usize, Entry)> {
    let mut entries = Vec::new();
    for (at, inventory) in inventories.iter().enumerate() {
        let live = inventory.part.entries.iter().filter(|entry| inventory.is_live(entry));
        entries.extend(live.map(|entry| (at, *entry)));
    }
    entries.sort_by_key(|(_, entry)| entry.position);
    entries
}
