//! What the log holds. Each record is the latest word on one key, and an empty one deletes the key.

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

/// Drawn at random.
pub(crate) type Secret = [u8; 16];

/// A queue as a sender names it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Address {
    /// Absent for the node's own realm.
    pub(crate) realm: Option<Realm>,
    pub(crate) name: Topic,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Place {
    Queue(Topic),
    Outbox(Address),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub(crate) visibility: Duration,
    pub(crate) max_deliveries: u32,
    pub(crate) max_messages: u64,
    pub(crate) max_bytes: u64,
    pub(crate) advertise: bool,
}

impl Settings {
    pub(crate) const DEFAULT: Self = Self {
        visibility: Duration::from_secs(30),
        max_deliveries: 5,
        max_messages: 1_000_000,
        max_bytes: 256 << 20,
        advertise: true,
    };
    /// Of a queue that the node makes itself, for messages that have nowhere else to go.
    pub(crate) const IMPLIED: Self = Self { max_deliveries: 0, advertise: false, ..Self::DEFAULT };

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

/// Where a message was first put. Its payload is the record's, after one byte.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Arrival {
    pub(crate) place: Place,
    /// Its sender and sequence. In a queue they are kept in case a crash keeps the message and loses
    /// the mark after it. In the outbox they are what it is sent under.
    pub(crate) from: Option<(Secret, u64)>,
    /// See [`BatchEntry::more`](mesh_event::encoding::BatchEntry::more).
    pub(crate) more: bool,
}

/// What has become of a message. One record both takes it from a queue and puts it in another.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Standing {
    pub(crate) queue: Topic,
    pub(crate) deliveries: u32,
    /// What its latest receipt holds, while that counts.
    pub(crate) token: Option<Secret>,
    /// In microseconds since 1970.
    pub(crate) hidden_until: u64,
}

/// How the outbox sends to one queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Route {
    /// The sender of the messages that name none, which an earlier release stored.
    pub(crate) sender: Secret,
    /// The node that its batches are for, since only that one knows their repeats.
    pub(crate) host: Option<[u8; 16]>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Key {
    Queue(Topic),
    Message(u64),
    Standing(u64),
    Mark(Topic, Secret),
    Route(Address),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Value {
    Queue(Settings),
    Message(Arrival),
    Standing(Standing),
    /// The highest sequence that a queue has had from a sender.
    Mark(u64),
    Route(Route),
}

/// One record.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) key: Key,
    pub(crate) value: Option<Value>,
    /// A message's. For a standing, what says that its time-out was put off, if it was.
    pub(crate) payload: Bytes,
}

impl Entry {
    /// Deletes a key that no message has. Its timestamp tells the next run how far the time had come.
    pub(crate) const TICK: Self =
        Self { key: Key::Standing(0), value: None, payload: Bytes::new() };

    pub(crate) fn to_record(&self, topic: &Topic, clock: u64) -> NewRecord {
        // The byte in front keeps an empty message from being a deletion.
        let payload =
            self.value.as_ref().map_or(Vec::new(), |_| [&[FORMAT], &self.payload[..]].concat());
        let mut record = NewRecord::new(topic.clone(), payload, clock);
        record.key = Some(codec::encode(&(FORMAT, &self.key)));
        record.attributes = self.value.as_ref().map(codec::encode);
        record
    }

    /// The log's checksums have passed, so a record that cannot be read is from a later release.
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
        let settings = Settings { max_messages: 7, max_bytes: 8, ..Settings::DEFAULT };
        let arrival = Arrival { place: Place::Outbox(address.clone()), from: None, more: true };
        let standing = Standing { queue: q.clone(), deliveries: 2, token: None, hidden_until: 3 };
        let route = Route { sender: [6; 16], host: None };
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
            (Key::Standing(9), Value::Standing(standing), &[1, 2, 9], &[2, 1, b'q', 2, 0, 3]),
            (
                Key::Mark(q.clone(), [6; 16]),
                Value::Mark(4),
                &[&[1, 3, 1, b'q'][..], &[6; 16]].concat(),
                &[3, 4],
            ),
            (
                Key::Route(address),
                Value::Route(route),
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
