//! Fills the holes in a batch with what another copy of the same log has. It does no I/O.

use crate::wire::protocol::{Batch, HolderKind, Hole, Loss};

/// Whether another copy could have what a holder of that `kind` lacks. What the origin has removed is
/// no longer meant to be kept.
pub(crate) fn is_fillable(hole: &Hole, kind: HolderKind) -> bool {
    hole.loss != Loss::Retention || kind != HolderKind::Origin
}

impl Batch {
    /// Where the first hole begins that another copy could fill, if a holder of `kind` gave this batch.
    pub(crate) fn first_fillable(&self, kind: HolderKind) -> Option<u64> {
        self.holes.iter().filter(|hole| is_fillable(hole, kind)).map(|hole| hole.first).min()
    }

    /// Fills holes from `other`, which a holder of `other_kind` gave for the same events. What both lack
    /// stays a hole. If `other` was a full page, this batch may end where that does.
    ///
    /// `wanted` is the holes that this batch first had. A copy that has not heard of a rollback takes the
    /// lost range for empty, so events there are taken even after another copy has closed the hole.
    pub(crate) fn patch(
        &mut self,
        kind: HolderKind,
        wanted: &[Hole],
        mut other: Batch,
        other_kind: HolderKind,
    ) {
        let first = wanted.iter().map(|hole| hole.first).min().unwrap_or(u64::MAX);
        let last = wanted.iter().map(|hole| hole.last).max().unwrap_or(0).min(self.through);
        if other_kind == HolderKind::Partial && other.through > last {
            // For the same reason, a partial copy speaks only for what lies between its records.
            other.cut_at(last + 1);
            (other.through, other.end) = (other.records.last().map_or(0, |it| it.sequence), true);
        }
        if other.through < first {
            return;
        }
        if !other.end && other.through < last {
            self.cut_at(other.through + 1);
        }
        let is_wanted = |record: &mesh_log::Record| {
            record.sequence <= last
                && wanted.iter().any(|hole| (hole.first..=hole.last).contains(&record.sequence))
        };
        self.records.extend(other.records.into_iter().filter(is_wanted));
        self.records.sort_by_key(|record| record.sequence);
        self.records.dedup_by_key(|record| record.sequence);
        let filled: Vec<_> = self.holes.extract_if(.., |hole| is_fillable(hole, kind)).collect();
        for hole in filled {
            let beyond = Hole { first: other.through.saturating_add(1), last: u64::MAX, ..hole };
            for lacking in other.holes.iter().chain([&beyond]) {
                let loss =
                    if is_fillable(lacking, other_kind) { hole.loss } else { Loss::Retention };
                let both = Hole {
                    loss,
                    first: hole.first.max(lacking.first),
                    last: hole.last.min(lacking.last),
                };
                self.holes.extend(self.narrowed(both));
            }
        }
        self.holes.sort_by_key(|hole| (hole.first, hole.last));
        self.holes.dedup_by(|next, hole| {
            let joins = next.loss == hole.loss && next.first <= hole.last.saturating_add(1);
            hole.last = if joins { hole.last.max(next.last) } else { hole.last };
            joins
        });
    }

    /// A hole is only a bound, and the records at its ends may be here after all.
    fn narrowed(&self, mut hole: Hole) -> Option<Hole> {
        let is_here =
            |sequence| self.records.binary_search_by_key(&sequence, |it| it.sequence).is_ok();
        while hole.first <= hole.last && is_here(hole.first) {
            hole.first += 1;
        }
        while hole.first <= hole.last && is_here(hole.last) {
            hole.last -= 1;
        }
        (hole.first <= hole.last).then_some(hole)
    }
}

