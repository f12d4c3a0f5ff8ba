//! Records that have their numbers but are not yet synced.
//!
//! Staged records are kept apart from [`State`] and do not change it, so a failed commit is undone by
//! dropping them.

use mesh_rt::{HashMap, HashSet};
use mesh_wire::Topic;

use crate::admission::{Admission, check_sources};
use crate::error::{Error, Result};
use crate::format::{Counters, Frames, Ranges, widen};
use crate::idempotency::Appended;
use crate::index::Entry;
use crate::state::{State, TopicState};
use crate::{Mark, Receipt, Record, Source};

#[derive(Default)]
pub(crate) struct Stage {
    pub(crate) records: Vec<Record>,
    /// The index entry of each of `records`.
    pub(crate) entries: Vec<Entry>,
    pub(crate) marks: Vec<Mark>,
    pub(crate) ranges: Ranges,
    /// The sequences of the log's own staged records that begin a run.
    pub(crate) runs: Vec<u64>,
    /// Whether a staged record arrived after a later record of its source.
    backfilled: bool,
    timestamp: u64,
    /// The timestamp that the next append must exceed, if the clock has been set back.
    pub(crate) rewound: Option<u64>,
    uncertain_through: u64,
    own_topics: HashMap<Topic, TopicState>,
    new_topics: HashSet<(Source, Topic)>,
    new_sources: HashSet<Source>,
    idempotency: HashMap<[u8; 16], Appended>,
    /// The sequences of `records[..listed]`. The set is filled only when a copy arrives out of order.
    sequences: HashSet<(Source, u64)>,
    listed: usize,
}

impl Stage {
    pub(crate) fn tail(&self, state: &State, source: &Source) -> u64 {
        state.tail(source).max(self.ranges.get(source).map_or(0, |range| range.1))
    }

    /// The counters that the log will have once the stage is stored in the segment numbered `segment`.
    pub(crate) fn counters(&self, state: &State, segment: u64) -> Counters {
        let stored = state.counters();
        Counters {
            sequence: self.tail(state, &state.own),
            timestamp: stored.timestamp.max(self.timestamp),
            backfilled: if self.backfilled { segment } else { stored.backfilled },
        }
    }

    /// Reserves room in the tables of topics and sources for all of a request, or fails and reserves
    /// none.
    pub(crate) fn admit(
        &mut self,
        state: &State,
        records: &[Record],
        mark: Option<&Mark>,
        admission: &mut Admission,
    ) -> Result<()> {
        let (mut seen, mut topics) = (HashSet::default(), Vec::new());
        for Record { source, topic, .. } in records {
            if state.topic(source, topic).is_none() {
                let key = (*source, topic.clone());
                if !self.new_topics.contains(&key) && seen.insert((source, topic)) {
                    topics.push(key);
                }
            }
        }
        admission.check_topics(state, &self.new_topics, &topics)?;
        let sources = topics.iter().map(|(source, _)| *source).chain(mark.map(|mark| mark.source));
        let is_new = |s: &Source| !state.sources.contains_key(s) && !self.new_sources.contains(s);
        let sources: HashSet<_> = sources.filter(is_new).collect();
        check_sources(state, &self.new_sources, &sources)?;
        self.new_topics.extend(topics);
        self.new_sources.extend(sources);
        Ok(())
    }

    /// The timestamp that the next append must exceed.
    fn previous_time(&self, state: &State) -> u64 {
        self.rewound.unwrap_or_else(|| state.counters().timestamp.max(self.timestamp))
    }

    /// Finds the latest append, staged or stored, that has the idempotency hash `hash`.
    fn first_with(&self, state: &State, hash: &[u8; 16]) -> Option<Appended> {
        self.idempotency.get(hash).copied().or_else(|| state.idempotency.get(hash))
    }

    /// Fails if one of `records` reuses an idempotency hash with different contents. It simulates
    /// [`append`](Self::append) over the records, since the earlier use can be among them too.
    pub(crate) fn check_idempotency(&self, state: &State, records: &[Record]) -> Result<()> {
        if records.iter().all(|record| record.fingerprint.is_none()) {
            return Ok(());
        }
        let (mut previous, mut earlier) = (self.previous_time(state), HashMap::default());
        for record in records {
            let timestamp = record.timestamp.max(previous.saturating_add(1));
            let find = |hash| earlier.get(&hash).copied().or_else(|| self.first_with(state, &hash));
            let first = record.idempotency.and_then(find);
            match first.filter(|first| state.idempotency.is_recent(first, timestamp)) {
                Some(first) => {
                    if first.fingerprint.zip(record.fingerprint).is_some_and(|(a, b)| a != b) {
                        return Err(Error::IdempotencyConflict { topic: record.topic.clone() });
                    }
                }
                None => {
                    previous = timestamp;
                    let appended = Appended { timestamp, ..Appended::of(record) };
                    earlier.extend(record.idempotency.map(|hash| (hash, appended)));
                }
            }
        }
        Ok(())
    }

