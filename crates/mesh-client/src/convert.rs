//! Between the contract's messages and the types of `mesh-event`, for both ends of a connection.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use mesh_event::internal::{Extras, Stamp, Subject};
use mesh_wire::{Headers, HeadersError, NameError, NodeId, Topic};
use prost::Message as _;

use crate::{
    Confirmation, Error, Event, EventId, Fault, Gap, GapCause, Message, Qos, Receipt, proto,
};

#[inline]
pub fn header_map(headers: &Headers) -> BTreeMap<String, String> {
    match headers.is_empty() {
        true => BTreeMap::new(),
        false => headers.iter().map(|(name, value)| (name.into(), value.into())).collect(),
    }
}

#[inline]
pub fn headers(map: &BTreeMap<String, String>) -> Result<Headers, HeadersError> {
    map.iter().try_fold(Headers::new(), |headers, (name, value)| headers.with(name, value))
}

impl From<Stamp> for proto::Stamp {
    fn from(Stamp { producer, connection, sequence, in_flight, retry }: Stamp) -> Self {
        Self { producer, connection, sequence, in_flight, retry }
    }
}

impl From<proto::Stamp> for Stamp {
    fn from(stamp: proto::Stamp) -> Self {
        let proto::Stamp { producer, connection, sequence, in_flight, retry } = stamp;
        Self { producer, connection, sequence, in_flight, retry }
    }
}

/// `previous` is the topic of the message before it in a compact batch.
#[inline]
pub(crate) fn message(
    message: &Message,
    previous: Option<&Topic>,
    no_receipt: bool,
) -> proto::Message {
    proto::Message {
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

/// Writes the events of one response.
#[derive(Debug)]
pub struct EventWriter {
    compact: bool,
    previous: Option<Arc<Subject>>,
}

impl EventWriter {
    pub fn new(compact: bool) -> Self {
        Self { compact, previous: None }
    }

    /// Whether an event of `subject` would leave all of that out.
    #[inline]
    pub(crate) fn repeats(&self, subject: &Arc<Subject>) -> bool {
        self.previous.as_ref().is_some_and(|previous| Arc::ptr_eq(previous, subject))
    }

    #[inline]
    pub fn write(&mut self, event: Event) -> proto::Event {
        let mut out = proto::Event {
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

/// The subject of `event`, which takes what it leaves out from `previous`.
fn subject(event: &proto::Event, previous: Option<&Subject>) -> Result<Subject, NameError> {
    let kept = |field: &str| previous.filter(|_| field.is_empty());
    let (origin, epoch) = match kept(&event.origin) {
        Some(previous) => (previous.origin, previous.epoch),
        None => (event.origin.parse()?, event.epoch),
    };
    let realm = kept(&event.realm).map_or_else(|| event.realm.parse(), |p| Ok(p.realm.clone()))?;
    let topic = kept(&event.topic).map_or_else(|| event.topic.parse(), |p| Ok(p.topic.clone()))?;
    Ok(Subject::new(&realm, topic, origin, epoch))
}

/// Reads an event that follows one of `previous` in its response.
pub(crate) fn event(event: proto::Event, previous: Option<&Arc<Subject>>) -> Result<Event, Error> {
    let same = event.topic.is_empty() && event.origin.is_empty() && event.realm.is_empty();
    let subject = match previous {
        Some(previous) if same => previous.clone(),
        _ => Arc::new(subject(&event, previous.map(|p| &**p)).map_err(Error::protocol)?),
    };
    let headers = headers(&event.headers).map_err(Error::protocol)?;
    let read = Event::new(subject, event.sequence, event.timestamp_micros, headers, event.payload);
    let extra = Extras::default().of(event.sequence, event.key, event.stamp.map(Into::into));
    Ok(Event { offset: event.offset, extra, ..read })
}

/// Reads the events of one response.
pub(crate) fn events(events: Vec<proto::Event>) -> Result<Vec<Event>, Error> {
    let mut out: Vec<Event> = Vec::with_capacity(events.len());
    for next in events {
        out.push(event(next, out.last().map(|previous| &previous.subject))?);
    }
    Ok(out)
}

/// Writes or reads the receipts of one response.
#[derive(Debug, Default)]
pub struct Receipts {
    previous: Option<(NodeId, u64)>,
}

impl Receipts {
    #[inline]
    pub fn write(&mut self, receipt: &Receipt, compact: bool) -> proto::Receipt {
        let EventId { origin, epoch, sequence } = receipt.id;
        let known = compact && self.previous.replace((origin, epoch)) == Some((origin, epoch));
        proto::Receipt {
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

    pub(crate) fn read(&mut self, receipt: &proto::Receipt) -> Result<Receipt, Error> {
        let (origin, epoch) = match self.previous.filter(|_| receipt.origin.is_empty()) {
            Some(previous) => previous,
            None => *self
                .previous
                .insert((receipt.origin.parse().map_err(Error::protocol)?, receipt.epoch)),
        };
        let &proto::Receipt {
            sequence,
            timestamp_micros: timestamp,
            offset,
            synced,
            duplicate,
            ..
        } = receipt;
        Ok(Receipt {
            id: EventId { origin, epoch, sequence },
            timestamp,
            offset,
            synced,
            duplicate,
        })
    }
}

impl From<&Gap> for proto::Gap {
    fn from(gap: &Gap) -> Self {
        Self {
            cause: gap.cause().as_str().into(),
            origin: gap.origin().map(|origin| origin.to_string()).unwrap_or_default(),
            missed: gap.missed(),
            detail: gap.to_string(),
        }
    }
}

impl From<proto::Gap> for Gap {
    fn from(gap: proto::Gap) -> Self {
        let mut read = Self::new(GapCause::named(&gap.cause));
        (read.origin, read.missed) = (gap.origin.parse().ok(), gap.missed);
        read
    }
}

impl From<&Confirmation> for proto::Confirmation {
    fn from(confirmation: &Confirmation) -> Self {
        let missing = confirmation.missing().iter().map(NodeId::to_string).collect();
        Self { complete: confirmation.is_complete(), missing }
    }
}

impl From<proto::Confirmation> for Confirmation {
    fn from(proto::Confirmation { complete, missing }: proto::Confirmation) -> Self {
        Self { complete, missing: missing.iter().filter_map(|id| id.parse().ok()).collect() }
    }
}

impl From<&Fault> for proto::Fault {
    fn from(fault: &Fault) -> Self {
        Self { code: fault.code().into(), message: fault.message().into() }
    }
}

impl From<proto::Fault> for Fault {
    fn from(fault: proto::Fault) -> Self {
        Self::new(&fault.code, fault.message)
    }
}

/// The value of [`proto::FAULT_TRAILER`].
pub fn fault_trailer(fault: &Fault) -> Bytes {
    proto::Fault::from(fault).encode_to_vec().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn compact_events_read_back_whole_whatever_repeats() {
        let event = |n: u64| {
            let event = proto::Event {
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
