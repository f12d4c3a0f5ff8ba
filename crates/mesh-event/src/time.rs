//! Timestamps travel as microseconds since 1970.

use std::time::{Duration, SystemTime};

/// An earlier time gives 0.
#[inline]
pub fn to_micros(time: SystemTime) -> u64 {
    let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    since.as_secs().saturating_mul(1_000_000).saturating_add(since.subsec_micros().into())
}

/// Stops at the end of the year 9999, beyond which times cannot be written down.
pub fn to_time(micros: u64) -> SystemTime {
    const LATEST: u64 = 253_402_300_799_999_999;
    SystemTime::UNIX_EPOCH + Duration::from_micros(micros.min(LATEST))
}
