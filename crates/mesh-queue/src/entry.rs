//! The records in the queues' log. Each record holds the latest value of one key, and an empty
//! record deletes its key. The order of fields and variants here is the stored format.

use std::time::Duration;

use bytes::Bytes;
use mesh_event::QueueOptions;
use mesh_log::{NewRecord, Record};
use mesh_wire::{Realm, Topic, codec};
use serde::{Deserialize, Serialize};

use crate::Error;

/// The first byte of every key.
const FORMAT: u8 = 1;
pub(crate) const MAX_VISIBILITY: Duration = Duration::from_secs(12 * 3600);

/// A random value that cannot be guessed, such as a lease's token or a sender's id.
pub(crate) type Secret = [u8; 16];

/// A queue as a sender names it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Address {
    /// The queue's realm, or `None` if that is the node's own.
    pub(crate) realm: Option<Realm>,
    pub(crate) name: Topic,
}

/// Where a message is: in a queue that this node holds, or in the outbox on its way to a queue.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Location {
    Queue(Topic),
    Outbox(Address),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct QueueSettings {
    pub(crate) visibility: Duration,
    pub(crate) max_deliveries: u32,
    pub(crate) max_messages: u64,
    pub(crate) max_bytes: u64,
    pub(crate) advertise: bool,
}

impl QueueSettings {
    pub(crate) const DEFAULT: Self = Self {
        visibility: Duration::from_secs(30),
        max_deliveries: 5,
        max_messages: 1_000_000,
        max_bytes: 256 << 20,
        advertise: true,
    };
    /// The settings of a queue that the node makes by itself, such as a dead-letter queue.
    pub(crate) const IMPLIED: Self = Self { max_deliveries: 0, advertise: false, ..Self::DEFAULT };

    /// These settings, with those that `options` sets replaced. It fails if one is out of range.
    pub(crate) fn with(self, options: &QueueOptions) -> Result<Self, Error> {
        let settings = Self {
            visibility: options.visibility_timeout.unwrap_or(self.visibility),
            max_deliveries: options.max_deliveries.unwrap_or(self.max_deliveries),
            max_messages: options.max_messages.unwrap_or(self.max_messages),
            max_bytes: options.max_bytes.unwrap_or(self.max_bytes),
            advertise: options.advertise.unwrap_or(self.advertise),
        };
        check_visibility(settings.visibility)?;
        let has_room = settings.max_messages > 0 && settings.max_bytes > 0;
        has_room
            .then_some(settings)
            .ok_or(Error::Invalid("max_messages and max_bytes must be at least 1"))
    }

    pub(crate) fn options(&self) -> QueueOptions {
        QueueOptions::new()
            .visibility_timeout(self.visibility)
            .max_deliveries(self.max_deliveries)
            .max_messages(self.max_messages)
            .max_bytes(self.max_bytes)
            .advertise(self.advertise)
    }
}

pub(crate) fn check_visibility(time: Duration) -> Result<(), Error> {
    let valid = (Duration::from_millis(1)..=MAX_VISIBILITY).contains(&time);
    valid.then_some(()).ok_or(Error::Invalid("a visibility timeout must be from 1 ms to 12 hours"))
}

/// Where a message was first put. The message's payload is that of the record, after one byte.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Arrival {
    pub(crate) location: Location,
    /// The message's sender and sequence. In the outbox, the message is sent under these. In a
    /// queue they restore the sender's mark, if a crash keeps the message and loses the mark after
    /// it.
    pub(crate) from: Option<(Secret, u64)>,
    /// See [`BatchEntry::more`](mesh_event::encoding::BatchEntry::more).
    pub(crate) more: bool,
}

/// A message's current queue and its deliveries there. Since this names the queue, a single record
/// moves a message from one queue to another.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DeliveryState {
    pub(crate) queue: Topic,
    pub(crate) deliveries: u32,
    /// The token of the message's latest lease, for as long as that is valid.
    pub(crate) token: Option<Secret>,
    /// When the message becomes ready again, in microseconds since 1970. It is 0 if it is ready.
    pub(crate) hidden_until: u64,
}

/// Stored with a timeout that was postponed at start-up, as the payload of the delivery state.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Postponement {
    /// When the timeout ends by the wall clock.
    pub(crate) due: u64,
    /// What the wall clock said when the timeout was postponed.
    pub(crate) since: u64,
}

