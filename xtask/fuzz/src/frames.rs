//! What a peer sends: a decoder accepts only what keeps the limits, and can be sent on unchanged.
#![no_main]

use bytes::{Bytes, BytesMut};
use mesh_event::encoding::QueueBatch;
use mesh_log::Record;
use mesh_wire::frame::{self, FrameType};
use mesh_wire::{Envelope, EventFrame, Headers, decode_alias, encode_alias};

const MAX_BODY: usize = 1 << 12;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut stream = Bytes::copy_from_slice(input);
    while let Ok(Some(header)) = frame::peek(&stream, MAX_BODY) {
        assert!(header.frame_len - header.body_start <= MAX_BODY);
        // However the stream is cut into reads, the frame is the same.
        assert!(
            (0..header.body_start).all(|end| frame::peek(&stream[..end], MAX_BODY) == Ok(None))
        );
        assert_eq!(frame::peek(&stream[..header.body_start], MAX_BODY), Ok(Some(header)));
        let body = stream.split_to(header.frame_len.min(stream.len())).slice(header.body_start..);
        match header.kind {
            FrameType::ENVELOPE => envelope(body),
            FrameType::EVENT => event(body),
            FrameType::ALIAS => alias(body),
            FrameType(0..128) => record(body),
            FrameType(_) => queue_batch(body),
        };
    }
});

/// The body of the one frame that `write` makes.
fn body_of(write: impl FnOnce(&mut BytesMut)) -> Bytes {
    let mut out = BytesMut::new();
    write(&mut out);
    let header = frame::peek(&out, usize::MAX).unwrap().unwrap();
    assert_eq!(header.frame_len, out.len());
    out.freeze().slice(header.body_start..)
}

fn envelope(body: Bytes) -> Option<()> {
    let mut envelope = Envelope::decode(&body).ok()?;
    assert_eq!(body_of(|out| envelope.encode(out)), body);
    assert!((0..256).any(|_| !envelope.take_hop()), "it would circle for ever");
    Some(())
}

fn event(body: Bytes) -> Option<()> {
    let event = EventFrame::decode(body.clone()).ok()?;
    let EventFrame { topic, sequence, timestamp, headers, payload, .. } = &event;
    assert!(body.ends_with(payload));
    could_be_set(headers);
    let again = body_of(|out| {
        EventFrame::encode_head(out, topic, *sequence, *timestamp, headers, payload.len());
        out.extend_from_slice(payload);
    });
    assert!(again.len() <= body.len());
    assert_eq!(EventFrame::decode(again), Ok(event));
    Some(())
}

/// A peer can send no headers that a local publisher could not.
fn could_be_set(headers: &Headers) {
    let set = headers.iter().fold(Headers::new(), |all, (name, to)| all.with(name, to).unwrap());
    assert!(set.iter().eq(headers.iter()));
}

fn alias(body: Bytes) -> Option<()> {
    let (alias, topic) = decode_alias(&body).ok()?;
    assert_eq!(decode_alias(&body_of(|out| encode_alias(out, alias, &topic))), Ok((alias, topic)));
    Some(())
}

fn record(body: Bytes) -> Option<()> {
    let mut rest = body.clone();
    let Ok(record) = Record::decode(&mut rest) else {
        assert_eq!(rest, body);
        return None;
    };
    assert!(record.sequence > 0 && (record.sequence | record.offset | record.timestamp) < 1 << 63);
    could_be_set(&record.headers);
    let mut again = BytesMut::new();
    record.encode(&mut again);
    assert!(again.len() <= body.len() - rest.len());
    assert_eq!(Record::decode(&mut again.freeze()).unwrap(), record);
    Some(())
}

fn queue_batch(body: Bytes) -> Option<()> {
    let queue_batch = QueueBatch::decode(body.clone())?;
    let payloads: Vec<u8> = queue_batch.entries.iter().flat_map(|it| it.payload.to_vec()).collect();
    assert!(body.ends_with(&payloads));
    assert_eq!(QueueBatch::decode(queue_batch.encode()), Some(queue_batch));
    Some(())
}
