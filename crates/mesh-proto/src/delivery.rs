//! Encodes and decodes a `SubscribeResponse` without building prost's message for each event.
//!
//! Most compact events consist only of numbers, a payload, a stamp, and the same headers as the
//! event before. This module encodes and decodes those itself, producing exactly the bytes that
//! prost would. All other events, and all other fields, go through prost.

use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use mesh_event::Event;
use mesh_event::delivery::{EventSubject, MetadataCache};
use mesh_wire::Headers;
use prost::Message as _;
use prost::encoding::{self, DecodeContext, WireType, decode_key, decode_varint};

use crate::convert::{self, EventWriter};
use crate::{DecodeError, v1};

/// The field number of `SubscribeResponse.events`. The constants after it are field numbers of
/// `Event`.
const EVENTS: u32 = 2;
const SEQUENCE: u32 = 6;
const TIMESTAMP: u32 = 7;
const OFFSET: u32 = 8;
const HEADERS: u32 = 9;
const PAYLOAD: u32 = 10;
const STAMP: u32 = 12;

/// Once a response is larger than this, its buffer grows by [`LARGE_RESPONSE`] in one step, which
/// avoids the copies of growing it gradually.
const SMALL_RESPONSE: usize = 4 << 10;
const LARGE_RESPONSE: usize = 128 << 10;

/// An encoded `SubscribeResponse`. The generated `Subscribe` and `Join` methods stream these.
#[derive(Debug, Clone)]
pub struct Delivery(pub(crate) Bytes);

/// Encodes one [`Delivery`].
///
/// ```
/// use mesh_proto::{DeliveryWriter, v1};
///
/// let rest = v1::SubscribeResponse { cursor: "somewhere".into(), ..Default::default() };
/// let (events, read) = DeliveryWriter::new(true).finish(&rest).read(Vec::new())?;
/// assert!(events.is_empty() && read == rest);
/// # Ok::<(), mesh_proto::DecodeError>(())
/// ```
#[derive(Debug)]
pub struct DeliveryWriter {
    events: EventWriter,
    /// The headers of the last event that was encoded here, and their encoding.
    headers: (Headers, Vec<u8>),
    out: Vec<u8>,
}

impl DeliveryWriter {
    /// Starts a response, whose events are in compact form if `compact` is set.
    pub fn new(compact: bool) -> Self {
        Self { events: EventWriter::new(compact), headers: Default::default(), out: Vec::new() }
    }

    /// Appends an event.
    #[inline]
    pub fn push(&mut self, event: Event) {
        if self.out.len() > SMALL_RESPONSE && self.out.capacity() < LARGE_RESPONSE {
            self.out.reserve(LARGE_RESPONSE);
        }
        let Event { sequence, timestamp, offset, headers, payload, .. } = &event;
        let defaults = *sequence == 0 || *timestamp == 0 || payload.is_empty();
        if defaults || event.key().is_some() || !self.events.repeats(&event.subject) {
            return encoding::message::encode(EVENTS, &self.events.write(event), &mut self.out);
        }
        if self.headers.0 != *headers {
            let only = v1::Event { headers: convert::header_map(headers), ..Default::default() };
            self.headers = (headers.clone(), only.encode_to_vec());
        }
        let stamp = event.stamp().map(v1::Stamp::from);
        let len = encoding::uint64::encoded_len(SEQUENCE, sequence)
            + encoding::fixed64::encoded_len(TIMESTAMP, timestamp)
            + offset.map_or(0, |offset| encoding::uint64::encoded_len(OFFSET, &offset))
            + self.headers.1.len()
            + encoding::bytes::encoded_len(PAYLOAD, payload)
            + stamp.map_or(0, |stamp| encoding::message::encoded_len(STAMP, &stamp));
        let out = &mut self.out;
        encoding::encode_key(EVENTS, WireType::LengthDelimited, out);
        encoding::encode_varint(len as u64, out);
        encoding::uint64::encode(SEQUENCE, sequence, out);
        encoding::fixed64::encode(TIMESTAMP, timestamp, out);
        offset.iter().for_each(|offset| encoding::uint64::encode(OFFSET, offset, out));
        if !headers.is_empty() {
            out.extend_from_slice(&self.headers.1);
        }
        encoding::encode_key(PAYLOAD, WireType::LengthDelimited, out);
        encoding::encode_varint(payload.len() as u64, out);
        out.put_slice(payload);
        stamp.iter().for_each(|stamp| encoding::message::encode(STAMP, stamp, out));
    }

