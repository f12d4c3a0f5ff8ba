//! Finds the records that a later one with the same key has replaced.

use std::collections::hash_map;

use bytes::Bytes;
use foldhash::HashMap;

use super::{Amount, Pass};
use crate::codec::Put;
use crate::error::Result;
use crate::format::Name;
use crate::index::Entry;
use crate::segment::Segment;
use crate::shared::Shared;
use crate::{Record, micros};

/// About how many keys are in memory at once. More are taken in several rounds, split by hash.
const KEYS_PER_ROUND: u64 = 400_000;
/// No record's frame is shorter, so a position divided by this tells records apart.
const SMALLEST_FRAME: u32 = 16;
/// The most expired tombstones that are listed, and the most bytes of their topics and keys.
const MAX_EXPIRED: usize = 1 << 16;
const MAX_EXPIRED_BYTES: usize = 8 << 20;

/// For each segment, the records to leave out: their total, and a bit for each.
#[derive(Default)]
pub(super) struct Superseded(HashMap<Name, (Amount, Vec<u64>)>);

impl Superseded {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn amount(&self, name: Name) -> Amount {
        self.0.get(&name).map(|(amount, _)| *amount).unwrap_or_default()
    }

    pub(super) fn contains(&self, name: Name, entry: &Entry) -> bool {
        let (word, bit) = bit_of(entry.position);
        self.0.get(&name).and_then(|(_, bits)| bits.get(word)).is_some_and(|word| word & bit != 0)
    }

    pub(super) fn insert(&mut self, name: Name, entry: &Entry) {
        let (word, bit) = bit_of(entry.position);
        let (amount, bits) = self.0.entry(name).or_default();
        bits.resize(bits.len().max(word + 1), 0);
        bits[word] |= bit;
        amount.add(entry);
    }
}

fn bit_of(position: u32) -> (usize, u64) {
    let slot = position / SMALLEST_FRAME;
    (slot as usize / 64, 1 << (slot % 64))
}

/// The latest record of a key.
struct Version {
    entry: Entry,
    segment: u32,
    tombstone: bool,
    /// A tombstone that is old enough to go, with no older record of its key on the disk. Were it
    /// to go before those, a crash in between would bring a deleted value back.
    spent: bool,
}

/// The expired tombstones that the log's owner is to remove. They are offered in the random order of a
/// hash table, so those that stay for long do not keep the same others off the list.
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
                // A copy, or the key would keep all of its frame in memory.
                let key = Bytes::copy_from_slice(&key.unwrap_or_default());
                self.bytes += topic.as_str().len() + key.len();
                let bare = Record::new(source, sequence, topic, offset, timestamp, Bytes::new());
                self.tombstones.push(Record { key: Some(key), ..bare });
            }
            Ok(())
        })
    }
}

/// A collision would delete a record, and keys are the users' to choose, so this is cryptographic.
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
        let keyed = || self.keeper.usage.values().map(|usage| usage.keyed);
        let bytes: u64 = keyed().map(|amount| amount.bytes).sum();
        let rounds = keyed().map(|amount| amount.records).sum::<u64>().div_ceil(KEYS_PER_ROUND);
        if !self.thorough && self.keeper.uncompacted * 4 < bytes {
            return Ok(superseded);
        }
        let mut segments = self.shared.sealed();
        segments.retain(|s| self.keeper.usage.get(&s.name).is_none_or(|u| u.keyed.records > 0));

        let (mut expired, mut unswept) = (Expired::default(), false);
        for round in 0..rounds {
            let mut latest: HashMap<[u8; 16], Version> = HashMap::default();
            for (place, segment) in segments.iter().enumerate() {
                for sheet in self.sheets(segment)? {
                    let mut entries = sheet.part.entries.clone();
                    entries.retain(|entry| sheet.compacts(entry, self.rules).is_some());
                    segment.fetch(&self.shared.folder, &entries, |entry, read| {
                        let Some((record, _)) = read else {
                            return self.shared.report_record(segment, sheet.part.source, entry);
                        };
                        let hash = key_hash(&record);
                        if u128::from_le_bytes(hash) % u128::from(rounds) != u128::from(round) {
                            return Ok(());
                        }
                        let keep = sheet.compacts(entry, self.rules).map_or(u64::MAX, micros);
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
            // A refill could bring back the value that a tombstone deleted.
            let view = self.shared.view.read();
            let refilling = view.state.findings.open().any(|finding| !finding.losses.is_empty());
            drop(view);
            for version in latest.values().filter(|version| version.tombstone) {
                let segment = &segments[version.segment as usize];
                if !version.spent || refilling {
                    unswept = true;
                } else if self.shared.config.hold_tombstones {
                    expired.add(self.shared, segment, &version.entry)?;
                } else {
                    superseded.insert(segment.name, &version.entry);
                }
            }
        }
        // A pass that is not thorough rewrites only the segments in which much is dead.
        unswept |= !self.thorough && !superseded.is_empty();
        (self.keeper.uncompacted, self.keeper.unswept) = (0, unswept);
        self.keeper.more_expired = expired.is_full();
        *self.shared.expired.lock() = expired.tombstones;
        Ok(superseded)
    }
}
