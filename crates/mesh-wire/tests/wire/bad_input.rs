//! Bytes that no correct node sends.

use std::collections::BTreeMap;

use bytes::Bytes;
use mesh_wire::frame::{self, FrameType};
use mesh_wire::{
    Envelope, EventFrame, Headers, HeadersError, NodeId, Pattern, Topic, WireError, codec,
    decode_alias,
};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use crate::support::*;

type Message = (Vec<NodeId>, Option<Pattern>, BTreeMap<u64, Bytes>, String);

/// Runs every decoder. What one accepts must survive being sent on.
fn decode_everyhow(bytes: &[u8]) {
    if let Ok(Some(header)) = frame::peek(bytes, 1000) {
        assert!(header.body_start <= bytes.len() && header.frame_len - header.body_start <= 1000);
    }
    if let Ok(envelope) = Envelope::decode(&Bytes::copy_from_slice(bytes)) {
        assert_eq!(body(&written(|out| envelope.encode(out)), FrameType::ENVELOPE), bytes);
    }
    if let Ok(event) = EventFrame::decode(Bytes::copy_from_slice(bytes)) {
        let again = body(&Event::from(event.clone()).encode(), FrameType::EVENT);
        assert_eq!(EventFrame::decode(again), Ok(event));
    }
    if let Ok((_, topic)) = decode_alias(bytes) {
        assert!(bytes.ends_with(topic.as_str().as_bytes()));
    }
    if let Ok(message) = codec::decode::<Message>(bytes) {
        assert_eq!(codec::decode(&codec::encode(&message)), Ok(message));
    }
}

proptest! {
    #![proptest_config(seeded())]

    /// Small and large bytes are favoured, since they are the flags and lengths that matter.
    #[test]
    fn arbitrary_bytes_never_cause_a_panic(
        bytes in vec(prop_oneof![0..4u8, 250..=255u8, any::<u8>()], 0..150),
    ) {
        (0..=bytes.len().min(20)).for_each(|start| decode_everyhow(&bytes[start..]));
    }

    #[test]
    fn damaged_events_never_cause_a_panic(event in event(), damage in vec(any::<(Index, u8)>(), 8)) {
        let mut bytes = body(&event.encode(), FrameType::EVENT).to_vec();
        for (at, byte) in damage {
            let at = at.index(bytes.len() - event.payload.len());
            bytes[at] = byte;
            decode_everyhow(&bytes);
        }
    }

    #[test]
    fn a_body_that_ends_before_its_payload_is_truncated(event in event(), envelope in envelope()) {
        let bytes = body(&event.encode(), FrameType::EVENT);
        for end in 0..bytes.len() - event.payload.len() {
            let decoded = EventFrame::decode(bytes.slice(..end));
            prop_assert!(matches!(decoded, Err(WireError::Truncated(_))), "{decoded:?}");
        }
        let bytes = body(&written(|out| envelope.encode(out)), FrameType::ENVELOPE);
        for end in 0..bytes.len() - envelope.payload.len() {
            let decoded = Envelope::decode(&bytes.slice(..end));
            prop_assert!(matches!(decoded, Err(WireError::Truncated(_))), "{decoded:?}");
        }
    }

    #[test]
    fn a_truncated_control_message_is_an_error(message in (number(), topic(), node_id(), payload())) {
        let bytes = codec::encode(&message);
        for end in (0..bytes.len()).rev().step_by(5) {
            prop_assert!(codec::decode::<(u64, Topic, NodeId, Bytes)>(&bytes[..end]).is_err());
        }
    }
}

/// An event with these flags and alias, sequence and timestamp 0, and then `rest`.
fn decode_event(flags: u8, alias: &[u8], rest: &[u8]) -> Result<EventFrame, WireError> {
    EventFrame::decode([&[flags], alias, &[0; 9], rest].concat().into())
}

fn allocated(work: impl FnOnce()) -> u64 {
    allocation_counter::measure(work).bytes_total
}

#[test]
fn a_huge_frame_or_field_is_refused_without_allocating() {
    let huge = [0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x01];
    let header = [&[16], &huge[..]].concat();
    let refused = Err(WireError::TooLarge { size: u64::MAX, limit: 1 << 20 });
    assert_eq!(allocated(|| assert_eq!(frame::peek(&header, 1 << 20), refused)), 0);

    for (flags, alias, field) in [(0, 0, "topic"), (1, 1, "headers"), (2, 1, "extension")] {
        let bytes = Bytes::from([&[flags, alias][..], &[0; 9], &huge].concat());
        let refused = Err(WireError::Truncated(field));
        assert_eq!(allocated(|| assert_eq!(EventFrame::decode(bytes), refused)), 0);
    }
}

#[test]
fn a_false_length_in_a_control_message_allocates_no_more_than_the_decode_limit() {
    const LIMIT: u64 = 4 << 20;
    const ERROR_TEXT: u64 = 1000;
    for claim in [LIMIT - 8, LIMIT, 1 << 40, u64::MAX] {
        let bytes = codec::encode(&claim);
        let text = [
            allocated(|| assert!(codec::decode::<Bytes>(&bytes).is_err())),
            allocated(|| assert!(codec::decode::<String>(&bytes).is_err())),
            allocated(|| assert!(codec::decode::<Topic>(&bytes).is_err())),
            allocated(|| assert!(codec::decode::<BTreeMap<u64, u64>>(&bytes).is_err())),
        ];
        let allowed = ERROR_TEXT + if claim < LIMIT { claim } else { 0 };
        assert!(text.iter().all(|spent| *spent < allowed), "a claim of {claim} took {text:?}");
        // Whatever a list claims, serde sets aside 1 MiB at most before it reads the items.
        let list = allocated(|| assert!(codec::decode::<Vec<NodeId>>(&bytes).is_err()));
        assert!(list < ERROR_TEXT + (1 << 20), "a claim of {claim} took {list}");
    }
}

