//! Conversions between the contract's messages and the types of `mesh-event`.
//!
//! Events and receipts have a *compact* form, in which an item leaves out the fields that it shares
//! with the item before it in the same response. That is why their writers and readers keep state.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use mesh_event::delivery::{EventSubject, MetadataCache, Stamp};
use mesh_event::{Confirmation, Event, EventId, Fault, Gap, GapCause, Message, Qos, Receipt};
use mesh_wire::{Headers, HeadersError, NameError, NodeId, Topic};
use prost::Message as _;

use crate::{DecodeError, v1};

/// Converts headers to the map that the contract's messages hold.
#[inline]
pub fn header_map(headers: &Headers) -> BTreeMap<String, String> {
    match headers.is_empty() {
        true => BTreeMap::new(),
        false => headers.iter().map(|(name, value)| (name.into(), value.into())).collect(),
    }
}

/// Converts a message's map to headers. Fails if a header is invalid, or if there are too many.
#[inline]
pub fn headers(map: &BTreeMap<String, String>) -> Result<Headers, HeadersError> {
    map.iter().try_fold(Headers::new(), |headers, (name, value)| headers.with(name, value))
}

/// Converts a duration to milliseconds. It rounds up, so that a short duration does not become zero.
pub fn millis(time: Duration) -> u64 {
    time.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX)
}

impl From<Stamp> for v1::Stamp {
    fn from(Stamp { producer, connection, sequence, in_flight, retry }: Stamp) -> Self {
        Self { producer, connection, sequence, in_flight, retry }
    }
}

impl From<v1::Stamp> for Stamp {
    fn from(stamp: v1::Stamp) -> Self {
        let v1::Stamp { producer, connection, sequence, in_flight, retry } = stamp;
        Self { producer, connection, sequence, in_flight, retry }
    }
}

/// Converts a message for publishing.
///
/// In a compact batch, `previous` is the topic of the preceding message, and a topic that repeats
/// it is left out. With `no_receipt`, a `PublishStream` reports on the message only if it is
/// refused.
#[inline]
pub fn message(message: &Message, previous: Option<&Topic>, no_receipt: bool) -> v1::Message {
    v1::Message {
        topic: if previous == Some(&message.topic) {
            String::new()
        } else {
            message.topic.as_str().into()
        },
        payload: message.payload.clone(),
        headers: header_map(&message.headers),
        qos: Some(match message.effective_qos() {
            Qos::AtMostOnce => 0,
            Qos::ExactlyOnce => 2,
            _ => 1,
        }),
        replicas: message.replicas.map(Into::into),
        key: message.key.clone(),
        idempotency_key: message.idempotency_key.clone(),
        no_receipt,
        stamp: message.stamp.map(Into::into),
        sign: message.sign,
    }
}

/// Converts the events of one response, in order.
#[derive(Debug)]
pub struct EventWriter {
    compact: bool,
    previous: Option<Arc<EventSubject>>,
}

impl EventWriter {
    /// Starts a response, whose events are in compact form if `compact` is set.
    pub fn new(compact: bool) -> Self {
        Self { compact, previous: None }
    }

    /// Whether the next event can leave out its realm, topic and origin, because it shares
    /// `subject` with the previous event of a compact response.
    #[inline]
    pub(crate) fn repeats(&self, subject: &Arc<EventSubject>) -> bool {
        self.previous.as_ref().is_some_and(|previous| Arc::ptr_eq(previous, subject))
    }

    /// Converts the next event of the response.
    #[inline]
    pub fn write(&mut self, event: Event) -> v1::Event {
        let mut out = v1::Event {
            id: if self.compact { String::new() } else { event.id().to_string() },
            sequence: event.sequence,
            timestamp_micros: event.timestamp,
            offset: event.offset,
            headers: header_map(&event.headers),
            key: event.key().cloned(),
            stamp: event.stamp().map(Into::into),
            payload: event.payload,
            ..Default::default()
        };
        let (subject, previous) = (event.subject, self.previous.as_ref());
        if self.repeats(&subject) {
            return out;
        }
        if previous.is_none_or(|previous| previous.realm != subject.realm) {
            out.realm = subject.realm.as_str().into();
        }
        if previous.is_none_or(|previous| previous.topic != subject.topic) {
            out.topic = subject.topic.as_str().into();
        }
        if previous.is_none_or(|p| (p.origin, p.epoch) != (subject.origin, subject.epoch)) {
            (out.origin, out.epoch) = (subject.origin.to_string(), subject.epoch);
        }
        self.previous = self.compact.then_some(subject);
        out
    }
}

/// Parses the realm, topic and origin of `event`. Those that it leaves out are taken from
/// `previous`.
fn subject(event: &v1::Event, previous: Option<&EventSubject>) -> Result<EventSubject, NameError> {
    let kept = |field: &str| previous.filter(|_| field.is_empty());
    let (origin, epoch) = match kept(&event.origin) {
        Some(previous) => (previous.origin, previous.epoch),
        None => (event.origin.parse()?, event.epoch),
    };
    let realm = kept(&event.realm).map_or_else(|| event.realm.parse(), |p| Ok(p.realm.clone()))?;
    let topic = kept(&event.topic).map_or_else(|| event.topic.parse(), |p| Ok(p.topic.clone()))?;
    Ok(EventSubject::new(&realm, topic, origin, epoch))
}

