//! The frames of the two exchanges between nodes.
//!
//! For a batch, a [`BatchHeader`] and the items go one way, and a [`Taken`] comes back. For progress, a
//! [`ProgressRequest`] and a snapshot go one way, and a snapshot comes back.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use mesh_event::delivery::{EventSubject, Item, MetadataCache, Stamp};
use mesh_event::{Event, Gap, GapCause};
use mesh_wire::{Headers, NodeId, Realm, Topic, codec};
use serde::{Deserialize, Serialize};

use crate::batch::{BatchItem, EventSource, MAX_ITEMS};
use crate::key::GroupKey;
use crate::progress::{Floors, Span};

/// Opens the channel of a batch. The body is a [`BatchHeader`].
pub(crate) const DISPATCH: u8 = 28;
/// The body is from [`encode_items`].
pub(crate) const ITEMS: u8 = 29;
/// The body is a [`Taken`].
pub(crate) const TAKEN: u8 = 30;
/// Opens the channel of an exchange of progress. The body is a [`ProgressRequest`].
pub(crate) const PROGRESS: u8 = 31;
/// The body is a [`Snapshot`](crate::progress::Snapshot).
pub(crate) const SNAPSHOT: u8 = 60;

/// The most bytes in a [`SNAPSHOT`].
pub(crate) const MAX_SNAPSHOT: usize = 512 << 10;
/// How long either end of a batch's channel waits for the other.
pub(crate) const BATCH_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Serialize, Deserialize)]
pub(crate) struct ProgressRequest {
    pub(crate) key: GroupKey,
    /// Whether the opener asks for the other node's progress, or else sends its own. The snapshot in the
    /// other direction is empty.
    pub(crate) asks: bool,
}

/// Describes a batch. A batch without items only exchanges floors.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct BatchHeader {
    pub(crate) key: GroupKey,
    /// Whether gateways imported the events from another realm.
    pub(crate) imported: bool,
    /// The floors that the dispatcher knows. Members' nodes remember them for the next dispatcher.
    pub(crate) floors: Floors,
    /// The origin of the events, if the dispatcher has taken over from it. Protocol 1.0 ends before this field.
    pub(crate) orphan_of: Option<NodeId>,
    /// For each item, the length of its span, or 0.
    spans: Vec<u64>,
}

impl BatchHeader {
    pub(crate) fn new(
        key: GroupKey,
        source: EventSource,
        floors: Floors,
        items: &[BatchItem],
    ) -> Self {
        let orphan_of = match source {
            EventSource::Orphan(origin) => Some(origin),
            EventSource::Own | EventSource::Imported => None,
        };
        let spans = items.iter().map(|it| it.span.map_or(0, |span| span.through - span.after));
        Self {
            key,
            imported: source == EventSource::Imported,
            floors,
            orphan_of,
            spans: spans.collect(),
        }
    }

    /// Also reads the shorter form of protocol 1.0.
    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        codec::decode(bytes).ok().or_else(|| {
            let (key, imported, floors) = codec::decode(bytes).ok()?;
            Some(Self { key, imported, floors, orphan_of: None, spans: Vec::new() })
        })
    }

    /// Pairs each of the batch's `items` with its span.
    pub(crate) fn with_spans(&self, items: Vec<Item>) -> Vec<BatchItem> {
        let lengths = self.spans.iter().copied().chain(std::iter::repeat(0));
        let with_span = |(item, length): (Item, u64)| {
            let span = item.as_ref().ok().filter(|_| length > 0).map(|event| Span {
                log: event.log(),
                after: event.sequence.saturating_sub(length),
                through: event.sequence,
            });
            BatchItem { item, span }
        };
        items.into_iter().zip(lengths).map(with_span).collect()
    }
}

/// The answer to a batch.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Taken {
    /// How many of the first items members took.
    pub(crate) count: usize,
    /// For an empty batch, the highest floors that the node knows.
    pub(crate) floors: Floors,
    /// How many of the next items went to a member that has not said whether it had them. Protocol
    /// 1.0 ends before this field.
    pub(crate) in_doubt: usize,
}

impl Taken {
    /// Also reads the shorter form of protocol 1.0.
    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        codec::decode(bytes).ok().or_else(|| {
            let (count, floors) = codec::decode(bytes).ok()?;
            Some(Self { count, floors, in_doubt: 0 })
        })
    }
}

/// An item without its payload.
#[derive(Serialize, Deserialize)]
enum Head {
    Event {
        topic: Topic,
        /// The derived origin of an event that a gateway has imported.
        derived: Option<NodeId>,
        epoch: u64,
        sequence: u64,
        timestamp: u64,
        offset: Option<u64>,
        key: Option<Bytes>,
        stamp: Option<Stamp>,
        headers: Headers,
        size: usize,
    },
    Gap {
        cause: String,
        missed: Option<u64>,
    },
}

