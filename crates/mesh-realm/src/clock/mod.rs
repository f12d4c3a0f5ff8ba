//! A node's time, in microseconds since 1970.
//!
//! [`Clock`] is the hybrid logical clock that stamps events, and [`Skews`] remembers how other nodes' clocks differ.

mod jump_filter;
mod skew;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use self::jump_filter::JumpFilter;
pub use self::skew::{ClockOffset, Skews, TOLERANCE};

/// A timestamp that is further ahead of this node's time does not move its clock. Without a limit,
/// one node with a wrong date would spoil the whole realm's timestamps.
pub const MAX_LEAD: u64 = 10 * 60 * 1_000_000;

/// A hybrid logical clock. It reads later than every plausible timestamp that it has observed, and goes
/// back only when it is [rewound](Self::rewind).
#[derive(Debug)]
pub struct Clock {
    latest: AtomicU64,
    jump_filter: JumpFilter,
    skews: Skews,
}

impl Default for Clock {
    fn default() -> Self {
        let jump_filter = JumpFilter::new(wall(), Instant::now());
        Self { latest: AtomicU64::new(0), jump_filter, skews: Skews::default() }
    }
}

impl Clock {
    /// How other nodes' clocks differ from this one.
    pub fn skews(&self) -> &Skews {
        &self.skews
    }

    /// The timestamp for an event.
    #[inline]
    pub fn now(&self) -> u64 {
        self.at(self.physical())
    }

    /// The system's time without its short jumps. Other nodes' timestamps do not move it.
    #[inline]
    pub fn physical(&self) -> u64 {
        self.jump_filter.read(wall(), Instant::now)
    }

    /// Returns a time that divides events: those stamped so far are not later, and all further ones are.
    pub fn mark(&self) -> u64 {
        let now = self.now();
        self.resume(now + 1);
        now
    }

    /// Moves the clock past another node's `timestamp`. Call it before the event is handed to a subscriber.
    #[inline]
    pub fn observe(&self, timestamp: u64) {
        if timestamp >= self.latest.load(Relaxed) {
            self.observe_at(timestamp, self.physical());
        }
    }

    /// Catches up with a timestamp that this node itself has given.
    pub fn resume(&self, timestamp: u64) {
        self.latest.fetch_max(timestamp, Relaxed);
    }

    /// Goes back to `time`, after a period in which the system clock was ahead.
    pub fn rewind(&self, time: u64) {
        self.latest.store(time, Relaxed);
    }

    /// Follows a jump of the system clock at once if the other nodes agree with it, and keeps their
    /// offsets right across any jump that was followed. Call it about once a second.
    pub fn review(&self) {
        let jump = wall().wrapping_sub(self.physical()).cast_signed();
        if jump.abs() > TOLERANCE && self.skews.consensus().is_some_and(|it| it.is_near(jump)) {
            self.jump_filter.follow(wall(), Instant::now());
        }
        self.skews.shift(self.jump_filter.take_steps());
    }

    /// How far the system clock is ahead of most other nodes' clocks. With no other node, it is the
    /// size of a jump that has not been followed.
    pub fn skew(&self) -> i64 {
        let physical = self.physical();
        let jump = Some(wall().wrapping_sub(physical).cast_signed());
        let jump = jump.filter(|jump| jump.abs() > TOLERANCE).unwrap_or(0);
        jump.saturating_sub(self.skews.consensus().map_or(0, ClockOffset::certain))
    }

    #[inline]
    fn at(&self, physical: u64) -> u64 {
        match self.latest.load(Relaxed) {
            latest if latest >= physical => latest,
            _ => self.latest.fetch_max(physical, Relaxed).max(physical),
        }
    }

    fn observe_at(&self, timestamp: u64, physical: u64) {
        if timestamp <= physical.saturating_add(MAX_LEAD) {
            self.latest.fetch_max(timestamp + 1, Relaxed);
        }
    }
}

/// Reads the system clock, jumps included.
#[inline]
pub fn wall() -> u64 {
    mesh_rt::now_micros()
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
    fn a_wild_timestamp_does_not_move_it() {
        let clock = Clock::default();
        [u64::MAX, 101 + MAX_LEAD].into_iter().for_each(|wild| clock.observe_at(wild, 100));
        assert_eq!(clock.at(100), 100);
    }
}
