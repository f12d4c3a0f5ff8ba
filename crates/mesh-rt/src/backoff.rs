//! Exponential back-off.

use std::time::Duration;

/// The delays between attempts at something that keeps failing. Each delay is twice the one before,
/// up to a maximum.
///
/// It only computes delays: the caller sleeps, or sets a timer.
///
/// ```
/// use std::time::Duration;
///
/// use mesh_rt::Backoff;
///
/// let ms = Duration::from_millis;
/// let mut backoff = Backoff::new(ms(100), ms(10_000));
/// assert_eq!(backoff.next_delay(), ms(100));
/// assert_eq!(backoff.next_jittered(0.5), ms(150));
/// backoff.reset();
/// assert_eq!(backoff.next_delay(), ms(100));
///
/// // A caller that counts its own failures can share one constant.
/// const RETRY: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(60));
/// assert_eq!(RETRY.delay(3), Duration::from_secs(8));
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Backoff {
    first: Duration,
    max: Duration,
    attempts: u32,
}

impl Backoff {
    /// Creates a back-off whose delays start at `first` and never exceed `max`.
    pub const fn new(first: Duration, max: Duration) -> Self {
        Self { first, max, attempts: 0 }
    }

    /// Returns `first` doubled `doublings` times, or `max` if that is less. It ignores
    /// [`attempts`](Self::attempts).
    pub fn delay(&self, doublings: u32) -> Duration {
        // Even one nanosecond outgrows every `Duration` in 94 doublings.
        let nanos = self.first.as_nanos().saturating_mul(1 << doublings.min(94));
        Duration::from_nanos_u128(nanos.min(self.max.as_nanos()))
    }

    /// Returns the next delay, and counts one attempt.
    pub fn next_delay(&mut self) -> Duration {
        let delay = self.delay(self.attempts);
        self.attempts = self.attempts.saturating_add(1);
        delay
    }

    /// Like [`next_delay`](Self::next_delay), but cuts the delay by up to half, so that peers that
    /// failed together do not retry together.
    ///
    /// `random` is a number from 0 to 1 that the caller draws. With 0 the result is half of the
    /// delay, and with 1 all of it. A number outside that range counts as the nearer end.
    pub fn next_jittered(&mut self, random: f64) -> Duration {
        let delay = self.next_delay();
        let half = delay / 2;
        let cut = if random.is_nan() { 0.0 } else { 1.0 - random.clamp(0.0, 1.0) };
        delay - half.mul_f64(cut).min(half)
    }

    /// How many delays were taken since it was created or reset.
    pub fn attempts(&self) -> u32 {
        self.attempts
    }

    /// Starts again from the first delay. Call it after a success.
    pub fn reset(&mut self) {
        self.attempts = 0;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn delays_match_doubling_step_by_step(first in 0..u64::MAX, shift in 0..64_u32, max: u64) {
            let (first, max) = (Duration::from_nanos(first >> shift), Duration::from_secs(max));
            let (mut backoff, mut model) = (Backoff::new(first, max), first.min(max));
            for attempt in 0..130 {
                prop_assert_eq!(backoff.attempts(), attempt);
                prop_assert_eq!(backoff.next_delay(), model);
                model = model.saturating_mul(2).min(max);
            }
            backoff.reset();
            prop_assert_eq!(backoff.next_delay(), first.min(max));
        }

        #[test]
        fn jitter_keeps_at_least_half_of_the_delay(nanos: u64, random in prop::num::f64::ANY) {
            for delay in [Duration::from_nanos(nanos), Duration::MAX] {
                let jittered = Backoff::new(delay, delay).next_jittered(random);
                prop_assert!((delay / 2..=delay).contains(&jittered));
            }
        }
    }

    #[test]
    fn jitter_grows_with_the_random_number() {
        let second = Duration::from_secs(1);
        let delays = [-1.0, 0.0, 0.5, 1.0, 2.0]
            .map(|random| Backoff::new(second, second).next_jittered(random).as_millis());
        assert_eq!(delays, [500, 500, 750, 1000, 1000]);
    }
}