    /// Ends the response. `rest` holds its fields other than the events.
    pub fn finish(mut self, rest: &v1::SubscribeResponse) -> Delivery {
        self.out.extend(rest.encode_to_vec());
        Delivery(self.out.into())
    }
}

impl Delivery {
    /// Decodes the response into its events and its other fields.
    ///
    /// `events` is cleared and then filled, so that a caller can reuse its allocation.
    pub fn read(
        self,
        mut events: Vec<Event>,
    ) -> Result<(Vec<Event>, v1::SubscribeResponse), DecodeError> {
        events.clear();
        let mut others = v1::SubscribeResponse::default();
        let (mut rest, mut cache) = (&self.0[..], Previous::default());
        while !rest.is_empty() {
            let (field, kind) = decode_key(&mut rest).map_err(DecodeError::new)?;
            if (field, kind) != (EVENTS, WireType::LengthDelimited) {
                let merged = others.merge_field(field, kind, &mut rest, DecodeContext::default());
                merged.map_err(DecodeError::new)?;
                continue;
            }
            let body =
                delimited(&mut rest).ok_or_else(|| DecodeError::new("an event is cut short"))?;
            let previous = events.last().map(|event| &event.subject);
            let event = match previous
                .and_then(|subject| decode_plain(body, &self.0, subject, &mut cache))
            {
                Some(event) => event,
                None => {
                    let event = v1::Event::decode(self.0.slice_ref(body));
                    convert::event(event.map_err(DecodeError::new)?, previous)?
                }
            };
            events.push(event);
        }
        Ok((events, others))
    }
}

/// Takes a length-prefixed value off the front of `rest`.
#[inline]
fn delimited<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = decode_varint(rest).ok()?.try_into().ok()?;
    rest.split_off(..len)
}

/// Decoded parts of earlier events, which a later event of the same response can share.
#[derive(Default)]
struct Previous<'a> {
    headers: (Headers, &'a [u8]),
    extras: MetadataCache,
}

/// Decodes the event in `body`, a slice of `whole`, if it has the plain shape that
/// [`DeliveryWriter::push`] encodes without prost. Returns `None` for any other shape.
#[inline]
fn decode_plain<'a>(
    mut body: &'a [u8],
    whole: &Bytes,
    subject: &Arc<EventSubject>,
    cache: &mut Previous<'a>,
) -> Option<Event> {
    let takes = |body: &mut &[u8], field: u32, kind: WireType| {
        let key = (field << 3) as u8 | kind as u8;
        (body.first() == Some(&key)).then(|| body.advance(1))
    };
    let body = &mut body;
    takes(body, SEQUENCE, WireType::Varint)?;
    let sequence = decode_varint(body).ok()?;
    takes(body, TIMESTAMP, WireType::SixtyFourBit)?;
    let timestamp = body.try_get_u64_le().ok()?;
    let offset =
        takes(body, OFFSET, WireType::Varint).map(|()| decode_varint(body)).transpose().ok()?;
    let from = *body;
    while takes(body, HEADERS, WireType::LengthDelimited).is_some() {
        delimited(body)?;
    }
    let field = &from[..from.len() - body.len()];
    // The empty case must not reach the comparison: an empty slice points to unmapped memory, on
    // which glibc's `memcmp` takes about 100 ns.
    let headers = match field {
        [] => Headers::new(),
        _ if cache.headers.1 == field => cache.headers.0.clone(),
        _ => {
            let headers = convert::headers(&v1::Event::decode(field).ok()?.headers).ok()?;
            cache.headers = (headers.clone(), field);
            headers
        }
    };
    takes(body, PAYLOAD, WireType::LengthDelimited)?;
    let payload = whole.slice_ref(delimited(body)?);
    let stamp = match takes(body, STAMP, WireType::LengthDelimited) {
        Some(()) => Some(v1::Stamp::decode(delimited(body)?).ok()?.into()),
        None => None,
    };
    let event = Event::new(subject.clone(), sequence, timestamp, headers, payload);
    body.is_empty().then(|| event.with_stored_parts(offset, None, stamp, &mut cache.extras))
}

