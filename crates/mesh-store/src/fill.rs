//! Reading a batch from the best copy, with its holes filled from the others.

use std::time::Duration;

use mesh_wire::NodeId;
use tokio::time::timeout;

use crate::holders::Holders;
use crate::protocol::{Batch, Holding, Hole, Kind, Loss, Pull};
use crate::store::Store;

/// How long one holder may take over one batch before the next is asked.
const HOLDER_TIMEOUT: Duration = Duration::from_secs(5);

/// Whether another copy could have what a holder of that `kind` lacks. What the origin has removed is
/// no longer meant to be kept.
fn is_fillable(hole: &Hole, kind: Kind) -> bool {
    hole.loss != Loss::Retention || kind != Kind::Origin
}

impl Batch {
    /// Where the first hole begins that another copy could fill, if a holder of `kind` gave this batch.
    pub(crate) fn first_fillable(&self, kind: Kind) -> Option<u64> {
        self.holes.iter().filter(|hole| is_fillable(hole, kind)).map(|hole| hole.first).min()
    }

    /// Fills holes from `other`, which a holder of `other_kind` gave for the same events. What both lack
    /// stays a hole. If `other` was a full page, this batch may end where that does.
    ///
    /// `wanted` is the holes that this batch first had. A copy that has not heard of a rollback takes the
    /// lost range for empty, so events there are taken even after another copy has closed the hole.
    fn patch(&mut self, kind: Kind, wanted: &[Hole], mut other: Batch, other_kind: Kind) {
        let first = wanted.iter().map(|hole| hole.first).min().unwrap_or(u64::MAX);
        let last = wanted.iter().map(|hole| hole.last).max().unwrap_or(0).min(self.through);
        if other_kind == Kind::Partial && other.through > last {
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

impl Store {
    /// One batch from the best of the holders that were `found`, and which kind of holder that is.
    pub(crate) async fn read_best(
        &self,
        pull: Pull,
        found: &[(NodeId, Holding)],
    ) -> Option<(Kind, Batch)> {
        let holders = Holders::of(pull.source, found);
        self.read_from(pull, &holders).await
    }

    pub(crate) async fn read_from(&self, pull: Pull, holders: &Holders) -> Option<(Kind, Batch)> {
        let position = match pull.source.origin.is_derived() {
            // Of gateways, the one that has come furthest.
            true => holders.announced.saturating_sub(1),
            false => pull.after().min(holders.copied_through().saturating_sub(1)),
        };
        let is_live = |node: &NodeId| self.is_keeper(node);
        for (holder, kind) in holders.ranked(position, is_live) {
            let Some(mut batch) = self.fetch_in_time(holder, Pull { kind, ..pull.clone() }).await
            else {
                continue;
            };
            self.fill(&pull, (holder, kind), &mut batch, holders).await;
            // Another copy may go on where this one ends.
            let goes_on = |(_, kind): &(NodeId, Kind)| *kind != Kind::Origin;
            if kind != Kind::Origin && batch.through > pull.after() && batch.through < pull.until {
                batch.end &= !holders.ranked(batch.through, is_live).iter().any(goes_on);
            }
            return Some((kind, batch));
        }
        None
    }

    /// Fills the holes in a `batch` that `from` gave for `pull`, from each other holder in turn.
    pub(crate) async fn fill(
        &self,
        pull: &Pull,
        from: (NodeId, Kind),
        batch: &mut Batch,
        holders: &Holders,
    ) {
        let Some(first) = batch.first_fillable(from.1).filter(|_| !pull.source.origin.is_derived())
        else {
            return;
        };
        let wanted: Vec<_> =
            batch.holes.iter().filter(|hole| is_fillable(hole, from.1)).copied().collect();
        let (after, is_damage) =
            (first.saturating_sub(1), wanted.iter().any(|it| it.loss == Loss::Damage));
        for (holder, kind) in holders.ranked(after, |node| self.is_keeper(node)) {
            // No end is given, since a replica learns that it lacks an event from a stub that follows it.
            let mut rest = Pull { kind, until: u64::MAX, follow: false, ..pull.clone() };
            rest.wants.iter_mut().for_each(|want| want.after = want.after.max(after));
            if (holder, kind) != from
                && (is_damage && kind == Kind::Replica || batch.first_fillable(from.1).is_some())
                && let Some(other) = self.fetch_in_time(holder, rest).await
            {
                batch.patch(from.1, &wanted, other, kind);
            }
        }
    }

    async fn fetch_in_time(&self, holder: NodeId, pull: Pull) -> Option<Batch> {
        timeout(HOLDER_TIMEOUT, self.fetch(holder, pull)).await.ok()?.ok()
    }
}

#[cfg(test)]
mod tests {
    use mesh_log::{Record, Source};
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
        batch.patch(Kind::Origin, &wanted, unaware(), Kind::Partial);
        assert_eq!(batch.holes, wanted);
        batch.patch(Kind::Origin, &wanted, unaware(), Kind::Replica);
        batch.patch(Kind::Origin, &wanted, copy(4, 9, &[], true), Kind::Replica);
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
            let after = batch.first_fillable(Kind::Origin).unwrap() - 1;
            let (through, end) = (random.random_range(after + 1..=22), random.random());
            let wanted = batch.holes.clone();
            batch.patch(Kind::Origin, &wanted, copy(after, through, &theirs, end), Kind::Replica);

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
}
