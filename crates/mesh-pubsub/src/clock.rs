//! A hybrid logical clock, in microseconds since 1970.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use mesh_event::internal::to_micros;

/// How far ahead of this machine's time another node can pull the clock. Without a limit, one
/// node with a wrong date would spoil the whole realm's timestamps for good.
pub(crate) const MAX_LEAD: u64 = 10 * 60 * 1_000_000;

/// Never goes back, and reads later than every timestamp that it has observed.
#[derive(Debug, Default)]
pub(crate) struct Clock(AtomicU64);

impl Clock {
    #[inline]
    pub(crate) fn now(&self) -> u64 {
        self.at(wall())
    }

    /// A time that nothing stamped so far is after, and that all stamped from now on is.
    pub(crate) fn mark(&self) -> u64 {
        let now = self.now();
        self.resume(now + 1);
        now
    }

    /// Call before an event with `timestamp` is handed to a subscriber.
    pub(crate) fn observe(&self, timestamp: u64) {
        self.observe_at(timestamp, wall());
    }

    /// Catches up with a timestamp that this node itself has given.
    pub(crate) fn resume(&self, timestamp: u64) {
        self.0.fetch_max(timestamp, Relaxed);
    }

    #[inline]
    fn at(&self, wall: u64) -> u64 {
        match self.0.load(Relaxed) {
            latest if latest >= wall => latest,
            _ => self.0.fetch_max(wall, Relaxed).max(wall),
        }
    }

    fn observe_at(&self, timestamp: u64, wall: u64) {
        let ceiling = self.0.load(Relaxed).max(wall + MAX_LEAD);
        self.0.fetch_max(timestamp.min(ceiling) + 1, Relaxed);
    }
}

#[inline]
pub(crate) fn wall() -> u64 {
    to_micros(SystemTime::now())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_does_not_follow_the_wall_clock_backwards() {
        let clock = Clock::default();
        assert_eq!([500, 100, 501].map(|wall| clock.at(wall)), [500, 500, 501]);
    }

    #[test]
    fn it_reads_later_than_what_it_observed() {
        let clock = Clock::default();
        clock.observe_at(9_000, 100);
        assert_eq!(clock.at(100), 9_001);
    }

    #[test]
    fn a_wild_timestamp_pulls_it_only_so_far() {
        let clock = Clock::default();
        clock.observe_at(u64::MAX, 100);
        assert_eq!(clock.at(100), 100 + MAX_LEAD + 1);
    }
}
