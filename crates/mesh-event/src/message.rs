//! What a publisher hands over, and what it gets back.

use std::time::SystemTime;

use bytes::Bytes;
use mesh_wire::{Headers, HeadersError, NameError, Topic};

use crate::EventId;
use crate::doubles::Stamp;

/// What a publish promises.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Qos {
    /// QoS 0: the event is not stored, and reaches the subscribers that are there.
    AtMostOnce,
    /// QoS 1: it is on disk before it is acknowledged or forwarded, and can be read again.
    AtLeastOnce,
    /// QoS 2: also, a repeat of its idempotency key at the same node stores nothing.
    ExactlyOnce,
}

impl Qos {
    /// The level of that number: 0, 1 or 2.
    pub fn from_level(level: u32) -> Option<Self> {
        [Self::AtMostOnce, Self::AtLeastOnce, Self::ExactlyOnce].get(level as usize).copied()
    }
}

/// An event to publish, with more than a topic and a payload.
#[derive(Debug, Clone)]
pub struct Message {
    #[doc(hidden)]
    pub topic: Topic,
    #[doc(hidden)]
    pub headers: Headers,
    #[doc(hidden)]
    pub payload: Bytes,
    qos: Option<Qos>,
    #[doc(hidden)]
    pub replicas: Option<u8>,
    #[doc(hidden)]
    pub key: Option<Bytes>,
    #[doc(hidden)]
    pub idempotency_key: Option<Bytes>,
    #[doc(hidden)]
    pub stamp: Option<Stamp>,
    #[doc(hidden)]
    pub sign: bool,
}

impl Message {
    /// Fails if `topic` is not a valid [`Topic`].
    pub fn new(topic: impl AsRef<str>, payload: impl Into<Bytes>) -> Result<Self, NameError> {
        Ok(Self::to(Topic::new(topic.as_ref())?, payload))
    }

    /// The same, with a topic that is checked already.
    #[inline]
    pub fn to(topic: Topic, payload: impl Into<Bytes>) -> Self {
        let (qos, replicas, key, idempotency_key, stamp) = (None, None, None, None, None);
        let (headers, payload) = (Headers::new(), payload.into());
        Self { topic, headers, payload, qos, replicas, key, idempotency_key, stamp, sign: false }
    }

    /// Sets one header.
    pub fn header(mut self, name: &str, value: &str) -> Result<Self, HeadersError> {
        self.headers.insert(name, value)?;
        Ok(self)
    }

    /// Replaces all headers.
    pub fn headers(mut self, headers: Headers) -> Self {
        self.headers = headers;
        self
    }

    /// What is promised. Default: the least that the message's other options need.
    pub fn qos(mut self, qos: Qos) -> Self {
        self.qos = Some(qos);
        self
    }

    /// How many nodes, this one included, must have synced the event before it is acknowledged.
    pub fn replicas(mut self, replicas: u8) -> Self {
        self.replicas = Some(replicas);
        self
    }

    /// Where a topic is compacted, only the latest event of each key is kept, and one with an empty
    /// payload deletes its key.
    pub fn key(mut self, key: impl Into<Bytes>) -> Self {
        self.key = Some(key.into());
        self
    }

    /// A later message of the same client with this key stores nothing and gets this one's receipt,
    /// if it is published through the same node within its log's idempotency window.
    pub fn idempotency_key(mut self, key: impl Into<Bytes>) -> Self {
        self.idempotency_key = Some(key.into());
        self
    }

    /// Has the node that it is published through sign its topic, headers and payload. The signature
    /// is one more header, of about 1 KB, which other realms can check too.
    pub fn signed(mut self) -> Self {
        self.sign = true;
        self
    }

    /// Whether it is to be stored.
    #[doc(hidden)]
    #[inline]
    pub fn is_stored(&self) -> bool {
        self.effective_qos() > Qos::AtMostOnce
    }

    #[doc(hidden)]
    #[inline]
    pub fn effective_qos(&self) -> Qos {
        self.qos.unwrap_or(match self {
            Self { idempotency_key: Some(_), .. } => Qos::ExactlyOnce,
            Self { replicas: None, key: None, .. } => Qos::AtMostOnce,
            _ => Qos::AtLeastOnce,
        })
    }

    /// The topic that it goes to.
    pub fn topic(&self) -> &Topic {
        &self.topic
    }
}

/// What became of a published event.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Receipt {
    #[doc(hidden)]
    pub id: EventId,
    #[doc(hidden)]
    pub timestamp: u64,
    #[doc(hidden)]
    pub offset: Option<u64>,
    #[doc(hidden)]
    pub synced: bool,
    #[doc(hidden)]
    pub duplicate: bool,
}

impl Receipt {
    /// The event's name.
    pub fn id(&self) -> EventId {
        self.id
    }

    /// The time that it was stamped with.
    pub fn timestamp(&self) -> SystemTime {
        crate::time::to_time(self.timestamp)
    }

    /// Its place in its topic at this node. Only stored events have one.
    pub fn offset(&self) -> Option<u64> {
        self.offset
    }

    /// Whether it is on disk: not at QoS 0, nor yet where the log syncs at intervals.
    pub fn is_synced(&self) -> bool {
        self.synced
    }

    /// Whether its idempotency key was known, so that this is the receipt of the earlier event.
    pub fn is_duplicate(&self) -> bool {
        self.duplicate
    }
}