#[cfg(test)]
mod tests {
    use mesh_log::{Record, Source};
    use mesh_wire::NodeId;
    use proptest::prelude::*;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// A copy of the sequences 1 to `through` that lacks those in `damaged`, read after `after`.
    fn copy(after: u64, through: u64, damaged: &[(u64, u64)], end: bool) -> Batch {
        let source = Source { origin: NodeId::from_bytes([7; 32]), epoch: 9 };
        let is_whole = |n: &u64| damaged.iter().all(|(first, last)| !(first..=last).contains(&n));
        let record = |n| Record::new(source, n, "t".parse().unwrap(), 0, 1, "");
        let hole = |&(first, last): &(u64, u64)| Hole {
            loss: Loss::Damage,
            first: first.max(after + 1),
            last: last.min(through),
        };
        let holes = damaged.iter().map(hole).filter(|hole| hole.first <= hole.last).collect();
        let records = (after + 1..=through).filter(is_whole).map(record).collect();
        Batch { through, end, holes, records }
    }

    #[test]
    fn a_copy_that_takes_a_lost_range_for_empty_does_not_keep_out_one_that_has_it() {
        let mut batch = copy(0, 20, &[(5, 9)], true);
        let (wanted, unaware) =
            (batch.holes.clone(), || Batch { holes: Vec::new(), ..copy(4, 20, &[(5, 9)], true) });
        batch.patch(HolderKind::Origin, &wanted, unaware(), HolderKind::Partial);
        assert_eq!(batch.holes, wanted);
        batch.patch(HolderKind::Origin, &wanted, unaware(), HolderKind::Replica);
        batch.patch(HolderKind::Origin, &wanted, copy(4, 9, &[], true), HolderKind::Replica);
        assert_eq!(batch, copy(0, 20, &[], true));
    }

    #[test]
    fn a_patched_batch_has_every_event_that_either_copy_has_and_a_hole_for_every_other() {
        let mut random = rand::rngs::SmallRng::seed_from_u64(14);
        for _ in 0..2000 {
            let mut spot = || {
                let first = random.random_range(1..=20);
                (first, first + random.random_range(0..4))
            };
            let (ours, theirs) = ([spot(), spot()], [spot(), spot()]);
            let mut batch = copy(0, 20, &ours, true);
            let after = batch.first_fillable(HolderKind::Origin).unwrap() - 1;
            let (through, end) = (random.random_range(after + 1..=22), random.random());
            let wanted = batch.holes.clone();
            batch.patch(
                HolderKind::Origin,
                &wanted,
                copy(after, through, &theirs, end),
                HolderKind::Replica,
            );

            assert!(batch.through == 20 || !end && !batch.end && batch.through == through);
            let lacks =
                |spots: [(u64, u64); 2], n| spots.iter().any(|(a, b)| (*a..=*b).contains(&n));
            for n in 1..=batch.through {
                let is_lost = lacks(ours, n) && (lacks(theirs, n) || n > through);
                let copies = batch.records.iter().filter(|record| record.sequence == n).count();
                let in_hole = batch.holes.iter().any(|hole| (hole.first..=hole.last).contains(&n));
                assert_eq!(
                    (copies, in_hole),
                    (usize::from(!is_lost), is_lost),
                    "{ours:?} {theirs:?} {n}"
                );
            }
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn only_what_every_copy_lacks_stays_a_hole(
            spots in prop::collection::vec((1..=20_u64, 0..8_u64), 2..5),
        ) {
            let spots: Vec<_> = spots.iter().map(|&(first, more)| (first, first + more)).collect();
            let mut batch = copy(0, 20, &spots[..1], true);
            let wanted = batch.holes.clone();
            for spot in &spots[1..] {
                let other = copy(spots[0].0 - 1, 20, &[*spot], true);
                batch.patch(HolderKind::Origin, &wanted, other, HolderKind::Replica);
            }
            let is_lost = |n: &u64| spots.iter().all(|(first, last)| (first..=last).contains(&n));
            let (lost, held): (Vec<_>, Vec<_>) = (1..=20).partition(is_lost);
            let in_holes: Vec<_> = batch.holes.iter().flat_map(|it| it.first..=it.last).collect();
            let records: Vec<_> = batch.records.iter().map(|it| it.sequence).collect();
            prop_assert_eq!((in_holes, records), (lost, held));
        }
    }
}