#[test]
fn a_frames_length_is_checked_at_the_limit_and_may_not_overflow() {
    assert!(frame::peek(&[1, 100], 100).unwrap().is_some());
    assert_eq!(frame::peek(&[1, 101], 100), Err(WireError::TooLarge { size: 101, limit: 100 }));
    for last in [0x02, 0x80] {
        let header = [&[1][..], &[0x80; 9], &[last]].concat();
        assert_eq!(frame::peek(&header[..10], 100), Ok(None));
        assert_eq!(frame::peek(&header, usize::MAX), Err(WireError::Invalid("length")));
    }
}

#[test]
fn an_envelope_with_unknown_flags_too_many_hops_or_too_long_a_payload_is_refused() {
    let decode = |head: [u8; 4], len| Envelope::decode(&[&head[..], &vec![0; len]].concat().into());
    assert_eq!(decode([2, 1, 0, 10], 64), Err(WireError::Invalid("route flags")));
    assert_eq!(decode([0, 1, 11, 10], 64), Err(WireError::Invalid("hop count")));
    let largest = decode([1, 1, 10, 10], 96 + Envelope::MAX_PAYLOAD).unwrap();
    assert_eq!(largest.body_len(), Envelope::MAX_BODY);
    let over = decode([0, 1, 0, 10], 65 + Envelope::MAX_PAYLOAD);
    assert!(matches!(over, Err(WireError::TooLarge { .. })));
}

#[test]
fn bad_flags_aliases_and_topics_are_refused() {
    let invalid = WireError::Invalid;
    assert_eq!(decode_event(4, &[1], b""), Err(invalid("event flags")));
    assert_eq!(decode_event(0, &[0x80, 0x80, 0x04], b""), Err(invalid("topic alias")));
    assert_eq!(decode_event(0, &[0], b"\x01\xff"), Err(invalid("topic")));
    assert!(matches!(decode_event(0, &[0], b"\x03a.*"), Err(WireError::Name(_))));
    assert_eq!(decode_alias(b"\x00a"), Err(invalid("topic alias")));
    assert_eq!(decode_alias(b"\x01\xff"), Err(invalid("topic")));
    assert!(matches!(decode_alias(b"\x01"), Err(WireError::Name(_))));
    assert!(codec::decode::<Topic>(b"\x03a.*").is_err());
}

#[test]
fn headers_on_the_wire_obey_the_same_rules_as_local_ones() {
    // A frame's header is a type and a length, so without the type it is a counted field.
    let decode = |block: &[u8]| {
        decode_event(1, &[1], &written(|out| frame::put(out, FrameType(0), block))[1..])
    };
    let many =
        |count: u8| Vec::from_iter((0..count).flat_map(|n| [2, b'a' + n / 10, b'0' + n % 10, 0]));
    assert_eq!(decode(&many(64)).unwrap().headers.iter().count(), 64);
    assert_eq!(decode(&many(65)), Err(HeadersError::TooMany.into()));
    assert_eq!(decode(&[0; Headers::MAX_BYTES + 1]), Err(HeadersError::TooLarge.into()));
    assert_eq!(decode(b"\x01k\x00\x01k\x00"), Err(WireError::Invalid("repeated header name")));
    assert_eq!(decode(b"\x01k\x01\xff"), Err(WireError::Invalid("header value")));
    assert_eq!(decode(b"\x01k"), Err(WireError::Truncated("header value")));
    assert!(matches!(decode(b"\x01 \x00"), Err(WireError::Headers(HeadersError::Name(_)))));
}

#[test]
fn a_header_that_breaks_a_limit_changes_nothing() {
    let mut headers = Headers::new();
    (0..Headers::MAX_COUNT).for_each(|n| headers.insert(&n.to_string(), "v").unwrap());
    let before = headers.clone();
    assert_eq!(headers.insert("more", "v"), Err(HeadersError::TooMany));
    assert_eq!(headers.insert("0", &"v".repeat(Headers::MAX_BYTES)), Err(HeadersError::TooLarge));
    for name in ["", "a b", "a:b", "é", &"n".repeat(Headers::MAX_NAME_LEN + 1)] {
        assert!(matches!(headers.insert(name, "v"), Err(HeadersError::Name(_))));
    }
    assert_eq!(headers, before);
    assert_eq!(headers.insert("0", "replaced"), Ok(()));
}

#[test]
fn a_trie_takes_under_128_bytes_for_a_segment_and_gives_back_what_was_removed() {
    let deep = |n| Pattern::new(&format!("{n}{}", ".a".repeat(99))).unwrap();
    let (patterns, mut trie) = (Vec::from_iter((0..500).map(deep)), mesh_wire::PatternTrie::new());
    let mut held = 0;
    let mut change = |work: &mut dyn FnMut()| {
        held += allocation_counter::measure(work).bytes_current;
        held
    };
    let full = change(&mut || patterns.iter().for_each(|it| assert!(trie.insert(it, ()))));
    let left = change(&mut || patterns[2..].iter().for_each(|it| assert!(trie.remove(it, &()))));
    assert!(full < 500 * 100 * 128 && left < 2 * 100 * 128, "{full}, then {left}");
}
