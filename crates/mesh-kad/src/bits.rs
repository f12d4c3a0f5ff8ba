//! Ids as paths in a binary tree. Bit 0 is the most significant.

use mesh_wire::NodeId;

/// The length of an id, and so the number of buckets.
pub(crate) const BITS: usize = 256;

pub(crate) fn shared(a: &NodeId, b: &NodeId) -> usize {
    a.distance(b).shared_bits() as usize
}

pub(crate) fn is_set(id: &NodeId, bit: usize) -> bool {
    id.as_bytes()[bit / 8] & (0x80 >> (bit % 8)) != 0
}

pub(crate) fn flip(id: &NodeId, bit: usize) -> NodeId {
    let mut bytes = *id.as_bytes();
    bytes[bit / 8] ^= 0x80 >> (bit % 8);
    NodeId::from_bytes(bytes)
}

/// The first `len` bits of `prefix`, then the remaining bits of `tail`.
pub(crate) fn splice(prefix: &NodeId, len: usize, mut tail: [u8; 32]) -> NodeId {
    let (whole, part) = (len / 8, len % 8);
    tail[..whole].copy_from_slice(&prefix.as_bytes()[..whole]);
    if part != 0 {
        let low = 0xff >> part;
        tail[whole] = prefix.as_bytes()[whole] & !low | tail[whole] & low;
    }
    NodeId::from_bytes(tail)
}
