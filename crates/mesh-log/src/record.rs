//! Records, and their encoding on disk and between nodes.

use std::fmt;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use mesh_wire::{Headers, NodeId, Topic};
use serde::{Deserialize, Serialize};

use crate::codec::{Put, Reader};
use crate::error::{Error, Result, at_most};

const END: u8 = 0;
const HEADERS: u8 = 1;
const KEY: u8 = 2;
const ATTRIBUTES: u8 = 3;
const IDEMPOTENCY: u8 = 4;
const FINGERPRINT: u8 = 5;
const SKIPPED: u8 = 6;

/// The greatest sequence, offset or timestamp. Counting on from any valid number therefore cannot
/// overflow.
const MAX_NUMBER: u64 = i64::MAX as u64;
/// The bytes that a record counts for in a queue, in addition to its contents.
const OVERHEAD: usize = 256;

/// Identifies the log of one writer. A node that loses its folder comes back as a new source.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Source {
    /// The node that writes it.
    pub origin: NodeId,
    /// A number that is made from the clock and random bits when the folder is created, so a later
    /// folder has a greater one.
    pub epoch: u64,
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.origin, self.epoch)
    }
}

/// An event that has yet to be given its numbers.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct NewRecord {
    /// The event's topic.
    pub topic: Topic,
    /// The payload, of up to [`Record::MAX_PAYLOAD`] bytes.
    pub payload: Bytes,
    /// The caller's clock, in microseconds since 1970. The record is stamped with this, or with
    /// one more than the previous record's timestamp if that is greater.
    pub clock: u64,
    /// See [`Record::headers`].
    pub headers: Headers,
    /// See [`Record::key`].
    pub key: Option<Bytes>,
    /// See [`Record::replicas`].
    pub replicas: u8,
    /// See [`Record::attributes`].
    pub attributes: Option<Bytes>,
    /// An idempotency hash. Another append with this hash within the
    /// [window](crate::Config::idempotency_window), on any topic, stores nothing and gets this one's
    /// receipt.
    pub idempotency: Option<[u8; 16]>,
    /// The caller's hash of the contents. If a repeat of an idempotency hash and its first record both
    /// have one and the two differ, the repeat fails with [`Error::IdempotencyConflict`].
    pub fingerprint: Option<[u8; 8]>,
}

impl NewRecord {
    /// An event with one replica and nothing optional.
    pub fn new(topic: Topic, payload: impl Into<Bytes>, clock: u64) -> Self {
        Self {
            topic,
            payload: payload.into(),
            clock,
            headers: Headers::new(),
            key: None,
            replicas: 1,
            attributes: None,
            idempotency: None,
            fingerprint: None,
        }
    }

    /// Converts it to a record whose timestamp is the caller's clock, and whose sequence and offset are
    /// placeholders.
    pub(crate) fn unnumbered(self, source: Source) -> Record {
        let Self {
            topic,
            payload,
            clock,
            headers,
            key,
            replicas,
            attributes,
            idempotency,
            fingerprint,
        } = self;
        Record {
            headers,
            key,
            replicas,
            attributes,
            idempotency,
            fingerprint,
            ..Record::new(source, 1, topic, 0, clock, payload)
        }
    }
}

/// A stored event. Clones share their bytes.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// The log that numbered it.
    pub source: Source,
    /// Its position in that log, counted from 1.
    pub sequence: u64,
    /// How many sequences right before it were left unused because it began a [run](crate::Log::start_run).
    pub skipped: u64,
    /// The event's topic.
    pub topic: Topic,
    /// Its position within its topic and source, counted from 0. An offset is never used twice: if
    /// damage or a forgotten topic makes the next one uncertain, the log skips ahead.
    pub offset: u64,
    /// Microseconds since 1970. Within a source it rises with the sequence, except where
    /// the clock was [set back](crate::Log::rewind_clock).
    pub timestamp: u64,
    /// The publisher's headers.
    pub headers: Headers,
    /// The compaction key, of up to [`Record::MAX_KEY`] bytes.
    pub key: Option<Bytes>,
    /// How many nodes should hold it. The log only stores this and filters by it.
    pub replicas: u8,
    /// Up to [`Record::MAX_ATTRIBUTES`] bytes of the caller's own, which the log does not interpret.
    pub attributes: Option<Bytes>,
    /// See [`NewRecord::idempotency`].
    pub idempotency: Option<[u8; 16]>,
    /// See [`NewRecord::fingerprint`].
    pub fingerprint: Option<[u8; 8]>,
    /// The payload, of up to [`Record::MAX_PAYLOAD`] bytes.
    pub payload: Bytes,
}

