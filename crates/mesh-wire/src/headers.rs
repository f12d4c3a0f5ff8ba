//! An event's headers.

use std::fmt;
use std::sync::Arc;

use bytes::BytesMut;

use crate::{NameError, WireError, varint};

/// Why headers were refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HeadersError {
    /// A name is empty, too long, or holds a character outside `A-Z a-z 0-9 - _ .`.
    #[error(transparent)]
    Name(NameError),
    /// There are more than [`Headers::MAX_COUNT`].
    #[error("an event can have at most {} headers", Headers::MAX_COUNT)]
    TooMany,
    /// Together they are over [`Headers::MAX_BYTES`].
    #[error("an event's headers can take at most {} bytes", Headers::MAX_BYTES)]
    TooLarge,
}

/// Named text values that travel with an event. Names are case-sensitive and unique.
///
/// They are kept in their wire form, so cloning and sending cost no encoding.
///
/// ```
/// let headers = mesh_wire::Headers::new().with("region", "eu")?.with("region", "us")?;
/// assert_eq!(headers.iter().collect::<Vec<_>>(), [("region", "us")]);
/// # Ok::<(), mesh_wire::HeadersError>(())
/// ```
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Headers(Option<Arc<[u8]>>);

impl Headers {
    /// The most headers on one event.
    pub const MAX_COUNT: usize = 64;
    /// The most bytes of all names and values, with up to 3 bytes of lengths for each header.
    pub const MAX_BYTES: usize = 16 << 10;
    /// The longest name, in bytes.
    pub const MAX_NAME_LEN: usize = 127;

    /// Creates an empty set of headers.
    pub const fn new() -> Self {
        Self(None)
    }

    /// Sets a header, replacing one of the same name. On an error nothing changes.
    pub fn insert(&mut self, name: &str, value: &str) -> Result<(), HeadersError> {
        check_name(name)?;
        let mut encoded = BytesMut::new();
        let others = self.iter().filter(|(other, _)| *other != name);
        for (index, (name, value)) in others.chain([(name, value)]).enumerate() {
            if index == Self::MAX_COUNT {
                return Err(HeadersError::TooMany);
            }
            varint::put_bytes(&mut encoded, name.as_bytes());
            varint::put_bytes(&mut encoded, value.as_bytes());
        }
        if encoded.len() > Self::MAX_BYTES {
            return Err(HeadersError::TooLarge);
        }
        self.0 = Some(encoded[..].into());
        Ok(())
    }

    /// Like [`insert`](Self::insert), but returns the headers so that calls can be chained.
    pub fn with(mut self, name: &str, value: &str) -> Result<Self, HeadersError> {
        self.insert(name, value).map(|()| self)
    }

    /// The value of the header called `name`.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|(other, _)| *other == name).map(|(_, value)| value)
    }

    /// Names and values, in the order in which they were set.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        let mut rest = self.encoded();
        std::iter::from_fn(move || take_pair(&mut rest).ok())
    }

    /// Whether there are no headers.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// How many bytes the headers take on the wire.
    #[inline]
    pub fn encoded_len(&self) -> usize {
        self.encoded().len()
    }

    /// The wire form of the headers: each name and each value follows its length as a varint.
    #[inline]
    pub fn encoded(&self) -> &[u8] {
        self.0.as_deref().unwrap_or_default()
    }

    /// Reads and checks the [wire form](Self::encoded).
    #[inline]
    pub fn decode(encoded: &[u8]) -> Result<Self, WireError> {
        if encoded.is_empty() { Ok(Self(None)) } else { Self::decode_some(encoded) }
    }

    fn decode_some(encoded: &[u8]) -> Result<Self, WireError> {
        if encoded.len() > Self::MAX_BYTES {
            return Err(HeadersError::TooLarge.into());
        }
        let mut names = [""; Self::MAX_COUNT];
        let (mut rest, mut count) = (encoded, 0);
        while !rest.is_empty() {
            let (name, _) = take_pair(&mut rest)?;
            check_name(name)?;
            if names[..count].contains(&name) {
                return Err(WireError::Invalid("repeated header name"));
            }
            *names.get_mut(count).ok_or(HeadersError::TooMany)? = name;
            count += 1;
        }
        Ok(Self(Some(encoded.into())))
    }
}

fn take_pair<'a>(rest: &mut &'a [u8]) -> Result<(&'a str, &'a str), WireError> {
    Ok((varint::take_str(rest, "header name")?, varint::take_str(rest, "header value")?))
}

fn check_name(name: &str) -> Result<(), HeadersError> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_' | '.');
    crate::name::check_length(name, Headers::MAX_NAME_LEN)
        .and_then(|()| match name.chars().find(|&c| !allowed(c)) {
            Some(c) => Err(format!("{c:?} is not allowed; use A-Z, a-z, 0-9, -, _ and .")),
            None => Ok(()),
        })
        .map_err(|reason| HeadersError::Name(NameError::new("header name", name, reason)))
}

/// Headers are serialised as their wire form, so that control messages can carry them.
impl serde::Serialize for Headers {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_bytes(self.encoded())
    }
}

impl<'de> serde::Deserialize<'de> for Headers {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Self::decode(&bytes::Bytes::deserialize(from)?).map_err(serde::de::Error::custom)
    }
}

impl fmt::Debug for Headers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}
