//! Where a group starts, and which stored events it has taken.
//!
//! Several nodes each know a part of this. Merging two parts only ever adds to what counts as taken,
//! so they can be merged in any order, and a part that is lost causes repeats but no loss.

use std::collections::BTreeMap;

use mesh_event::Cursor;
use mesh_event::delivery::LogKey;
use serde::{Deserialize, Serialize};

/// The most logs that one group's progress covers. Events of further logs may be repeated.
const MAX_LOGS: usize = 4096;
/// The most separate ranges that are kept of one log, and of all of a group's logs.
const MAX_RANGES_OF_LOG: usize = 1024;
const MAX_RANGES: usize = 2 * MAX_LOGS;

/// For each log, the sequence up to which the group has taken everything.
pub(crate) type Floors = BTreeMap<LogKey, u64>;

/// The sequences of one log that are above `after`, up to and including `through`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Span {
    pub(crate) log: LogKey,
    pub(crate) after: u64,
    pub(crate) through: u64,
}

/// A [`Progress`] as it is sent and stored.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub(crate) start: Option<Cursor>,
    pub(crate) taken: Vec<Span>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Progress {
    /// Where the group begins in a log that has no floor yet.
    start: Option<Cursor>,
    /// For each log, ranges `(after, through)` in rising order, of which no two touch.
    taken: BTreeMap<LogKey, Vec<(u64, u64)>>,
    /// The number of ranges in `taken`.
    ranges: usize,
}

impl Progress {
    pub(crate) fn start(&self) -> Option<&Cursor> {
        self.start.as_ref()
    }

    /// Takes note of a member's start. Returns whether that changed anything.
    ///
    /// A later member must not move the start forward, or the group would skip events. A start with
    /// positions comes from clocks that disagree, so its time cannot be compared with another's.
    pub(crate) fn offer_start(&mut self, mut offered: Cursor) -> bool {
        offered.positions = offered.positions.into_iter().take(MAX_LOGS).collect();
        match &mut self.start {
            None => self.start = Some(offered.with_origin(None)),
            Some(start) if offered.logs() == 0 && offered.since < start.since => {
                start.since = offered.since;
                start.set_moment(offered.is_moment());
            }
            // This is the same start, but with more of its positions.
            Some(start)
                if offered.since == start.since
                    && offered.positions.len() > start.positions.len() =>
            {
                start.positions = offered.positions;
            }
            Some(_) => return false,
        }
        true
    }

    /// Counts `span` as taken. Returns whether that changed anything.
    ///
    /// The empty span at 0 gives the log a floor of 0: the group wants all of it, whatever its start.
    pub(crate) fn add(&mut self, Span { log, after, through }: Span) -> bool {
        if after > 0 && after >= through
            || self.taken.len() >= MAX_LOGS && !self.taken.contains_key(&log)
        {
            return false;
        }
        let ranges = self.taken.entry(log).or_default();
        let first = ranges.partition_point(|(_, end)| *end < after);
        let end = ranges.partition_point(|(start, _)| *start <= through);
        if first == end {
            // A floor always finds room. Any other range that is left out only causes repeats.
            if after > 0 && (ranges.len() >= MAX_RANGES_OF_LOG || self.ranges >= MAX_RANGES) {
                return false;
            }
            ranges.insert(first, (after, through));
            self.ranges += 1;
            return true;
        }
        let merged = (after.min(ranges[first].0), through.max(ranges[end - 1].1));
        let changed = std::mem::replace(&mut ranges[first], merged) != merged;
        self.ranges -= ranges.drain(first + 1..end).len();
        changed
    }

    /// Like [`add`](Self::add), for many spans.
    pub(crate) fn add_all(&mut self, spans: impl IntoIterator<Item = Span>) -> bool {
        spans.into_iter().fold(false, |changed, span| self.add(span) | changed)
    }

    /// Counts everything up to each floor as taken. Returns whether that changed anything.
    pub(crate) fn raise(&mut self, floors: impl IntoIterator<Item = (LogKey, u64)>) -> bool {
        let floors = floors.into_iter().filter(|(_, floor)| *floor > 0);
        self.add_all(floors.map(|(log, through)| Span { log, after: 0, through }))
    }

    /// Adds what another node knows. Returns whether that changed anything.
    pub(crate) fn merge(&mut self, other: Snapshot) -> bool {
        other.start.is_some_and(|start| self.offer_start(start)) | self.add_all(other.taken)
    }

    /// Forgets what is said to be taken beyond `tail`, the end of `log`.
    pub(crate) fn cut_at(&mut self, log: LogKey, tail: u64) {
        let Some(ranges) = self.taken.get_mut(&log) else { return };
        self.ranges -= ranges.extract_if(.., |(after, _)| *after >= tail.max(1)).count();
        if let Some((_, through)) = ranges.last_mut() {
            *through = tail.min(*through);
        }
    }

    /// Whether every sequence of `log` from `first` to `last` is taken.
    pub(crate) fn covers(&self, log: LogKey, first: u64, last: u64) -> bool {
        self.taken.get(&log).is_some_and(|ranges| {
            let at = ranges.partition_point(|(_, through)| *through < last);
            ranges.get(at).is_some_and(|(after, _)| *after < first)
        })
    }

    /// The sequence up to which everything in `log` is taken.
    pub(crate) fn floor(&self, log: LogKey) -> u64 {
        match self.taken.get(&log).and_then(|ranges| ranges.first()) {
            Some((0, through)) => *through,
            _ => 0,
        }
    }

