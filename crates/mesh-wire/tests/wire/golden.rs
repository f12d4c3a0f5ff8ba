//! Bytes that follow from the documented layouts. If one of these fails, old nodes cannot follow.

use std::num::NonZeroU16;

use bytes::Bytes;
use mesh_wire::frame::{self, FrameType, Version};
use mesh_wire::{
    Envelope, EventFrame, Headers, NodeId, Protocol, Topic, TopicRef, codec, decode_alias,
    encode_alias,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::support::{Event, body, written};

#[test]
fn frame_types_and_protocols_keep_their_numbers() {
    use FrameType as F;
    let control = [F::HELLO, F::ACCEPT, F::PING, F::PONG, F::ENVELOPE, F::GOODBYE, F::DRAINED];
    assert_eq!(control.map(|kind| kind.0), [1, 2, 3, 4, 5, 6, 7]);
    assert_eq!([F::EVENT, F::ALIAS, F::POSITION].map(|kind| kind.0), [16, 17, 18]);
    let protocols = [Protocol::SWIM, Protocol::KAD, Protocol::DIRECTORY, Protocol::RELAY];
    assert_eq!(protocols.map(|protocol| protocol.0), [1, 2, 3, 4]);
}

#[test]
fn a_frame_is_a_type_a_leb128_length_and_a_body() {
    let cases: [(usize, &[u8]); 5] = [
        (0, &[3, 0]),
        (127, &[3, 0x7f]),
        (128, &[3, 0x80, 0x01]),
        (300, &[3, 0xac, 0x02]),
        (16_384, &[3, 0x80, 0x80, 0x01]),
    ];
    for (len, head) in cases {
        let content = vec![0xee; len];
        let golden = [head, &content].concat();
        assert_eq!(written(|out| frame::put(out, FrameType::PING, &content)), golden);
        assert_eq!(body(&golden, FrameType::PING), content);
    }
}

#[test]
fn an_envelope_is_flags_protocol_hops_limit_ids_and_payload() {
    let [source, destination, via] = [[0xaa; 32], [0xbb; 32], [0xcc; 32]];
    let check = |envelope: &Envelope, golden: &[u8]| {
        assert_eq!(written(|out| envelope.encode(out)), golden);
        assert_eq!(&Envelope::decode(&body(golden, FrameType::ENVELOPE)).unwrap(), envelope);
    };
    let id = NodeId::from_bytes;
    let mut envelope = Envelope::new(id(source), id(destination), Protocol::KAD, "hi".into());
    check(&envelope, &[&[5, 70, 0, 2, 0, 10][..], &source, &destination, b"hi"].concat());
    (envelope.via, envelope.hops) = (Some(id(via)), 3);
    check(&envelope, &[&[5, 102, 1, 2, 3, 10][..], &source, &destination, &via, b"hi"].concat());
}

fn check_event(event: &Event, golden: &[&[u8]]) {
    let golden = golden.concat();
    assert_eq!(event.encode(), golden);
    assert_eq!(&Event::from(EventFrame::decode(body(&golden, FrameType::EVENT)).unwrap()), event);
}

#[test]
fn an_event_is_flags_alias_sequence_timestamp_topic_headers_and_payload() {
    let timestamp = [8, 7, 6, 5, 4, 3, 2, 1];
    let mut event = Event {
        topic: TopicRef::Alias(NonZeroU16::new(7).unwrap()),
        sequence: 300,
        timestamp: 0x0102_0304_0506_0708,
        headers: Headers::new(),
        payload: "hi".into(),
    };
    check_event(&event, &[&[16, 14, 0, 7, 0xac, 0x02], &timestamp, b"hi"]);

    event.topic = TopicRef::Inline(Topic::new("a.b").unwrap());
    event.headers = Headers::new().with("k", "é").unwrap().with("id", "").unwrap();
    let headers = b"\x09\x01k\x02\xc3\xa9\x02id\x00";
    check_event(&event, &[&[16, 28, 1, 0, 0xac, 0x02], &timestamp, b"\x03a.b", headers, b"hi"]);

    (event.sequence, event.headers, event.payload) = (u64::MAX, Headers::new(), Bytes::new());
    check_event(&event, &[&[16, 24, 0, 0], &[0xff; 9], &[1], &timestamp, b"\x03a.b"]);
}

#[test]
fn an_events_extension_from_a_later_version_is_skipped() {
    let golden = [&[3, 7, 1][..], &[0; 8], b"\x04\x01k\x01v", b"\x05later", b"hi"].concat();
    let event = EventFrame::decode(golden.into()).unwrap();
    assert_eq!((event.headers.get("k"), &event.payload[..]), (Some("v"), &b"hi"[..]));
}

#[test]
fn an_alias_is_its_number_and_the_topic() {
    let (alias, topic) = (NonZeroU16::new(300).unwrap(), Topic::new("a.b").unwrap());
    let golden = b"\x11\x05\xac\x02a.b";
    assert_eq!(written(|out| encode_alias(out, alias, &topic)), golden);
    assert_eq!(decode_alias(&golden[2..]), Ok((alias, topic)));
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Message {
    Empty,
    Full { flag: bool, maybe: Option<u8>, list: Vec<u16>, bytes: Bytes },
}

fn check_codec<T: Serialize + DeserializeOwned + PartialEq + std::fmt::Debug>(
    value: T,
    golden: &[u8],
) {
    assert_eq!(codec::encode(&value), golden);
    assert_eq!(codec::decode(golden), Ok(value));
}

#[test]
fn control_messages_use_marked_little_endian_integers() {
    check_codec(255u8, &[255]);
    check_codec(250u64, &[250]);
    check_codec(251u64, &[251, 251, 0]);
    check_codec(0x1_0000u64, &[252, 0, 0, 1, 0]);
    check_codec(0x1_0000_0000u64, &[253, 0, 0, 0, 0, 1, 0, 0, 0]);
    check_codec((-1i64, 1i64), &[1, 2]);
}

#[test]
fn control_messages_are_a_variant_and_its_fields_in_order() {
    check_codec(Message::Empty, &[0]);
    let full = Message::Full { flag: true, maybe: Some(9), list: vec![1, 300], bytes: "hi".into() };
    check_codec(full, &[1, 1, 1, 9, 2, 1, 251, 0x2c, 0x01, 2, b'h', b'i']);
    check_codec(None::<u8>, &[0]);
    check_codec(Version { major: 1, minor: 2 }, &[1, 2]);
    check_codec(Topic::new("a.b").unwrap(), b"\x03a.b");
    check_codec(NodeId::from_bytes(std::array::from_fn(|at| at as u8)), &Vec::from_iter(0..32));
}

#[test]
fn an_older_reader_ignores_new_fields_and_fails_on_new_variants() {
    assert_eq!(codec::decode(&[0, 7, 7]), Ok(Message::Empty));
    assert!(codec::decode::<Message>(&[2]).is_err());
}

#[test]
fn a_node_id_is_the_hash_of_realm_slash_name_and_is_written_in_hex() {
    let id = NodeId::new(&"com.acme".parse().unwrap(), &"node-1".parse().unwrap());
    assert_eq!(id.as_bytes(), blake3::hash(b"com.acme/node-1").as_bytes());

    let id = NodeId::from_bytes(std::array::from_fn(|at| at as u8));
    let hex = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f";
    assert_eq!((id.to_string(), format!("{id:?}")), (hex.into(), hex[..8].into()));
    assert_eq!(serde_json::to_string(&id).unwrap(), format!("\"{hex}\""));
}
