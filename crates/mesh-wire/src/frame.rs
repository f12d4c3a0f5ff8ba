//! Frames: a type byte, a LEB128 length and a body.
//!
//! Every stream of a link is a sequence of frames. A reader skips the types that it does not know, so a
//! minor version can add new ones.

use std::fmt;

use bytes::{BufMut, BytesMut};
use serde::{Deserialize, Serialize};

use crate::{WireError, varint};

/// A version of the wire protocol. Nodes link when their major versions are equal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version {
    /// Changes when old nodes could not follow.
    pub major: u16,
    /// Changes when something is added that old nodes can skip.
    pub minor: u16,
}

impl Version {
    /// The version that this crate speaks.
    pub const CURRENT: Self = Self { major: 1, minor: 1 };
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.major, self.minor)
    }
}

/// What a frame's body holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FrameType(pub u8);

impl FrameType {
    /// A [`Version`], then the sender's description of itself. It is the first frame on a link in every
    /// version.
    pub const HELLO: Self = Self(1);
    /// The sender accepts the link.
    pub const ACCEPT: Self = Self(2);
    /// A heartbeat.
    pub const PING: Self = Self(3);
    /// The answer to a heartbeat, with the same body.
    pub const PONG: Self = Self(4);
    /// An [`Envelope`](crate::Envelope).
    pub const ENVELOPE: Self = Self(5);
    /// The sender wants to close the link once both sides have finished what they were sending.
    pub const GOODBYE: Self = Self(6);
    /// How far the sender has delivered the other side's events.
    pub const DRAINED: Self = Self(7);
    /// A close code and a reason: the sender refuses the link, or ends it over a fault.
    pub const REFUSE: Self = Self(8);
    /// The sender's new certificate chain, and proof that it holds the key.
    pub const CERTIFICATE: Self = Self(9);
    /// The address from which the sender gets the receiver's packets.
    pub const OBSERVED: Self = Self(10);
    /// On a relayed link, the addresses at which to dial the sender now.
    pub const PUNCH: Self = Self(11);
    /// An [`EventFrame`](crate::EventFrame).
    pub const EVENT: Self = Self(16);
    /// Gives a topic a number on this stream.
    pub const ALIAS: Self = Self(17);
    /// How many events the sender has queued for this peer before the next one, so that the
    /// receiver can count what was lost.
    pub const POSITION: Self = Self(18);
    /// Whole frames in zstd, on the event stream or a channel of a link that has agreed on it.
    pub const COMPRESSED: Self = Self(255);
}

/// The start of a frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Header {
    /// What the body holds.
    pub kind: FrameType,
    /// Where the body starts, counted from the start of the frame.
    pub body_start: usize,
    /// The length of the whole frame.
    pub frame_len: usize,
}

/// Reads the header at the front of `input`, or `None` if more bytes are needed for it.
///
/// A body over `max_body` is an error already here, so the caller never allocates memory for it.
#[inline]
pub fn peek(input: &[u8], max_body: usize) -> Result<Option<Header>, WireError> {
    let Some((&kind, mut rest)) = input.split_first() else { return Ok(None) };
    let size = match varint::take(&mut rest, "length") {
        Ok(size) => size,
        Err(WireError::Truncated(_)) => return Ok(None),
        Err(error) => return Err(error),
    };
    if size > max_body as u64 {
        return Err(WireError::TooLarge { size, limit: max_body });
    }
    let body_start = input.len() - rest.len();
    let frame_len = body_start.saturating_add(size as usize);
    Ok(Some(Header { kind: FrameType(kind), body_start, frame_len }))
}

/// Appends a whole frame.
pub fn put(out: &mut BytesMut, kind: FrameType, body: &[u8]) {
    put_header(out, kind, body.len());
    out.put_slice(body);
}

/// Appends the start of a frame whose body the caller sends after it.
pub fn put_header(out: &mut BytesMut, kind: FrameType, body_len: usize) {
    out.put_u8(kind.0);
    varint::put(out, body_len as u64);
}
