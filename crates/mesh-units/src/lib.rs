//! Durations, sizes and times, as people write them.
//!
//! Settings, policies, flags and requests all use these parsers, so a value that one of them takes is
//! written the same way in the others. Each caller checks its own range. `parse_time` needs the
//! feature `rfc3339`.
//!
//! ```
//! use mesh_units::{parse_duration, parse_size};
//!
//! assert_eq!(parse_duration("1m 30s")?.as_secs(), 90);
//! assert_eq!(parse_size("4 MiB")?, 4 << 20);
//! assert_eq!(
//!     parse_duration("5").unwrap_err().to_string(),
//!     r#""5" is not a time; give a number and a unit, as in 500ms, 2s or 1h"#
//! );
//! # Ok::<(), mesh_units::ParseError>(())
//! ```

use std::fmt;
use std::time::Duration;

/// A text is not the kind of value that was asked for. The message quotes the text, and shows how to
/// write such a value.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ParseError {
    text: String,
    expected: &'static str,
}

impl fmt::Display for ParseError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} is not {}", self.text, self.expected)
    }
}

impl std::error::Error for ParseError {}

/// Parses a duration such as `500ms`, `1.5s`, `1h 30m` or `7days`.
///
/// The units are `ns`, `us`, `ms`, `s`, `m`, `h`, `d`, `w`, `M` (months) and `y`, or their longer
/// names. Only `0` needs no unit. Underscores are ignored.
pub fn parse_duration(text: &str) -> Result<Duration, ParseError> {
    humantime::parse_duration(&text.replace('_', "")).map_err(|_| ParseError {
        text: text.into(),
        expected: "a time; give a number and a unit, as in 500ms, 2s or 1h",
    })
}

/// Parses a number of bytes such as `65536`, `1_000_000`, `4 MiB` or `1.5kB`.
///
/// The units `kB` to `EB` are powers of 1000, and `KiB` to `EiB` are powers of 1024. Their case does
/// not matter, and the `B` may be left out. Underscores are ignored. A fraction of a byte is dropped,
/// and a size beyond `u64::MAX` gives `u64::MAX`.
pub fn parse_size(text: &str) -> Result<u64, ParseError> {
    match text.trim().replace('_', "").parse::<bytesize::ByteSize>() {
        Ok(size) => Ok(size.0),
        Err(_) => Err(ParseError {
            text: text.into(),
            expected: "a size; give bytes, or a unit as in 4 MiB",
        }),
    }
}

/// Parses an RFC 3339 time, in UTC or with any offset.
///
/// ```
/// use mesh_units::parse_time;
///
/// assert_eq!(parse_time("2026-01-31T09:00:00+01:00")?, parse_time("2026-01-31T08:00:00Z")?);
/// # Ok::<(), mesh_units::ParseError>(())
/// ```
#[cfg(feature = "rfc3339")]
pub fn parse_time(text: &str) -> Result<std::time::SystemTime, ParseError> {
    match time::OffsetDateTime::parse(text, &time::format_description::well_known::Rfc3339) {
        Ok(time) => Ok(time.into()),
        Err(_) => Err(ParseError {
            text: text.into(),
            expected: "an RFC 3339 time such as 2026-01-31T08:00:00Z",
        }),
    }
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn sizes_take_units_fractions_and_underscores() {
        let sizes = ["65536", " 1_000 ", "4 MiB", "4mb", "1.5KiB", "2k", "99999999999 TiB"];
        assert_eq!(
            sizes.map(|text| parse_size(text).unwrap()),
            [65_536, 1000, 4 << 20, 4_000_000, 1536, 2000, u64::MAX]
        );
        for text in ["", "-1", "GiB", "2 pints", "1.5"] {
            let expected = format!("{text:?} is not a size; give bytes, or a unit as in 4 MiB");
            assert_eq!(parse_size(text).unwrap_err().to_string(), expected);
        }
    }

    #[test]
    fn durations_other_than_zero_need_a_unit() {
        let millis = |text| parse_duration(text).map(|duration| duration.as_millis()).ok();
        assert_eq!(["0", "1_500ms", "1.5s"].map(millis), [Some(0), Some(1500), Some(1500)]);
        assert_eq!(["", "5", "-1s", "1 pint"].map(millis), [None; 4]);
    }

    #[test]
    fn a_time_needs_a_real_date_and_an_offset() {
        for text in ["2026-01-31", "2026-01-31T08:00:00", "2026-02-30T08:00:00Z"] {
            assert!(parse_time(text).unwrap_err().to_string().contains("RFC 3339"));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_size_is_its_number_times_its_unit(number: u64, shift in 0..64_u32, power in 1..=6_u32) {
            let (number, letter) = (number >> shift, char::from(b"kMGTPE"[power as usize - 1]));
            for (suffix, base) in [("B", 1000_u64), ("iB", 1024)] {
                let size = parse_size(&format!("{number} {letter}{suffix}"));
                prop_assert_eq!(size, Ok(number.saturating_mul(base.pow(power))));
            }
        }

        #[test]
        fn the_parts_of_a_duration_add_up(hours in 0..9999_u64, seconds in 0..9999_u64, ms in 0..9999_u64) {
            let sum = Duration::from_millis((hours * 3600 + seconds) * 1000 + ms);
            prop_assert_eq!(parse_duration(&format!("{hours}h {seconds}s {ms}ms")), Ok(sum));
        }

        #[test]
        fn a_time_that_another_library_wrote_is_read_back(micros in 0..253_402_300_800_000_000_u64) {
            let time = UNIX_EPOCH + Duration::from_micros(micros);
            let text = humantime::format_rfc3339_micros(time).to_string();
            prop_assert_eq!(parse_time(&text), Ok(time));
        }
    }
}
