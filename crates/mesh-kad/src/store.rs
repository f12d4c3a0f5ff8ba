//! Records with a time to live.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::time::{Duration, Instant};

use mesh_wire::NodeId;

use crate::config::Config;
use crate::key::Key;
use crate::record::Record;

/// Roughly how many bytes the indexes take for one record.
const OVERHEAD: usize = 512;

/// Verified records, bounded per key, per provider and in bytes.
///
/// A full store refuses new records and evicts none, because it has told their providers that it
/// holds them.
pub(crate) struct Store {
    records: BTreeMap<(Key, NodeId), (Record, Instant)>,
    expiries: BTreeSet<(Instant, Key, NodeId)>,
    per_key: BoundedCounts<Key>,
    per_provider: BoundedCounts<NodeId>,
    bytes: usize,
    max_bytes: usize,
    ttl: Duration,
}

impl Store {
    pub(crate) fn new(config: &Config, max_bytes: usize) -> Self {
        Self {
            records: BTreeMap::new(),
            expiries: BTreeSet::new(),
            per_key: BoundedCounts { counts: BTreeMap::new(), max: config.max_records_per_key },
            per_provider: BoundedCounts {
                counts: BTreeMap::new(),
                max: config.max_records_per_provider,
            },
            bytes: 0,
            max_bytes,
            ttl: config.ttl,
        }
    }

    /// Keeps `record` if it fits and is newer than the one held.
    ///
    /// The same version again does not extend its life: anyone can replay a record, and only its
    /// provider may keep it alive.
    pub(crate) fn insert(&mut self, now: Instant, record: Record) {
        let (key, provider) = (record.key(), record.provider());
        let freed = match self.get(key, provider) {
            Some(held) if held.version() >= record.version() => return,
            Some(held) => cost(held),
            None if self.per_key.is_full(&key) || self.per_provider.is_full(&provider) => return,
            None => 0,
        };
        if self.bytes - freed + cost(&record) > self.max_bytes {
            return;
        }
        self.remove(key, provider);
        self.bytes += cost(&record);
        self.per_key.add(key);
        self.per_provider.add(provider);
        self.expiries.insert((now + self.ttl, key, provider));
        self.records.insert((key, provider), (record, now + self.ttl));
    }

    pub(crate) fn get(&self, key: Key, provider: NodeId) -> Option<&Record> {
        self.records.get(&(key, provider)).map(|(record, _)| record)
    }

    /// The records under `key` in order of provider, starting with the first provider above
    /// `after`.
    pub(crate) fn list(&self, key: Key, after: Option<NodeId>) -> impl Iterator<Item = &Record> {
        let first = Bound::Included((key, NodeId::from_bytes([0; 32])));
        let start = after.map_or(first, |after| Bound::Excluded((key, after)));
        let records = self.records.range((start, Bound::Unbounded)).map(|(_, (record, _))| record);
        records.take_while(move |record| record.key() == key)
    }

    pub(crate) fn remove(&mut self, key: Key, provider: NodeId) {
        if let Some((record, expiry)) = self.records.remove(&(key, provider)) {
            self.bytes -= cost(&record);
            self.per_key.subtract(&key);
            self.per_provider.subtract(&provider);
            self.expiries.remove(&(expiry, key, provider));
        }
    }

    pub(crate) fn remove_provider(&mut self, provider: NodeId) {
        if self.per_provider.counts.contains_key(&provider) {
            let keys: Vec<_> = self.records.keys().filter(|at| at.1 == provider).copied().collect();
            keys.into_iter().for_each(|(key, _)| self.remove(key, provider));
        }
    }

    pub(crate) fn expire(&mut self, now: Instant) {
        while let Some(&(_, key, provider)) = self.expiries.first().filter(|first| first.0 <= now) {
            self.remove(key, provider);
        }
    }

    pub(crate) fn next_expiry(&self) -> Option<Instant> {
        self.expiries.first().map(|first| first.0)
    }
}

fn cost(record: &Record) -> usize {
    record.encoded().len() + record.value().len() + OVERHEAD
}

struct BoundedCounts<T> {
    counts: BTreeMap<T, usize>,
    max: usize,
}

impl<T: Ord> BoundedCounts<T> {
    fn is_full(&self, of: &T) -> bool {
        self.counts.get(of).is_some_and(|count| *count >= self.max)
    }

    fn add(&mut self, of: T) {
        *self.counts.entry(of).or_default() += 1;
    }

    fn subtract(&mut self, of: &T) {
        match self.counts.get_mut(of) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(self.counts.remove(of)),
        }
    }
}
