//! Judges whether a partner can be relied on, by the probes that it answers.

use std::time::Duration;

/// This many failed probes in a row open the circuit.
const FAILURES_TO_OPEN: u32 = 3;
/// The most answers in a row that it takes to close it again.
const MAX_ANSWERS_TO_CLOSE: u32 = 32;

/// A partner's circuit breaker. While the circuit is open, no realm is reached through the partner,
/// and calls to it fail at once.
///
/// Each time that the circuit opens again soon after closing, it takes twice as many answers to
/// close.
#[derive(Debug, Clone, Default)]
pub struct CircuitBreaker {
    closed: bool,
    answers_in_a_row: u32,
    failures_in_a_row: u32,
    /// How many answers in a row it takes to close the circuit.
    answers_to_close: u32,
    round_trip: Option<Duration>,
    probes: u64,
    failures: u64,
}

impl CircuitBreaker {
    /// Records the round trip of a probe, or `None` if the probe failed.
    pub(super) fn record(&mut self, round_trip: Option<Duration>) {
        self.probes += 1;
        let Some(measured) = round_trip else {
            self.failures += 1;
            self.answers_in_a_row = 0;
            self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
            if self.closed && self.failures_in_a_row >= FAILURES_TO_OPEN {
                (self.closed, self.answers_to_close) =
                    (false, (self.answers_to_close * 2).clamp(2, MAX_ANSWERS_TO_CLOSE));
            }
            return;
        };
        self.answers_in_a_row = self.answers_in_a_row.saturating_add(1);
        self.failures_in_a_row = 0;
        // The average falls faster than it rises, so that one busy moment changes no path.
        self.round_trip = Some(match self.round_trip {
            Some(mean) if measured > mean => (mean * 7 + measured.min(mean * 4)) / 8,
            Some(mean) => (mean + measured) / 2,
            None => measured,
        });
        self.closed |= self.answers_in_a_row >= self.answers_to_close;
        if self.answers_in_a_row >= 2 * MAX_ANSWERS_TO_CLOSE {
            self.answers_to_close = 0;
        }
    }

    /// Whether the circuit is closed, which means that the partner is relied on.
    pub fn is_closed(&self) -> bool {
        self.closed
    }

    /// A moving average of the round trips, once a probe has been answered.
    pub fn round_trip(&self) -> Option<Duration> {
        self.round_trip
    }

    /// How many probes there have been.
    pub fn probes(&self) -> u64 {
        self.probes
    }

    /// How many of the probes failed.
    pub fn failures(&self) -> u64 {
        self.failures
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_opens_after_three_failures_and_a_flapping_partner_must_answer_for_longer() {
        let mut breaker = CircuitBreaker::default();
        let states: String = "+--+---++---++++"
            .chars()
            .map(|probe| {
                breaker.record((probe == '+').then_some(Duration::from_millis(8)));
                if breaker.is_closed() { 'c' } else { 'o' }
            })
            .collect();
        assert_eq!(
            (&*states, (breaker.probes(), breaker.failures())),
            ("ccccccoocccooooc", (16, 8))
        );
    }
}
