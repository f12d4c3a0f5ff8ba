//! Parses a setting's value from the text of an environment variable.

use anyhow::Result;
use serde::de::value::{Error, SeqDeserializer};
use serde::de::{DeserializeOwned, Deserializer, Error as _, IntoDeserializer, Visitor};

/// Text in brackets or braces is parsed as YAML. Any other text is taken literally, so that
/// `[::]:4433` and `/srv/a #1` need no quotes; it is split at commas only if the setting is a list.
pub(super) fn parse<T: DeserializeOwned>(text: &str) -> Result<T> {
    match text.trim().as_bytes() {
        [b'[', .., b']'] | [b'{', .., b'}'] => super::yaml::parse(text),
        _ => Ok(T::deserialize(Plain(text.trim()))?),
    }
}

/// Deserialises literal text as whichever type the setting has.
struct Plain<'a>(&'a str);

impl<'de> IntoDeserializer<'de, Error> for Plain<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

/// Declares methods that read the text as one kind of value.
macro_rules! parsed {
    ($visit:ident, $kind:literal: $($method:ident)*) => {
        $(fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            let wrong = |_| Error::custom(format!("{:?} is not {}", self.0, $kind));
            visitor.$visit(self.0.replace('_', "").parse().map_err(wrong)?)
        })*
    };
}

impl<'de> Deserializer<'de> for Plain<'_> {
    type Error = Error;

    parsed!(visit_bool, "true or false": deserialize_bool);
    parsed!(visit_u64, "a whole number": deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64);
    parsed!(visit_f64, "a number": deserialize_f32 deserialize_f64);

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_str(self.0)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_some(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_seq(SeqDeserializer::new(self.0.split(',').map(str::trim).map(Plain)))
    }

    fn deserialize_map<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Error> {
        Err(Error::custom("it has keys of its own; write them as {key: value}, and a list in []"))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.deserialize_map(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_enum(self.0.into_deserializer())
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 char str string bytes byte_buf unit unit_struct newtype_struct tuple
        tuple_struct identifier ignored_any
    }
}
