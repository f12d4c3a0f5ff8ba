//! Values with units, as people write them.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use serde::Deserialize;

/// Reads a path whose key may be left out, but not left blank. Leaving it out allows more, so that
/// must not happen by accident.
pub(super) fn given<'de, D: serde::Deserializer<'de>>(
    from: D,
) -> Result<Option<std::path::PathBuf>, D::Error> {
    let blank = || serde::de::Error::custom("the key has no value; name a file, or remove the key");
    Option::deserialize(from)?.ok_or_else(blank).map(Some)
}

/// A time with its unit: `500ms`, `2s`, `1h 30m`.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(super) struct TimeSpan(Duration);

impl TryFrom<String> for TimeSpan {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        mesh_units::parse_duration(&text).map(Self).map_err(|error| error.to_string())
    }
}

impl From<TimeSpan> for Duration {
    fn from(span: TimeSpan) -> Self {
        span.0
    }
}

impl From<TimeSpan> for Option<Duration> {
    fn from(span: TimeSpan) -> Self {
        Some(span.0)
    }
}

/// A number of bytes: `65536`, `1_000_000`, `4 MiB`, `4MB`.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Size(u64);

impl TryFrom<String> for Size {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        mesh_units::parse_size(&text).map(Self).map_err(|error| error.to_string())
    }
}

impl From<Size> for u64 {
    fn from(size: Size) -> Self {
        size.0
    }
}

// A size that is too large for its setting's type becomes the type's maximum, which the setting's
// own validation then refuses.
impl From<Size> for usize {
    fn from(size: Size) -> Self {
        size.0.try_into().unwrap_or(Self::MAX)
    }
}

impl From<Size> for u32 {
    fn from(size: Size) -> Self {
        size.0.try_into().unwrap_or(Self::MAX)
    }
}

/// An address to listen on.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Address(pub(super) SocketAddr);

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let local = text.trim().strip_prefix("localhost:").and_then(|port| port.parse().ok());
        let address =
            local.map(|port: u16| (Ipv4Addr::LOCALHOST, port).into()).or(text.trim().parse().ok());
        address.map(Self).ok_or(format!(
            "{text:?} is not an IP address and port, as in 0.0.0.0:4433 or \"[::]:4433\""
        ))
    }
}

impl From<Address> for Option<SocketAddr> {
    fn from(address: Address) -> Self {
        Some(address.0)
    }
}

impl From<Address> for SocketAddr {
    fn from(address: Address) -> Self {
        address.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_times_take_units() {
        let size = |text: &str| Size::try_from(text.to_owned()).map(|size| size.0).ok();
        let sizes = ["65536", "1_000_000", "4 MiB", "4MB", "1.5KiB", "-1", "big"].map(size);
        assert_eq!(
            sizes,
            [Some(65_536), Some(1_000_000), Some(4 << 20), Some(4_000_000), Some(1536), None, None]
        );
        let span =
            |text: &str| TimeSpan::try_from(text.to_owned()).map(|span| span.0.as_millis()).ok();
        assert_eq!(
            ["500ms", "1m 30s", "1.5s", "5"].map(span),
            [Some(500), Some(90_000), Some(1500), None]
        );
    }
}
