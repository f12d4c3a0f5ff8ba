//! How long something takes, in fixed buckets.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// The upper ends of all buckets but the last, in microseconds.
const BOUNDS: [u64; 13] = [
    100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 100_000, 250_000, 1_000_000, 5_000_000,
    30_000_000,
];

/// Takes timings from any thread, with no lock.
#[derive(Debug, Default)]
pub struct Histogram {
    counts: [AtomicU64; BOUNDS.len() + 1],
    micros: AtomicU64,
}

impl Histogram {
    /// Counts one.
    pub fn observe(&self, time: Duration) {
        let micros = time.as_micros().try_into().unwrap_or(u64::MAX);
        self.counts[BOUNDS.partition_point(|bound| *bound < micros)].fetch_add(1, Relaxed);
        self.micros.fetch_add(micros, Relaxed);
    }

    /// All so far.
    pub fn read(&self) -> Timings {
        let counts = self.counts.each_ref().map(|count| count.load(Relaxed));
        Timings { counts, micros: self.micros.load(Relaxed) }
    }
}

/// What a [`Histogram`] held at one moment.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Timings {
    counts: [u64; BOUNDS.len() + 1],
    micros: u64,
}

impl Timings {
    /// How many there were.
    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// Their sum.
    pub fn total(&self) -> Duration {
        Duration::from_micros(self.micros)
    }

    /// Rising limits, and how many took no longer than each.
    pub fn at_most(&self) -> impl Iterator<Item = (Duration, u64)> {
        BOUNDS.into_iter().zip(self.counts).scan(0, |sum, (bound, count)| {
            *sum += count;
            Some((Duration::from_micros(bound), *sum))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
