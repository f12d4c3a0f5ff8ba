//! Whether a partner can be relied on, by the probes that it answers.

use std::time::Duration;

/// Failures in a row that open the circuit.
const FAILURES: u32 = 3;
/// The most answers in a row that it takes to close it again.
const MAX_TRIAL: u32 = 32;

/// A circuit breaker. While it is open, the partner is the way to nothing and calls to it fail at once.
/// Each time that it opens again soon, it takes twice as many answers to close.
#[derive(Debug, Clone, Default)]
pub struct Breaker {
    closed: bool,
    /// Answers in a row, or else failures in a row.
    streak: (u32, u32),
    trial: u32,
    round_trip: Option<Duration>,
    probes: u64,
    failures: u64,
}

impl Breaker {
    /// Takes the round trip of a probe, or `None` if it failed.
    pub fn record(&mut self, round_trip: Option<Duration>) {
        self.probes += 1;
        let Some(measured) = round_trip else {
            (self.failures, self.streak) =
                (self.failures + 1, (0, self.streak.1.saturating_add(1)));
            if self.closed && self.streak.1 >= FAILURES {
                (self.closed, self.trial) = (false, (self.trial * 2).clamp(2, MAX_TRIAL));
            }
            return;
        };
        self.streak = (self.streak.0.saturating_add(1), 0);
        // It falls faster than it rises, so that one busy moment moves no route.
        self.round_trip = Some(match self.round_trip {
            Some(mean) if measured > mean => (mean * 7 + measured.min(mean * 4)) / 8,
            Some(mean) => (mean + measured) / 2,
            None => measured,
        });
        self.closed |= self.streak.0 >= self.trial;
        if self.streak.0 >= 2 * MAX_TRIAL {
            self.trial = 0;
        }
    }

    /// Whether the partner is relied on.
    pub fn is_closed(&self) -> bool {
        self.closed
    }

    /// A moving average, once a probe has been answered.
    pub fn round_trip(&self) -> Option<Duration> {
        self.round_trip
    }

    /// All probes so far, and those that failed.
    pub fn counts(&self) -> (u64, u64) {
        (self.probes, self.failures)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_opens_after_three_failures_and_a_flapping_partner_must_answer_for_longer() {
        let mut breaker = Breaker::default();
        let states: String = "+--+---++---++++"
            .chars()
            .map(|probe| {
                breaker.record((probe == '+').then_some(Duration::from_millis(8)));
                if breaker.is_closed() { 'c' } else { 'o' }
            })
            .collect();
        assert_eq!((&*states, breaker.counts()), ("ccccccoocccooooc", (16, 8)));
    }
}
