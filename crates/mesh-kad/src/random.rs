//! Seeded randomness.

use mesh_wire::NodeId;

/// A generator that hashes a counter with a secret key. Peers see request ids, and an ordinary
/// generator would let them work out the next ones.
pub(crate) struct Random {
    key: [u8; 32],
    counter: u64,
}

impl Random {
    pub(crate) fn new(seed: u64, me: NodeId, boot: u64) -> Self {
        let mut hasher = blake3::Hasher::new_keyed(me.as_bytes());
        hasher.update(&seed.to_le_bytes()).update(&boot.to_le_bytes());
        Self { key: hasher.finalize().into(), counter: 0 }
    }

    pub(crate) fn bytes(&mut self) -> [u8; 32] {
        self.counter += 1;
        blake3::keyed_hash(&self.key, &self.counter.to_le_bytes()).into()
    }

    pub(crate) fn number(&mut self) -> u64 {
        u64::from_le_bytes(self.bytes().as_chunks().0[0])
    }
}
