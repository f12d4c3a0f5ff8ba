//! What a log knows beside its records. It always describes synced records only.

use std::collections::{BTreeMap, VecDeque};

use foldhash::HashMap;
use mesh_wire::Topic;

use crate::damage::Findings;
use crate::filter::Filter;
use crate::format::{Counters, Frame};
use crate::index::Entry;
use crate::runs::Runs;
use crate::{Config, Mark, Receipt, Record, Source};

pub(crate) const MAX_SOURCES: usize = 1 << 16;

pub(crate) struct State {
    pub(crate) own: Source,
    pub(crate) sources: BTreeMap<Source, SourceState>,
    /// Over all sources.
    pub(crate) topic_count: usize,
    /// See [`Counters::backfilled`].
    pub(crate) backfilled: u64,
    /// Own records up to this sequence may have used offsets that are not known here.
    pub(crate) doubt: u64,
    /// The first offset of a new own topic, which may be one that was forgotten.
    pub(crate) fresh_offset: u64,
    pub(crate) runs: Runs,
    pub(crate) repeats: Repeats,
    pub(crate) findings: Findings,
}

#[derive(Default)]
pub(crate) struct SourceState {
    /// The greatest that was ever stored.
    pub(crate) sequence: u64,
    pub(crate) timestamp: u64,
    /// Retention has removed records of unknown topics up to this sequence.
    pub(crate) forgotten: u64,
    /// The greatest sequence that was removed because the log had no room.
    pub(crate) evicted: u64,
    pub(crate) mark: Option<Mark>,
    pub(crate) topics: HashMap<Topic, TopicState>,
    /// Topics by their floor's sequence, so that a reader need only look at those ahead of it.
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

/// The last record of a topic that retention removed. All before it are gone too, for readers at
/// once, and from the disk when their segment is next rewritten.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Floor {
    pub(crate) sequence: u64,
    pub(crate) offset: u64,
    pub(crate) timestamp: u64,
    /// The most that any removed record asked for.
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
            doubt: 0,
            fresh_offset: 0,
            runs: Runs::default(),
            repeats: Repeats::new(config),
            findings: Findings::default(),
        }
    }

    pub(crate) fn tail(&self, source: &Source) -> u64 {
        self.sources.get(source).map_or(0, |known| known.sequence)
    }

    pub(crate) fn topic(&self, source: &Source, topic: &Topic) -> Option<&TopicState> {
        self.sources.get(source)?.topics.get(topic)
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

    /// Call before the run's first record is added.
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
                self.doubt = self.doubt.max(sequence - 1);
            }
            let newest = self.repeats.order.back().map_or(0, |(_, stamp)| stamp.sequence);
            if let Some(hash) = record.idempotency.filter(|_| sequence > newest) {
                self.repeats.insert(hash, Stamp::of(record));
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

    /// The part of `first..=last` in which retention removed records that match.
    pub(crate) fn removed(
        &self,
        filter: &Filter,
        min_replicas: u8,
        (first, last): (u64, u64),
    ) -> Option<(u64, u64)> {
        let mut hull = (self.forgotten >= first).then_some((first, self.forgotten.min(last)));
        // Returns whether the hull can grow no further.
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

/// The numbers that an append was given.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Stamp {
    pub(crate) sequence: u64,
    pub(crate) offset: u64,
    pub(crate) timestamp: u64,
    pub(crate) fingerprint: Option<[u8; 8]>,
}

impl Stamp {
    pub(crate) fn of(record: &Record) -> Self {
        let Record { sequence, offset, timestamp, fingerprint, .. } = *record;
        Self { sequence, offset, timestamp, fingerprint }
    }

    pub(crate) fn receipt(self, duplicate: bool) -> Receipt {
        let Self { sequence, offset, timestamp, .. } = self;
        Receipt { sequence, offset, timestamp, synced: false, duplicate }
    }
}

/// The idempotency hashes within the window.
pub(crate) struct Repeats {
    /// Oldest first.
    pub(crate) order: VecDeque<([u8; 16], Stamp)>,
    latest: HashMap<[u8; 16], Stamp>,
    /// No window ends by a later time than this, whatever an append's timestamp says. It believes the
    /// clock at start-up, since a window that outlasted a long stop would drop new events as duplicates.
    pub(crate) latest_time: u64,
    /// No hash is forgotten by a later time than this, which doubts the clock at start-up too.
    pub(crate) sure_time: u64,
    window: u64,
    count: usize,
}

impl Repeats {
    fn new(config: &Config) -> Self {
        let (window, count) = (crate::micros(config.idempotency_window), config.idempotency_count);
        // The writer raises them once it runs.
        let [latest_time, sure_time] = [if config.clock.is_some() { 0 } else { u64::MAX }; 2];
        let (order, latest) = Default::default();
        Self { order, latest, latest_time, sure_time, window, count }
    }

    pub(crate) fn get(&self, hash: &[u8; 16]) -> Option<Stamp> {
        self.latest.get(hash).copied()
    }

    pub(crate) fn is_recent(&self, stamp: &Stamp, now: u64) -> bool {
        now.min(self.latest_time).saturating_sub(stamp.timestamp) <= self.window
    }

    /// Gives the remembered append with this sequence its fingerprint.
    pub(crate) fn set_fingerprint(&mut self, sequence: u64, fingerprint: [u8; 8]) {
        if let Ok(at) = self.order.binary_search_by_key(&sequence, |(_, stamp)| stamp.sequence) {
            let (hash, stamp) = &mut self.order[at];
            stamp.fingerprint = Some(fingerprint);
            if let Some(latest) = self.latest.get_mut(hash).filter(|it| it.sequence == sequence) {
                *latest = *stamp;
            }
        }
    }

    pub(crate) fn insert(&mut self, hash: [u8; 16], stamp: Stamp) {
        self.order.push_back((hash, stamp));
        self.latest.insert(hash, stamp);
        let now = stamp.timestamp.min(self.sure_time);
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
