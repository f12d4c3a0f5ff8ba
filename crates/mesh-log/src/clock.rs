//! The time by which things expire, guarded against short jumps of the system clock.

use std::fmt;
use std::panic::RefUnwindSafe;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::micros;

/// A smaller step of the wall clock, in microseconds, does not count as a jump.
const TOLERANCE: i128 = 1_000_000;

type Read = dyn Fn() -> (u64, Duration) + Send + Sync + RefUnwindSafe;

/// Where the time comes from. The default is the system's clocks.
#[derive(Clone)]
pub struct Clock(Arc<Read>);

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
        Self::new(move || (crate::now(), start.elapsed()))
    }
}

impl fmt::Debug for Clock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Clock").finish_non_exhaustive()
    }
}

/// A wall clock that may be late, but is not early because of a short jump.
///
/// It follows a jump forward only once that has lasted for [`SETTLE`](Self::SETTLE). A clock that is
/// ahead at start-up looks the same as a long time spent stopped. So if the caller has
/// [witnessed](Self::witness) an earlier time, it counts on from there for as long.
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
    /// The last one that held for long enough.
    settled: Option<i128>,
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
    /// an earlier run, or from another machine. A `time` of 0 says nothing.
    pub fn witness(&self, time: u64) {
        let mut offsets = self.offsets.lock();
        if time > 0 && offsets.settled.is_none() {
            offsets.witnessed = offsets.witnessed.max(Some(offset(time, self.clock.read().1)));
        }
    }

    /// The time in microseconds since 1970. It is never ahead of the wall clock.
    pub fn now(&self) -> u64 {
        let mut offsets = self.offsets.lock();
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
        let offsets = self.offsets.lock();
        offsets.settled.is_some_and(|settled| (settled - offsets.current.0).abs() <= TOLERANCE)
    }
}
