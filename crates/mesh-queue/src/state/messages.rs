//! The messages of a node, and the indexes by which they are found.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use mesh_log::Tenants;
use mesh_rt::HashMap;
use mesh_wire::Topic;
use tokio::sync::Notify;

use crate::Config;
use crate::entry::{
    Address, Arrival, DeliveryState, Destination, Entry, Key, Location, Postponement,
    QueueSettings, Secret, Value,
};

/// The bytes that a message counts for on top of its payload. Any other key takes about as much on
/// disk.
const OVERHEAD: u64 = 512;

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Message {
    pub(super) location: Location,
    /// The sequence of the message's record in the log. It is 0 until the record is synced.
    pub(super) sequence: u64,
    pub(super) size: u32,
    /// Whether the next message belongs to the same send.
    pub(super) more: bool,
    /// In the outbox, the sender's id that the message is sent under, if not its destination's.
    pub(super) sender: Option<Secret>,
    pub(super) deliveries: u32,
    pub(super) token: Option<Secret>,
    /// When the message becomes ready again. It is 0 while the message is ready.
    pub(super) hidden_until: u64,
}

/// The ids of the messages in one location. Ids rise with the time of arrival.
#[derive(Debug, Default, PartialEq)]
pub(super) struct MessageList {
    pub(super) ready: BTreeSet<u64>,
    pub(super) hidden: BTreeSet<u64>,
    pub(super) bytes: u64,
}

impl MessageList {
    pub(super) fn len(&self) -> u64 {
        (self.ready.len() + self.hidden.len()) as u64
    }

    /// The bytes that these messages count for against the node's limits.
    pub(super) fn weight(&self) -> u64 {
        self.bytes + OVERHEAD * self.len()
    }
}

#[derive(Debug)]
pub(super) struct HeldQueue {
    pub(super) settings: QueueSettings,
    pub(super) list: MessageList,
    /// Wakes waiting receives when a message becomes ready, or when the queue is deleted.
    pub(super) ready_signal: Arc<Notify>,
}

/// The part of the outbox that is for one queue.
#[derive(Debug, PartialEq)]
pub(super) struct OutboxQueue {
    pub(super) destination: Destination,
    /// The sender's id for the messages that this run stores. Each run draws a new one, because a
    /// queue drops a sequence that it has already had from a sender, and a log that was restored
    /// from a backup cannot know which sequences were used.
    pub(super) sender: Secret,
    pub(super) list: MessageList,
}

/// The state of one node's queues and outbox. Times are microseconds since 1970.
#[derive(Debug, Default)]
pub(crate) struct QueueState {
    pub(super) config: Config,
    pub(crate) tenants: Tenants,
    pub(super) queues: BTreeMap<Topic, HeldQueue>,
    pub(super) outbox: BTreeMap<Address, OutboxQueue>,
    pub(super) messages: HashMap<u64, Message>,
    /// The time at which each hidden message becomes ready, and its id.
    pub(super) timers: BTreeSet<(u64, u64)>,
    /// The timeouts that an earlier run postponed, by message id. They are used only at start-up.
    pub(super) postponements: HashMap<u64, Postponement>,
    /// For each queue and sender, the sender's mark and its age. The age is the value that
    /// `next_id` had when the mark was set.
    pub(super) marks: HashMap<(Topic, Secret), (u64, u64)>,
    pub(super) held_bytes: u64,
    pub(super) outbox_bytes: u64,
    /// The lowest id that the next message can get. An id is also never behind the clock, but
    /// safety does not depend on that, since leases and senders have random secrets.
    pub(crate) next_id: u64,
    /// The changes that have yet to be written to the log.
    pub(crate) journal: Vec<Entry>,
    /// Whether a queue has been created, changed or deleted since this flag was cleared.
    pub(crate) redeclared: bool,
}

impl QueueState {
    /// About how many bytes the log would take after compaction.
    pub(crate) fn live_bytes(&self) -> u64 {
        let keys = self.queues.len() + self.outbox.len() + self.marks.len() + self.messages.len();
        self.held_bytes + self.outbox_bytes + OVERHEAD * keys as u64
    }

    /// Where a message's record is in the log.
    pub(crate) fn sequence_of(&self, id: u64) -> Option<u64> {
        self.messages.get(&id).map(|message| message.sequence)
    }

    /// Notes the sequence that the log gave to a message's record.
    pub(crate) fn stored_at(&mut self, id: u64, sequence: u64) {
        self.messages.get_mut(&id).into_iter().for_each(|message| message.sequence = sequence);
    }

    pub(super) fn write(&mut self, key: Key, value: Option<Value>) {
        self.journal.push(Entry { key, value, payload: Bytes::new() });
    }

    pub(super) fn set_queue(&mut self, name: &Topic, settings: QueueSettings) {
        let new =
            || HeldQueue { settings, list: MessageList::default(), ready_signal: Arc::default() };
        self.queues.entry(name.clone()).or_insert_with(new).settings = settings;
        self.write(Key::Queue(name.clone()), Some(Value::Queue(settings)));
        self.redeclared = true;
    }

