//! Pseudonyms: stable under one key, and not to be guessed without it.

use std::fmt;

/// The secret from which pseudonyms are made. Gateways that share a route must share it.
#[derive(Clone, PartialEq, Eq)]
pub struct PseudonymKey([u8; 32]);

impl PseudonymKey {
    /// A key from 32 random bytes.
    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// Tells keys apart, and reveals nothing of them.
    pub fn fingerprint(&self) -> u64 {
        number(self.hasher().update(b"key fingerprint").finalize())
    }

    /// What stands for `text` in a field, header, topic or event key: 32 hex digits.
    pub fn pseudonym_of(&self, text: &str) -> String {
        self.pseudonym(text.as_bytes()).as_str().into()
    }

    pub(crate) fn hasher(&self) -> blake3::Hasher {
        blake3::Hasher::new_keyed(&self.0)
    }

    /// Everything else that is hashed under the key starts with another byte.
    pub(crate) fn hash_text(&self, text: &[u8]) -> blake3::Hash {
        let mut block = [0; 64];
        // Setting up a hasher costs as much as one block.
        if let Some(room) = block.get_mut(1..=text.len()) {
            room.copy_from_slice(text);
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

pub(crate) fn number(hash: blake3::Hash) -> u64 {
    u64::from_le_bytes(hash.as_bytes().as_chunks().0[0])
}
