//! The log's metadata: its sources, topics, floors and idempotency hashes. It describes only synced
//! records.

use std::collections::BTreeMap;

use mesh_rt::HashMap;
use mesh_wire::Topic;

use crate::damage::Findings;
use crate::filter::Filter;
use crate::format::{Counters, Frame};
use crate::idempotency::{Appended, IdempotencyWindow};
use crate::index::Entry;
use crate::runs::Runs;
use crate::tenants::TenantSnapshot;
use crate::{Config, Mark, Record, Source};

pub(crate) const MAX_SOURCES: usize = 1 << 16;

pub(crate) struct State {
    pub(crate) own: Source,
    pub(crate) sources: BTreeMap<Source, SourceState>,
    /// The number of topics, summed over all sources.
    pub(crate) topic_count: usize,
    /// See [`Counters::backfilled`].
    pub(crate) backfilled: u64,
    /// Own records up to this sequence may be missing here, so the offsets that they used are unknown.
    pub(crate) uncertain_through: u64,
    /// The first offset of a new own topic. It is above every offset of a forgotten topic, in case the
    /// new topic is one of those.
    pub(crate) fresh_offset: u64,
    pub(crate) runs: Runs,
    pub(crate) idempotency: IdempotencyWindow,
    pub(crate) findings: Findings,
}

#[derive(Default)]
pub(crate) struct SourceState {
    /// The greatest sequence that was ever stored.
    pub(crate) sequence: u64,
    pub(crate) timestamp: u64,
    /// Up to this sequence, retention may have removed records of topics that are no longer listed.
    pub(crate) forgotten: u64,
    /// The greatest sequence that was removed because the log had no room.
    pub(crate) evicted: u64,
    pub(crate) mark: Option<Mark>,
    pub(crate) topics: HashMap<Topic, TopicState>,
    /// The topics by the sequence of their floor, so that a reader need only look at the floors ahead
    /// of its cursor.
    pub(crate) floors: BTreeMap<u64, Topic>,
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct TopicState {
    pub(crate) next_offset: u64,
    /// The least and greatest sequence that was ever stored.
    pub(crate) first: u64,
    pub(crate) last: u64,
    pub(crate) floor: Floor,
}

/// The last record of a topic that retention has removed. The records before it are removed too. They
/// are hidden from readers at once, and leave the disk when their segment is dropped or rewritten.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Floor {
    pub(crate) sequence: u64,
    pub(crate) offset: u64,
    pub(crate) timestamp: u64,
    /// The highest `replicas` of any removed record.
    pub(crate) replicas: u8,
}

impl Floor {
    pub(crate) fn of(entry: &Entry) -> Self {
        let Entry { sequence, offset, timestamp, replicas, .. } = *entry;
        Self { sequence, offset, timestamp, replicas }
    }

    pub(crate) fn raise(&mut self, other: Floor) {
        let replicas = self.replicas.max(other.replicas);
        *self = Self { replicas, ..if other.sequence > self.sequence { other } else { *self } };
    }
}

impl State {
    pub(crate) fn new(own: Source, config: &Config) -> Self {
        Self {
            own,
            sources: BTreeMap::from([(own, SourceState::default())]),
            topic_count: 0,
            backfilled: 0,
            uncertain_through: 0,
            fresh_offset: 0,
            runs: Runs::default(),
            idempotency: IdempotencyWindow::new(config),
            findings: Findings::default(),
        }
    }

    pub(crate) fn tail(&self, source: &Source) -> u64 {
        self.sources.get(source).map_or(0, |known| known.sequence)
    }

    pub(crate) fn topic(&self, source: &Source, topic: &Topic) -> Option<&TopicState> {
        self.sources.get(source)?.topics.get(topic)
    }

    /// Whether the log's limits are divided between owners. They are not if the log has no tenants and
    /// has appends of its own, since it then belongs to one user.
    pub(crate) fn is_shared(&self, tenants: &TenantSnapshot) -> bool {
        !tenants.is_empty() || self.tail(&self.own) == 0
    }

    pub(crate) fn counters(&self) -> Counters {
        let own = self.sources.get(&self.own);
        let (sequence, timestamp) = own.map_or((0, 0), |own| (own.sequence, own.timestamp));
        Counters { sequence, timestamp, backfilled: self.backfilled }
    }

    pub(crate) fn raise(&mut self, counters: Counters) {
        let own = self.sources.entry(self.own).or_default();
        own.sequence = own.sequence.max(counters.sequence);
        own.timestamp = own.timestamp.max(counters.timestamp);
        self.backfilled = self.backfilled.max(counters.backfilled);
    }

    pub(crate) fn replay(&mut self, frame: &Frame) {
        match frame {
            Frame::Record(record) => self.add(record),
            Frame::Mark(mark) => self.set_mark(mark.clone()),
            Frame::Synced(synced) => {
                self.raise(synced.counters);
                for (source, &(_, last)) in &synced.ranges {
                    let known = self.sources.entry(*source).or_default();
                    known.sequence = known.sequence.max(last);
                }
            }
            Frame::Run(first) => self.begin_run(*first),
            Frame::Unknown => {}
        }
    }

