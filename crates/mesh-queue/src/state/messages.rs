//! All that a node knows of its queues and its outbox, without the payloads. It does no I/O.
//!
//! Each change also goes in a journal, for the log. A crash may keep any first part of the journal,
//! so changes are written in an order in which every such part loses no message.

mod downtime;
mod outbox;
mod queues;
mod recover;
mod shares;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use mesh_log::Tenants;
use mesh_wire::Topic;
use tokio::sync::Notify;

pub(crate) use self::downtime::Postponed;
pub(crate) use self::queues::Lease;
pub(crate) use self::recover::Recovery;
use crate::Config;
use crate::entry::{Address, Arrival, Entry, Key, Place, Route, Secret, Settings, Standing, Value};

/// What a message counts for beside its payload, and about what any other key takes on disk.
const OVERHEAD: u64 = 512;

#[derive(Debug, Clone, PartialEq)]
struct Message {
    place: Place,
    /// Of its record, once that is synced.
    sequence: u64,
    size: u32,
    more: bool,
    /// What the outbox sends it under, if not its route's sender.
    sender: Option<Secret>,
    deliveries: u32,
    token: Option<Secret>,
    /// 0 while it is ready.
    hidden_until: u64,
}

/// The messages in one place. Ids rise with the time of arrival.
#[derive(Debug, Default, PartialEq)]
struct Line {
    ready: BTreeSet<u64>,
    hidden: BTreeSet<u64>,
    bytes: u64,
}

impl Line {
    fn len(&self) -> u64 {
        (self.ready.len() + self.hidden.len()) as u64
    }

    /// What it counts for against the node's limits.
    fn weight(&self) -> u64 {
        self.bytes + OVERHEAD * self.len()
    }
}

#[derive(Debug)]
struct Queue {
    settings: Settings,
    line: Line,
    /// Tells receivers of a ready message, or that the queue is gone.
    news: Arc<Notify>,
}

/// The part of the outbox that is for one queue.
#[derive(Debug, PartialEq)]
struct Lane {
    route: Route,
    /// The sender of the messages that this run stores. A queue takes a sequence that it has had from
    /// a sender for a duplicate, and a log that was restored cannot know which those are.
    sender: Secret,
    line: Line,
}

#[derive(Debug, Default)]
pub(crate) struct Ledger {
    config: Config,
    pub(crate) tenants: Tenants,
    queues: BTreeMap<Topic, Queue>,
    lanes: BTreeMap<Address, Lane>,
    messages: HashMap<u64, Message>,
    /// The hidden messages, by when they come back.
    timers: BTreeSet<(u64, u64)>,
    /// The time-outs that an earlier run put off, by message. Only start-up uses them.
    postponements: HashMap<u64, downtime::Postponement>,
    /// Each sender's highest sequence in a queue, and the id that was next when that was set.
    marks: HashMap<(Topic, Secret), (u64, u64)>,
    held_bytes: u64,
    outbox_bytes: u64,
    /// Never behind the clock. Nothing relies on that for safety: receipts and senders are random.
    pub(crate) next_id: u64,
    pub(crate) journal: Vec<Entry>,
    /// A queue has been made, changed or deleted since this was last cleared.
    pub(crate) redeclared: bool,
}

impl Ledger {
    /// About what the log would take after compaction.
    pub(crate) fn live_bytes(&self) -> u64 {
        let keys = self.queues.len() + self.lanes.len() + self.marks.len() + self.messages.len();
        self.held_bytes + self.outbox_bytes + OVERHEAD * keys as u64
    }

    /// Where a message's record is in the log.
    pub(crate) fn sequence_of(&self, id: u64) -> Option<u64> {
        self.messages.get(&id).map(|message| message.sequence)
    }

    pub(crate) fn stored_at(&mut self, id: u64, sequence: u64) {
        self.messages.get_mut(&id).into_iter().for_each(|message| message.sequence = sequence);
    }

