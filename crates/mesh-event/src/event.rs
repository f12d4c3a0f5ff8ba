//! What a subscriber receives.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use mesh_wire::{Headers, NodeId, Realm, Topic};

use crate::Gap;
use crate::cursor::LogKey;
use crate::dedup::Stamp;

/// Identifies one event in its realm.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct EventId {
    /// The node that the event was published through.
    pub origin: NodeId,
    /// Tells apart the origin's series of sequence numbers, such as those of two logs.
    pub epoch: u64,
    /// The event's number in that series.
    pub sequence: u64,
}

impl EventId {
    /// Creates an id from its fields.
    #[inline]
    pub fn new(origin: NodeId, epoch: u64, sequence: u64) -> Self {
        Self { origin, epoch, sequence }
    }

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

/// What the events of one topic and origin have in common. They share one allocation of it.
#[derive(Debug)]
#[non_exhaustive]
pub struct EventSubject {
    /// The realm that the topic belongs to.
    pub realm: Realm,
    /// The topic within that realm.
    pub topic: Topic,
    /// The node that the events were published through.
    pub origin: NodeId,
    /// The [`epoch`](EventId::epoch) of the events' ids.
    pub epoch: u64,
    /// The topic as it is spelled on the wire, which includes the realm if that is another one.
    pub wire: Topic,
}

impl EventSubject {
    /// Creates the subject of the events that a node of `realm` knows under the topic `wire`. If `wire`
    /// names another realm, the subject has that realm and the topic within it.
    pub fn new(realm: &Realm, wire: Topic, origin: NodeId, epoch: u64) -> Self {
        let scoped = mesh_wire::scoped::Scoped::of(wire.as_str());
        let foreign = scoped.realm().and_then(|realm| Some((realm, Topic::new(scoped.name).ok()?)));
        let (realm, topic) = foreign.unwrap_or_else(|| (realm.clone(), wire.clone()));
        Self { realm, topic, origin, epoch, wire }
    }
}

/// The parts that only some stored events have. They are behind a pointer to keep [`Event`] small.
#[derive(Debug)]
struct Metadata {
    key: Option<Bytes>,
    stamp: Option<Stamp>,
    /// The sequence of the event that `stamp` belongs to. A later event that shares this value gets its
    /// own stamp by adding its distance from that event.
    sequence: u64,
}

impl Metadata {
    #[inline]
    fn stamp_at(&self, sequence: u64) -> Option<Stamp> {
        let (mut stamp, ahead) = (self.stamp?, sequence.wrapping_sub(self.sequence));
        stamp.sequence = stamp.sequence.wrapping_add(ahead);
        stamp.in_flight = stamp.in_flight.wrapping_add(ahead as u32);
        Some(stamp)
    }
}

/// Lets consecutive events from one SDK share the allocation that holds their [`Stamp`]s. Pass the same
/// cache to [`Event::with_stored_parts`] for all the events of a batch.
#[derive(Debug, Default)]
pub struct MetadataCache(Option<Arc<Metadata>>);

impl MetadataCache {
    /// Returns the metadata of the event with `sequence`, or `None` if it has neither key nor stamp.
    #[inline]
    fn of(
        &mut self,
        sequence: u64,
        key: Option<Bytes>,
        stamp: Option<Stamp>,
    ) -> Option<Arc<Metadata>> {
        if key.is_some() {
            return Some(Arc::new(Metadata { key, stamp, sequence }));
        }
        let stamp = Some(stamp?);
        self.0.take_if(|last| last.stamp_at(sequence) != stamp);
        Some(self.0.get_or_insert_with(|| Arc::new(Metadata { key, stamp, sequence })).clone())
    }
}

/// A published event. Clones share its payload.
///
/// Read it with the methods. The fields are public so that a node or an SDK can take an event apart
/// without copying.
///
/// ```
/// fn describe(event: &mesh_event::Event) -> String {
///     let region = event.headers().get("region").unwrap_or("anywhere");
///     format!("{} bytes on {} from {region}", event.payload().len(), event.topic())
/// }
/// ```
#[derive(Clone)]
pub struct Event {
    /// Its realm, topic and origin.
    pub subject: Arc<EventSubject>,
    /// The [`sequence`](EventId::sequence) of its id.
    pub sequence: u64,
    /// When it was published, in microseconds since 1970.
    pub timestamp: u64,
    /// Its position in its topic at its origin, if it is stored.
    pub offset: Option<u64>,
    /// The subscription that a node queued this stored event for, where several share one queue.
    /// The number has no meaning outside that node, and is 0 if it was not set.
    pub subscription_id: u64,
    metadata: Option<Arc<Metadata>>,
    /// Its headers.
    pub headers: Headers,
    /// Its payload.
    pub payload: Bytes,
}

impl Event {
    /// Creates an event that is not stored. `timestamp` is in microseconds since 1970.
    #[inline]
    pub fn new(
        subject: Arc<EventSubject>,
        sequence: u64,
        timestamp: u64,
        headers: Headers,
        payload: Bytes,
    ) -> Self {
        Self {
            subject,
            sequence,
            timestamp,
            offset: None,
            subscription_id: 0,
            metadata: None,
            headers,
            payload,
        }
    }

