//! The receiving end.

use std::time::Instant;

use crate::{MARKER, Outcome, STAMP, nanos, percentiles};

/// Counts the events between two markers.
#[derive(Debug, Default)]
pub struct Tally {
    start: Option<Instant>,
    count: u64,
    delays: Vec<u64>,
}

impl Tally {
    /// Takes one event. Gives the outcome once the last has come.
    #[inline]
    pub fn take(&mut self, payload: &[u8]) -> Option<Outcome> {
        if payload.len() != MARKER.len() {
            self.count += 1;
            if payload[STAMP.start] != b'0' {
                let digit = |sum, digit: &u8| sum * 10 + u64::from(digit - b'0');
                self.delays.push(nanos().saturating_sub(payload[STAMP].iter().fold(0, digit)));
            }
            return None;
        }
        let seconds = self.start.replace(Instant::now())?.elapsed().as_secs_f64();
        Some(Outcome { count: self.count, seconds, delays: percentiles(&mut self.delays) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::payload;

    #[test]
    fn it_counts_between_the_markers_and_times_only_stamped_events() {
        let (mut tally, a_second_ago) = (Tally::default(), nanos() - 1_000_000_000);
        assert_eq!(payload(128, 0).len(), 128);
        for event in [MARKER, &payload(128, 0), &payload(128, 0), &payload(128, a_second_ago)] {
            assert!(tally.take(event).is_none());
        }
        let outcome = tally.take(MARKER).unwrap();
        assert_eq!((outcome.count, tally.delays.len()), (3, 1));
        assert!(outcome.delays[0] >= 1e6);
    }
}