#[cfg(test)]
mod tests {
    use mesh_event::delivery::Stamp;

    use mesh_wire::NodeId;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// Events with every combination of present and absent fields.
    fn events() -> Vec<Event> {
        let subject = |topic: &str| {
            let (realm, origin) = ("r".parse().unwrap(), NodeId::from_bytes([7; 32]));
            Arc::new(EventSubject::new(&realm, topic.parse().unwrap(), origin, 9))
        };
        let subjects = [subject("a"), subject("b")];
        let event = |n: u64| {
            let has = |bit: u32| n >> bit & 1 == 1;
            let headers = match n % 11 {
                0..3 => Headers::new().with("k", "v").unwrap(),
                3..6 => Headers::new().with("z", "").unwrap().with("k", "w").unwrap(),
                _ => Headers::new(),
            };
            let payload = Bytes::from(vec![1; if has(1) { 300 } else { 0 }]);
            let (sequence, timestamp) = (u64::from(has(2)) * n, u64::from(has(3)) << 60);
            let stamp =
                Stamp { producer: !n, connection: 1, sequence: n, in_flight: 0, retry: true };
            let subject = subjects[n as usize / 7 % 2].clone();
            Event::new(subject, sequence, timestamp, headers, payload).with_stored_parts(
                has(4).then_some(n / 64),
                has(5).then(|| "key".into()),
                has(6).then_some(stamp),
                &mut MetadataCache::default(),
            )
        };
        (0..256).map(event).collect()
    }

    #[test]
    fn it_writes_what_prost_would_and_reads_it_back() {
        for compact in [true, false] {
            let rest = v1::SubscribeResponse { cursor: "c".into(), ..Default::default() };
            let (mut ours, mut writer) = (DeliveryWriter::new(compact), EventWriter::new(compact));
            events().into_iter().for_each(|event| ours.push(event));
            let delivery = ours.finish(&rest);
            let written = events().into_iter().map(|event| writer.write(event)).collect();
            let theirs = v1::SubscribeResponse { events: written, ..rest.clone() };
            assert_eq!(delivery.0, theirs.encode_to_vec());

            let whole = |event| EventWriter::new(false).write(event);
            let (read, others) = delivery.read(Vec::new()).unwrap();
            assert!(read.into_iter().map(whole).eq(events().into_iter().map(whole)));
            assert_eq!(others, rest);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn events_in_any_order_are_written_as_prost_would_and_read_back(
            picks in prop::collection::vec(0..256_usize, 0..30),
        ) {
            let all = events();
            let sent = || picks.iter().map(|pick| all[*pick].clone());
            let (mut ours, mut writer) = (DeliveryWriter::new(true), EventWriter::new(true));
            sent().for_each(|event| ours.push(event));
            let delivery = ours.finish(&Default::default());
            let events = sent().map(|event| writer.write(event)).collect();
            let theirs = v1::SubscribeResponse { events, ..Default::default() };
            prop_assert_eq!(&delivery.0, &theirs.encode_to_vec());

            let whole = |event| EventWriter::new(false).write(event);
            let (read, _) = delivery.read(Vec::new()).unwrap();
            prop_assert!(read.into_iter().map(whole).eq(sent().map(whole)));
        }
    }

    #[test]
    fn a_cut_response_is_read_as_prost_reads_it() {
        let mut writer = DeliveryWriter::new(true);
        events().into_iter().skip(91).take(7).for_each(|event| writer.push(event));
        let whole = writer.finish(&Default::default()).0;
        for cut in (0..=whole.len()).map(|len| whole.slice(..len)) {
            let theirs = v1::SubscribeResponse::decode(cut.clone()).map(|it| it.events.len());
            assert_eq!(
                Delivery(cut).read(Vec::new()).map(|(events, _)| events.len()).ok(),
                theirs.ok()
            );
        }
    }
}
