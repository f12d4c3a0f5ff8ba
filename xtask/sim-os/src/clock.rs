//! A machine's two clocks, as functions of the simulation's true time. All times are in nanoseconds.

const SECOND: u64 = 1_000_000_000;
/// What a correct wall clock shows when a simulation starts: 15 January 2027.
const START: u64 = 1_800_000_000 * SECOND;
/// What the monotonic clock shows then. Programs subtract from it, so it must not be near zero.
const UPTIME: u64 = 1_000_000 * SECOND;
const MILLION: i128 = 1_000_000;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct MachineClock {
    /// By how many millionths both clocks run fast.
    pub(crate) drift: i64,
    /// How far the wall clock has been set ahead.
    pub(crate) error: i64,
}

impl MachineClock {
    fn elapsed(&self, now: u64) -> u64 {
        match self.drift {
            0 => now,
            drift => (i128::from(now) * (MILLION + i128::from(drift)) / MILLION) as u64,
        }
    }

    pub(crate) fn monotonic(&self, now: u64) -> u64 {
        UPTIME + self.elapsed(now)
    }

    pub(crate) fn wall(&self, now: u64) -> u64 {
        (START + self.elapsed(now)).saturating_add_signed(self.error)
    }

    /// The true time after which at least `span` has passed on this clock.
    pub(crate) fn true_span(&self, span: u64) -> u64 {
        let span = i128::from(span) * MILLION / (MILLION + i128::from(self.drift)) + 2;
        u64::try_from(span).unwrap_or(u64::MAX)
    }
}
