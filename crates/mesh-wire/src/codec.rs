//! The encoding of control messages.
//!
//! Fields follow each other in order, with variable-length little-endian integers, and an enum
//! starts with the index of its variant. So a later version may append variants to a message
//! enum, and fields to the end of a message: an older reader fails on the first, and drops that
//! one message, and ignores the second.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::WireError;

/// What decoding one message may claim in memory, however large the lengths inside it.
const DECODE_LIMIT: usize = 4 << 20;

/// Encodes a control message.
///
/// # Panics
///
/// If `T`'s `Serialize` fails or writes a sequence of unknown length. Derived ones do neither.
pub fn encode<T: Serialize + ?Sized>(message: &T) -> Bytes {
    bincode::serde::encode_to_vec(message, bincode::config::standard())
        .expect("control messages have a plain serde shape")
        .into()
}

/// Decodes a control message, ignoring any bytes after it.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, WireError> {
    let config = bincode::config::standard().with_limit::<DECODE_LIMIT>();
    match bincode::serde::borrow_decode_from_slice(bytes, config) {
        Ok((message, _)) => Ok(message),
        Err(error) => Err(WireError::Message(error.to_string())),
    }
}
