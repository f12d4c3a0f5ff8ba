//! The encoding of control messages.
//!
//! Fields follow each other in order, with variable-length little-endian integers, and an enum
//! starts with the index of its variant. So a later version may append variants to a message
//! enum, and fields to the end of a message. An older reader fails to decode a message with a new
//! variant, and ignores new fields.
//!
//! ```
//! use mesh_wire::codec;
//!
//! let newer = codec::encode(&("ping", 7_u32, true));
//! assert_eq!(codec::decode::<(String, u32)>(&newer)?, ("ping".into(), 7));
//! # Ok::<(), mesh_wire::WireError>(())
//! ```

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::WireError;

/// The most memory that decoding one message may allocate, whatever lengths the message claims.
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
