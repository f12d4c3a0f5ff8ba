//! Recognises an append that repeats a recent one.

use std::collections::VecDeque;

use mesh_rt::HashMap;

use crate::{Config, Receipt, Record};

/// The numbers that an append was given, and the fingerprint of its contents.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Appended {
    pub(crate) sequence: u64,
    pub(crate) offset: u64,
    pub(crate) timestamp: u64,
    pub(crate) fingerprint: Option<[u8; 8]>,
}

impl Appended {
    pub(crate) fn of(record: &Record) -> Self {
        let Record { sequence, offset, timestamp, fingerprint, .. } = *record;
        Self { sequence, offset, timestamp, fingerprint }
    }

    pub(crate) fn receipt(self, duplicate: bool) -> Receipt {
        let Self { sequence, offset, timestamp, .. } = self;
        Receipt { sequence, offset, timestamp, synced: false, duplicate }
    }
}

/// The idempotency hashes of recent appends, by which the log recognises duplicates.
pub(crate) struct IdempotencyWindow {
    /// Each hash with its append, oldest first.
    pub(crate) order: VecDeque<([u8; 16], Appended)>,
    latest: HashMap<[u8; 16], Appended>,
    /// The latest time that counts when deciding whether a hash's window has ended, whatever an
    /// append's timestamp says. It trusts the system clock at start-up, since a window that outlasted a
    /// long stop would drop new events as duplicates.
    pub(crate) expiry_time: u64,
    /// The latest time that counts when deciding whether to forget a hash. It does not trust the system
    /// clock at start-up.
    pub(crate) forget_time: u64,
    window: u64,
    count: usize,
}

impl IdempotencyWindow {
    pub(crate) fn new(config: &Config) -> Self {
        let (window, count) =
            (mesh_rt::micros(config.idempotency_window), config.idempotency_count);
        // With a configured clock, the writer sets both times before each commit. Without one, they
        // limit nothing.
        let [expiry_time, forget_time] = [if config.clock.is_some() { 0 } else { u64::MAX }; 2];
        let (order, latest) = Default::default();
        Self { order, latest, expiry_time, forget_time, window, count }
    }

    pub(crate) fn get(&self, hash: &[u8; 16]) -> Option<Appended> {
        self.latest.get(hash).copied()
    }

    pub(crate) fn is_recent(&self, appended: &Appended, now: u64) -> bool {
        now.min(self.expiry_time).saturating_sub(appended.timestamp) <= self.window
    }

    /// Gives the remembered append with this sequence its fingerprint.
    pub(crate) fn set_fingerprint(&mut self, sequence: u64, fingerprint: [u8; 8]) {
        if let Ok(at) =
            self.order.binary_search_by_key(&sequence, |(_, appended)| appended.sequence)
        {
            let (hash, appended) = &mut self.order[at];
            appended.fingerprint = Some(fingerprint);
            if let Some(latest) = self.latest.get_mut(hash).filter(|it| it.sequence == sequence) {
                *latest = *appended;
            }
        }
    }

    pub(crate) fn insert(&mut self, hash: [u8; 16], appended: Appended) {
        self.order.push_back((hash, appended));
        self.latest.insert(hash, appended);
        let now = appended.timestamp.min(self.forget_time);
        while let Some(&(hash, old)) = self.order.front()
            && (self.order.len() > self.count || !self.is_recent(&old, now))
        {
            self.order.pop_front();
            if self.get(&hash).is_some_and(|latest| latest.sequence == old.sequence) {
                self.latest.remove(&hash);
            }
        }
    }
}