/// Converts one event. `previous` is the subject of the event before it in the same response.
pub(crate) fn event(
    event: v1::Event,
    previous: Option<&Arc<EventSubject>>,
) -> Result<Event, DecodeError> {
    let same = event.topic.is_empty() && event.origin.is_empty() && event.realm.is_empty();
    let subject = match previous {
        Some(previous) if same => previous.clone(),
        _ => Arc::new(subject(&event, previous.map(|p| &**p)).map_err(DecodeError::new)?),
    };
    let headers = headers(&event.headers).map_err(DecodeError::new)?;
    let read = Event::new(subject, event.sequence, event.timestamp_micros, headers, event.payload);
    let stamp = event.stamp.map(Into::into);
    Ok(read.with_stored_parts(event.offset, event.key, stamp, &mut MetadataCache::default()))
}

/// Converts the events of one response, whether or not they are compact.
pub fn events(events: Vec<v1::Event>) -> Result<Vec<Event>, DecodeError> {
    let mut out: Vec<Event> = Vec::with_capacity(events.len());
    for next in events {
        out.push(event(next, out.last().map(|previous| &previous.subject))?);
    }
    Ok(out)
}

/// Converts the receipts of one response, in order. Use a new codec for each response.
#[derive(Debug, Default)]
pub struct ReceiptCodec {
    /// The origin and epoch of the previous receipt, which a compact receipt does not repeat.
    previous: Option<(NodeId, u64)>,
}

impl ReceiptCodec {
    /// Converts the next receipt to its message, in compact form if `compact` is set.
    #[inline]
    pub fn write(&mut self, receipt: &Receipt, compact: bool) -> v1::Receipt {
        let EventId { origin, epoch, sequence, .. } = receipt.id;
        let known = compact && self.previous.replace((origin, epoch)) == Some((origin, epoch));
        v1::Receipt {
            id: if compact { String::new() } else { receipt.id.to_string() },
            origin: if known { String::new() } else { origin.to_string() },
            epoch: if known { 0 } else { epoch },
            sequence,
            timestamp_micros: receipt.timestamp,
            offset: receipt.offset,
            synced: receipt.synced,
            duplicate: receipt.duplicate,
        }
    }

    /// Converts the next message to a receipt, whether or not it is compact.
    pub fn read(&mut self, receipt: &v1::Receipt) -> Result<Receipt, DecodeError> {
        let (origin, epoch) = match self.previous.filter(|_| receipt.origin.is_empty()) {
            Some(previous) => previous,
            None => *self
                .previous
                .insert((receipt.origin.parse().map_err(DecodeError::new)?, receipt.epoch)),
        };
        let &v1::Receipt {
            sequence, timestamp_micros: timestamp, offset, synced, duplicate, ..
        } = receipt;
        let id = EventId::new(origin, epoch, sequence);
        Ok(Receipt::new(id, timestamp, offset, synced, duplicate))
    }
}

impl From<&Gap> for v1::Gap {
    fn from(gap: &Gap) -> Self {
        Self {
            cause: gap.cause().as_str().into(),
            origin: gap.origin().map(|origin| origin.to_string()).unwrap_or_default(),
            missed: gap.missed(),
            detail: gap.to_string(),
        }
    }
}

impl From<v1::Gap> for Gap {
    fn from(gap: v1::Gap) -> Self {
        let mut read = Self::new(GapCause::from_name(&gap.cause));
        (read.origin, read.missed) = (gap.origin.parse().ok(), gap.missed);
        read
    }
}

impl From<&Confirmation> for v1::Confirmation {
    fn from(confirmation: &Confirmation) -> Self {
        let missing = confirmation.missing().iter().map(NodeId::to_string).collect();
        Self { complete: confirmation.is_complete(), missing }
    }
}

impl From<v1::Confirmation> for Confirmation {
    fn from(v1::Confirmation { complete, missing }: v1::Confirmation) -> Self {
        Self::new(complete, missing.iter().filter_map(|id| id.parse().ok()).collect())
    }
}

impl From<&Fault> for v1::Fault {
    fn from(fault: &Fault) -> Self {
        Self { code: fault.code().into(), message: fault.message().into() }
    }
}

impl From<v1::Fault> for Fault {
    fn from(fault: v1::Fault) -> Self {
        Self::new(&fault.code, fault.message)
    }
}

/// Encodes a provider's error as the value of [`FAULT_TRAILER`](crate::FAULT_TRAILER).
pub fn fault_trailer(fault: &Fault) -> Bytes {
    v1::Fault::from(fault).encode_to_vec().into()
}

/// Decodes the value of [`FAULT_TRAILER`](crate::FAULT_TRAILER).
pub fn fault_from_trailer(value: Bytes) -> Result<Fault, DecodeError> {
    v1::Fault::decode(value).map(Into::into).map_err(DecodeError::new)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn compact_events_read_back_whole_whatever_repeats() {
        let event = |n: u64| {
            let event = v1::Event {
                realm: format!("r{}", n / 16),
                topic: format!("t{}", n / 2 % 2),
                origin: NodeId::from_bytes([(n / 4 % 2) as u8; 32]).to_string(),
                epoch: n / 8 % 2,
                sequence: n,
                ..Default::default()
            };
            events(vec![event]).unwrap().remove(0)
        };
        let names = |e: &Event| (e.id(), e.realm().clone(), e.topic().clone());
        let sent: Vec<_> = (0..32).chain([0, 8, 0, 16]).map(event).collect();
        let mut writer = EventWriter::new(true);
        let written: Vec<_> = sent.iter().map(|event| writer.write(event.clone())).collect();
        assert_eq!(written[1].encoded_len(), 2);
        assert!(events(written[1..].to_vec()).is_err());
        assert!(events(written).unwrap().iter().map(names).eq(sent.iter().map(names)));
    }
}
