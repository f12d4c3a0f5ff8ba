//! Finds the records that a later one with the same key has replaced.

use std::collections::hash_map;

use bytes::Bytes;
use mesh_rt::{HashMap, micros};

use super::pass::Pass;
use super::superseded::Superseded;
use crate::Record;
use crate::codec::Put;
use crate::error::Result;
use crate::index::Entry;
use crate::segment::Segment;
use crate::shared::Shared;

/// About how many keys are held in memory at once. More keys are split by hash into several rounds.
const KEYS_PER_ROUND: u64 = 400_000;
/// The most expired tombstones that are listed, and the most bytes of their topics and keys.
const MAX_EXPIRED: usize = 1 << 16;
const MAX_EXPIRED_BYTES: usize = 8 << 20;

/// The latest record of a key.
struct Version {
    entry: Entry,
    segment: u32,
    tombstone: bool,
    /// Whether this is a tombstone that is old enough to remove, and no older record of its key is on
    /// the disk. If it were removed before those, a crash in between would bring a deleted value back.
    spent: bool,
}

/// The expired tombstones that the log's owner is to remove. They are added in the random order of a
/// hash table, so tombstones that stay for long cannot always keep the same others off a full list.
#[derive(Default)]
struct Expired {
    tombstones: Vec<Record>,
    bytes: usize,
}

impl Expired {
    fn is_full(&self) -> bool {
        self.tombstones.len() >= MAX_EXPIRED || self.bytes >= MAX_EXPIRED_BYTES
    }

    fn add(&mut self, shared: &Shared, segment: &Segment, entry: &Entry) -> Result<()> {
        if self.is_full() {
            return Ok(());
        }
        segment.fetch(&shared.folder, &[*entry], |_, read| {
            if let Some((Record { source, sequence, topic, offset, timestamp, key, .. }, _)) = read
            {
                // Copy the key, since a slice would keep the whole frame in memory.
                let key = Bytes::copy_from_slice(&key.unwrap_or_default());
                self.bytes += topic.as_str().len() + key.len();
                let bare = Record::new(source, sequence, topic, offset, timestamp, Bytes::new());
                self.tombstones.push(Record { key: Some(key), ..bare });
            }
            Ok(())
        })
    }
}

/// Hashes a record's source, topic and key. The hash is cryptographic because users choose the keys,
/// and a collision would delete a record.
fn key_hash(record: &Record) -> [u8; 16] {
    let mut input = Vec::with_capacity(128);
    input.put_source(&record.source);
    input.put_blob(record.topic.as_str().as_bytes());
    input.put_blob(record.key.as_deref().unwrap_or_default());
    let mut hash = [0; 16];
    hash.copy_from_slice(&blake3::hash(&input).as_bytes()[..16]);
    hash
}

impl Pass<'_> {
    pub(super) fn compact(&mut self) -> Result<Superseded> {
        let mut superseded = Superseded::default();
        let keyed = || self.history.usage.values().map(|usage| usage.keyed);
        let bytes: u64 = keyed().map(|amount| amount.bytes).sum();
        let rounds = keyed().map(|amount| amount.records).sum::<u64>().div_ceil(KEYS_PER_ROUND);
        if !self.thorough && self.history.uncompacted * 4 < bytes {
            return Ok(superseded);
        }
        let mut segments = self.shared.sealed();
        segments.retain(|s| self.history.usage.get(&s.name).is_none_or(|u| u.keyed.records > 0));

        let (mut expired, mut compaction_pending) = (Expired::default(), false);
        for round in 0..rounds {
            let mut latest: HashMap<[u8; 16], Version> = HashMap::default();
            for (place, segment) in segments.iter().enumerate() {
                for inventory in self.inventories(segment)? {
                    let mut entries = inventory.part.entries.clone();
                    entries.retain(|entry| inventory.compacts(entry, self.rules).is_some());
                    segment.fetch(&self.shared.folder, &entries, |entry, read| {
                        let Some((record, _)) = read else {
                            return self.shared.report_record(
                                segment,
                                inventory.part.source,
                                entry,
                            );
                        };
                        let hash = key_hash(&record);
                        if u128::from_le_bytes(hash) % u128::from(rounds) != u128::from(round) {
                            return Ok(());
                        }
                        let keep = inventory.compacts(entry, self.rules).map_or(u64::MAX, micros);
                        let mut version = Version {
                            entry: *entry,
                            segment: place as u32,
                            tombstone: record.is_tombstone(),
                            spent: record.is_tombstone()
                                && self.now.saturating_sub(entry.timestamp) > keep,
                        };
                        match latest.entry(hash) {
                            hash_map::Entry::Vacant(slot) => _ = slot.insert(version),
                            hash_map::Entry::Occupied(slot) => {
                                let kept = slot.into_mut();
                                if version.entry.sequence >= kept.entry.sequence {
                                    std::mem::swap(kept, &mut version);
                                }
                                kept.spent = false;
                                superseded.insert(
                                    segments[version.segment as usize].name,
                                    &version.entry,
                                );
                            }
                        }
                        Ok(())
                    })?;
                }
            }
            // While lost records may still be refilled, tombstones stay. A refill could otherwise bring
            // a deleted value back.
            let view = self.shared.view.read();
            let refilling = view.state.findings.open().any(|finding| !finding.losses.is_empty());
            drop(view);
            for version in latest.values().filter(|version| version.tombstone) {
                let segment = &segments[version.segment as usize];
                if !version.spent || refilling {
                    compaction_pending = true;
                } else if self.shared.config.hold_tombstones {
                    expired.add(self.shared, segment, &version.entry)?;
                } else {
                    superseded.insert(segment.name, &version.entry);
                }
            }
        }
        // A pass that is not thorough rewrites only the segments with many dead records, so some
        // superseded ones may stay.
        compaction_pending |= !self.thorough && !superseded.is_empty();
        (self.history.uncompacted, self.history.compaction_pending) = (0, compaction_pending);
        self.history.more_expired = expired.is_full();
        *self.expired.lock() = expired.tombstones;
        Ok(superseded)
    }
}
