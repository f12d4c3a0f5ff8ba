//! A compact set of records, by segment and position.

use mesh_rt::HashMap;

use super::inventory::Amount;
use crate::format::SegmentName;
use crate::index::Entry;

/// No record's frame is shorter than this, so dividing a position by it gives each record a distinct
/// number.
const SMALLEST_FRAME: u32 = 16;

/// The records that a rewrite is to leave out. Each segment has their total size, and a bitmap by
/// position.
#[derive(Default)]
pub(super) struct Superseded(HashMap<SegmentName, (Amount, Vec<u64>)>);

impl Superseded {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn amount(&self, name: SegmentName) -> Amount {
        self.0.get(&name).map(|(amount, _)| *amount).unwrap_or_default()
    }

    pub(super) fn contains(&self, name: SegmentName, entry: &Entry) -> bool {
        let (word, bit) = bit_of(entry.position);
        self.0.get(&name).and_then(|(_, bits)| bits.get(word)).is_some_and(|word| word & bit != 0)
    }

    pub(super) fn insert(&mut self, name: SegmentName, entry: &Entry) {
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