    /// Whether the group's place in `log` is known, so that the time of its start no longer counts there.
    pub(crate) fn has_place_in(&self, log: LogKey) -> bool {
        let first = self.taken.get(&log).and_then(|ranges| ranges.first());
        first.is_some_and(|(after, _)| *after == 0)
            || self.start.as_ref().is_some_and(|start| start.position(log) > 0)
    }

    pub(crate) fn floors(&self) -> Floors {
        let floors = self.taken.keys().map(|log| (*log, self.floor(*log)));
        floors.filter(|(_, floor)| *floor > 0).collect()
    }

    /// Where reading goes on: at each log's floor, and at the group's start in the other logs.
    /// `since` stands in for a start that is not known.
    pub(crate) fn cursor(&self, since: u64) -> Cursor {
        let mut cursor = self.start.clone().unwrap_or_else(|| Cursor::after(since));
        cursor.positions.extend(self.floors());
        cursor
    }

    pub(crate) fn snapshot(&self) -> Snapshot {
        let spans = self.taken.iter().flat_map(|(&log, ranges)| {
            ranges.iter().map(move |&(after, through)| Span { log, after, through })
        });
        Snapshot { start: self.start.clone(), taken: spans.collect() }
    }

    /// The number of logs, ranges and positions that it holds, as a measure of its memory.
    pub(crate) fn size(&self) -> usize {
        self.taken.len()
            + self.ranges
            + self.start.as_ref().map_or(0, |start| start.positions.len())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use mesh_wire::NodeId;
    use proptest::prelude::{Strategy, prop, prop_assert, prop_assert_eq, proptest};
    use proptest::test_runner::{Config, RngSeed};
    use rand::rngs::SmallRng;
    use rand::{RngExt as _, SeedableRng as _};

    use super::*;

    fn log(epoch: u64) -> LogKey {
        LogKey::new(&NodeId::from_bytes([7; 32]), epoch)
    }

    #[test]
    fn spans_in_any_order_cover_exactly_their_sequences() {
        let mut random = SmallRng::seed_from_u64(1);
        for _ in 0..200 {
            let (mut progress, mut model) = (Progress::default(), BTreeSet::new());
            for _ in 0..20 {
                let after = random.random_range(0..40);
                let through = after + random.random_range(1..5);
                let known = model.len();
                model.extend(after + 1..=through);
                assert_eq!(progress.add(Span { log: log(1), after, through }), model.len() > known);
            }
            let tail = random.random_range(20..50);
            progress.cut_at(log(1), tail);
            model.retain(|sequence| *sequence <= tail);
            assert!((1..50).all(|at| progress.covers(log(1), at, at) == model.contains(&at)));
            assert_eq!(progress.floor(log(1)) + 1, (1..).find(|at| !model.contains(at)).unwrap());
            let mut copy = Progress::default();
            copy.merge(progress.snapshot());
            assert_eq!((copy.snapshot(), copy.ranges), (progress.snapshot(), progress.ranges));
        }
    }

    fn spans() -> impl Strategy<Value = Vec<Span>> {
        let span =
            |(epoch, after, length)| Span { log: log(epoch), after, through: after + length };
        prop::collection::vec((1..3_u64, 0..30_u64, 1..5_u64).prop_map(span), 0..20)
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn merging_in_either_order_gives_the_union_of_the_sequences(ours in spans(), theirs in spans()) {
            let sequences = |span: &Span| { let log = span.log; (span.after + 1..=span.through).map(move |at| (log, at)) };
            let model: BTreeSet<_> = ours.iter().chain(&theirs).flat_map(sequences).collect();
            let (mut a, mut b) = (Progress::default(), Progress::default());
            a.add_all(ours);
            b.add_all(theirs);
            let (of_a, of_b) = (a.snapshot(), b.snapshot());
            a.merge(of_b.clone());
            b.merge(of_a);
            prop_assert_eq!(&a, &b);
            prop_assert!(!a.merge(of_b));
            for log in [log(1), log(2)] {
                let has = |at| model.contains(&(log, at));
                prop_assert_eq!(Some(a.floor(log) + 1), (1..40).find(|at| !has(*at)));
                for (first, last) in (1..36).flat_map(|first| [(first, first), (first, first + 3)]) {
                    prop_assert_eq!(a.covers(log, first, last), (first..=last).all(has));
                }
            }
        }
    }

    #[test]
    fn at_its_limit_it_forgets_ranges_and_never_invents_one() {
        let mut progress = Progress::default();
        progress.add_all((1..3000).map(|n| Span { log: log(1), after: 2 * n, through: 2 * n + 1 }));
        assert_eq!(progress.ranges, MAX_RANGES_OF_LOG);
        assert!((1..3000).all(|n| !progress.covers(log(1), 2 * n, 2 * n)));
        assert!(progress.raise([(log(1), 1)]));
        assert_eq!(progress.floor(log(1)), 1);
    }

    #[test]
    fn a_later_member_does_not_move_the_start_forward() {
        let placed = |since, at| Cursor::after(since).with_positions([(log(1), at)].into());
        let mut progress = Progress::default();
        assert!(progress.offer_start(Cursor::after(50)) && progress.offer_start(placed(50, 3)));
        assert!(!progress.offer_start(Cursor::after(60)) && !progress.offer_start(placed(10, 9)));
        assert_eq!(progress.cursor(0), placed(50, 3));
        progress.raise([(log(1), 7)]);
        assert_eq!(progress.cursor(0), placed(50, 7));
    }
}