impl Record {
    /// The largest payload.
    pub const MAX_PAYLOAD: usize = 64 << 20;
    /// The longest key.
    pub const MAX_KEY: usize = 4 << 10;
    /// The most bytes of attributes.
    pub const MAX_ATTRIBUTES: usize = 64 << 10;
    /// No encoded record is longer.
    pub const MAX_ENCODED: usize = Self::MAX_PAYLOAD + (1 << 20);

    /// A record with one replica and nothing optional.
    pub fn new(
        source: Source,
        sequence: u64,
        topic: Topic,
        offset: u64,
        timestamp: u64,
        payload: impl Into<Bytes>,
    ) -> Self {
        Self {
            source,
            sequence,
            skipped: 0,
            topic,
            offset,
            timestamp,
            headers: Headers::new(),
            key: None,
            replicas: 1,
            attributes: None,
            idempotency: None,
            fingerprint: None,
            payload: payload.into(),
        }
    }

    /// Whether it deletes its key: it has one, and an empty payload.
    pub fn is_tombstone(&self) -> bool {
        self.key.is_some() && self.payload.is_empty()
    }

    /// Appends a self-delimiting form that [`decode`](Self::decode) reads, in any later version.
    pub fn encode(&self, out: &mut BytesMut) {
        let start = out.len();
        out.reserve(self.weight());
        out.put_u32_le(0);
        out.put_source(&self.source);
        self.put_body(out);
        let len = u32::try_from(out.len() - start - 4).unwrap_or(u32::MAX);
        out[start..start + 4].copy_from_slice(&len.to_le_bytes());
    }

    /// Takes one record from the front of `input` and checks it. The payload, key and attributes
    /// are not copied. On an error `input` is left as it was.
    pub fn decode(input: &mut Bytes) -> Result<Self, Error> {
        let mut reader = Reader(input);
        let body = reader.u32().and_then(|len| reader.take(len as usize));
        let mut reader = Reader(body.ok_or(Error::InvalidRecord("it is cut short"))?);
        let len = reader.0.len();
        at_most("an encoded record's size in bytes", len, Self::MAX_ENCODED)?;
        let record = reader
            .source()
            .and_then(|source| Self::take_body(source, reader, input, |name| Topic::new(name).ok()))
            .ok_or(Error::InvalidRecord("its fields are malformed"))?;
        record.validate()?;
        input.advance(4 + len);
        Ok(record)
    }

    pub(crate) fn validate(&self) -> Result<()> {
        at_most("the payload's size in bytes", self.payload.len(), Self::MAX_PAYLOAD)?;
        at_most("the key's size in bytes", len_of(&self.key), Self::MAX_KEY)?;
        at_most("the attributes' size in bytes", len_of(&self.attributes), Self::MAX_ATTRIBUTES)?;
        if self.sequence == 0 {
            return Err(Error::InvalidRecord("sequences start at 1"));
        }
        if self.sequence.max(self.offset).max(self.timestamp) > MAX_NUMBER {
            return Err(Error::InvalidRecord("a sequence, offset or time must be below 2^63"));
        }
        Ok(())
    }

    /// The bytes that the record counts for in a bounded queue.
    pub(crate) fn weight(&self) -> usize {
        OVERHEAD
            + self.topic.as_str().len()
            + self.headers.encoded_len()
            + len_of(&self.key)
            + len_of(&self.attributes)
            + self.payload.len()
    }