    fn write(&mut self, key: Key, value: Option<Value>) {
        self.journal.push(Entry { key, value, payload: Bytes::new() });
    }

    /// The messages of `place`, and the total that they count against. It is made if need be, since
    /// a message is never without one.
    fn line(&mut self, place: &Place) -> (&mut Line, &mut u64) {
        match place {
            Place::Queue(name) if !self.queues.contains_key(name) => {
                self.set_queue(name, Settings::IMPLIED);
            }
            Place::Outbox(to) if !self.lanes.contains_key(to) => {
                self.set_route(to, Route { sender: rand::random(), host: None });
            }
            _ => {}
        }
        match place {
            Place::Queue(name) => {
                (&mut self.queues.get_mut(name).expect("made above").line, &mut self.held_bytes)
            }
            Place::Outbox(to) => {
                (&mut self.lanes.get_mut(to).expect("made above").line, &mut self.outbox_bytes)
            }
        }
    }

    fn link(&mut self, id: u64, message: Message) {
        let (line, total) = self.line(&message.place);
        line.bytes += u64::from(message.size);
        *total += u64::from(message.size) + OVERHEAD;
        if message.hidden_until > 0 {
            line.hidden.insert(id);
            self.timers.insert((message.hidden_until, id));
        } else if line.ready.insert(id)
            && line.ready.len() == 1
            && let Place::Queue(name) = &message.place
        {
            self.queues[name].news.notify_waiters();
        }
        self.messages.insert(id, message);
    }

    fn unlink(&mut self, id: u64) -> Option<Message> {
        let message = self.messages.remove(&id)?;
        let (line, total) = self.line(&message.place);
        line.bytes -= u64::from(message.size);
        *total -= u64::from(message.size) + OVERHEAD;
        line.ready.remove(&id);
        line.hidden.remove(&id);
        self.timers.remove(&(message.hidden_until, id));
        Some(message)
    }

    fn add(&mut self, now: u64, arrival: Arrival, payload: Bytes) -> u64 {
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

    fn restate(&mut self, id: u64, standing: Standing) {
        if let Some(message) = self.unlink(id) {
            self.link(id, message.with(&standing));
            self.write(Key::Standing(id), Some(Value::Standing(standing)));
        }
    }

    /// Its standing goes second, or a crash could put it back where it first was.
    pub(crate) fn remove(&mut self, id: u64) {
        let Some(message) = self.unlink(id) else { return };
        self.write(Key::Message(id), None);
        if matches!(message.place, Place::Queue(_)) {
            self.write(Key::Standing(id), None);
        }
    }

    /// Moves a message to the queue `NAME.suffix`, where its deliveries count anew.
    fn set_aside(&mut self, id: u64, name: &Topic, suffix: &str) {
        let queue = beside(name, suffix).unwrap_or(name.clone());
        self.restate(id, Standing { queue, deliveries: 0, token: None, hidden_until: 0 });
    }
}

fn beside(name: &Topic, suffix: &str) -> Option<Topic> {
    Topic::new(&format!("{name}.{suffix}")).ok()
}

fn weight<'a>(payloads: impl Iterator<Item = &'a Bytes>) -> u64 {
    payloads.map(|payload| payload.len() as u64 + OVERHEAD).sum()
}

impl Message {
    fn new(Arrival { place, more, from }: &Arrival, size: usize, sequence: u64) -> Self {
        Self {
            place: place.clone(),
            sequence,
            size: size as u32,
            more: *more,
            sender: from.filter(|_| matches!(place, Place::Outbox(_))).map(|(sender, _)| sender),
            deliveries: 0,
            token: None,
            hidden_until: 0,
        }
    }

    fn with(self, standing: &Standing) -> Self {
        let Standing { queue, deliveries, token, hidden_until } = standing.clone();
        Self { place: Place::Queue(queue), deliveries, token, hidden_until, ..self }
    }
}