/// How the outbox sends to one queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Destination {
    /// The sender's id for messages that have none of their own, as an earlier release stored them.
    pub(crate) sender: Secret,
    /// The tag of the pinned node. Batches go only to that node, since no other could recognise
    /// them as duplicates.
    pub(crate) host: Option<[u8; 16]>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Key {
    Queue(Topic),
    Message(u64),
    DeliveryState(u64),
    Mark(Topic, Secret),
    Destination(Address),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Value {
    Queue(QueueSettings),
    Message(Arrival),
    DeliveryState(DeliveryState),
    /// A sender's mark: the highest sequence that a queue has had from that sender. A sequence up
    /// to the mark is a duplicate.
    Mark(u64),
    Destination(Destination),
}

/// One record of the log, decoded.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) key: Key,
    pub(crate) value: Option<Value>,
    /// For a message, its payload. For a delivery state, the encoded postponement of its timeout,
    /// if it has one.
    pub(crate) payload: Bytes,
}

impl Entry {
    /// An entry that changes nothing, since no message has the id 0. Its record's timestamp tells
    /// the next run how far the time had come.
    pub(crate) const TICK: Self =
        Self { key: Key::DeliveryState(0), value: None, payload: Bytes::new() };

    pub(crate) fn to_record(&self, topic: &Topic, clock: u64) -> NewRecord {
        // The byte in front keeps an empty message from being a deletion.
        let payload =
            self.value.as_ref().map_or(Vec::new(), |_| [&[FORMAT], &self.payload[..]].concat());
        let mut record = NewRecord::new(topic.clone(), payload, clock);
        record.key = Some(codec::encode(&(FORMAT, &self.key)));
        record.attributes = self.value.as_ref().map(codec::encode);
        record
    }

    /// Decodes a record. The log has verified its checksum, so a record that cannot be decoded must
    /// be from a later release.
    pub(crate) fn of(record: &Record) -> Result<Self, Error> {
        let Some([FORMAT, key @ ..]) = record.key.as_deref() else {
            return Err(Error::NewerFormat);
        };
        let value = record.attributes.as_deref().map(codec::decode).transpose();
        let (Ok(key), Ok(value)) = (codec::decode(key), value) else {
            return Err(Error::NewerFormat);
        };
        Ok(Self { key, value, payload: record.payload.slice(record.payload.len().min(1)..) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_keep_their_bytes() {
        let q: Topic = "q".parse().unwrap();
        let address = Address { realm: Some("r".parse().unwrap()), name: q.clone() };
        let settings = QueueSettings { max_messages: 7, max_bytes: 8, ..QueueSettings::DEFAULT };
        let arrival =
            Arrival { location: Location::Outbox(address.clone()), from: None, more: true };
        let delivery =
            DeliveryState { queue: q.clone(), deliveries: 2, token: None, hidden_until: 3 };
        let destination = Destination { sender: [6; 16], host: None };
        let cases: [(_, _, &[u8], &[u8]); 5] = [
            (
                Key::Queue(q.clone()),
                Value::Queue(settings),
                &[1, 0, 1, b'q'],
                &[0, 30, 0, 5, 7, 8, 1],
            ),
            (
                Key::Message(9),
                Value::Message(arrival),
                &[1, 1, 9],
                &[1, 1, 1, 1, b'r', 1, b'q', 0, 1],
            ),
            (
                Key::DeliveryState(9),
                Value::DeliveryState(delivery),
                &[1, 2, 9],
                &[2, 1, b'q', 2, 0, 3],
            ),
            (
                Key::Mark(q.clone(), [6; 16]),
                Value::Mark(4),
                &[&[1, 3, 1, b'q'][..], &[6; 16]].concat(),
                &[3, 4],
            ),
            (
                Key::Destination(address),
                Value::Destination(destination),
                &[1, 4, 1, 1, b'r', 1, b'q'],
                &[&[4][..], &[6; 16], &[0]].concat(),
            ),
        ];
        for (key, value, key_bytes, value_bytes) in cases {
            let record = Entry { key, value: Some(value), payload: "x".into() }.to_record(&q, 0);
            assert_eq!(
                [&record.key.unwrap()[..], &record.attributes.unwrap(), &record.payload],
                [key_bytes, value_bytes, b"\x01x"]
            );
        }
    }
}
