//! Recognises an event that was stored twice, because its publisher missed the acknowledgement and
//! sent it again, perhaps through another node.
//!
//! Either copy may come first, and the other much later. But only an event that was in flight when
//! a connection broke has two, so a subscriber need only remember the retries, and what was in
//! flight at the latest point that it has seen of each connection.

use std::collections::VecDeque;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

/// The most stored events that one producer has unacknowledged.
pub const MAX_IN_FLIGHT: usize = 8192;
/// What one generation may hold, in sequences.
const BUDGET: usize = 256 << 10;
/// What a connection costs of that beside its sequences.
const RUN_COST: usize = 16;
/// The connections remembered of one producer.
const MAX_RUNS: usize = 64;

/// The SDK's mark on a stored event.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// Drawn by the SDK, and bound to the client's name by the node.
    pub producer: u64,
    /// Counts the producer's connections.
    pub connection: u32,
    /// Counts its stored events. A retry keeps it.
    pub sequence: u64,
    /// How many before it were not yet acknowledged.
    pub in_flight: u32,
    /// Whether it was sent on an earlier connection too.
    pub retry: bool,
}

/// What has been seen of one connection. Both lists are sorted.
#[derive(Debug, Default)]
struct Run {
    connection: u32,
    retries: VecDeque<u64>,
    latest: VecDeque<u64>,
}

impl Run {
    fn has(&self, sequence: u64) -> bool {
        [&self.latest, &self.retries].iter().any(|list| {
            list.back().is_some_and(|last| *last >= sequence)
                && list.binary_search(&sequence).is_ok()
        })
    }

    fn add(&mut self, stamp: &Stamp) {
        let list = if stamp.retry { &mut self.retries } else { &mut self.latest };
        match list.back() {
            Some(last) if *last > stamp.sequence => {
                list.insert(list.partition_point(|other| *other < stamp.sequence), stamp.sequence);
            }
            _ => list.push_back(stamp.sequence),
        }
        let acknowledged =
            if stamp.retry { 0 } else { stamp.sequence.saturating_sub(stamp.in_flight.into()) };
        while list.len() > MAX_IN_FLIGHT || list.front().is_some_and(|first| *first < acknowledged)
        {
            list.pop_front();
        }
    }
}

fn cost(runs: &[Run]) -> usize {
    runs.iter().map(|run| RUN_COST + run.retries.len() + run.latest.len()).sum()
}

/// One subscriber's memory of producers. Those not heard from for longest are forgotten first.
#[derive(Debug, Default)]
pub struct Doubles {
    young: HashMap<u64, Vec<Run>>,
    old: HashMap<u64, Vec<Run>>,
    /// Of `young`.
    cost: usize,
}

impl Doubles {
    /// Whether the event with `stamp` has been seen before.
    pub fn repeats(&mut self, stamp: &Stamp) -> bool {
        if self.cost > BUDGET {
            (self.old, self.cost) = (std::mem::take(&mut self.young), 0);
        }
        let runs = self.young.entry(stamp.producer).or_insert_with(|| {
            let runs = self.old.remove(&stamp.producer).unwrap_or_default();
            self.cost += cost(&runs);
            runs
        });
        if runs.iter().any(|run| run.has(stamp.sequence)) {
            return true;
        }
        self.cost -= cost(runs);
        match runs.iter_mut().rfind(|run| run.connection == stamp.connection) {
            Some(run) => run.add(stamp),
            None => {
                let mut run = Run { connection: stamp.connection, ..Run::default() };
                run.add(stamp);
                runs.drain(..(runs.len() + 1).saturating_sub(MAX_RUNS));
                runs.push(run);
            }
        }
        self.cost += cost(runs);
        false
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// What each connection stored. One sends `sent` events with `window` in flight, and breaks with
    /// `stored` of those in flight on disk.
    fn logs(connections: &[(u64, u64, u64)]) -> Vec<VecDeque<Stamp>> {
        let (mut acknowledged, mut next) = (0_u64, 0_u64);
        let log = |(connection, &(sent, window, stored)): (u32, &(u64, u64, u64))| {
            let (first, retries) = (acknowledged, next);
            next += sent;
            acknowledged = acknowledged.max(next.saturating_sub(window));
            let stamp = |sequence: u64| {
                let in_flight = (sequence - first).min(window - 1) as u32;
                Stamp { producer: 1, connection, sequence, in_flight, retry: sequence < retries }
            };
            (first..next.min(acknowledged + stored)).map(stamp).collect()
        };
        (0..).zip(connections).map(log).collect()
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn each_event_passes_once_in_whatever_order_the_logs_are_read(
            connections in prop::collection::vec((0..40_u64, 1..12_u64, 0..12_u64), 1..6),
            turns in prop::collection::vec((0..6_usize, 1..60_usize), 0..20),
            wanted_of in 1..4_u64,
        ) {
            let (mut logs, mut doubles, mut seen) = (logs(&connections), Doubles::default(), BTreeSet::new());
            for (log, count) in turns.into_iter().chain((0..6).map(|log| (log, usize::MAX))) {
                let log = &mut logs[log % connections.len()];
                for stamp in log.drain(..count.min(log.len())).filter(|stamp| stamp.sequence % wanted_of == 0) {
                    prop_assert_eq!(doubles.repeats(&stamp), !seen.insert(stamp.sequence));
                }
            }
        }
    }

    #[test]
    fn memory_is_bounded_and_a_busy_producer_is_remembered() {
        let stamp = |producer, connection| Stamp {
            producer,
            connection,
            sequence: 0,
            in_flight: 0,
            retry: connection > 0,
        };
        let mut doubles = Doubles::default();
        assert!(!doubles.repeats(&stamp(0, 0)));
        for producer in 1..60_000 {
            assert!(!doubles.repeats(&stamp(producer, 0)));
            assert!(producer % 10_000 != 0 || doubles.repeats(&stamp(0, 1)));
        }
        assert!(doubles.young.len() + doubles.old.len() <= 2 * BUDGET / RUN_COST);
    }
}
