//! Node ids and the XOR metric over them.

use std::cmp::Ordering;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{NameError, NodeName, Realm};

const DERIVED: &[u8; 8] = b"\0gateway";

/// A node's id. It is the BLAKE3 hash of `REALM/NAME`, so it stays the same when the node's key changes.
///
/// It is written as 64 hex digits. Ids are ordered as big-endian numbers.
///
/// ```
/// use mesh_wire::NodeId;
///
/// let id = NodeId::new(&"com.acme".parse()?, &"edge-1".parse()?);
/// assert_eq!(id.to_string().parse::<NodeId>()?, id);
/// assert_eq!(id.distance(&id).shared_bits(), 256);
/// # Ok::<(), mesh_wire::NameError>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct NodeId([u8; 32]);

impl NodeId {
    /// The id of the node called `name` in `realm`.
    pub fn new(realm: &Realm, name: &NodeName) -> Self {
        let mut hasher = blake3::Hasher::new();
        hasher.update(realm.as_str().as_bytes()).update(b"/").update(name.as_str().as_bytes());
        Self(hasher.finalize().into())
    }

    /// Creates an id from raw bytes, which may be any point of the id space.
    #[inline]
    pub const fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// Creates the id that a gateway gives to an origin of another realm: the first 24 bytes of `hash`,
    /// followed by a fixed marker.
    pub fn derived(mut hash: [u8; 32]) -> Self {
        hash[24..].copy_from_slice(DERIVED);
        Self(hash)
    }

    /// Whether the id has the marker of [`derived`](Self::derived), and so belongs to no member of the
    /// realm.
    #[inline]
    pub fn is_derived(&self) -> bool {
        self.0.ends_with(DERIVED)
    }

    /// The id's bytes, most significant first.
    #[inline]
    pub const fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// The XOR distance to `other`.
    #[inline]
    pub fn distance(&self, other: &NodeId) -> Distance {
        let (a, b) = (self.halves(), other.halves());
        Distance(a.0 ^ b.0, a.1 ^ b.1)
    }

    #[inline]
    fn halves(&self) -> (u128, u128) {
        let (halves, _) = self.0.as_chunks::<16>();
        (u128::from_be_bytes(halves[0]), u128::from_be_bytes(halves[1]))
    }
}

impl Ord for NodeId {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.halves().cmp(&other.halves())
    }
}

impl PartialOrd for NodeId {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// The XOR of two ids, ordered as a 256-bit number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Distance(u128, u128);

impl Distance {
    /// How many leading bits the two ids share: 256 if they are equal.
    #[inline]
    pub fn shared_bits(&self) -> u32 {
        if self.0 == 0 { 128 + self.1.leading_zeros() } else { self.0.leading_zeros() }
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&blake3::Hash::from_bytes(self.0).to_hex())
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:.8}")
    }
}

impl FromStr for NodeId {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        blake3::Hash::from_hex(text)
            .map(|hash| Self(hash.into()))
            .map_err(|_| NameError::new("node id", text, "it must be 64 hex digits"))
    }
}

impl Serialize for NodeId {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        if to.is_human_readable() { to.collect_str(self) } else { self.0.serialize(to) }
    }
}

impl<'de> Deserialize<'de> for NodeId {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        if from.is_human_readable() {
            String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
        } else {
            <[u8; 32]>::deserialize(from).map(Self)
        }
    }
}
