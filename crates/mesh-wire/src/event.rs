//! The event frame, laid out by hand because nearly every byte on a link is part of one.
//!
//! An event does not name its realm or origin: the link that carries it has proved both.

use std::num::NonZeroU16;

use bytes::{BufMut, Bytes, BytesMut};

use crate::frame::{self, FrameType};
use crate::{Headers, Topic, WireError, varint};

const HAS_HEADERS: u8 = 1;
/// Marks a block of fields from a later minor version, after the headers. This version skips the block.
const HAS_EXTENSION: u8 = 2;

/// How an event names its topic.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum TopicRef {
    /// By the number that an earlier [`ALIAS`](FrameType::ALIAS) frame on the stream gave it.
    Alias(NonZeroU16),
    /// By its full name.
    Inline(Topic),
}

/// One event on a link.
///
/// ```
/// use bytes::BytesMut;
/// use mesh_wire::{EventFrame, Headers, TopicRef, frame};
///
/// let (mut out, topic) = (BytesMut::new(), TopicRef::Inline("orders.new".parse()?));
/// EventFrame::encode_head(&mut out, &topic, 7, 1_000_000, &Headers::new(), 2);
/// out.extend_from_slice(b"{}");
///
/// let header = frame::peek(&out, 1024)?.ok_or("the frame is incomplete")?;
/// let event = EventFrame::decode(out.freeze().slice(header.body_start..))?;
/// assert_eq!((event.topic, event.sequence, &event.payload[..]), (topic, 7, &b"{}"[..]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct EventFrame {
    /// The event's topic.
    pub topic: TopicRef,
    /// The sequence number that its origin gave it.
    pub sequence: u64,
    /// When it was published, in microseconds since 1970.
    pub timestamp: u64,
    /// Its headers.
    pub headers: Headers,
    /// Its payload.
    pub payload: Bytes,
}

impl EventFrame {
    /// The most bytes that a frame's body holds in addition to the payload.
    pub const MAX_OVERHEAD: usize = Headers::MAX_BYTES + 4096;

    /// Appends a frame up to its payload. The caller must send `payload_len` bytes of payload next.
    #[inline]
    pub fn encode_head(
        out: &mut BytesMut,
        topic: &TopicRef,
        sequence: u64,
        timestamp: u64,
        headers: &Headers,
        payload_len: usize,
    ) {
        let (alias, inline) = match topic {
            TopicRef::Alias(alias) => (u64::from(alias.get()), ""),
            TopicRef::Inline(topic) => (0, topic.as_str()),
        };
        let headers = headers.encoded();
        let optional = |len: usize| if len == 0 { 0 } else { varint::len(len as u64) + len };
        let fixed = 1 + varint::len(alias) + varint::len(sequence) + 8;
        let body_len = fixed + optional(inline.len()) + optional(headers.len()) + payload_len;

        // The head is built on the stack, so an event with an alias and no headers costs one append.
        let mut head = [0; 10 + 3 * varint::MAX_LEN];
        head[0] = FrameType::EVENT.0;
        let mut at = varint::write(&mut head, 1, body_len as u64);
        head[at] = if headers.is_empty() { 0 } else { HAS_HEADERS };
        at = varint::write(&mut head, at + 1, alias);
        at = varint::write(&mut head, at, sequence);
        head[at..at + 8].copy_from_slice(&timestamp.to_le_bytes());
        out.extend_from_slice(&head[..at + 8]);
        for part in [inline.as_bytes(), headers] {
            if !part.is_empty() {
                varint::put_bytes(out, part);
            }
        }
    }

    /// Decodes the body of an [`EVENT`](FrameType::EVENT) frame. The payload shares its memory.
    #[inline]
    pub fn decode(mut body: Bytes) -> Result<Self, WireError> {
        let (&flags, mut rest) = body.split_first().ok_or(WireError::Truncated("event flags"))?;
        if flags & !(HAS_HEADERS | HAS_EXTENSION) != 0 {
            return Err(WireError::Invalid("event flags"));
        }
        let alias = take_alias(&mut rest)?;
        let sequence = varint::take(&mut rest, "sequence")?;
        let (timestamp, mut rest) =
            rest.split_first_chunk().ok_or(WireError::Truncated("timestamp"))?;
        let timestamp = u64::from_le_bytes(*timestamp);
        let topic = match alias {
            Some(alias) => TopicRef::Alias(alias),
            None => TopicRef::Inline(Topic::new(varint::take_str(&mut rest, "topic")?)?),
        };
        let headers = match flags & HAS_HEADERS {
            0 => Headers::new(),
            _ => Headers::decode(varint::take_bytes(&mut rest, "headers")?)?,
        };
        if flags & HAS_EXTENSION != 0 {
            varint::take_bytes(&mut rest, "extension")?;
        }
        let head_len = body.len() - rest.len();
        bytes::Buf::advance(&mut body, head_len);
        Ok(Self { topic, sequence, timestamp, headers, payload: body })
    }
}

#[inline]
fn take_alias(input: &mut &[u8]) -> Result<Option<NonZeroU16>, WireError> {
    let alias = u16::try_from(varint::take(input, "topic alias")?);
    alias.map(NonZeroU16::new).map_err(|_| WireError::Invalid("topic alias"))
}

/// Appends an [`ALIAS`](FrameType::ALIAS) frame, which makes `alias` stand for `topic` on this stream.
/// The frame replaces any earlier meaning of `alias`.
pub fn encode_alias(out: &mut BytesMut, alias: NonZeroU16, topic: &Topic) {
    let (alias, topic) = (u64::from(alias.get()), topic.as_str().as_bytes());
    frame::put_header(out, FrameType::ALIAS, varint::len(alias) + topic.len());
    varint::put(out, alias);
    out.put_slice(topic);
}

/// Decodes the body of an [`ALIAS`](FrameType::ALIAS) frame.
pub fn decode_alias(mut body: &[u8]) -> Result<(NonZeroU16, Topic), WireError> {
    let alias = take_alias(&mut body)?.ok_or(WireError::Invalid("topic alias"))?;
    let topic = str::from_utf8(body).map_err(|_| WireError::Invalid("topic"))?;
    Ok((alias, Topic::new(topic)?))
}
