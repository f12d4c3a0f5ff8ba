//! Generators, and helpers for whole frames.

use std::num::NonZeroU16;

use bytes::{Bytes, BytesMut};
use mesh_wire::frame::{self, FrameType};
use mesh_wire::{Envelope, EventFrame, Headers, NodeId, Protocol, Topic, TopicRef};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

pub(crate) fn seeded() -> ProptestConfig {
    ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() }
}

/// The body of `bytes`, which must be exactly one frame of this kind.
pub(crate) fn body(bytes: &[u8], kind: FrameType) -> Bytes {
    let header = frame::peek(bytes, usize::MAX).unwrap().unwrap();
    assert_eq!((header.kind, header.frame_len), (kind, bytes.len()));
    Bytes::copy_from_slice(&bytes[header.body_start..])
}

pub(crate) fn written(write: impl FnOnce(&mut BytesMut)) -> Vec<u8> {
    let mut out = BytesMut::new();
    write(&mut out);
    out.into()
}

/// The fields of an event.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Event {
    pub(crate) topic: TopicRef,
    pub(crate) sequence: u64,
    pub(crate) timestamp: u64,
    pub(crate) headers: Headers,
    pub(crate) payload: Bytes,
}

impl Event {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let Self { topic, sequence, timestamp, headers, payload } = self;
        written(|out| {
            EventFrame::encode_head(out, topic, *sequence, *timestamp, headers, payload.len());
            out.extend_from_slice(payload);
        })
    }
}

impl From<EventFrame> for Event {
    fn from(frame: EventFrame) -> Self {
        let EventFrame { topic, sequence, timestamp, headers, payload, .. } = frame;
        Self { topic, sequence, timestamp, headers, payload }
    }
}

/// Numbers of every encoded length. Uniform ones would nearly all be the longest.
pub(crate) fn number() -> impl Strategy<Value = u64> {
    (any::<u64>(), 0..64u32).prop_map(|(value, shift)| value >> shift)
}

pub(crate) fn payload() -> impl Strategy<Value = Bytes> {
    vec(any::<u8>(), 0..200).prop_map(Bytes::from)
}

pub(crate) fn node_id() -> impl Strategy<Value = NodeId> {
    any::<[u8; 32]>().prop_map(NodeId::from_bytes)
}

pub(crate) fn topic() -> impl Strategy<Value = Topic> {
    "[a-zA-Z0-9é/:-]{1,24}(\\.[a-z0-9温]{1,16}){0,4}".prop_map(|text| Topic::new(&text).unwrap())
}

pub(crate) fn alias() -> impl Strategy<Value = NonZeroU16> {
    prop_oneof![1..200u16, 1..=u16::MAX].prop_map(|alias| NonZeroU16::new(alias).unwrap())
}

pub(crate) fn event() -> impl Strategy<Value = Event> {
    let topic = prop_oneof![alias().prop_map(TopicRef::Alias), topic().prop_map(TopicRef::Inline)];
    let headers = btree_map("[a-zA-Z0-9._-]{1,12}", ".{0,60}", 0..4).prop_map(|pairs| {
        pairs.iter().fold(Headers::new(), |all, (name, value)| all.with(name, value).unwrap())
    });
    (topic, number(), number(), headers, payload()).prop_map(
        |(topic, sequence, timestamp, headers, payload)| Event {
            topic,
            sequence,
            timestamp,
            headers,
            payload,
        },
    )
}

pub(crate) fn envelope() -> impl Strategy<Value = Envelope> {
    (node_id(), node_id(), prop::option::of(node_id()), any::<[u8; 3]>(), payload()).prop_map(
        |(source, destination, via, [protocol, a, b], payload)| {
            let mut envelope = Envelope::new(source, destination, Protocol(protocol), payload);
            (envelope.via, envelope.hops, envelope.hop_limit) = (via, a.min(b), a.max(b));
            envelope
        },
    )
}
