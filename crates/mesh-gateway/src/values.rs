//! The kinds of value in a policy file: durations, sizes, counts, and values that know their line.

use std::ops::Deref;
use std::time::Duration;

use mesh_wire::{Pattern, Realm};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Diagnostic;

/// A value, and the line of the file that it is on. Only the value is serialised.
#[derive(Debug, Clone)]
pub(crate) struct Located<T> {
    pub(crate) value: T,
    pub(crate) line: u64,
}

impl<T> Located<T> {
    pub(crate) fn diagnostic(&self, text: impl Into<String>) -> Diagnostic {
        Diagnostic::new(self.line, text)
    }
}

impl<T> Deref for Located<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Located<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let spanned = serde_saphyr::Spanned::<T>::deserialize(from)?;
        Ok(Self { value: spanned.value, line: spanned.referenced.line() })
    }
}

impl<T: Serialize> Serialize for Located<T> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.value.serialize(to)
    }
}

/// A realm, or a pattern over realms.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct RealmPattern(pub(crate) Pattern);

impl TryFrom<String> for RealmPattern {
    type Error = mesh_wire::NameError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let pattern = Pattern::new(&text)?;
        let mut labels = pattern.segments().filter(|label| !label.starts_with('*'));
        labels.try_for_each(|label| Realm::new(label).map(drop))?;
        Ok(Self(pattern))
    }
}

/// A duration that is written with its unit. It is 0, or from 1 ms to 366 days.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct TimeSpan(pub(crate) Duration);

impl TryFrom<String> for TimeSpan {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let range = Duration::from_millis(1)..=Duration::from_secs(366 * 86_400);
        let span = mesh_units::parse_duration(&text).map_err(|error| error.to_string())?;
        if span.is_zero() || range.contains(&span) {
            Ok(Self(span))
        } else {
            Err(format!("{text:?} is out of range; give a time from 1ms to 366 days"))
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
        match mesh_units::parse_size(&text) {
            Ok(size) if size > 0 => Ok(Self(size)),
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
