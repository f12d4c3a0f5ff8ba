//! A short description of what one log holds. Other nodes remember it, so that they can tell what a reader
//! is missing while the origin is away. It does no I/O.

use std::collections::BTreeMap;

use mesh_log::{Record, Source};
use mesh_wire::{Pattern, Topic};
use serde::{Deserialize, Serialize};

/// The most entries in a summary, and the most routes. Beyond it, topics are grouped by prefix.
pub(crate) const MAX_ENTRIES: usize = 64;
/// The depth at which entries are whole topics.
const EXACT: u8 = u8::MAX;

/// The last events among some topics. A sequence of 0 means that there is none.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Last {
    pub(crate) sequence: u64,
    pub(crate) timestamp: u64,
    /// The sequence of the last that was published without replicas.
    pub(crate) unreplicated: u64,
}

impl Last {
    fn of(sequence: u64, timestamp: u64, replicas: u8) -> Self {
        Self { sequence, timestamp, unreplicated: if replicas > 1 { 0 } else { sequence } }
    }

    fn merge(self, other: Self) -> Self {
        Self {
            sequence: self.sequence.max(other.sequence),
            timestamp: self.timestamp.max(other.timestamp),
            unreplicated: self.unreplicated.max(other.unreplicated),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub(crate) source: Source,
    /// The origin's boot count, and a count within that run. The greater is the later.
    pub(crate) version: (u64, u64),
    /// The origin has left in good order, so the log has nothing beyond this.
    pub(crate) closed: bool,
    /// When the origin was last known to be writing this log.
    pub(crate) seen: u64,
    /// The last sequence that it covers.
    pub(crate) through: u64,
    /// How many segments the keys of `topics` have at most, or [`EXACT`].
    depth: u8,
    topics: BTreeMap<String, Last>,
    /// The patterns of the events that the origin brings in as a gateway.
    pub(crate) routes: Vec<Pattern>,
}

/// What a summary says of the topics that a reader asked for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Extent {
    pub(crate) source: Source,
    pub(crate) version: (u64, u64),
    pub(crate) closed: bool,
    pub(crate) through: u64,
    pub(crate) last: Last,
    /// Whether the origin is a gateway that brings in some of those topics.
    pub(crate) is_routed: bool,
    pub(crate) seen: u64,
}

fn prefix(topic: &str, depth: u8) -> &str {
    match depth {
        EXACT => topic,
        0 => "",
        _ => topic
            .match_indices('.')
            .nth(usize::from(depth) - 1)
            .map_or(topic, |(at, _)| &topic[..at]),
    }
}

impl Summary {
    pub(crate) fn new(source: Source) -> Self {
        let (version, topics, routes) = Default::default();
        Self { source, version, closed: false, seen: 0, through: 0, depth: EXACT, topics, routes }
    }

    /// Whether it is within the limits that this release keeps.
    pub(crate) fn is_valid(&self) -> bool {
        self.topics.len().max(self.routes.len()) <= MAX_ENTRIES
            && self.topics.keys().all(|key| key.is_empty() || Topic::new(key).is_ok())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.topics.is_empty() && self.routes.is_empty()
    }

    /// Whether the summary already shows that `topic` has events, and has unreplicated ones if `replicas` is
    /// 1.
    #[inline]
    pub(crate) fn covers(&self, topic: &Topic, replicas: u8) -> bool {
        let last = self.topics.get(prefix(topic.as_str(), self.depth));
        last.is_some_and(|last| replicas > 1 || last.unreplicated > 0)
    }

    /// Whether the two differ only in how far the log has grown.
    pub(crate) fn has_same_topics(&self, other: &Self) -> bool {
        let kind = |last: &Last| last.unreplicated > 0;
        self.topics.keys().eq(other.topics.keys())
            && self.topics.values().map(kind).eq(other.topics.values().map(kind))
            && (self.closed, &self.routes) == (other.closed, &other.routes)
    }

    /// Adds an event that is about to be stored, with the lowest sequence that it can get.
    pub(crate) fn expect(&mut self, topic: &Topic, timestamp: u64, replicas: u8) {
        self.insert(topic.as_str(), Last::of(self.through + 1, timestamp, replicas));
    }

    pub(crate) fn add(&mut self, records: &[Record]) {
        for run in records.chunk_by(|a, b| a.topic == b.topic) {
            let lasts = run.iter().map(|it| Last::of(it.sequence, it.timestamp, it.replicas));
            self.insert(run[0].topic.as_str(), lasts.fold(Last::default(), Last::merge));
        }
    }

    fn insert(&mut self, topic: &str, last: Last) {
        let key = prefix(topic, self.depth);
        match self.topics.get_mut(key) {
            Some(known) => *known = known.merge(last),
            None => drop(self.topics.insert(key.into(), last)),
        }
        while self.topics.len() > MAX_ENTRIES {
            self.depth = self.depth.min(4).saturating_sub(1);
            for (key, last) in std::mem::take(&mut self.topics) {
                let known = self.topics.entry(prefix(&key, self.depth).into()).or_default();
                *known = known.merge(last);
            }
        }
    }

