//! Pseudonyms. One key always gives a text the same pseudonym, which cannot be guessed without the
//! key.

use std::fmt;

/// The secret from which pseudonyms are made. Gateways that share a route must share it.
///
/// ```
/// use mesh_gateway::PseudonymKey;
///
/// let [one, other] = [1, 2].map(|byte| PseudonymKey::from_bytes([byte; 32]));
/// assert_eq!(one.pseudonym_of("ann"), one.pseudonym_of("ann"));
/// assert_ne!(one.pseudonym_of("ann"), other.pseudonym_of("ann"));
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct PseudonymKey([u8; 32]);

impl PseudonymKey {
    /// A key from 32 random bytes.
    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// A number that tells keys apart, and reveals nothing of them.
    pub fn fingerprint(&self) -> u64 {
        hash_to_u64(self.hasher().update(b"key fingerprint").finalize())
    }

    /// The pseudonym that replaces `text` in a field, header, topic or event key: 32 hex digits.
    pub fn pseudonym_of(&self, text: &str) -> String {
        self.pseudonym(text.as_bytes()).as_str().into()
    }

    pub(crate) fn hasher(&self) -> blake3::Hasher {
        blake3::Hasher::new_keyed(&self.0)
    }

    /// Hashes a zero byte and then `text`. All other input that is hashed under the key starts with
    /// another byte, so the two cannot collide.
    pub(crate) fn hash_text(&self, text: &[u8]) -> blake3::Hash {
        let mut block = [0; 64];
        // Setting up a hasher costs as much as hashing one block, so a short text is hashed in one
        // call.
        if let Some(slot) = block.get_mut(1..=text.len()) {
            slot.copy_from_slice(text);
            return blake3::keyed_hash(&self.0, &block[..=text.len()]);
        }
        self.hasher().update(&[0]).update(text).finalize()
    }

    pub(crate) fn pseudonym(&self, text: &[u8]) -> Pseudonym {
        Pseudonym::from(self.hash_text(text))
    }
}

impl fmt::Debug for PseudonymKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PseudonymKey({:016x})", self.fingerprint())
    }
}

/// The first 16 bytes of a hash, as hex digits.
pub(crate) struct Pseudonym([u8; 32]);

impl From<blake3::Hash> for Pseudonym {
    fn from(hash: blake3::Hash) -> Self {
        let digit = |at: usize| hash.as_bytes()[at / 2] >> (4 - at % 2 * 4) & 15;
        Self(std::array::from_fn(|at| b"0123456789abcdef"[usize::from(digit(at))]))
    }
}

impl Pseudonym {
    pub(crate) fn as_str(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default()
    }
}

pub(crate) fn hash_to_u64(hash: blake3::Hash) -> u64 {
    u64::from_le_bytes(hash.as_bytes().as_chunks().0[0])
}
