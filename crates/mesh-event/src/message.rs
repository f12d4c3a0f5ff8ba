//! What a publisher hands over, and what it gets back.

use std::time::SystemTime;

use bytes::Bytes;
use mesh_wire::{Headers, HeadersError, NameError, Topic};

use crate::EventId;
use crate::dedup::Stamp;

/// The delivery guarantee of a publish.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Qos {
    /// QoS 0: the event is not stored, and reaches only the subscribers that exist at the time.
    AtMostOnce,
    /// QoS 1: it is on disk before it is acknowledged or forwarded, and can be read again.
    AtLeastOnce,
    /// QoS 2: like QoS 1, and a repeat of the idempotency key at the same node stores nothing.
    ExactlyOnce,
}

impl Qos {
    /// Converts the number 0, 1 or 2 to its QoS.
    pub fn from_level(level: u32) -> Option<Self> {
        [Self::AtMostOnce, Self::AtLeastOnce, Self::ExactlyOnce].get(level as usize).copied()
    }
}

/// An event to publish, with its headers and options.
///
/// Set the options with the methods. The fields are public so that a node or an SDK can take a message
/// apart without copying.
///
/// ```
/// use mesh_event::{Message, Qos};
///
/// let payment = Message::new("payments.made", "{}")?.idempotency_key("order-17");
/// assert_eq!(payment.effective_qos(), Qos::ExactlyOnce);
/// # Ok::<(), mesh_wire::NameError>(())
/// ```
#[derive(Debug, Clone)]
pub struct Message {
    /// The topic that it goes to.
    pub topic: Topic,
    /// Its headers.
    pub headers: Headers,
    /// Its payload.
    pub payload: Bytes,
    qos: Option<Qos>,
    /// How many nodes must sync it, if [`replicas()`](Self::replicas()) was called.
    pub replicas: Option<u8>,
    /// Its compaction key. See [`key()`](Self::key()).
    pub key: Option<Bytes>,
    /// Its idempotency key. See [`idempotency_key()`](Self::idempotency_key()).
    pub idempotency_key: Option<Bytes>,
    /// The stamp by which subscribers recognise a retry. The SDK sets it, and programs leave it alone.
    pub stamp: Option<Stamp>,
    /// Whether the node is to sign it. See [`signed`](Self::signed).
    pub sign: bool,
}

impl Message {
    /// Creates a message. Fails if `topic` is not a valid [`Topic`].
    pub fn new(topic: impl AsRef<str>, payload: impl Into<Bytes>) -> Result<Self, NameError> {
        Ok(Self::to(Topic::new(topic.as_ref())?, payload))
    }

    /// Like [`new`](Self::new), for a topic that is already validated.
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

    /// Sets the delivery guarantee. The default is the lowest that the message's other options need.
    pub fn qos(mut self, qos: Qos) -> Self {
        self.qos = Some(qos);
        self
    }

    /// How many nodes, this one included, must have synced the event before it is acknowledged.
    pub fn replicas(mut self, replicas: u8) -> Self {
        self.replicas = Some(replicas);
        self
    }

    /// Sets the compaction key. A compacted topic keeps only the latest event of each key, and an event
    /// with an empty payload deletes its key.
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

    /// Asks the node that publishes the message to sign its topic, headers and payload. The signature
    /// is one more header, of about 1 KB, which other realms can check too.
    pub fn signed(mut self) -> Self {
        self.sign = true;
        self
    }

    /// Whether the event will be stored, which is so at QoS 1 and 2.
    #[inline]
    pub fn is_stored(&self) -> bool {
        self.effective_qos() > Qos::AtMostOnce
    }

    /// The QoS that was set or, if none was, the lowest that the other options need.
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
#[non_exhaustive]
pub struct Receipt {
    /// The event's id.
    pub id: EventId,
    /// The event's timestamp, in microseconds since 1970.
    pub timestamp: u64,
    /// The event's position in its topic at this node, if it is stored.
    pub offset: Option<u64>,
    /// See [`is_synced`](Self::is_synced).
    pub synced: bool,
    /// See [`is_duplicate`](Self::is_duplicate).
    pub duplicate: bool,
}

impl Receipt {
    /// Creates a receipt from its fields.
    #[inline]
    pub fn new(
        id: EventId,
        timestamp: u64,
        offset: Option<u64>,
        synced: bool,
        duplicate: bool,
    ) -> Self {
        Self { id, timestamp, offset, synced, duplicate }
    }

    /// The event's id.
    pub fn id(&self) -> EventId {
        self.id
    }

    /// The event's timestamp.
    pub fn timestamp(&self) -> SystemTime {
        mesh_rt::from_micros(self.timestamp)
    }

    /// The event's position in its topic at this node. Only stored events have one.
    pub fn offset(&self) -> Option<u64> {
        self.offset
    }

    /// Whether the event is on disk. It is not at QoS 0, and may not be yet if the log syncs at
    /// intervals.
    pub fn is_synced(&self) -> bool {
        self.synced
    }

    /// Whether its idempotency key was known, so that this is the receipt of the earlier event.
    pub fn is_duplicate(&self) -> bool {
        self.duplicate
    }
}
