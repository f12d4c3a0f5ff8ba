//! Reads a number of bytes, with or without a unit.

use std::fmt;

use serde::de::{Deserializer, Error, Unexpected, Visitor};

struct Size;

impl Visitor<'_> for Size {
    type Value = Option<u64>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a whole number of bytes, or a size such as 512 MiB")
    }

    fn visit_unit<E: Error>(self) -> Result<Self::Value, E> {
        Ok(None)
    }

    fn visit_u64<E: Error>(self, bytes: u64) -> Result<Self::Value, E> {
        Ok(Some(bytes))
    }

    fn visit_i64<E: Error>(self, bytes: i64) -> Result<Self::Value, E> {
        bytes.try_into().map(Some).map_err(|_| E::invalid_value(Unexpected::Signed(bytes), &self))
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Self::Value, E> {
        // The parser turns a size that overflows into `u64::MAX`. A quota refuses such a size, unless
        // the text names that very number.
        let fits = |&bytes: &u64| bytes < u64::MAX || text.contains(&bytes.to_string());
        let bytes = mesh_units::parse_size(text).ok().filter(fits);
        bytes.map(Some).ok_or_else(|| E::invalid_value(Unexpected::Str(text), &self))
    }
}

pub(crate) fn optional<'de, D: Deserializer<'de>>(from: D) -> Result<Option<u64>, D::Error> {
    from.deserialize_any(Size)
}
