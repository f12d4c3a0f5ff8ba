//! Encodes events as a link would, reads them back from a stream that arrives in small pieces, and
//! finds the subscribers of each.

use std::error::Error;

use bytes::{Buf, BytesMut};
use mesh_wire::frame::{self, FrameType};
use mesh_wire::{EventFrame, Headers, PatternTrie, TopicRef};

fn main() -> Result<(), Box<dyn Error>> {
    let mut subscribers = PatternTrie::new();
    subscribers.insert(&"home.*.temperature".parse()?, "thermostat");
    subscribers.insert(&"home.**".parse()?, "logger");

    let mut stream = BytesMut::new();
    let events = [("home.hall.temperature", "19.5"), ("home.door", "open"), ("garden.rain", "2")];
    for (sequence, (topic, payload)) in (1..).zip(events) {
        let topic = TopicRef::Inline(topic.parse()?);
        EventFrame::encode_head(&mut stream, &topic, sequence, 0, &Headers::new(), payload.len());
        stream.extend_from_slice(payload.as_bytes());
        frame::put(&mut stream, FrameType::PING, &[]);
    }

    let mut received = BytesMut::new();
    for piece in stream.chunks(7) {
        received.extend_from_slice(piece);
        while let Some(header) = frame::peek(&received, 1 << 20)?
            && header.frame_len <= received.len()
        {
            let mut body = received.split_to(header.frame_len).freeze();
            body.advance(header.body_start);
            if header.kind != FrameType::EVENT {
                continue;
            }
            let event = EventFrame::decode(body)?;
            if let TopicRef::Inline(topic) = &event.topic {
                let mut names = Vec::new();
                subscribers.for_each_match(topic, |name| names.push(*name));
                println!("{topic} = {:?} goes to {names:?}", event.payload);
            }
        }
    }
    Ok(())
}