    /// Encodes every field but the source.
    pub(crate) fn put_body(&self, out: &mut impl BufMut) {
        out.put_varint(self.sequence);
        out.put_varint(self.offset);
        out.put_u64_le(self.timestamp);
        out.put_u8(self.replicas);
        out.put_blob(self.topic.as_str().as_bytes());
        let fields = [
            (HEADERS, Some(self.headers.encoded()).filter(|headers| !headers.is_empty())),
            (KEY, self.key.as_deref()),
            (ATTRIBUTES, self.attributes.as_deref()),
            (IDEMPOTENCY, self.idempotency.as_ref().map(|hash| &hash[..])),
            (FINGERPRINT, self.fingerprint.as_ref().map(|hash| &hash[..])),
        ];
        for (tag, value) in fields {
            if let Some(value) = value {
                out.put_u8(tag);
                out.put_blob(value);
            }
        }
        if self.skipped > 0 {
            out.put_u8(SKIPPED);
            out.put_blob(&self.skipped.to_le_bytes());
        }
        out.put_u8(END);
        out.put_slice(&self.payload);
    }

    /// Decodes what [`put_body`](Self::put_body) wrote. `body` must be a slice of `buffer`, whose
    /// memory the record shares. `topic` validates a name, or finds it in a cache.
    pub(crate) fn take_body(
        source: Source,
        mut body: Reader<'_>,
        buffer: &Bytes,
        topic: impl FnOnce(&str) -> Option<Topic>,
    ) -> Option<Self> {
        let (sequence, offset) = (body.varint()?, body.varint()?);
        let (timestamp, replicas) = (body.u64()?, body.u8()?);
        let topic = topic(body.text()?)?;
        let mut record = Self::new(source, sequence, topic, offset, timestamp, Bytes::new());
        record.replicas = replicas;
        let mut previous = END;
        loop {
            let tag = body.u8()?;
            if tag == END {
                break;
            }
            if tag <= std::mem::replace(&mut previous, tag) {
                return None;
            }
            let value = body.blob()?;
            match tag {
                HEADERS => record.headers = Headers::decode(value).ok()?,
                KEY => record.key = Some(buffer.slice_ref(value)),
                ATTRIBUTES => record.attributes = Some(buffer.slice_ref(value)),
                IDEMPOTENCY => record.idempotency = Some(value.try_into().ok()?),
                FINGERPRINT => record.fingerprint = Some(value.try_into().ok()?),
                SKIPPED => record.skipped = u64::from_le_bytes(value.try_into().ok()?),
                // Skip a field from a later version.
                _ => {}
            }
        }
        record.payload = buffer.slice_ref(body.0);
        (1..=MAX_NUMBER).contains(&sequence).then_some(record)
    }
}

fn len_of(field: &Option<Bytes>) -> usize {
    field.as_ref().map_or(0, Bytes::len)
}

/// The acknowledgement of an append.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Receipt {
    /// The record's position in the log.
    pub sequence: u64,
    /// Its position in its topic.
    pub offset: u64,
    /// Its timestamp.
    pub timestamp: u64,
    /// Whether the record is on the disk. It always is, unless [`Config::sync_interval`](crate::Config)
    /// is set.
    pub synced: bool,
    /// Whether its idempotency hash was known, so that these are an earlier record's numbers.
    pub duplicate: bool,
}

/// A durable note that the log has all the copies that it should have from `source`, up to the sequence
/// `through`.
///
/// A log keeps the last one stored for each source, so a mark may move back as well as forward.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Mark {
    /// The source that the mark is about.
    pub source: Source,
    /// Says which of the source's records the log should have, in up to [`Mark::MAX_TAG`] bytes of the
    /// caller's choosing.
    pub tag: Bytes,
    /// The sequence of `source` up to which the copies are complete.
    pub through: u64,
}

impl Mark {
    /// The longest tag.
    pub const MAX_TAG: usize = 256;

    /// Creates a mark from its fields.
    pub fn new(source: Source, tag: impl Into<Bytes>, through: u64) -> Self {
        Self { source, tag: tag.into(), through }
    }

    pub(crate) fn put(&self, out: &mut impl BufMut) {
        out.put_source(&self.source);
        out.put_varint(self.through);
        out.put_blob(&self.tag);
    }

    pub(crate) fn take(reader: &mut Reader<'_>) -> Option<Self> {
        let (source, through) = (reader.source()?, reader.varint()?);
        Some(Self::new(source, Bytes::copy_from_slice(reader.blob()?), through))
    }
}
