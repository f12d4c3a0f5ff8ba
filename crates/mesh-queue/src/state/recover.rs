//! Builds the ledger from its log, and mends what a crash or damage left half done.

use std::collections::BTreeMap;

use foldhash::HashMap;
use mesh_wire::{Topic, codec};

use super::{Ledger, Message};
use crate::Config;
use crate::entry::{Entry, Key, MAX_VISIBILITY, Place, Secret, Standing, Value};

pub(crate) struct Recovery {
    ledger: Ledger,
    messages: HashMap<u64, Message>,
    standings: HashMap<u64, Standing>,
    /// The sequences of messages that no mark has followed.
    unmarked: BTreeMap<(Topic, Secret), u64>,
}

impl Recovery {
    pub(crate) fn new(config: Config) -> Self {
        let (messages, standings, unmarked) = Default::default();
        Self { ledger: Ledger { config, ..Ledger::default() }, messages, standings, unmarked }
    }

    /// Takes the log's next record.
    pub(crate) fn read(&mut self, Entry { key, value, payload }: Entry, sequence: u64) {
        let ledger = &mut self.ledger;
        match (key, value) {
            (Key::Queue(name), Some(Value::Queue(settings))) => ledger.set_queue(&name, settings),
            (Key::Queue(name), _) => drop(ledger.queues.remove(&name)),
            (Key::Route(to), Some(Value::Route(route))) => ledger.set_route(&to, route),
            (Key::Route(to), _) => drop(ledger.lanes.remove(&to)),
            (Key::Message(id), Some(Value::Message(arrival))) => {
                ledger.next_id = ledger.next_id.max(id + 1);
                if let (Place::Queue(name), Some((sender, mark))) = (&arrival.place, arrival.from) {
                    self.unmarked.insert((name.clone(), sender), mark);
                }
                self.messages.insert(id, Message::new(&arrival, payload.len(), sequence));
            }
            (Key::Message(id), _) => drop(self.messages.remove(&id)),
            (Key::Standing(id), Some(Value::Standing(standing))) => {
                self.standings.insert(id, standing);
                match (!payload.is_empty()).then(|| codec::decode(&payload)) {
                    Some(Ok(postponement)) => ledger.postponements.insert(id, postponement),
                    _ => ledger.postponements.remove(&id),
                };
            }
            (Key::Standing(id), _) => drop(self.standings.remove(&id)),
            (Key::Mark(name, sender), value) => {
                self.unmarked.remove(&(name.clone(), sender));
                match value {
                    Some(Value::Mark(mark)) => {
                        ledger.marks.insert((name, sender), (mark, sequence))
                    }
                    _ => ledger.marks.remove(&(name, sender)),
                };
            }
        }
        ledger.journal.clear();
    }

    /// The ledger's journal holds the repairs. No id was given beyond `last_id`.
    pub(crate) fn finish(mut self, now: u64, last_id: u64) -> Ledger {
        let mut ledger = self.ledger;
        ledger.next_id = ledger.next_id.max(last_id + 1);
        for (id, mut message) in self.messages {
            if let Some(standing) = self.standings.remove(&id) {
                message = message.with(&standing);
            }
            // The clock may have been set back.
            message.hidden_until =
                message.hidden_until.min(now + MAX_VISIBILITY.as_micros() as u64);
            ledger.link(id, message);
        }
        self.standings.into_keys().for_each(|id| ledger.write(Key::Standing(id), None));
        for ((name, sender), mark) in self.unmarked {
            if ledger.holds(&name) {
                ledger.set_mark(&name, sender, mark);
            }
        }
        ledger
    }
}
