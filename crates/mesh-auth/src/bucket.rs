//! A rate limit.

use std::time::Instant;

const NANOS: u128 = 1_000_000_000;

/// A token bucket that holds one second's worth, and starts full. The rate may change at any time.
#[doc(hidden)]
#[derive(Debug, Default)]
pub struct Bucket {
    /// Tokens missing, in billionths.
    spent: u128,
    last: Option<Instant>,
}

impl Bucket {
    /// Takes `count` tokens if there are that many.
    pub fn take(&mut self, count: u64, per_sec: u64, now: Instant) -> bool {
        // Threads read the clock before they get the lock, so `now` may run backwards.
        let last = self.last.unwrap_or(now);
        self.last = Some(last.max(now));
        let earned =
            now.saturating_duration_since(last).as_nanos().min(NANOS) * u128::from(per_sec);
        let size = u128::from(per_sec) * NANOS;
        self.spent = self.spent.min(size).saturating_sub(earned);
        let spent = self.spent + u128::from(count) * NANOS;
        if spent <= size {
            self.spent = spent;
        }
        spent <= size
    }
}
