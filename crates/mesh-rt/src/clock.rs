//! The time by which things expire, guarded against short jumps of the system clock.

use std::fmt;
use std::panic::RefUnwindSafe;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::unix_time::{micros, now_micros};

/// A smaller step of the wall clock, in microseconds, does not count as a jump.
const TOLERANCE: i128 = 1_000_000;

type ReadClocks = dyn Fn() -> (u64, Duration) + Send + Sync + RefUnwindSafe;

/// A source of wall-clock and monotonic time. The default reads the system's clocks.
#[derive(Clone)]
pub struct Clock(Arc<ReadClocks>);

impl Clock {
    /// A clock for tests and simulations. `read` returns the wall clock, in microseconds since 1970,
    /// and the time since some fixed moment, which must never jump.
    pub fn new(read: impl Fn() -> (u64, Duration) + Send + Sync + RefUnwindSafe + 'static) -> Self {
        Self(Arc::new(read))
    }

    /// Reads the wall clock and the monotonic clock, as for [`new`](Self::new).
    pub fn read(&self) -> (u64, Duration) {
        (self.0)()
    }
}

impl Default for Clock {
    fn default() -> Self {
        let start = Instant::now();
        Self::new(move || (now_micros(), start.elapsed()))
    }
}

impl fmt::Debug for Clock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Clock").finish_non_exhaustive()
    }
}

/// A wall clock for deciding what has expired. A short jump of the system clock may set it back, but
/// never forward, so nothing expires too soon.
///
/// It follows a jump forward only once the jump has lasted for [`SETTLE`](Self::SETTLE). At start-up, a
/// system clock that is ahead looks the same as a long time spent stopped. So if the caller has
/// [witnessed](Self::witness) an earlier time, this clock counts on from that time until it settles.
///
/// ```
/// use std::time::Duration;
///
/// use mesh_rt::{Clock, SteadyClock};
///
/// let clock = SteadyClock::new(Clock::new(|| (9_000_000, Duration::ZERO)));
/// assert_eq!(clock.now(), 9_000_000);
/// // The newest timestamp on disk is older, and the system clock has yet to prove itself.
/// clock.witness(2_000_000);
/// assert_eq!(clock.now(), 2_000_000);
/// ```
#[derive(Debug)]
pub struct SteadyClock {
    clock: Clock,
    offsets: Mutex<Offsets>,
}

/// Each offset is a wall time minus the monotonic time, so it changes only when the wall clock is set.
#[derive(Debug)]
struct Offsets {
    at_start: i128,
    /// The present offset, and the monotonic time since which it has held.
    current: (i128, Duration),
    /// The latest offset that held for [`SteadyClock::SETTLE`].
    settled: Option<i128>,
    /// The highest offset that a witnessed time implies.
    witnessed: Option<i128>,
}

fn offset(wall: u64, monotonic: Duration) -> i128 {
    i128::from(wall) - i128::from(micros(monotonic))
}

impl SteadyClock {
    /// How long the wall clock must run without a jump before it is believed.
    pub const SETTLE: Duration = Duration::from_secs(300);

    /// Starts to watch `clock`.
    pub fn new(clock: Clock) -> Self {
        let (wall, monotonic) = clock.read();
        let at_start = offset(wall, monotonic);
        let offsets =
            Offsets { at_start, current: (at_start, monotonic), settled: None, witnessed: None };
        Self { clock, offsets: Mutex::new(offsets) }
    }

    /// Notes that `time` has passed, by evidence other than this run's wall clock: a timestamp from
    /// an earlier run, or from another machine. A `time` of 0 is ignored.
    pub fn witness(&self, time: u64) {
        let mut offsets = self.offsets();
        if time > 0 && offsets.settled.is_none() {
            offsets.witnessed = offsets.witnessed.max(Some(offset(time, self.clock.read().1)));
        }
    }

    /// The time in microseconds since 1970. It is never ahead of the wall clock.
    pub fn now(&self) -> u64 {
        let mut offsets = self.offsets();
        let (wall, monotonic) = self.clock.read();
        let present = offset(wall, monotonic);
        if (present - offsets.current.0).abs() > TOLERANCE {
            offsets.current = (present, monotonic);
        } else if monotonic.saturating_sub(offsets.current.1) >= Self::SETTLE {
            offsets.settled = Some(present);
        }
        let unsettled = offsets.witnessed.map_or(offsets.at_start, |it| it.min(offsets.at_start));
        let believed = offsets.settled.unwrap_or(unsettled).min(present);
        u64::try_from(believed + i128::from(micros(monotonic))).unwrap_or(0)
    }

    /// Whether the wall clock has run for long enough without a jump to be believed now.
    pub fn is_settled(&self) -> bool {
        self.now();
        let offsets = self.offsets();
        offsets.settled.is_some_and(|settled| (settled - offsets.current.0).abs() <= TOLERANCE)
    }

    fn offsets(&self) -> MutexGuard<'_, Offsets> {
        self.offsets.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: i64 = 86_400;

    /// Takes pairs of a second and the system clock's error at that second. Returns the steady clock's
    /// error at each, in seconds.
    fn errors(readings: &[(u64, i64)]) -> Vec<i64> {
        const BASE: u64 = 1_000_000;
        let time = Arc::new(Mutex::new((0, 0)));
        let shared = time.clone();
        let clock = SteadyClock::new(Clock::new(move || {
            let (second, error) = *shared.lock().unwrap();
            ((BASE + second).wrapping_add_signed(error) * 1_000_000, Duration::from_secs(second))
        }));
        let read = |&(second, error): &(u64, i64)| {
            *time.lock().unwrap() = (second, error);
            (clock.now() / 1_000_000).wrapping_sub(BASE + second).cast_signed()
        };
        readings.iter().map(read).collect()
    }

    #[test]
    fn a_jump_forward_is_followed_only_once_it_has_lasted() {
        assert_eq!(errors(&[(1, DAY), (300, DAY), (301, DAY)]), [0, 0, DAY]);
        assert_eq!(errors(&[(1, DAY), (200, 0), (201, DAY), (400, DAY)]), [0; 4]);
    }

    #[test]
    fn a_jump_back_is_followed_at_once() {
        assert_eq!(errors(&[(1, -DAY), (2, 0)]), [-DAY, 0]);
    }
}
