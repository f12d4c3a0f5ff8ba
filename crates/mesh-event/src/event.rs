//! What a subscriber receives.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use mesh_wire::{Headers, NodeId, Realm, Topic};

use crate::Gap;
use crate::cursor::LogKey;
use crate::doubles::Stamp;

/// Names one event in its realm.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EventId {
    #[doc(hidden)]
    pub origin: NodeId,
    #[doc(hidden)]
    pub epoch: u64,
    #[doc(hidden)]
    pub sequence: u64,
}

impl EventId {
    /// The node that it was published through.
    pub fn origin(&self) -> NodeId {
        self.origin
    }
}

impl fmt::Display for EventId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:x}-{}", self.origin, self.epoch, self.sequence)
    }
}

/// What the events of one topic and origin have in common.
#[derive(Debug)]
#[allow(missing_docs, reason = "they are the event's getters")]
pub struct Subject {
    pub realm: Realm,
    pub topic: Topic,
    pub origin: NodeId,
    pub epoch: u64,
    /// The topic as it is on the wire, which spells out another realm.
    pub wire: Topic,
}

impl Subject {
    /// That of an event that a node of `realm` has under the name `wire`.
    pub fn new(realm: &Realm, wire: Topic, origin: NodeId, epoch: u64) -> Self {
        let scoped = mesh_wire::scoped::Scoped::of(wire.as_str());
        let foreign = scoped.realm().and_then(|realm| Some((realm, Topic::new(scoped.name).ok()?)));
        let (realm, topic) = foreign.unwrap_or_else(|| (realm.clone(), wire.clone()));
        Self { realm, topic, origin, epoch, wire }
    }
}

/// What only some stored events have.
#[derive(Debug)]
pub struct Extra {
    key: Option<Bytes>,
    stamp: Option<Stamp>,
    /// The event that `stamp` is of. Those after it that share this count on from there.
    sequence: u64,
}

impl Extra {
    #[inline]
    fn stamp_at(&self, sequence: u64) -> Option<Stamp> {
        let (mut stamp, ahead) = (self.stamp?, sequence.wrapping_sub(self.sequence));
        stamp.sequence = stamp.sequence.wrapping_add(ahead);
        stamp.in_flight = stamp.in_flight.wrapping_add(ahead as u32);
        Some(stamp)
    }
}

/// Makes each event's [`Extra`]. Events that an SDK sent together share one, and so one allocation.
#[derive(Debug, Default)]
pub struct Extras(Option<Arc<Extra>>);

impl Extras {
    /// That of the event with `sequence`. Nothing, if it has neither key nor stamp.
    #[inline]
    pub fn of(
        &mut self,
        sequence: u64,
        key: Option<Bytes>,
        stamp: Option<Stamp>,
    ) -> Option<Arc<Extra>> {
        if key.is_some() {
            return Some(Arc::new(Extra { key, stamp, sequence }));
        }
        let stamp = Some(stamp?);
        self.0.take_if(|last| last.stamp_at(sequence) != stamp);
        Some(self.0.get_or_insert_with(|| Arc::new(Extra { key, stamp, sequence })).clone())
    }
}

/// A published event. Clones share its payload.
#[derive(Clone)]
pub struct Event {
    #[doc(hidden)]
    pub subject: Arc<Subject>,
    #[doc(hidden)]
    pub sequence: u64,
    #[doc(hidden)]
    pub timestamp: u64,
    #[doc(hidden)]
    pub offset: Option<u64>,
    /// The subscription that a stored event was queued for, where several share a queue.
    #[doc(hidden)]
    pub lane: u64,
    #[doc(hidden)]
    pub extra: Option<Arc<Extra>>,
    #[doc(hidden)]
    pub headers: Headers,
    #[doc(hidden)]
    pub payload: Bytes,
}

impl Event {
    /// An event that is not stored.
    #[doc(hidden)]
    #[inline]
    pub fn new(
        subject: Arc<Subject>,
        sequence: u64,
        timestamp: u64,
        headers: Headers,
        payload: Bytes,
    ) -> Self {
        Self { subject, sequence, timestamp, offset: None, lane: 0, extra: None, headers, payload }
    }

    #[doc(hidden)]
    #[inline]
    pub fn stamp(&self) -> Option<Stamp> {
        self.extra.as_ref()?.stamp_at(self.sequence)
    }

    #[doc(hidden)]
    #[inline]
    pub fn log(&self) -> LogKey {
        LogKey::new(&self.subject.origin, self.subject.epoch)
    }

    #[doc(hidden)]
    #[inline]
    pub fn wire(&self) -> &Topic {
        &self.subject.wire
    }

    /// Its name, the same at every node.
    pub fn id(&self) -> EventId {
        EventId { origin: self.subject.origin, epoch: self.subject.epoch, sequence: self.sequence }
    }

    /// The realm that its topic belongs to.
    pub fn realm(&self) -> &Realm {
        &self.subject.realm
    }

    /// What it is about.
    pub fn topic(&self) -> &Topic {
        &self.subject.topic
    }

    /// The node that it was published through.
    pub fn origin(&self) -> NodeId {
        self.subject.origin
    }

    /// Its place in its topic at its origin, from 0. Only stored events have one.
    pub fn offset(&self) -> Option<u64> {
        self.offset
    }

    /// When it was published, by its origin's hybrid logical clock.
    pub fn timestamp(&self) -> SystemTime {
        crate::time::to_time(self.timestamp)
    }

    /// The key by which it is compacted, if it has one.
    pub fn key(&self) -> Option<&Bytes> {
        self.extra.as_ref()?.key.as_ref()
    }

    /// Its headers.
    pub fn headers(&self) -> &Headers {
        &self.headers
    }

    /// Its payload.
    pub fn payload(&self) -> &Bytes {
        &self.payload
    }

    /// The memory that it is charged in a queue.
    #[doc(hidden)]
    #[inline]
    pub fn weight(&self) -> usize {
        size_of::<Self>()
            + self.key().map_or(0, Bytes::len)
            + self.headers.encoded_len()
            + self.payload.len()
    }
}

impl fmt::Debug for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Event")
            .field("topic", self.topic())
            .field("origin", &self.origin())
            .field("sequence", &self.sequence)
            .field("payload_len", &self.payload.len())
            .finish_non_exhaustive()
    }
}

/// One item of a subscription's stream.
pub type Item = Result<Event, Gap>;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_event_gets_its_own_stamp_back_and_a_run_of_them_shares_one_allocation() {
        let (mut extras, mut made) = (Extras::default(), Vec::new());
        let numbers =
            [(5, 70, 0), (6, 71, 1), (7, 72, 2), (8, 73, 1), (9, 80, 2), (2, 0, u32::MAX)];
        for (at, sequence, in_flight) in numbers {
            let stamp = Stamp { producer: 1, connection: 2, sequence, in_flight, retry: false };
            let extra = extras.of(at, None, Some(stamp)).unwrap();
            assert_eq!(extra.stamp_at(at), Some(stamp));
            assert!(extras.of(at, None, None).is_none());
            assert!(extras.of(at, Some("k".into()), Some(stamp)).unwrap().key.is_some());
            made.push(extra);
        }
        made.dedup_by(|a, b| Arc::ptr_eq(a, b));
        assert_eq!(made.len(), 4);
    }
}
