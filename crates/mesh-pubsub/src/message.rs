//! What a publisher hands over, and what it gets back.

use std::time::SystemTime;

use bytes::Bytes;
use mesh_wire::{Headers, Topic};

use crate::{Error, EventId};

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

/// An event to publish, with more than a topic and a payload.
#[derive(Debug, Clone)]
pub struct Message {
    pub(crate) topic: Topic,
    pub(crate) headers: Headers,
    pub(crate) payload: Bytes,
    qos: Option<Qos>,
    pub(crate) replicas: Option<u8>,
    pub(crate) key: Option<Bytes>,
    pub(crate) idempotency: Option<[u8; 16]>,
}

impl Message {
    /// Fails if `topic` is not a valid [`Topic`].
    pub fn new(topic: impl AsRef<str>, payload: impl Into<Bytes>) -> Result<Self, Error> {
        let topic = Topic::new(topic.as_ref())?;
        let (qos, replicas, key, idempotency) = (None, None, None, None);
        Ok(Self {
            topic,
            headers: Headers::new(),
            payload: payload.into(),
            qos,
            replicas,
            key,
            idempotency,
        })
    }

    /// Sets one header.
    pub fn header(mut self, name: &str, value: &str) -> Result<Self, Error> {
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

    /// A later message with the same `client` and `key` stores nothing and gets this one's receipt,
    /// if it is published through the same node within its log's idempotency window.
    pub fn idempotency_key(mut self, client: &str, key: impl AsRef<[u8]>) -> Self {
        let client = blake3::derive_key("mesh 2026 idempotency client", client.as_bytes());
        self.idempotency =
            blake3::keyed_hash(&client, key.as_ref()).as_bytes().first_chunk().copied();
        self
    }

    pub(crate) fn effective_qos(&self) -> Qos {
        self.qos.unwrap_or(match self {
            Self { idempotency: Some(_), .. } => Qos::ExactlyOnce,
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
    pub(crate) id: EventId,
    pub(crate) timestamp: u64,
    pub(crate) offset: Option<u64>,
    pub(crate) synced: bool,
    pub(crate) duplicate: bool,
}

impl Receipt {
    /// The event's name.
    pub fn id(&self) -> EventId {
        self.id
    }

    /// The time that it was stamped with.
    pub fn timestamp(&self) -> SystemTime {
        crate::clock::to_time(self.timestamp)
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
