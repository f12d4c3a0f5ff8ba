//! The messages, settings and status of work queues.

use std::time::Duration;

use bytes::Bytes;
use mesh_wire::{NodeId, Realm, Topic};
use serde::{Deserialize, Serialize};

/// A message that a consumer has received, and holds until its visibility timeout.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Job {
    /// The token that names this delivery.
    pub receipt: String,
    /// The payload that was sent.
    pub payload: Bytes,
    /// How often the message has been received, this time included.
    pub deliveries: u32,
    /// For how long the message is hidden from other consumers. See [`lease()`](Self::lease()).
    pub lease: Option<Duration>,
}

impl Job {
    /// Creates a job from its fields.
    #[inline]
    pub fn new(receipt: String, payload: Bytes, deliveries: u32, lease: Option<Duration>) -> Self {
        Self { receipt, payload, deliveries, lease }
    }
    /// The token with which to acknowledge, return or extend this delivery, at any node of the realm.
    pub fn receipt(&self) -> &str {
        &self.receipt
    }
    /// The payload that was sent.
    pub fn payload(&self) -> &Bytes {
        &self.payload
    }
    /// How often it has been received, this time included.
    pub fn deliveries(&self) -> u32 {
        self.deliveries
    }
    /// For how long this delivery is hidden from other consumers, counted from when the queue handed it
    /// out. Extend it before that time is up. `None` if a node on the way is too old to say.
    pub fn lease(&self) -> Option<Duration> {
        self.lease
    }
}

/// Gives the job's receipt, so that a job can be passed where a receipt is wanted.
impl AsRef<str> for Job {
    fn as_ref(&self) -> &str {
        &self.receipt
    }
}

/// Where a message was when its send returned. In both cases it is on a disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Sent {
    /// It is in the queue.
    Enqueued,
    /// It is in the outbox of the node that it was sent through, and is forwarded from there.
    Stored,
}

impl Sent {
    /// A stable name in snake case.
    pub fn as_str(&self) -> &'static str {
        match self {
            Self::Enqueued => "enqueued",
            Self::Stored => "stored",
        }
    }
}

/// A queue's settings. One that is not set keeps its value, or has its default in a new queue.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct QueueOptions {
    /// For how long a received message is hidden from other consumers, from 1 ms to 12 hours. Default 30 s.
    pub visibility_timeout: Option<Duration>,
    /// After this many deliveries with no ack a message moves to the queue `NAME.dead`; with 0, never. Default 5.
    pub max_deliveries: Option<u32>,
    /// The most unfinished messages. Default 1,000,000.
    pub max_messages: Option<u64>,
    /// The most bytes of their payloads. Default 256 MiB.
    pub max_bytes: Option<u64>,
    /// Whether gateways may offer it to other realms, as far as their policies allow. Default `true`.
    pub advertise: Option<bool>,
}

impl QueueOptions {
    /// Creates options with nothing set.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets [the field](field@Self::visibility_timeout) of that name.
    pub fn visibility_timeout(self, timeout: Duration) -> Self {
        Self { visibility_timeout: Some(timeout), ..self }
    }

    /// Sets [the field](field@Self::max_deliveries) of that name.
    pub fn max_deliveries(self, count: u32) -> Self {
        Self { max_deliveries: Some(count), ..self }
    }

    /// Sets [the field](field@Self::max_messages) of that name.
    pub fn max_messages(self, count: u64) -> Self {
        Self { max_messages: Some(count), ..self }
    }

    /// Sets [the field](field@Self::max_bytes) of that name.
    pub fn max_bytes(self, bytes: u64) -> Self {
        Self { max_bytes: Some(bytes), ..self }
    }

    /// Sets [the field](field@Self::advertise) of that name.
    pub fn advertise(self, allowed: bool) -> Self {
        Self { advertise: Some(allowed), ..self }
    }
}

/// The settings and totals of a queue, over all of its nodes that can be reached.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueueStatus {
    /// Its settings, all of them set.
    pub options: QueueOptions,
    /// The messages that wait for a consumer.
    pub ready: u64,
    /// The messages that consumers hold.
    pub in_flight: u64,
    /// The payload bytes of the ready and in-flight messages.
    pub bytes: u64,
}

/// A queue that a node knows of.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueueInfo {
    /// The realm that it is in.
    pub realm: Realm,
    /// Its name there.
    pub name: Topic,
    /// The live nodes that hold it or, for another realm's, the gateways to it.
    pub nodes: Vec<NodeId>,
    /// The messages for it that are still in the outbox of the node that was asked.
    pub outbox: u64,
    /// Why the queue refuses the messages in that outbox, if it does.
    pub refusal: Option<String>,
}

impl QueueInfo {
    /// Describes a queue with no nodes and an empty outbox. Fill in the other fields afterwards.
    pub fn new(realm: Realm, name: Topic) -> Self {
        Self { realm, name, nodes: Vec::new(), outbox: 0, refusal: None }
    }
}
