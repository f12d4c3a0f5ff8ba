//! The index of a segment that is being written, or that has just been scanned.

use std::collections::BTreeMap;

use mesh_rt::HashMap;
use mesh_wire::Topic;

use super::entry::{Entry, Found, Part, Search, Span};
use crate::Source;

/// One search looks at about this many entries at most, since the writer waits for the index's lock
/// meanwhile.
const STRIDE: usize = 4096;

#[derive(Default)]
pub(crate) struct MemoryIndex {
    parts: BTreeMap<Source, MemoryPart>,
    /// Sources that were given entries out of order since the last [`settle`](Self::settle).
    unsettled: Vec<Source>,
}

struct MemoryPart {
    part: Part,
    ids: HashMap<Topic, u32>,
    /// The sequences of each topic.
    postings: Vec<Vec<u64>>,
    /// Topics that were given entries out of order.
    unsettled: Vec<u32>,
}

impl MemoryPart {
    fn find(&self, sequence: u64) -> Option<&Entry> {
        let entries = &self.part.entries;
        entries.binary_search_by_key(&sequence, |entry| entry.sequence).ok().map(|at| &entries[at])
    }

    fn span(&self) -> Option<Span> {
        let entries = &self.part.entries;
        let (first, last) = (entries.first()?.sequence, entries.last()?.sequence);
        Some(Span { first, last, records: entries.len() as u64 })
    }
}

impl MemoryIndex {
    /// Adds an entry. [`settle`](Self::settle) must come before the next search.
    pub(crate) fn push(&mut self, source: Source, topic: &Topic, mut entry: Entry) {
        let growing = self.parts.entry(source).or_insert_with(|| MemoryPart {
            part: Part { source, topics: Vec::new(), entries: Vec::new() },
            ids: HashMap::default(),
            postings: Vec::new(),
            unsettled: Vec::new(),
        });
        entry.topic = growing.ids.get(topic).copied().unwrap_or_else(|| {
            let id = growing.postings.len() as u32;
            growing.ids.insert(topic.clone(), id);
            growing.part.topics.push(topic.clone());
            growing.postings.push(Vec::new());
            id
        });
        let postings = &mut growing.postings[entry.topic as usize];
        if postings.last().is_some_and(|&last| last >= entry.sequence) {
            growing.unsettled.push(entry.topic);
        }
        postings.push(entry.sequence);
        if growing.part.entries.last().is_some_and(|last| last.sequence >= entry.sequence) {
            self.unsettled.push(source);
        }
        growing.part.entries.push(entry);
    }

    pub(crate) fn settle(&mut self) {
        self.unsettled.sort_unstable();
        self.unsettled.dedup();
        for source in self.unsettled.drain(..) {
            let Some(growing) = self.parts.get_mut(&source) else { continue };
            // The stable sort merges sorted runs in linear time. If two entries have the same sequence,
            // the later one is a copy that repairs the earlier, so it is the one to keep.
            growing.part.entries.sort_by_key(|entry| entry.sequence);
            growing.part.entries.dedup_by(|later, earlier| {
                let same = later.sequence == earlier.sequence;
                if same {
                    *earlier = *later;
                }
                same
            });
            growing.unsettled.sort_unstable();
            growing.unsettled.dedup();
            for topic in growing.unsettled.drain(..) {
                growing.postings[topic as usize].sort();
                growing.postings[topic as usize].dedup();
            }
        }
    }

    pub(crate) fn parts(&self) -> impl ExactSizeIterator<Item = &Part> {
        self.parts.values().map(|growing| &growing.part)
    }

    pub(crate) fn span(&self, source: &Source) -> Option<Span> {
        self.parts.get(source)?.span()
    }

    pub(crate) fn spans(&self) -> Vec<(Source, Span)> {
        self.parts.iter().filter_map(|(source, part)| Some((*source, part.span()?))).collect()
    }

    pub(crate) fn topic_at(&self, source: &Source, sequence: u64) -> Option<Topic> {
        let growing = self.parts.get(source)?;
        Some(growing.part.topics[growing.find(sequence)?.topic as usize].clone())
    }

    pub(crate) fn search(&self, search: &Search<'_>) -> Found {
        let Some(growing) = self.parts.get(&search.source) else { return search.found(Vec::new()) };
        let mut found = Vec::new();
        if search.filter.literal {
            for id in search.filter.patterns.iter().filter_map(|p| growing.ids.get(p.as_str())) {
                let postings = &growing.postings[*id as usize];
                let from = postings.partition_point(|&sequence| sequence <= search.after);
                let wanted = postings[from..].iter().take(search.limit);
                let wanted = wanted.take_while(|&&sequence| sequence <= search.until);
                found.extend(wanted.filter_map(|&sequence| growing.find(sequence).copied()));
            }
            found.sort_by_key(|entry| entry.sequence);
            found.dedup();
            return search.found(found);
        }
        let Part { entries, topics, .. } = &growing.part;
        let from = entries.partition_point(|entry| entry.sequence <= search.after);
        let wanted = entries[from..].iter().take_while(|entry| entry.sequence <= search.until);
        for (seen, entry) in wanted.enumerate() {
            if search.filter.all || search.filter.matches(&topics[entry.topic as usize]) {
                found.push(*entry);
            }
            if found.len() == search.limit || seen == STRIDE {
                return Found { entries: found, through: entry.sequence };
            }
        }
        search.found(found)
    }
}
