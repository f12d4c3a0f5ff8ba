//! What a subscriber receives.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use mesh_log::Record;
use mesh_wire::{Headers, NodeId, Realm, Topic};

/// Names one event in its realm.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EventId {
    pub(crate) origin: NodeId,
    pub(crate) epoch: u64,
    pub(crate) sequence: u64,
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
pub(crate) struct Subject {
    pub(crate) realm: Realm,
    pub(crate) topic: Topic,
    pub(crate) origin: NodeId,
    pub(crate) epoch: u64,
}

/// A published event. Clones share its payload.
#[derive(Clone)]
pub struct Event {
    pub(crate) subject: Arc<Subject>,
    pub(crate) sequence: u64,
    pub(crate) timestamp: u64,
    pub(crate) offset: Option<u64>,
    pub(crate) key: Option<Box<Bytes>>,
    pub(crate) headers: Headers,
    pub(crate) payload: Bytes,
}

impl Event {
    pub(crate) fn stored(subject: Arc<Subject>, record: &Record) -> Self {
        Self {
            subject,
            sequence: record.sequence,
            timestamp: record.timestamp,
            offset: Some(record.offset),
            key: record.key.as_ref().map(|key| Box::new(Bytes::copy_from_slice(key))),
            headers: record.headers.clone(),
            payload: record.payload.clone(),
        }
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
        crate::clock::to_time(self.timestamp)
    }

    /// The key by which it is compacted, if it has one.
    pub fn key(&self) -> Option<&Bytes> {
        self.key.as_deref()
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
    #[inline]
    pub(crate) fn weight(&self) -> usize {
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

/// Why a subscriber missed events.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum GapCause {
    /// The subscriber did not read them in time.
    SlowSubscriber,
    /// The link from their origin stalled or broke.
    Link,
    /// This node and their origin were out of touch for so long that one took the other for dead.
    Partition,
    /// They were stored, and retention has removed them.
    Retention,
    /// They were stored, and the disk has damaged them.
    Damage,
    /// They were stored, but no node that can be reached has them.
    Unavailable,
}

impl GapCause {
    /// A stable name in snake case.
    pub fn as_str(&self) -> &'static str {
        match self {
            Self::SlowSubscriber => "slow_subscriber",
            Self::Link => "link",
            Self::Partition => "partition",
            Self::Retention => "retention",
            Self::Damage => "damage",
            Self::Unavailable => "unavailable",
        }
    }
}

/// Stands in a subscription's stream where events are missing. The stream goes on after it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Gap {
    pub(crate) cause: GapCause,
    pub(crate) origin: Option<NodeId>,
    pub(crate) missed: Option<u64>,
}

impl Gap {
    /// Why they are missing.
    pub fn cause(&self) -> GapCause {
        self.cause
    }

    /// The node that they came from, if it was one known node.
    pub fn origin(&self) -> Option<NodeId> {
        self.origin
    }

    /// How many at most, if that is known. It is exact for [`GapCause::SlowSubscriber`]; other
    /// causes count events whichever subscriptions they were for.
    pub fn missed(&self) -> Option<u64> {
        self.missed
    }

    /// Makes this gap stand for `next` as well.
    pub(crate) fn absorb(&mut self, next: &Gap) {
        // The count is exact only while every part of it is.
        if next.cause != GapCause::SlowSubscriber {
            self.cause = next.cause;
        }
        self.origin = self.origin.filter(|origin| Some(*origin) == next.origin);
        self.missed = self.missed.zip(next.missed).map(|(a, b)| a.saturating_add(b));
    }
}

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.missed, self.cause) {
            (Some(missed), GapCause::SlowSubscriber) => write!(f, "missed {missed} events")?,
            (Some(missed), _) => write!(f, "missed up to {missed} events")?,
            (None, _) => write!(f, "may have missed events")?,
        }
        if let Some(origin) = self.origin {
            write!(f, " from node {origin:?}")?;
        }
        f.write_str(match self.cause {
            GapCause::SlowSubscriber => ": the subscriber did not read them in time",
            GapCause::Link => ": a link stalled or broke",
            GapCause::Partition => ": nodes were out of touch",
            GapCause::Retention => ": retention has removed them",
            GapCause::Damage => ": their log is damaged",
            GapCause::Unavailable => ": no node in reach has them",
        })
    }
}

impl std::error::Error for Gap {}

/// One item of a subscription's stream.
pub(crate) type Item = Result<Event, Gap>;
