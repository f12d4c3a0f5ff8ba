//! Rebuilds the queue state from its log, and repairs what a crash or damage left half done.

use std::collections::BTreeMap;

use mesh_rt::HashMap;
use mesh_wire::{Topic, codec};

use super::messages::{Message, QueueState};
use crate::Config;
use crate::entry::{DeliveryState, Entry, Key, Location, MAX_VISIBILITY, Secret, Value};

/// Replays a log, one record at a time.
pub(crate) struct Recovery {
    state: QueueState,
    messages: HashMap<u64, Message>,
    deliveries: HashMap<u64, DeliveryState>,
    /// For each queue and sender, the sequence of the last message, if no mark has followed it.
    unmarked: BTreeMap<(Topic, Secret), u64>,
}

impl Recovery {
    pub(crate) fn new(config: Config) -> Self {
        let (messages, deliveries, unmarked) = Default::default();
        Self {
            state: QueueState { config, ..QueueState::default() },
            messages,
            deliveries,
            unmarked,
        }
    }

    /// Takes the log's next record.
    pub(crate) fn read(&mut self, Entry { key, value, payload }: Entry, sequence: u64) {
        let state = &mut self.state;
        match (key, value) {
            (Key::Queue(name), Some(Value::Queue(settings))) => state.set_queue(&name, settings),
            (Key::Queue(name), _) => drop(state.queues.remove(&name)),
            (Key::Destination(to), Some(Value::Destination(destination))) => {
                state.set_destination(&to, destination);
            }
            (Key::Destination(to), _) => drop(state.outbox.remove(&to)),
            (Key::Message(id), Some(Value::Message(arrival))) => {
                state.next_id = state.next_id.max(id + 1);
                if let (Location::Queue(name), Some((sender, mark))) =
                    (&arrival.location, arrival.from)
                {
                    self.unmarked.insert((name.clone(), sender), mark);
                }
                self.messages.insert(id, Message::new(&arrival, payload.len(), sequence));
            }
            (Key::Message(id), _) => drop(self.messages.remove(&id)),
            (Key::DeliveryState(id), Some(Value::DeliveryState(delivery))) => {
                self.deliveries.insert(id, delivery);
                match (!payload.is_empty()).then(|| codec::decode(&payload)) {
                    Some(Ok(postponement)) => state.postponements.insert(id, postponement),
                    _ => state.postponements.remove(&id),
                };
            }
            (Key::DeliveryState(id), _) => drop(self.deliveries.remove(&id)),
            (Key::Mark(name, sender), value) => {
                self.unmarked.remove(&(name.clone(), sender));
                match value {
                    Some(Value::Mark(mark)) => state.marks.insert((name, sender), (mark, sequence)),
                    _ => state.marks.remove(&(name, sender)),
                };
            }
        }
        state.journal.clear();
    }

    /// Returns the state, whose journal holds the repairs. No earlier run used an id above
    /// `last_id`.
    pub(crate) fn finish(mut self, now: u64, last_id: u64) -> QueueState {
        let mut state = self.state;
        state.next_id = state.next_id.max(last_id + 1);
        for (id, mut message) in self.messages {
            if let Some(delivery) = self.deliveries.remove(&id) {
                message = message.with(&delivery);
            }
            // The clock may have been set back.
            message.hidden_until =
                message.hidden_until.min(now + MAX_VISIBILITY.as_micros() as u64);
            state.link(id, message);
        }
        self.deliveries.into_keys().for_each(|id| state.write(Key::DeliveryState(id), None));
        for ((name, sender), mark) in self.unmarked {
            if state.holds(&name) {
                state.set_mark(&name, sender, mark);
            }
        }
        state
    }
}
