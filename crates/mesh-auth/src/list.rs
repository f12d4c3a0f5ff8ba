//! Deserialisers for the lists and optional keys of a rules file.

use std::fmt;
use std::marker::PhantomData;

use serde::de::{self, IntoDeserializer, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

/// A collection that checks each item as it is read, so that an error has the item's line.
pub(crate) trait Checked: Default {
    type Item: de::DeserializeOwned;
    fn add(&mut self, item: Self::Item) -> Result<(), String>;
}

/// Reads a list. A key with nothing after it is an empty list.
pub(crate) fn checked<'de, D: Deserializer<'de>, C: Checked>(from: D) -> Result<C, D::Error> {
    struct List<C>(PhantomData<C>);
    impl<'de, C: Checked> Visitor<'de> for List<C> {
        type Value = C;
        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a list")
        }
        fn visit_none<E>(self) -> Result<C, E> {
            Ok(C::default())
        }
        fn visit_some<D: Deserializer<'de>>(self, from: D) -> Result<C, D::Error> {
            from.deserialize_seq(self)
        }
        fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<C, A::Error> {
            let mut all = C::default();
            while items.next_element_seed(Item(&mut all))?.is_some() {}
            Ok(all)
        }
    }
    struct Item<'a, C>(&'a mut C);
    impl<'de, C: Checked> de::DeserializeSeed<'de> for Item<'_, C> {
        type Value = ();
        fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<(), D::Error> {
            self.0.add(C::Item::deserialize(from)?).map_err(de::Error::custom)
        }
    }
    from.deserialize_option(List(PhantomData))
}

/// Reads one word, or a list of at least one.
pub(crate) fn words<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    from: D,
) -> Result<Vec<T>, D::Error> {
    struct Words<T>(PhantomData<T>);
    impl<'de, T: Deserialize<'de>> Visitor<'de> for Words<T> {
        type Value = Vec<T>;
        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a word or a list of words")
        }
        fn visit_str<E: de::Error>(self, word: &str) -> Result<Vec<T>, E> {
            T::deserialize(word.into_deserializer()).map(|word| vec![word])
        }
        fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Vec<T>, A::Error> {
            let words = Vec::deserialize(de::value::SeqAccessDeserializer::new(items))?;
            if words.is_empty() {
                Err(de::Error::custom("the list is empty; name at least one"))
            } else {
                Ok(words)
            }
        }
    }
    from.deserialize_any(Words(PhantomData))
}

/// Reads a key that may be left out, but not left blank. Leaving it out allows more, so a blank that
/// was a mistake must not mean the same.
pub(crate) fn given<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    from: D,
) -> Result<Option<T>, D::Error> {
    let blank = || de::Error::custom("the key has no value; give one, or remove the key");
    Option::deserialize(from)?.ok_or_else(blank).map(Some)
}
