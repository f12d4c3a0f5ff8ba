//! The keys that this node provides, and when each is stored again.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use bytes::Bytes;
use mesh_wire::NodeId;

use crate::config::Config;
use crate::key::Key;
use crate::record::Record;

/// The keys that this node provides. There are at most [`Config::max_provided_keys`].
pub(crate) struct Provided {
    entries: BTreeMap<Key, Entry>,
    schedule: BTreeSet<(Instant, Key)>,
    max_keys: usize,
    replication: usize,
    interval: Duration,
    /// How long to wait after a change of holders, so that one round covers several.
    settle: Duration,
}

struct Entry {
    value: Bytes,
    /// The nodes that confirmed the latest store, closest first.
    holders: Vec<NodeId>,
    due: Instant,
}

impl Entry {
    fn would_hold(&self, key: &Key, peer: &NodeId, replication: usize) -> bool {
        let distance = |id: &NodeId| id.distance(&key.point());
        self.holders.get(replication - 1).is_none_or(|last| distance(peer) < distance(last))
            && !self.holders.contains(peer)
    }

    fn reschedule(&mut self, key: Key, due: Instant, schedule: &mut BTreeSet<(Instant, Key)>) {
        schedule.remove(&(self.due, key));
        schedule.insert((due, key));
        self.due = due;
    }
}

impl Provided {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            entries: BTreeMap::new(),
            schedule: BTreeSet::new(),
            max_keys: config.max_provided_keys,
            replication: config.replication,
            interval: config.republish_interval,
            settle: config.request_timeout * 2,
        }
    }

    /// Sets the value for `key`. Returns `false`, and changes nothing, if the value is too long or
    /// there are too many keys.
    pub(crate) fn set(&mut self, now: Instant, key: Key, value: Bytes) -> bool {
        let has_room = self.entries.len() < self.max_keys || self.entries.contains_key(&key);
        if !has_room || value.len() > Record::MAX_VALUE {
            return false;
        }
        let due = now + self.interval;
        let new = || Entry { value: Bytes::new(), holders: Vec::new(), due };
        let entry = self.entries.entry(key).or_insert_with(new);
        entry.value = value;
        self.schedule.insert((entry.due, key));
        true
    }

    pub(crate) fn remove(&mut self, key: Key) {
        if let Some(entry) = self.entries.remove(&key) {
            self.schedule.remove(&(entry.due, key));
        }
    }

    pub(crate) fn value(&self, key: &Key) -> Option<&Bytes> {
        self.entries.get(key).map(|entry| &entry.value)
    }

    pub(crate) fn next_due(&self) -> Option<Instant> {
        self.schedule.first().map(|(due, _)| *due)
    }

    /// Returns a key that is due to be stored again, and schedules its next round.
    pub(crate) fn poll_due(&mut self, now: Instant) -> Option<Key> {
        let &(_, key) = self.schedule.first().filter(|(due, _)| *due <= now)?;
        self.entries.get_mut(&key)?.reschedule(key, now + self.interval, &mut self.schedule);
        Some(key)
    }

    /// Notes the outcome of storing `key`, and schedules the next round. `missed` are close
    /// contacts that this round did not consider; if one should be a holder, the next round comes
    /// soon.
    pub(crate) fn stored(&mut self, now: Instant, key: Key, holders: &[NodeId], missed: &[NodeId]) {
        let Some(entry) = self.entries.get_mut(&key) else { return };
        entry.holders = holders.to_vec();
        let wait = if missed.iter().any(|peer| entry.would_hold(&key, peer, self.replication)) {
            self.settle.min(self.interval)
        } else if holders.is_empty() {
            self.interval / 8
        } else {
            self.interval
        };
        entry.reschedule(key, now + wait, &mut self.schedule);
    }

    /// Schedules an early round for the keys that the new contact `peer` should hold.
    pub(crate) fn peer_arrived(&mut self, now: Instant, peer: &NodeId) {
        let replication = self.replication;
        self.republish_soon_if(now, |key, entry| entry.would_hold(key, peer, replication));
    }

    /// Schedules an early round for the keys that `peer` held.
    pub(crate) fn peer_left(&mut self, now: Instant, peer: &NodeId) {
        self.republish_soon_if(now, |_, entry| {
            entry.holders.extract_if(.., |id| id == peer).count() > 0
        });
    }

    pub(crate) fn republish_soon(&mut self, now: Instant, key: Key) {
        if let Some(entry) = self.entries.get_mut(&key) {
            entry.reschedule(key, entry.due.min(now + self.settle), &mut self.schedule);
        }
    }

    pub(crate) fn republish_all_soon(&mut self, now: Instant) {
        self.republish_soon_if(now, |_, _| true);
    }

    fn republish_soon_if(
        &mut self,
        now: Instant,
        mut affected: impl FnMut(&Key, &mut Entry) -> bool,
    ) {
        let soon = now + self.settle;
        for (key, entry) in &mut self.entries {
            if affected(key, entry) && soon < entry.due {
                entry.reschedule(*key, soon, &mut self.schedule);
            }
        }
    }
}
