//! Recognises an event that was stored twice, because its publisher missed the acknowledgement and
//! sent it again, perhaps through another node.
//!
//! Either copy may arrive first, and the other much later. But only an event that was in flight when a
//! connection broke can have two copies. So a subscriber need only remember the retries, and the events
//! that were in flight at the latest point that it has seen of each connection.

use std::collections::VecDeque;

use mesh_rt::HashMap;
use serde::{Deserialize, Serialize};

/// The most stored events that one producer may have sent without an acknowledgement.
pub const MAX_IN_FLIGHT: usize = 8192;
/// The size, counted in sequences, at which a new generation of producers is started.
const BUDGET: usize = 256 << 10;
/// What a connection adds to that size, on top of its sequences.
const CONNECTION_COST: usize = 16;
/// The most connections that are remembered for one producer.
const MAX_CONNECTIONS: usize = 64;

/// The mark that the SDK puts on a stored event, so that subscribers can recognise a duplicate.
///
/// Its fields are those of a stored format, and will not change.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// The producer's id. The SDK draws it at random, and the node binds it to the client's name.
    pub producer: u64,
    /// Which of the producer's connections the event was sent on.
    pub connection: u32,
    /// The event's number among the producer's stored events. A retry has the same number.
    pub sequence: u64,
    /// How many earlier events were not yet acknowledged when this one was sent.
    pub in_flight: u32,
    /// Whether it was sent on an earlier connection too.
    pub retry: bool,
}

/// The sequences seen on one connection of a producer. Both lists are sorted.
#[derive(Debug, Default)]
struct Seen {
    connection: u32,
    retries: VecDeque<u64>,
    latest: VecDeque<u64>,
}

impl Seen {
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

fn cost(connections: &[Seen]) -> usize {
    connections.iter().map(|seen| CONNECTION_COST + seen.retries.len() + seen.latest.len()).sum()
}

/// Recognises the duplicates among one subscriber's events.
///
/// Its memory is bounded. The producers that have been silent for longest are forgotten first.
///
/// ```
/// use mesh_event::delivery::{Deduplicator, Stamp};
///
/// let first = Stamp { producer: 7, connection: 0, sequence: 41, in_flight: 0, retry: false };
/// let mut deduplicator = Deduplicator::default();
/// assert!(!deduplicator.is_duplicate(&first));
/// assert!(deduplicator.is_duplicate(&Stamp { connection: 1, retry: true, ..first }));
/// ```
#[derive(Debug, Default)]
pub struct Deduplicator {
    /// The producers heard from in this generation.
    young: HashMap<u64, Vec<Seen>>,
    /// The producers of the previous generation, which are forgotten when the next one starts.
    old: HashMap<u64, Vec<Seen>>,
    /// The size of `young`, as the function `cost` counts it.
    cost: usize,
}

impl Deduplicator {
    /// Records `stamp`, and returns whether an event with the same producer and sequence was seen
    /// before.
    pub fn is_duplicate(&mut self, stamp: &Stamp) -> bool {
        if self.cost > BUDGET {
            (self.old, self.cost) = (std::mem::take(&mut self.young), 0);
        }
        let connections = self.young.entry(stamp.producer).or_insert_with(|| {
            let connections = self.old.remove(&stamp.producer).unwrap_or_default();
            self.cost += cost(&connections);
            connections
        });
        if connections.iter().any(|seen| seen.has(stamp.sequence)) {
            return true;
        }
        self.cost -= cost(connections);
        match connections.iter_mut().rfind(|seen| seen.connection == stamp.connection) {
            Some(seen) => seen.add(stamp),
            None => {
                let mut seen = Seen { connection: stamp.connection, ..Seen::default() };
                seen.add(stamp);
                connections.drain(..(connections.len() + 1).saturating_sub(MAX_CONNECTIONS));
                connections.push(seen);
            }
        }
        self.cost += cost(connections);
        false
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// Returns the stamps that each connection stored. A connection sends `sent` events with up to
    /// `window` in flight, and breaks when `stored` of those in flight are on disk.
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
            let (mut logs, mut deduplicator, mut seen) = (logs(&connections), Deduplicator::default(), BTreeSet::new());
            for (log, count) in turns.into_iter().chain((0..6).map(|log| (log, usize::MAX))) {
                let log = &mut logs[log % connections.len()];
                for stamp in log.drain(..count.min(log.len())).filter(|stamp| stamp.sequence % wanted_of == 0) {
                    prop_assert_eq!(deduplicator.is_duplicate(&stamp), !seen.insert(stamp.sequence));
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
        let mut deduplicator = Deduplicator::default();
        assert!(!deduplicator.is_duplicate(&stamp(0, 0)));
        for producer in 1..60_000 {
            assert!(!deduplicator.is_duplicate(&stamp(producer, 0)));
            assert!(producer % 10_000 != 0 || deduplicator.is_duplicate(&stamp(0, 1)));
        }
        assert!(deduplicator.young.len() + deduplicator.old.len() <= 2 * BUDGET / CONNECTION_COST);
    }
}
