//! Rate limits by token bucket.

use std::time::{Duration, Instant};

/// Tokens are counted in billionths, so that each nanosecond earns a whole number of them.
const BILLION: u128 = 1_000_000_000;

/// How fast a [`TokenBucket`] refills, and how many tokens it holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rate {
    per_second: u64,
    burst: u64,
}

impl Rate {
    /// A rate of `tokens` each second, with a burst of one second's worth.
    #[inline]
    pub const fn per_second(tokens: u64) -> Self {
        Self { per_second: tokens, burst: tokens }
    }

    /// Sets how many tokens a full bucket holds.
    #[inline]
    pub const fn with_burst(self, tokens: u64) -> Self {
        Self { burst: tokens, ..self }
    }
}

/// A token bucket that starts full, and may go into debt.
///
/// Asking and charging are separate steps, so a caller can charge several buckets or none. The bucket
/// stores neither its rate nor a clock, which keeps a table of many buckets small. `now` is the time
/// since any fixed moment. If it runs backwards, it counts as standing still.
///
/// ```
/// use std::time::Duration;
///
/// use mesh_rt::{Rate, TokenBucket};
///
/// let (mut bucket, rate) = (TokenBucket::default(), Rate::per_second(10).with_burst(5));
/// let now = Duration::ZERO;
/// assert_eq!(bucket.wait(5, rate, now), Duration::ZERO);
/// bucket.charge(5, rate, now);
/// assert_eq!(bucket.wait(2, rate, now), Duration::from_millis(200));
/// ```
#[derive(Debug, Clone, Copy, Default)]
pub struct TokenBucket {
    /// The billionths of a token that the bucket lacked at the time `updated`.
    spent: u128,
    updated: Duration,
}

impl TokenBucket {
    /// Returns how long to wait until `tokens` are available, which is zero if they are now.
    ///
    /// A request for more than the burst only has to wait for a full bucket, so that it can pass at
    /// all. With a rate of 0, any wait is [`Duration::MAX`].
    #[inline]
    pub fn wait(&self, tokens: u64, rate: Rate, now: Duration) -> Duration {
        let allowed = u128::from(rate.burst.saturating_sub(tokens)) * BILLION;
        match (self.spent_at(rate, now).saturating_sub(allowed), rate.per_second) {
            (0, _) => Duration::ZERO,
            (_, 0) => Duration::MAX,
            (lacking, per_second) => Duration::from_nanos_u128(
                lacking.div_ceil(per_second.into()).min(Duration::MAX.as_nanos()),
            ),
        }
    }

    /// Removes `tokens`, even if the bucket has fewer. Later requests then wait for the debt too.
    #[inline]
    pub fn charge(&mut self, tokens: u64, rate: Rate, now: Duration) {
        self.spent = self.spent_at(rate, now).saturating_add(u128::from(tokens) * BILLION);
        self.updated = self.updated.max(now);
    }

    /// Whether the bucket has refilled completely, so that a new bucket could stand in for it.
    #[inline]
    pub fn is_full(&self, rate: Rate, now: Duration) -> bool {
        self.spent_at(rate, now) == 0
    }

    #[inline]
    fn spent_at(&self, rate: Rate, now: Duration) -> u128 {
        let elapsed = now.saturating_sub(self.updated).as_nanos();
        self.spent.saturating_sub(elapsed.saturating_mul(rate.per_second.into()))
    }
}

/// A [`TokenBucket`] for callers that refuse excess and do not delay it. It holds one second's worth
/// of tokens, never goes into debt, and takes a rate that may change at any time.
///
/// ```
/// use std::time::{Duration, Instant};
///
/// let (mut throttle, now) = (mesh_rt::Throttle::default(), Instant::now());
/// assert!(throttle.take(100, 100, now));
/// assert!(!throttle.take(1, 100, now));
/// assert!(throttle.take(1, 100, now + Duration::from_millis(10)));
/// ```
#[derive(Debug, Default)]
pub struct Throttle {
    bucket: TokenBucket,
    /// The time of the first call, from which the bucket's time is counted.
    start: Option<Instant>,
}

impl Throttle {
    /// Takes `tokens` if that many are available at a rate of `per_second`, and says whether it did.
    /// More than one second's worth is never available.
    #[inline]
    pub fn take(&mut self, tokens: u64, per_second: u64, now: Instant) -> bool {
        let now = now.saturating_duration_since(*self.start.get_or_insert(now));
        let (rate, capacity) = (Rate::per_second(per_second), u128::from(per_second) * BILLION);
        // When the rate is lowered, the bucket becomes empty at worst.
        self.bucket.spent = self.bucket.spent.min(capacity);
        let available = self.bucket.spent_at(rate, now) + u128::from(tokens) * BILLION <= capacity;
        self.bucket.charge(if available { tokens } else { 0 }, rate, now);
        available
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_wait_is_the_shortest_that_is_enough(
            per_second in 1..5000_u64,
            burst in 1..5000_u64,
            steps in prop::collection::vec((0..8000_u64, 0..300_000_000_u64), 1..30),
        ) {
            let rate = Rate::per_second(per_second).with_burst(burst);
            let (mut bucket, mut now) = (TokenBucket::default(), Duration::ZERO);
            for (tokens, pause) in steps {
                now += Duration::from_nanos(pause);
                let wait = bucket.wait(tokens, rate, now);
                prop_assert_eq!(bucket.wait(tokens, rate, now + wait), Duration::ZERO);
                if let Some(shorter) = wait.checked_sub(Duration::from_nanos(1)) {
                    prop_assert_ne!(bucket.wait(tokens, rate, now + shorter), Duration::ZERO);
                }
                bucket.charge(tokens, rate, now);
            }
        }

        /// The model counts thousandths of a token, one millisecond at a time.
        #[test]
        fn a_throttle_matches_a_bucket_that_is_refilled_each_millisecond(
            steps in prop::collection::vec((0..30_u64, 0..25_u64, 0..1200_u64), 1..40),
        ) {
            let (mut throttle, mut now, mut lacking) = (Throttle::default(), Instant::now(), 0);
            for (tokens, per_second, pause) in steps {
                now += Duration::from_millis(pause);
                lacking = (per_second * 1000).min(lacking);
                lacking = (0..pause).fold(lacking, |left: u64, _| left.saturating_sub(per_second));
                let fits = lacking + tokens * 1000 <= per_second * 1000;
                lacking += if fits { tokens * 1000 } else { 0 };
                prop_assert_eq!(throttle.take(tokens, per_second, now), fits);
            }
        }
    }

    #[test]
    fn a_request_over_the_burst_passes_a_full_bucket_and_is_paid_off_later() {
        let (mut bucket, rate) = (TokenBucket::default(), Rate::per_second(10));
        let at = Duration::from_secs;
        assert_eq!(bucket.wait(50, rate, at(0)), at(0));
        bucket.charge(50, rate, at(0));
        assert_eq!(bucket.wait(50, rate, at(1)), at(4));
        assert!(!bucket.is_full(rate, at(4)) && bucket.is_full(rate, at(5)));
        assert_eq!(bucket.wait(1, Rate::per_second(0), at(9)), Duration::MAX);
    }

    #[test]
    fn time_that_runs_backwards_earns_nothing() {
        let (mut throttle, start) = (Throttle::default(), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        assert!(throttle.take(1, 1, at(1)) && throttle.take(1, 1, at(5)));
        assert!([0, 3, 5].iter().all(|&second| !throttle.take(1, 1, at(second))));
    }
}