    /// Sets the parts that only a stored event has: its offset, its compaction key and its stamp.
    #[inline]
    pub fn with_stored_parts(
        mut self,
        offset: Option<u64>,
        key: Option<Bytes>,
        stamp: Option<Stamp>,
        cache: &mut MetadataCache,
    ) -> Self {
        self.offset = offset;
        self.metadata = cache.of(self.sequence, key, stamp);
        self
    }

    /// The stamp that the publisher's SDK put on the event, if it did.
    #[inline]
    pub fn stamp(&self) -> Option<Stamp> {
        self.metadata.as_ref()?.stamp_at(self.sequence)
    }

    /// The key of the log that the event is in, if it is stored.
    #[inline]
    pub fn log(&self) -> LogKey {
        LogKey::new(&self.subject.origin, self.subject.epoch)
    }

    /// The topic as it is spelled on the wire, which includes the realm if that is another one.
    #[inline]
    pub fn wire(&self) -> &Topic {
        &self.subject.wire
    }

    /// The event's id, which is the same at every node.
    pub fn id(&self) -> EventId {
        EventId { origin: self.subject.origin, epoch: self.subject.epoch, sequence: self.sequence }
    }

    /// The realm that its topic belongs to.
    pub fn realm(&self) -> &Realm {
        &self.subject.realm
    }

    /// The event's topic, within its [realm](Self::realm).
    pub fn topic(&self) -> &Topic {
        &self.subject.topic
    }

    /// The node that it was published through.
    pub fn origin(&self) -> NodeId {
        self.subject.origin
    }

    /// The event's position in its topic at its origin, counted from 0. Only stored events have one.
    pub fn offset(&self) -> Option<u64> {
        self.offset
    }

    /// When it was published, by its origin's hybrid logical clock.
    pub fn timestamp(&self) -> SystemTime {
        mesh_rt::from_micros(self.timestamp)
    }

    /// The key by which it is compacted, if it has one.
    pub fn key(&self) -> Option<&Bytes> {
        self.metadata.as_ref()?.key.as_ref()
    }

    /// Its headers.
    pub fn headers(&self) -> &Headers {
        &self.headers
    }

    /// Its payload.
    pub fn payload(&self) -> &Bytes {
        &self.payload
    }

    /// The bytes of memory that the event counts for in a bounded queue.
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
        let (mut cache, mut made) = (MetadataCache::default(), Vec::new());
        let numbers =
            [(5, 70, 0), (6, 71, 1), (7, 72, 2), (8, 73, 1), (9, 80, 2), (2, 0, u32::MAX)];
        for (at, sequence, in_flight) in numbers {
            let stamp = Stamp { producer: 1, connection: 2, sequence, in_flight, retry: false };
            let metadata = cache.of(at, None, Some(stamp)).unwrap();
            assert_eq!(metadata.stamp_at(at), Some(stamp));
            assert!(cache.of(at, None, None).is_none());
            assert!(cache.of(at, Some("k".into()), Some(stamp)).unwrap().key.is_some());
            made.push(metadata);
        }
        made.dedup_by(|a, b| Arc::ptr_eq(a, b));
        assert_eq!(made.len(), 4);
    }
}
