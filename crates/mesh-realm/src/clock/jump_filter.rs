//! The system's time without its short jumps.
//!
//! The system clock is compared with the monotonic one. When they part, the time goes on by the
//! monotonic clock until the system clock comes back, or has kept its new reading for [`HOLD`].
//!
//! [`mesh_rt::SteadyClock`] has another job. It decides what has expired, so it follows a jump back at once, and
//! takes a lock for each reading. This filter stamps events, so it ignores short jumps either way, and usually
//! takes no lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A smaller difference, in microseconds, is no jump.
const SMALLEST_JUMP: u64 = 1_000_000;
/// How long a jump must last to be followed.
const HOLD: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(super) struct JumpFilter {
    /// The last system time that was found right. Readings near it need no comparison.
    checked: AtomicU64,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    /// The system time and the monotonic time when they last agreed.
    anchor: (u64, Instant),
    /// The size of the present jump, and when it was first seen.
    jump: Option<(i64, Instant)>,
    /// The sum of the jumps that were followed since it was last taken.
    steps: i64,
}

impl State {
    fn expected(&self, now: Instant) -> u64 {
        let (time, at) = self.anchor;
        time.saturating_add(now.saturating_duration_since(at).as_micros() as u64)
    }
}

impl JumpFilter {
    pub(super) fn new(system: u64, now: Instant) -> Self {
        let state = State { anchor: (system, now), jump: None, steps: 0 };
        Self { checked: AtomicU64::new(system), state: Mutex::new(state) }
    }

    /// The time, given the `system` clock's reading. The monotonic clock is read about once a second.
    #[inline]
    pub(super) fn read(&self, system: u64, now: impl FnOnce() -> Instant) -> u64 {
        match system.abs_diff(self.checked.load(Relaxed)) < SMALLEST_JUMP {
            true => system,
            false => self.compare(system, now()),
        }
    }

    #[cold]
    fn compare(&self, system: u64, now: Instant) -> u64 {
        let mut state = self.state.lock();
        let expected = state.expected(now);
        let size = system.wrapping_sub(expected).cast_signed();
        if size.unsigned_abs() < SMALLEST_JUMP {
            (state.anchor, state.jump) = ((system, now), None);
            self.checked.store(system, Relaxed);
            return system;
        }
        match state.jump.filter(|(earlier, _)| earlier.abs_diff(size) < SMALLEST_JUMP) {
            Some((_, since)) if now.saturating_duration_since(since) >= HOLD => {
                drop(state);
                self.follow(system, now);
                return system;
            }
            Some(_) => {}
            None => {
                tracing::warn!(
                    "the system clock has jumped by {:+} s; timestamps follow it only if that lasts {} s, or other nodes agree",
                    size / 1_000_000,
                    HOLD.as_secs()
                );
                state.jump = Some((size, now));
            }
        }
        expected
    }

    /// Takes the system clock's reading for the right time.
    pub(super) fn follow(&self, system: u64, now: Instant) {
        let mut state = self.state.lock();
        let size = system.wrapping_sub(state.expected(now)).cast_signed();
        tracing::warn!("timestamps now follow the system clock's jump of {:+} s", size / 1_000_000);
        (state.anchor, state.jump) = ((system, now), None);
        state.steps = state.steps.saturating_add(size);
        self.checked.store(system, Relaxed);
    }

    /// How far the time has stepped since the last call.
    pub(super) fn take_steps(&self) -> i64 {
        std::mem::take(&mut self.state.lock().steps)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000;
    const DAY: i64 = 86_400;

    /// Reads the time at each second, with the system clock off by so many seconds, and returns how
    /// far each reading was off.
    fn errors(readings: &[(u64, i64)]) -> Vec<i64> {
        let (start, base) = (Instant::now(), 1_000_000);
        let time = JumpFilter::new(base * SECOND, start);
        let read = |&(second, error): &(u64, i64)| {
            let system = (base + second).wrapping_add_signed(error) * SECOND;
            let found = time.read(system, || start + Duration::from_secs(second));
            (found / SECOND).wrapping_sub(base + second).cast_signed()
        };
        readings.iter().map(read).collect()
    }

    #[test]
    fn a_short_jump_either_way_changes_nothing_however_often_it_comes() {
        let readings = [(1, DAY), (4, DAY), (5, 0), (70, DAY), (71, -DAY), (125, -DAY), (126, 0)];
        assert_eq!(errors(&readings), [0; 7]);
    }

    #[test]
    fn a_jump_that_lasts_is_followed() {
        assert_eq!(errors(&[(1, DAY), (60, DAY), (61, DAY), (62, DAY)]), [0, 0, DAY, DAY]);
    }
}
