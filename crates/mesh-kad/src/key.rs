//! The keys under which records are stored.

use std::fmt;

use mesh_wire::NodeId;
use serde::{Deserialize, Serialize};

/// A point of the id space, under which records are stored at the closest nodes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Key(NodeId);

impl Key {
    /// The key of `name` among the names of one kind: the BLAKE3 hash of the namespace's length
    /// (8 bytes, little-endian), the namespace and the name.
    pub fn new(namespace: &str, name: &[u8]) -> Self {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&(namespace.len() as u64).to_le_bytes());
        hasher.update(namespace.as_bytes()).update(name);
        Self(NodeId::from_bytes(hasher.finalize().into()))
    }

    /// The key as an id, to measure distances from.
    pub const fn point(&self) -> NodeId {
        self.0
    }
}

impl From<NodeId> for Key {
    fn from(id: NodeId) -> Self {
        Self(id)
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Key({:?})", self.0)
    }
}
