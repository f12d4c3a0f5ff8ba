//! Values as people write them, and the lines that they stand on.

use std::ops::Deref;
use std::time::Duration;

use mesh_wire::{Pattern, Realm};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Remark;

/// A value and its line. Only the value is serialised.
#[derive(Debug, Clone)]
pub(crate) struct At<T> {
    pub(crate) value: T,
    pub(crate) line: u64,
}

impl<T> At<T> {
    pub(crate) fn remark(&self, text: impl Into<String>) -> Remark {
        Remark::new(self.line, text)
    }
}

impl<T> Deref for At<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for At<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let spanned = serde_saphyr::Spanned::<T>::deserialize(from)?;
        Ok(Self { value: spanned.value, line: spanned.referenced.line() })
    }
}

impl<T: Serialize> Serialize for At<T> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.value.serialize(to)
    }
}

/// A realm, or a pattern over realms.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Realms(pub(crate) Pattern);

impl TryFrom<String> for Realms {
    type Error = mesh_wire::NameError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let pattern = Pattern::new(&text)?;
        let mut labels = pattern.segments().filter(|label| !label.starts_with('*'));
        labels.try_for_each(|label| Realm::new(label).map(drop))?;
        Ok(Self(pattern))
    }
}

/// A time with its unit, from 1 ms to 366 days, or 0.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Span(pub(crate) Duration);

impl TryFrom<String> for Span {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let range = Duration::from_millis(1)..=Duration::from_secs(366 * 86_400);
        match humantime::parse_duration(&text.replace('_', "")) {
            Ok(span) if span.is_zero() || range.contains(&span) => Ok(Self(span)),
            Ok(_) => Err(format!("{text:?} is out of range; give a time from 1ms to 366 days")),
            Err(_) => Err(format!(
                "{text:?} is not a time; give a number and a unit, as in 500ms, 2s or 1h"
            )),
        }
    }
}

/// A number of bytes above 0: `65536`, `1_000_000`, `4 MiB`.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Size(pub(crate) u64);

impl TryFrom<String> for Size {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match text.trim().replace('_', "").parse::<bytesize::ByteSize>() {
            Ok(size) if size.0 > 0 => Ok(Self(size.0)),
            _ => Err(format!("{text:?} is not a size above 0; give bytes, or a unit as in 4 MiB")),
        }
    }
}

/// A whole number from 1 to `MAX`.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Count<const MAX: u64 = 1_000_000_000>(pub(crate) u64);

impl<const MAX: u64> TryFrom<String> for Count<MAX> {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let count = text.trim().replace('_', "").parse().ok().filter(|n| (1..=MAX).contains(n));
        count.map(Self).ok_or_else(|| format!("{text:?} is not a whole number from 1 to {MAX}"))
    }
}
