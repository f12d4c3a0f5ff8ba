//! Histograms of durations, with fixed buckets.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// The upper ends of all buckets but the last, in microseconds.
const BOUNDS: [u64; 13] = [
    100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 100_000, 250_000, 1_000_000, 5_000_000,
    30_000_000,
];

/// Counts durations in buckets from 100 µs to 30 s. Any thread can add to it without a lock.
///
/// ```
/// use std::time::Duration;
///
/// let latency = mesh_telemetry::Histogram::default();
/// latency.observe(Duration::from_micros(80));
/// latency.observe(Duration::from_millis(3));
/// assert_eq!(latency.read().count(), 2);
/// assert_eq!(latency.read().at_most().next(), Some((Duration::from_micros(100), 1)));
/// ```
#[derive(Debug, Default)]
pub struct Histogram {
    counts: [AtomicU64; BOUNDS.len() + 1],
    micros: AtomicU64,
}

impl Histogram {
    /// Counts one duration.
    pub fn observe(&self, time: Duration) {
        let micros = time.as_micros().try_into().unwrap_or(u64::MAX);
        self.counts[BOUNDS.partition_point(|bound| *bound < micros)].fetch_add(1, Relaxed);
        self.micros.fetch_add(micros, Relaxed);
    }

    /// Takes a snapshot of everything counted so far.
    pub fn read(&self) -> Timings {
        let counts = self.counts.each_ref().map(|count| count.load(Relaxed));
        Timings { counts, micros: self.micros.load(Relaxed) }
    }
}

/// A snapshot of a [`Histogram`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Timings {
    counts: [u64; BOUNDS.len() + 1],
    micros: u64,
}

impl Timings {
    /// How many durations were counted.
    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// The sum of the durations, each rounded down to a microsecond.
    pub fn total(&self) -> Duration {
        Duration::from_micros(self.micros)
    }

    /// Yields each bucket's upper bound, in rising order, with the number of durations that were no
    /// longer than it. Durations above the last bound appear only in [`count`](Self::count) and
    /// [`total`](Self::total).
    pub fn at_most(&self) -> impl Iterator<Item = (Duration, u64)> {
        BOUNDS.into_iter().zip(self.counts).scan(0, |sum, (bound, count)| {
            *sum += count;
            Some((Duration::from_micros(bound), *sum))
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn buckets_agree_with_counting_a_list(drawn in prop::collection::vec((0..1_u64 << 26, 0..26), 0..50)) {
            let times: Vec<_> = drawn.iter().map(|(micros, shift)| Duration::from_micros(micros >> shift)).collect();
            let histogram = Histogram::default();
            times.iter().for_each(|time| histogram.observe(*time));
            let timings = histogram.read();
            prop_assert_eq!((timings.count(), timings.total()), (times.len() as u64, times.iter().sum::<Duration>()));
            for (bound, count) in timings.at_most() {
                prop_assert_eq!(count, times.iter().filter(|time| **time <= bound).count() as u64);
            }
        }
    }

    #[test]
    fn a_limit_is_in_its_own_bucket_and_buckets_add_up() {
        let histogram = Histogram::default();
        for micros in [100, 101, 60_000_000] {
            histogram.observe(Duration::from_micros(micros));
        }
        let timings = histogram.read();
        let counts: Vec<_> = timings.at_most().map(|(_, count)| count).collect();
        assert_eq!((counts[0], counts[1], counts[12], timings.count()), (1, 2, 2, 3));
        assert_eq!(timings.total().as_micros(), 60_000_201);
    }
}
