//! Conversions between [`SystemTime`] and the counts since 1970 that are stored and sent.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// The last second of the year 9999. Neither RFC 3339 nor X.509 can write a later time.
const LAST_SECOND: u64 = 253_402_300_799;

/// Reads the system clock, in microseconds since 1970.
#[inline]
pub fn now_micros() -> u64 {
    to_micros(SystemTime::now())
}

/// Returns the whole microseconds in `duration`, or `u64::MAX` if there are more.
#[inline]
pub fn micros(duration: Duration) -> u64 {
    duration.as_secs().saturating_mul(1_000_000).saturating_add(duration.subsec_micros().into())
}

/// Converts `time` to microseconds since 1970. An earlier time gives 0.
#[inline]
pub fn to_micros(time: SystemTime) -> u64 {
    micros(time.duration_since(UNIX_EPOCH).unwrap_or_default())
}

/// Converts microseconds since 1970 to a time. The result is at most the end of the year 9999, so
/// even a number from a peer can be printed as a date.
///
/// ```
/// let time = mesh_rt::from_micros(1_500_000);
/// assert_eq!((mesh_rt::to_micros(time), mesh_rt::to_seconds(time)), (1_500_000, 1));
/// ```
#[inline]
pub fn from_micros(micros: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_micros(micros.min(LAST_SECOND * 1_000_000 + 999_999))
}

/// Converts `time` to whole seconds since 1970. An earlier time gives 0.
#[inline]
pub fn to_seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

/// Converts seconds since 1970 to a time, which is at most the last second of the year 9999.
#[inline]
pub fn from_seconds(seconds: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(seconds.min(LAST_SECOND))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_out_of_range_become_the_nearest_in_range() {
        let early = UNIX_EPOCH - Duration::from_secs(1);
        assert_eq!((to_micros(early), to_seconds(early)), (0, 0));
        assert_eq!(to_micros(from_micros(u64::MAX)), 253_402_300_799_999_999);
        assert_eq!(to_seconds(from_seconds(u64::MAX)), 253_402_300_799);
        assert_eq!(micros(Duration::MAX), u64::MAX);
    }
}