/// Writes the length of the heads, the heads of all items, and then their payloads.
pub(crate) fn encode_items<'a>(items: impl Iterator<Item = &'a Item> + Clone) -> Bytes {
    let head = |item: &Item| match item {
        Ok(event) => Head::Event {
            topic: event.wire().clone(),
            derived: Some(event.origin()).filter(NodeId::is_derived),
            epoch: event.subject.epoch,
            sequence: event.sequence,
            timestamp: event.timestamp,
            offset: event.offset,
            key: event.key().cloned(),
            stamp: event.stamp(),
            headers: event.headers.clone(),
            size: event.payload.len(),
        },
        Err(gap) => Head::Gap { cause: gap.cause.as_str().into(), missed: gap.missed },
    };
    let (heads, mut out) =
        (codec::encode(&items.clone().map(head).collect::<Vec<_>>()), BytesMut::new());
    out.put_u32_le(heads.len() as u32);
    out.put_slice(&heads);
    items.flatten().for_each(|event| out.put_slice(&event.payload));
    out.freeze()
}

/// Reads what [`encode_items`] wrote. Each event is from `origin`, unless it names a derived origin.
pub(crate) fn decode_items(mut body: Bytes, realm: &Realm, origin: NodeId) -> Option<Vec<Item>> {
    let take = |body: &mut Bytes, len: usize| (len <= body.len()).then(|| body.split_to(len));
    let len = body.try_get_u32_le().ok()? as usize;
    let heads = codec::decode::<Vec<Head>>(&take(&mut body, len)?)
        .ok()
        .filter(|heads| heads.len() <= MAX_ITEMS)?;
    let item = |head| match head {
        Head::Event {
            topic,
            derived,
            epoch,
            sequence,
            timestamp,
            offset,
            key,
            stamp,
            headers,
            size,
        } => {
            let subject = Arc::new(EventSubject::new(
                realm,
                topic,
                derived.filter(NodeId::is_derived).unwrap_or(origin),
                epoch,
            ));
            let event = Event::new(subject, sequence, timestamp, headers, take(&mut body, size)?);
            Some(Ok(event.with_stored_parts(offset, key, stamp, &mut MetadataCache::default())))
        }
        Head::Gap { cause, missed } => {
            Some(Err(Gap::from_parts(GapCause::from_name(&cause), Some(origin), missed)))
        }
    };
    heads.into_iter().map(item).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headers_and_answers_only_add_to_those_of_protocol_1_0() {
        let key = GroupKey { pattern: "t".parse().unwrap(), group: [3; 16], tenant: None };
        let (header, first) =
            (BatchHeader::new(key, EventSource::Imported, Floors::new(), &[]), [1, b't']);
        let old = [&first[..], &[3; 16], &[0, 1, 0]].concat();
        assert_eq!(BatchHeader::decode(&old), Some(header.clone()));
        let new = BatchHeader { spans: vec![5], ..header };
        assert_eq!(codec::encode(&new), [&old[..], &[0, 1, 5]].concat());

        assert_eq!(Taken::decode(&[7, 0]), Some(Taken { count: 7, ..Taken::default() }));
        assert_eq!(
            codec::encode(&Taken { count: 7, in_doubt: 2, ..Taken::default() }),
            [7, 0, 2][..]
        );
    }

    #[test]
    fn items_keep_their_bytes_and_a_short_frame_is_refused() {
        let (realm, origin): (Realm, _) = ("r".parse().unwrap(), NodeId::from_bytes([7; 32]));
        let subject = EventSubject::new(&realm, "t".parse().unwrap(), origin, 2);
        let mut event = Event::new(Arc::new(subject), 3, 4, Headers::new(), "x".into());
        event.offset = Some(5);
        let bytes = encode_items([Ok(event), Err(Gap::new(GapCause::Link))].iter());
        let heads =
            [&[2, 0, 1, b't', 0, 2, 3, 4, 1, 5, 0, 0, 0, 1, 1, 4][..], b"link", &[0]].concat();
        assert_eq!(bytes, [&[21, 0, 0, 0][..], &heads, b"x"].concat());
        assert_eq!(
            encode_items(decode_items(bytes.clone(), &realm, origin).unwrap().iter()),
            bytes
        );
        assert!(
            (0..bytes.len()).all(|len| decode_items(bytes.slice(..len), &realm, origin).is_none())
        );
    }
}
