//! What is encoded comes back the same.

use bytes::{Bytes, BytesMut};
use mesh_wire::frame::{self, FrameType};
use mesh_wire::{
    Envelope, EventFrame, Headers, NodeId, Topic, TopicRef, codec, decode_alias, encode_alias,
};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::support::*;

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn frames_of_any_type_come_back_however_the_stream_is_cut(
        frames in vec((any::<u8>(), payload()), 0..6),
        chunk in 1..40usize,
    ) {
        let stream = written(|out| {
            frames.iter().for_each(|(kind, body)| frame::put(out, FrameType(*kind), body));
        });
        let (mut buffer, mut read) = (BytesMut::new(), Vec::new());
        for bytes in stream.chunks(chunk) {
            buffer.extend_from_slice(bytes);
            while let Some(header) = frame::peek(&buffer, 200)?
                && header.frame_len <= buffer.len()
            {
                let frame = buffer.split_to(header.frame_len).freeze();
                read.push((header.kind.0, frame.slice(header.body_start..)));
            }
        }
        prop_assert_eq!((read, buffer.len()), (frames, 0));
    }

    #[test]
    fn envelopes_come_back(envelope in envelope()) {
        let body = body(&written(|out| envelope.encode(out)), FrameType::ENVELOPE);
        prop_assert_eq!(body.len(), envelope.body_len());
        prop_assert_eq!(Envelope::decode(&body)?, envelope);
    }

    #[test]
    fn an_envelope_takes_hops_up_to_its_limit(mut envelope in envelope()) {
        let left = usize::from(envelope.hop_limit - envelope.hops);
        prop_assert_eq!((0..300).filter(|_| envelope.take_hop()).count(), left);
        prop_assert_eq!(envelope.hops, envelope.hop_limit);
    }

    #[test]
    fn events_come_back(event in event()) {
        let decoded = EventFrame::decode(body(&event.encode(), FrameType::EVENT))?;
        prop_assert_eq!(Event::from(decoded), event);
    }

    #[test]
    fn aliases_come_back(alias in alias(), topic in topic()) {
        let body = body(&written(|out| encode_alias(out, alias, &topic)), FrameType::ALIAS);
        prop_assert_eq!(decode_alias(&body)?, (alias, topic));
    }

    #[test]
    fn headers_behave_as_a_list_in_which_a_name_is_unique(
        writes in vec(("[abA]{1,2}", ".{0,5}"), 0..12),
    ) {
        let (mut headers, mut model) = (Headers::new(), Vec::new());
        for (name, value) in &writes {
            headers.insert(name, value)?;
            model.retain(|(other, _)| other != name);
            model.push((name.as_str(), value.as_str()));
            prop_assert_eq!(headers.get(name), Some(value.as_str()));
        }
        prop_assert_eq!((headers.is_empty(), headers.get("c")), (model.is_empty(), None));
        prop_assert_eq!(headers.iter().collect::<Vec<_>>(), model);
    }

    #[test]
    fn control_messages_come_back(
        message in (number(), any::<i32>(), vec(node_id(), 0..4), prop::option::of(topic()), payload()),
    ) {
        prop_assert_eq!(codec::decode(&codec::encode(&message)), Ok(message));
    }

    #[test]
    fn node_ids_come_back_from_text(id in node_id()) {
        prop_assert_eq!(id.to_string().parse(), Ok(id));
        prop_assert_eq!(serde_json::from_str::<NodeId>(&serde_json::to_string(&id)?)?, id);
    }

    #[test]
    fn ids_and_distances_order_as_big_endian_numbers(
        [a, mut b, mut c] in any::<[[u8; 32]; 3]>(),
        common in 0..=32usize,
    ) {
        b[..common].copy_from_slice(&a[..common]);
        c[..common].copy_from_slice(&a[..common]);
        let xor = |other: [u8; 32]| -> [u8; 32] { std::array::from_fn(|at| a[at] ^ other[at]) };
        let distance = |other| NodeId::from_bytes(a).distance(&NodeId::from_bytes(other));
        prop_assert_eq!(NodeId::from_bytes(b).cmp(&NodeId::from_bytes(c)), b.cmp(&c));
        prop_assert_eq!(distance(b).cmp(&distance(c)), xor(b).cmp(&xor(c)));
        let shared = (0..256).take_while(|bit| xor(b)[bit / 8] & (0x80 >> (bit % 8)) == 0).count();
        prop_assert_eq!(distance(b).shared_bits() as usize, shared);
    }
}

#[test]
fn the_largest_event_head_is_within_the_stated_overhead() {
    let event = Event {
        topic: TopicRef::Inline(Topic::new(&"t".repeat(Topic::MAX_LEN)).unwrap()),
        sequence: u64::MAX,
        timestamp: u64::MAX,
        headers: Headers::new().with("k", &"v".repeat(Headers::MAX_BYTES - 4)).unwrap(),
        payload: Bytes::new(),
    };
    assert_eq!(event.headers.encoded_len(), Headers::MAX_BYTES);
    let body = body(&event.encode(), FrameType::EVENT);
    assert!(body.len() <= EventFrame::MAX_OVERHEAD);
    assert_eq!(Event::from(EventFrame::decode(body).unwrap()), event);
}

#[test]
fn decoded_payloads_share_the_frames_memory() {
    let event = Bytes::from([&[0, 1, 0][..], &[0; 8], b"payload"].concat());
    assert_eq!(EventFrame::decode(event.clone()).unwrap().payload.as_ptr(), event[11..].as_ptr());
    let envelope = Bytes::from(vec![0; 80]);
    assert_eq!(Envelope::decode(&envelope).unwrap().payload.as_ptr(), envelope[68..].as_ptr());
}