    pub(super) fn set_destination(&mut self, to: &Address, destination: Destination) {
        let new =
            || OutboxQueue { destination, sender: rand::random(), list: MessageList::default() };
        self.outbox.entry(to.clone()).or_insert_with(new).destination = destination;
        self.write(Key::Destination(to.clone()), Some(Value::Destination(destination)));
    }

    /// The messages in `location`, and the total of bytes that they count towards. The queue or the
    /// destination is created if it is missing, so that no message is ever without one.
    pub(super) fn list(&mut self, location: &Location) -> (&mut MessageList, &mut u64) {
        match location {
            Location::Queue(name) if !self.queues.contains_key(name) => {
                self.set_queue(name, QueueSettings::IMPLIED);
            }
            Location::Outbox(to) if !self.outbox.contains_key(to) => {
                self.set_destination(to, Destination { sender: rand::random(), host: None });
            }
            _ => {}
        }
        match location {
            Location::Queue(name) => {
                (&mut self.queues.get_mut(name).expect("made above").list, &mut self.held_bytes)
            }
            Location::Outbox(to) => {
                (&mut self.outbox.get_mut(to).expect("made above").list, &mut self.outbox_bytes)
            }
        }
    }

    /// Adds a message to the indexes. This writes nothing to the journal.
    pub(super) fn link(&mut self, id: u64, message: Message) {
        let (list, total) = self.list(&message.location);
        list.bytes += u64::from(message.size);
        *total += u64::from(message.size) + OVERHEAD;
        if message.hidden_until > 0 {
            list.hidden.insert(id);
            self.timers.insert((message.hidden_until, id));
        } else if list.ready.insert(id)
            && list.ready.len() == 1
            && let Location::Queue(name) = &message.location
        {
            self.queues[name].ready_signal.notify_waiters();
        }
        self.messages.insert(id, message);
    }

    /// Takes a message out of the indexes. This writes nothing to the journal.
    pub(super) fn unlink(&mut self, id: u64) -> Option<Message> {
        let message = self.messages.remove(&id)?;
        let (list, total) = self.list(&message.location);
        list.bytes -= u64::from(message.size);
        *total -= u64::from(message.size) + OVERHEAD;
        list.ready.remove(&id);
        list.hidden.remove(&id);
        self.timers.remove(&(message.hidden_until, id));
        Some(message)
    }

    /// Stores a new message, and returns its id.
    pub(super) fn add(&mut self, now: u64, arrival: Arrival, payload: Bytes) -> u64 {
        let id = self.next_id.max(now);
        self.next_id = id + 1;
        self.link(id, Message::new(&arrival, payload.len(), 0));
        self.journal.push(Entry {
            key: Key::Message(id),
            value: Some(Value::Message(arrival)),
            payload,
        });
        id
    }

    pub(super) fn set_delivery_state(&mut self, id: u64, delivery: DeliveryState) {
        if let Some(message) = self.unlink(id) {
            self.link(id, message.with(&delivery));
            self.write(Key::DeliveryState(id), Some(Value::DeliveryState(delivery)));
        }
    }

    /// Deletes a message. Its delivery state is deleted second, since otherwise a crash in between
    /// would put the message back where it first arrived.
    pub(crate) fn remove(&mut self, id: u64) {
        let Some(message) = self.unlink(id) else { return };
        self.write(Key::Message(id), None);
        if matches!(message.location, Location::Queue(_)) {
            self.write(Key::DeliveryState(id), None);
        }
    }

    /// Moves a message to the queue `NAME.suffix`, where its deliveries are counted from 0 again.
    pub(super) fn move_to_side_queue(&mut self, id: u64, name: &Topic, suffix: &str) {
        let queue = side_queue(name, suffix).unwrap_or(name.clone());
        self.set_delivery_state(
            id,
            DeliveryState { queue, deliveries: 0, token: None, hidden_until: 0 },
        );
    }
}

/// The name `NAME.suffix`, if that is a valid topic.
pub(super) fn side_queue(name: &Topic, suffix: &str) -> Option<Topic> {
    Topic::new(&format!("{name}.{suffix}")).ok()
}

pub(super) fn weight<'a>(payloads: impl Iterator<Item = &'a Bytes>) -> u64 {
    payloads.map(|payload| payload.len() as u64 + OVERHEAD).sum()
}

impl Message {
    pub(super) fn new(
        Arrival { location, more, from }: &Arrival,
        size: usize,
        sequence: u64,
    ) -> Self {
        Self {
            location: location.clone(),
            sequence,
            size: size as u32,
            more: *more,
            sender: from
                .filter(|_| matches!(location, Location::Outbox(_)))
                .map(|(sender, _)| sender),
            deliveries: 0,
            token: None,
            hidden_until: 0,
        }
    }

    pub(super) fn with(self, delivery: &DeliveryState) -> Self {
        let DeliveryState { queue, deliveries, token, hidden_until } = delivery.clone();
        Self { location: Location::Queue(queue), deliveries, token, hidden_until, ..self }
    }
}