    /// Numbers and stages one of the log's own records. On entry its timestamp is the caller's clock. A
    /// duplicate is not staged, and gets the receipt of the earlier record.
    pub(crate) fn append(
        &mut self,
        state: &State,
        frames: &mut Frames,
        mut record: Record,
    ) -> Receipt {
        let last = self.counters(state, 0);
        record.timestamp = record.timestamp.max(self.previous_time(state).saturating_add(1));
        if let Some(hash) = &record.idempotency
            && let Some(first) = self.first_with(state, hash)
            && state.idempotency.is_recent(&first, record.timestamp)
        {
            return first.receipt(true);
        }
        record.sequence = last.sequence.saturating_add(1);
        if state.runs.next > record.sequence {
            record.skipped = state.runs.next - record.sequence;
            record.sequence = state.runs.next;
            frames.run(record.sequence);
            self.runs.push(record.sequence);
        }
        self.rewound = self.rewound.and(Some(record.timestamp));
        record.offset = self.next_offset(state, &record.topic);
        let appended = Appended::of(&record);
        self.push(state, frames, record);
        appended.receipt(false)
    }

    fn next_offset(&self, state: &State, topic: &Topic) -> u64 {
        let known = [state.topic(&state.own, topic), self.own_topics.get(topic)];
        let latest = known.into_iter().flatten().max_by_key(|topic| topic.last);
        let (next, last) = latest.map_or((state.fresh_offset, 0), |t| (t.next_offset, t.last));
        // Unknown records up to the sequence `uncertain_through` may have used offsets of this topic. An offset is
        // always below its record's sequence, so none of them can have used `uncertain_through` itself.
        let uncertain_through = state.uncertain_through.max(self.uncertain_through);
        if last < uncertain_through { next.max(uncertain_through) } else { next }
    }

    /// Whether a copy must be skipped, because it is already staged or retention has removed it.
    pub(crate) fn refuses(&mut self, state: &State, record: &Record) -> bool {
        if record.sequence > self.tail(state, &record.source) {
            return false;
        }
        let unlisted = self.records[self.listed..].iter();
        self.sequences.extend(unlisted.map(|record| (record.source, record.sequence)));
        self.listed = self.records.len();
        let floor = match state.topic(&record.source, &record.topic) {
            Some(topic) => topic.floor.sequence,
            // Storing the copy could bring a forgotten topic back, with a next offset that was already
            // used.
            None if record.source == state.own => {
                state.sources.get(&state.own).map_or(0, |own| own.forgotten)
            }
            None => 0,
        };
        record.sequence <= floor || self.sequences.contains(&(record.source, record.sequence))
    }

    pub(crate) fn push(&mut self, state: &State, frames: &mut Frames, record: Record) {
        let start = frames.end();
        frames.record(&record, &state.own);
        self.note(state, Entry::new(&record, start, frames.end()), record);
    }

    fn note(&mut self, state: &State, entry: Entry, record: Record) {
        let tail = self.tail(state, &record.source);
        self.backfilled |= record.sequence <= tail;
        widen(&mut self.ranges, record.source, record.sequence, record.sequence);
        if record.source == state.own {
            self.timestamp = self.timestamp.max(record.timestamp);
            self.own_topics.entry(record.topic.clone()).or_default().add(&record);
            if record.sequence - 1 > tail && !self.runs.contains(&record.sequence) {
                self.uncertain_through = record.sequence - 1;
            }
            if let Some(hash) = record.idempotency.filter(|_| record.sequence > tail) {
                self.idempotency.insert(hash, Appended::of(&record));
            }
        }
        self.records.push(record);
        self.entries.push(entry);
    }

    /// Drops all but the first `count` records. Those were acknowledged before their sync, and so must
    /// stay.
    pub(crate) fn undo(&mut self, state: &State, count: usize) {
        let old = std::mem::replace(self, Self { rewound: self.rewound, ..Self::default() });
        for (record, entry) in old.records.into_iter().zip(old.entries).take(count) {
            if record.source == state.own && old.runs.contains(&record.sequence) {
                self.runs.push(record.sequence);
            }
            if state.topic(&record.source, &record.topic).is_none() {
                self.new_topics.insert((record.source, record.topic.clone()));
            }
            self.note(state, entry, record);
        }
    }

    /// Takes the contents, and leaves an empty stage with capacity for a commit of the same size.
    pub(crate) fn take(&mut self) -> Self {
        let count = self.records.len().min(1024);
        let mut next = Self { rewound: self.rewound, ..Self::default() };
        next.records.reserve(count);
        next.entries.reserve(count);
        next.own_topics.reserve(self.own_topics.len().min(count));
        std::mem::replace(self, next)
    }
}
