//! Times as certificates hold them: whole seconds.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use time::OffsetDateTime;

/// Seconds since 1970; 0 for any earlier time.
pub(crate) fn seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

/// The last second of the year 9999, beyond which X.509 has no dates.
const LAST: u64 = 253_402_300_799;

pub(crate) fn from_seconds(seconds: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(seconds.min(LAST))
}

pub(crate) fn from_asn1(time: x509_parser::time::ASN1Time) -> SystemTime {
    from_seconds(time.timestamp().try_into().unwrap_or(0))
}

pub(crate) fn calendar(seconds: u64) -> OffsetDateTime {
    from_seconds(seconds).into()
}

/// Formats a time as RFC 3339, in UTC.
pub(crate) fn show(time: &SystemTime) -> String {
    let time = calendar(seconds(*time));
    let (hour, minute, second) = time.to_hms();
    format!("{}T{hour:02}:{minute:02}:{second:02}Z", time.date())
}