    /// Forgets the events before `first`, which the log no longer holds.
    pub(crate) fn forget_before(&mut self, first: u64) {
        self.topics.retain(|_, last| last.sequence >= first);
        for last in self.topics.values_mut().filter(|last| last.unreplicated < first) {
            last.unreplicated = 0;
        }
    }

    /// Makes it final. An event that was expected and never stored no longer reaches past the end.
    pub(crate) fn close(&mut self) {
        for last in self.topics.values_mut() {
            last.sequence = last.sequence.min(self.through);
            last.unreplicated = last.unreplicated.min(self.through);
        }
        self.closed = true;
    }

    pub(crate) fn extent(&self, patterns: &[Pattern]) -> Extent {
        let wanted = |pattern: &Pattern| patterns.iter().any(|other| other.overlaps(pattern));
        let matches = |key: &str| {
            let pattern = match (self.depth, key) {
                (EXACT, _) => Pattern::new(key),
                (_, "") => Pattern::new("**"),
                // A key that is too long to take a wildcard is a whole topic, or nearly.
                _ => Pattern::new(&format!("{key}.**")).or_else(|_| Pattern::new(key)),
            };
            pattern.is_ok_and(|pattern| wanted(&pattern))
        };
        let matching = self.topics.iter().filter(|(key, _)| matches(key)).map(|(_, last)| *last);
        let Self { source, version, closed, seen, through, .. } = *self;
        let last = matching.fold(Last::default(), Last::merge);
        Extent {
            source,
            version,
            closed,
            through,
            last,
            is_routed: self.routes.iter().any(wanted),
            seen,
        }
    }
}

#[cfg(test)]
mod tests {
    use mesh_wire::{NodeId, codec};
    use proptest::prelude::*;

    use super::*;

    const SOURCE: Source = Source { origin: NodeId::from_bytes([7; 32]), epoch: 9 };

    fn summary(events: impl IntoIterator<Item = (String, u8)>) -> Summary {
        let mut summary = Summary::new(SOURCE);
        for (sequence, (topic, replicas)) in (1..).zip(events) {
            let mut record = Record::new(SOURCE, sequence, topic.parse().unwrap(), 0, 10, "");
            record.replicas = replicas;
            summary.add(&[record]);
        }
        summary
    }

    fn last(summary: &Summary, pattern: &str) -> (u64, u64) {
        let last = summary.extent(&[pattern.parse().unwrap()]).last;
        (last.sequence, last.unreplicated)
    }

    #[test]
    fn a_few_topics_are_told_apart_exactly() {
        let summary = summary([("a.x", 1), ("a.y", 3), ("a.x", 3)].map(|(t, n)| (t.into(), n)));
        let found = ["a.x", "a.y", "a.*", "a.x.z", "b.**"].map(|pattern| last(&summary, pattern));
        assert_eq!(found, [(3, 1), (2, 0), (3, 1), (0, 0), (0, 0)]);
    }

    #[test]
    fn many_topics_are_grouped_and_none_is_ever_left_out() {
        let topics: Vec<_> = (0..500).map(|n| format!("site{}.device{n}.power", n % 3)).collect();
        let summary = summary(topics.iter().map(|topic| (topic.clone(), 1)));
        assert!(summary.is_valid());
        assert!((1..).zip(&topics).all(|(sequence, topic)| last(&summary, topic).1 >= sequence));
        assert_eq!(last(&summary, "site3.**"), (0, 0));
    }

    #[test]
    fn summaries_and_extents_keep_their_bytes() {
        let (summary, source) = (summary([("t".into(), 1)]), [&[7; 32][..], &[9]].concat());
        let bytes = [&source[..], &[0, 0, 0, 0, 0, 255, 1, 1, b't', 1, 10, 1, 0]].concat();
        assert_eq!(codec::encode(&summary), bytes);
        let extent = summary.extent(&["*".parse().unwrap()]);
        assert_eq!(codec::encode(&extent), [&source[..], &[0, 0, 0, 0, 1, 10, 1, 0, 0]].concat());
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_summary_never_understates_a_topic_and_is_exact_for_few(
            events in prop::collection::vec((0..12, 0..12, 1..3_u8), 1..120),
        ) {
            let events: Vec<_> = events.iter().map(|(a, b, n)| (format!("s{a}.d{b}"), *n)).collect();
            let mut model = BTreeMap::<&str, (u64, u64)>::new();
            for (sequence, (topic, replicas)) in (1..).zip(&events) {
                let known = model.entry(topic).or_default();
                *known = (sequence, if *replicas == 1 { sequence } else { known.1 });
            }
            let summary = summary(events.clone());
            prop_assert!(summary.is_valid());
            for (topic, exact) in &model {
                let found = last(&summary, topic);
                prop_assert!(found.0 >= exact.0 && found.1 >= exact.1);
                prop_assert!(found == *exact || model.len() > MAX_ENTRIES);
            }
        }
    }
}