    /// Records that a run begins at the sequence `first`. Call it before adding the run's first record.
    pub(crate) fn begin_run(&mut self, first: u64) {
        let tail = self.tail(&self.own);
        if first > tail {
            self.runs.jump(tail, first);
        }
    }

    pub(crate) fn add(&mut self, record: &Record) {
        let Record { sequence, timestamp, .. } = *record;
        let known = self.sources.entry(record.source).or_default();
        if record.source == self.own {
            if sequence - 1 > known.sequence && !self.runs.begins_at(sequence) {
                self.uncertain_through = self.uncertain_through.max(sequence - 1);
            }
            let newest = self.idempotency.order.back().map_or(0, |(_, appended)| appended.sequence);
            if let Some(hash) = record.idempotency.filter(|_| sequence > newest) {
                self.idempotency.insert(hash, Appended::of(record));
            }
        }
        known.sequence = known.sequence.max(sequence);
        known.timestamp = known.timestamp.max(timestamp);
        match known.topics.get_mut(&record.topic) {
            Some(topic) => topic.add(record),
            None => {
                known.topics.entry(record.topic.clone()).or_default().add(record);
                self.topic_count += 1;
            }
        }
    }

    pub(crate) fn set_mark(&mut self, mark: Mark) {
        let known = self.sources.entry(mark.source).or_default();
        known.mark = Some(mark);
    }

    pub(crate) fn raise_floor(&mut self, source: &Source, topic: &Topic, floor: Floor) {
        let Some(known) = self.sources.get_mut(source) else { return };
        let Some(state) = known.topics.get_mut(topic) else { return };
        let name = known.floors.remove(&state.floor.sequence).filter(|name| name == topic);
        state.floor.raise(floor);
        known.floors.insert(state.floor.sequence, name.unwrap_or_else(|| topic.clone()));
    }

    pub(crate) fn note_evicted(&mut self, source: &Source, sequence: u64) {
        if let Some(known) = self.sources.get_mut(source) {
            known.evicted = known.evicted.max(sequence);
        }
    }

    /// The greatest timestamp of the sources that `include` picks; 0 if there is none.
    pub(crate) fn last_timestamp(&self, include: impl Fn(&Source) -> bool) -> u64 {
        let included = self.sources.iter().filter(|(source, _)| include(source));
        included.map(|(_, known)| known.timestamp).max().unwrap_or(0)
    }

    pub(crate) fn has_empty_topics(&self) -> bool {
        self.sources.values().flat_map(|known| known.topics.values()).any(TopicState::is_empty)
    }

    /// Makes room in the table by dropping the topics that retention has emptied.
    pub(crate) fn forget_empty_topics(&mut self) -> usize {
        let before = self.topic_count;
        for (source, known) in &mut self.sources {
            for (_, topic) in known.topics.extract_if(|_, topic| topic.is_empty()) {
                known.floors.remove(&topic.floor.sequence);
                known.forgotten = known.forgotten.max(topic.floor.sequence);
                self.topic_count -= 1;
                if *source == self.own {
                    self.fresh_offset = self.fresh_offset.max(topic.next_offset);
                }
            }
        }
        before - self.topic_count
    }
}

impl TopicState {
    pub(crate) fn is_empty(&self) -> bool {
        self.floor.sequence >= self.last
    }

    pub(crate) fn add(&mut self, record: &Record) {
        self.next_offset = self.next_offset.max(record.offset.saturating_add(1));
        self.first =
            if self.first == 0 { record.sequence } else { self.first.min(record.sequence) };
        self.last = self.last.max(record.sequence);
    }
}

impl SourceState {
    pub(crate) fn floor(&self, topic: &Topic) -> u64 {
        self.topics.get(topic).map_or(0, |topic| topic.floor.sequence)
    }

    pub(crate) fn highest_floor(&self) -> u64 {
        self.floors.last_key_value().map_or(0, |(sequence, _)| *sequence)
    }

    /// Returns the smallest range within `first..=last` that covers the matching records that retention
    /// has removed.
    pub(crate) fn removed(
        &self,
        filter: &Filter,
        min_replicas: u8,
        (first, last): (u64, u64),
    ) -> Option<(u64, u64)> {
        let mut hull = (self.forgotten >= first).then_some((first, self.forgotten.min(last)));
        // Widens the range by one topic, and returns whether it now covers all of `first..=last`.
        let mut add = |topic: Option<&TopicState>| {
            if let Some(topic) = topic.filter(|topic| topic.floor.replicas >= min_replicas) {
                let (from, to) = (topic.first.max(first), topic.floor.sequence.min(last));
                if from <= to {
                    hull = Some(hull.map_or((from, to), |hull| (hull.0.min(from), hull.1.max(to))));
                }
            }
            hull == Some((first, last))
        };
        if filter.literal {
            filter.patterns.iter().any(|pattern| add(self.topics.get(pattern.as_str())));
        } else {
            let mut ahead = self.floors.range(first..).rev();
            ahead.any(|(_, topic)| filter.matches(topic) && add(self.topics.get(topic)));
        }
        hull
    }
}
