//! How far a group has taken each log that one dealer reads.

use std::collections::{BTreeMap, BTreeSet};

use mesh_event::internal::{Item, LogKey};

/// The most logs whose floor is passed on. Of others, a new dealer may repeat events.
const MAX_LOGS: usize = 4096;

/// For each log, the sequence up to which the group has taken all.
pub(super) type Floors = BTreeMap<LogKey, u64>;

pub(super) fn raise(floors: &mut Floors, others: Floors) {
    for (log, floor) in others {
        if floors.len() < MAX_LOGS || floors.contains_key(&log) {
            let known = floors.entry(log).or_default();
            *known = floor.max(*known);
        }
    }
}

pub(super) fn place_of(item: &Item) -> Option<(LogKey, u64)> {
    item.as_ref()
        .ok()
        .filter(|event| event.offset.is_some())
        .map(|event| (event.log(), event.sequence))
}

#[derive(Default)]
pub(super) struct Progress {
    /// The last stored event that was read of each log.
    pub(super) read: Floors,
    /// Those that are pending or out.
    unsettled: BTreeSet<(LogKey, u64)>,
    /// Whether a floor may have risen since this was cleared.
    pub(super) moved: bool,
}

impl Progress {
    /// Returns whether the event is new.
    pub(super) fn take_in(&mut self, (log, sequence): (LogKey, u64)) -> bool {
        let read = self.read.entry(log).or_default();
        let new = sequence > *read;
        if new {
            *read = sequence;
            self.unsettled.insert((log, sequence));
        }
        new
    }

    pub(super) fn settle(&mut self, item: &Item) {
        self.moved |= place_of(item).is_some_and(|place| self.unsettled.remove(&place));
    }

    /// That of the log that `items` begin with, or of all if there are no items.
    pub(super) fn floors(&self, items: &[Item]) -> Floors {
        let floor = |log: LogKey| match self.unsettled.range((log, 0)..=(log, u64::MAX)).next() {
            Some((_, first)) => (log, first - 1),
            None => (log, self.read.get(&log).copied().unwrap_or(0)),
        };
        match items.first() {
            Some(first) => place_of(first).map(|(log, _)| floor(log)).into_iter().collect(),
            None => self.read.keys().take(MAX_LOGS).copied().map(floor).collect(),
        }
    }
}
