//! The index file of a sealed segment. Only a few numbers for each source stay in memory.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use bytes::BufMut;
use mesh_wire::{Pattern, Topic};
use parking_lot::Mutex;

use super::entry::{Entry, Found, IndexError, Part, Search, Span};
use super::memory::MemoryIndex;
use super::pages::{Pages, put_pages, stored_len};
use crate::codec::{Put, Reader};
use crate::error::Result;
use crate::filter::{Filter, is_literal};
use crate::format::{FRAME_HEAD, envelope, open_envelope};
use crate::storage::File;
use crate::{Record, Source};

const MAGIC: &[u8; 8] = b"MESHLIDX";
const ENTRY: u64 = 38;
/// Up to this many candidate topics are looked up on every search. With more, the result is cached.
const FEW_TOPICS: u64 = 32;
const CACHED_MATCHES: usize = 16;
const MALFORMED: IndexError = IndexError::Damaged(0);

/// Where one source's four tables start in the index file's paged stream.
#[derive(Debug, Clone, Copy)]
struct Tables {
    span: Span,
    topic_count: u64,
    entries: u64,
    postings: u64,
    topics: u64,
    names: u64,
}

pub(crate) struct DiskIndex {
    /// The length of the segment that it describes.
    pub(crate) segment_len: u64,
    salt: u64,
    base: u64,
    stream_len: u64,
    tables: BTreeMap<Source, Tables>,
}

impl DiskIndex {
    /// Encodes an in-memory index, and returns the new index with the bytes of its file.
    pub(crate) fn build(memory: &MemoryIndex, salt: u64, segment_len: u64) -> (Self, Vec<u8>) {
        let (mut head, mut stream, mut tables) = (Vec::new(), Vec::new(), BTreeMap::new());
        head.put_u64_le(salt);
        head.put_varint(segment_len);
        head.put_list(memory.parts(), |head, part| {
            let start = stream.len() as u64;
            let names = put_part(&mut stream, part);
            let sequence = |entry: Option<&Entry>| entry.map_or(0, |entry| entry.sequence);
            let (first, last) = (sequence(part.entries.first()), sequence(part.entries.last()));
            let span = Span { first, last, records: part.entries.len() as u64 };
            let topics = part.topics.len() as u64;
            head.put_source(&part.source);
            head.put_varint(first);
            head.put_varint(last);
            [span.records, topics, names].into_iter().for_each(|n| head.put_u32_le(n as u32));
            tables.insert(part.source, Tables::at(start, span, topics));
        });
        let mut bytes = envelope(MAGIC, &head);
        let (base, stream_len) = (bytes.len() as u64, stream.len() as u64);
        put_pages(&mut bytes, &stream, salt);
        (Self { segment_len, salt, base, stream_len, tables }, bytes)
    }

    /// Reads the head of an index file. Returns `None` if it is damaged, or belongs to another segment.
    pub(crate) fn open(file: &File, salt: u64) -> Result<Option<Self>> {
        let Some(head) = open_envelope(file, MAGIC)? else { return Ok(None) };
        let parse = |reader: &mut Reader<'_>| {
            reader.u64().filter(|&found| found == salt)?;
            let (segment_len, mut stream_len) = (reader.varint()?, 0);
            let tables = reader.list(|reader| {
                let (source, first, last) = (reader.source()?, reader.varint()?, reader.varint()?);
                let span = Span { first, last, records: reader.u32()?.into() };
                let tables = Tables::at(stream_len, span, reader.u32()?.into());
                stream_len = tables.names + u64::from(reader.u32()?);
                (stream_len < 1 << 40).then_some((source, tables))
            })?;
            Some(Self { segment_len, salt, base: head.len() as u64 + 24, stream_len, tables })
        };
        let len = file.len()?;
        Ok(parse(&mut Reader(&head)).filter(|index| index.file_len() == len))
    }

    pub(crate) fn file_len(&self) -> u64 {
        self.base + stored_len(self.stream_len)
    }

    pub(crate) fn span(&self, source: &Source) -> Option<Span> {
        self.tables.get(source).map(|tables| tables.span)
    }

    pub(crate) fn spans(&self) -> Vec<(Source, Span)> {
        self.tables.iter().map(|(source, tables)| (*source, tables.span)).collect()
    }

    pub(crate) fn reader(&self, file: Arc<File>) -> DiskReader<'_> {
        DiskReader { index: self, pages: Pages::new(file, self.base, self.stream_len, self.salt) }
    }
}

impl Tables {
    fn at(entries: u64, span: Span, topic_count: u64) -> Self {
        let postings = entries + span.records * ENTRY;
        let topics = postings + span.records * 4;
        let names = topics + (topic_count + 1) * 8;
        Self { span, topic_count, entries, postings, topics, names }
    }
}

/// Writes the tables, and returns the length of the names.
fn put_part(out: &mut Vec<u8>, part: &Part) -> u64 {
    let mut by_name: Vec<usize> = (0..part.topics.len()).collect();
    by_name.sort_unstable_by_key(|&id| part.topics[id].as_str());
    let mut rank = vec![0; by_name.len()];
    by_name.iter().enumerate().for_each(|(place, &id)| rank[id] = place);

    out.reserve(part.entries.len() * (ENTRY as usize + 4) + by_name.len() * 40);
    let mut starts = vec![0; by_name.len() + 1];
    for entry in &part.entries {
        let topic = rank[entry.topic as usize];
        starts[topic + 1] += 1;
        [entry.sequence, entry.offset, entry.timestamp].into_iter().for_each(|n| out.put_u64_le(n));
        [entry.position, entry.len, topic as u32].into_iter().for_each(|n| out.put_u32_le(n));
        out.put_slice(&[entry.replicas, entry.keyed.into()]);
    }
    (1..starts.len()).for_each(|topic| starts[topic] += starts[topic - 1]);

    let (mut postings, mut next) = (vec![0; part.entries.len()], starts.clone());
    for (row, entry) in part.entries.iter().enumerate() {
        let slot = &mut next[rank[entry.topic as usize]];
        postings[*slot] = row as u32;
        *slot += 1;
    }
    postings.into_iter().for_each(|row| out.put_u32_le(row));

    let mut names = Vec::new();
    for (place, start) in starts.into_iter().enumerate() {
        out.put_u32_le(names.len() as u32);
        out.put_u32_le(start as u32);
        if let Some(&id) = by_name.get(place) {
            names.put_slice(part.topics[id].as_str().as_bytes());
        }
    }
    out.put_slice(&names);
    names.len() as u64
}

fn take_entry(bytes: &[u8]) -> Option<Entry> {
    let mut reader = Reader(bytes);
    let entry = Entry {
        sequence: reader.u64()?,
        offset: reader.u64()?,
        timestamp: reader.u64()?,
        position: reader.u32()?,
        len: reader.u32()?,
        topic: reader.u32()?,
        replicas: reader.u8()?,
        keyed: reader.u8()? & 1 == 1,
    };
    (entry.len as usize <= FRAME_HEAD + Record::MAX_ENCODED).then_some(entry)
}

fn words(bytes: &[u8]) -> impl Iterator<Item = u32> {
    bytes.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word))
}

/// A cache of the rows that recent wildcard searches matched, so that a replay finds them once for each
/// segment and not once for each page. It holds at most [`CACHED_MATCHES`] lists, of 4 bytes for each
/// record.
#[derive(Default)]
pub(crate) struct MatchCache(Mutex<VecDeque<(MatchKey, Arc<[u32]>)>>);

/// The segment's salt and record count, the source and the patterns.
type MatchKey = (u64, u64, Source, Arc<[Pattern]>);

pub(crate) struct DiskReader<'a> {
    index: &'a DiskIndex,
    pages: Pages,
}

impl DiskReader<'_> {
    pub(crate) fn parts(&mut self) -> Result<Vec<Part>, IndexError> {
        let mut parts = Vec::new();
        for (&source, tables) in &self.index.tables {
            let entries = self.entries(tables, 0..tables.span.records)?;
            let mut topics = Vec::new();
            self.each_topic(tables, 0..tables.topic_count, |topic, _| topics.push(topic))?;
            if entries.iter().any(|entry| entry.topic as usize >= topics.len()) {
                return Err(MALFORMED);
            }
            parts.push(Part { source, topics, entries });
        }
        Ok(parts)
    }

    /// Verifies the checksum of every page.
    pub(crate) fn check(&mut self) -> Result<(), IndexError> {
        self.pages.read(0, self.index.stream_len).map(drop)
    }

    pub(crate) fn topic_at(
        &mut self,
        source: &Source,
        at: u64,
    ) -> Result<Option<Topic>, IndexError> {
        let Some(tables) = self.index.tables.get(source) else { return Ok(None) };
        let rows = self.row_after(tables, at - 1)?..self.row_after(tables, at)?;
        let entry = self.entries(tables, rows)?.pop();
        entry.map(|entry| self.topic(tables, entry.topic.into())).transpose()
    }

    pub(crate) fn search(
        &mut self,
        search: &Search<'_>,
        cache: &MatchCache,
    ) -> Result<Found, IndexError> {
        let Some(tables) = self.index.tables.get(&search.source) else {
            return Ok(search.found(Vec::new()));
        };
        let rows = self.row_after(tables, search.after)?..self.row_after(tables, search.until)?;
        let entries = if search.filter.all || rows.is_empty() {
            self.entries(tables, rows.start..rows.end.min(rows.start + search.limit as u64))?
        } else {
            let mut entries = Vec::new();
            for row in self.matching_rows(tables, rows, search, cache)? {
                entries.push(self.entry(tables, row.into())?);
            }
            entries
        };
        if !entries.iter().all(|entry| entry.sequence > search.after) {
            return Err(MALFORMED);
        }
        Ok(search.found(entries))
    }

    /// Returns the first `limit` of `rows` whose topic matches. It scans the rows or looks up the
    /// topics, whichever reads less.
    fn matching_rows(
        &mut self,
        tables: &Tables,
        rows: Range<u64>,
        search: &Search<'_>,
        cache: &MatchCache,
    ) -> Result<Vec<u32>, IndexError> {
        let Search { filter, limit, .. } = *search;
        let within = |all: &[u32]| {
            let from = all.partition_point(|&row| u64::from(row) < rows.start);
            let wanted = all[from..].iter().take_while(|&&row| u64::from(row) < rows.end);
            wanted.take(limit).copied().collect()
        };
        let key = (self.index.salt, tables.span.records, search.source, filter.patterns.clone());
        let cached =
            cache.0.lock().iter().find(|(other, _)| *other == key).map(|hit| hit.1.clone());
        if let Some(all) = cached {
            return Ok(within(&all));
        }

        let candidates = self.candidates(tables, filter)?;
        let count: u64 = candidates.iter().map(|range| range.end - range.start).sum();
        let mut found = Vec::new();
        if (rows.end - rows.start).saturating_mul(16) < count {
            for row in rows.clone() {
                let topic = self.entry(tables, row)?.topic;
                if found.len() < limit && filter.matches(&self.topic(tables, topic.into())?) {
                    found.push(row as u32);
                }
            }
            return Ok(found);
        }

        let mut lists = Vec::new();
        for range in candidates {
            self.each_topic(tables, range, |topic, postings| {
                if filter.matches(&topic) {
                    lists.push(postings);
                }
            })?;
        }
        let few = count <= FEW_TOPICS;
        for mut list in lists {
            if few {
                list.start = self.bisect(list.clone(), |this, at| {
                    Ok(this.postings(tables, at..at + 1)?.any(|row| u64::from(row) < rows.start))
                })?;
                list.end = list.end.min(list.start + limit as u64);
            }
            found.extend(self.postings(tables, list)?);
        }
        found.sort_unstable();
        let answer = within(&found);
        if !few {
            let mut cache = cache.0.lock();
            cache.truncate(CACHED_MATCHES - 1);
            cache.push_front((key, found.into()));
        }
        Ok(answer)
    }

    /// Returns disjoint ranges of the sorted topics, which cover those that start with a pattern's
    /// literal prefix.
    fn candidates(
        &mut self,
        tables: &Tables,
        filter: &Filter,
    ) -> Result<Vec<Range<u64>>, IndexError> {
        let mut runs = Vec::new();
        for pattern in filter.patterns.iter() {
            let prefix = pattern.literal_prefix().as_bytes();
            let count = tables.topic_count;
            let start = self.bisect(0..count, |this, id| Ok(this.name(tables, id)? < prefix))?;
            let end = if is_literal(pattern) {
                count.min(start + 1)
            } else {
                // Every match is the prefix itself or continues with a dot, which sorts just before
                // '/'.
                let past = if prefix.is_empty() { vec![0xff] } else { [prefix, b"/"].concat() };
                self.bisect(start..count, |this, id| Ok(this.name(tables, id)? < &past[..]))?
            };
            runs.push(start..end);
        }
        runs.sort_unstable_by_key(|run| run.start);
        let mut covered = 0;
        for run in &mut runs {
            *run = run.start.max(covered)..run.end.max(covered);
            covered = run.end;
        }
        Ok(runs)
    }

    /// Returns the first position in `range` for which `before` is false.
    fn bisect(
        &mut self,
        mut range: Range<u64>,
        mut before: impl FnMut(&mut Self, u64) -> Result<bool, IndexError>,
    ) -> Result<u64, IndexError> {
        while range.start < range.end {
            let middle = range.start.midpoint(range.end);
            if before(self, middle)? { range.start = middle + 1 } else { range.end = middle }
        }
        Ok(range.start)
    }

    fn row_after(&mut self, tables: &Tables, sequence: u64) -> Result<u64, IndexError> {
        // Sequences are distinct, which bounds the row. If none is missing, the bounds meet and nothing
        // is read.
        let Span { first, last, records } = tables.span;
        let low = records.saturating_sub(last.saturating_sub(sequence));
        let high = records.min(sequence.saturating_add(1).saturating_sub(first));
        self.bisect(low..high, |this, row| Ok(this.entry(tables, row)?.sequence <= sequence))
    }

    fn entry(&mut self, tables: &Tables, row: u64) -> Result<Entry, IndexError> {
        take_entry(self.pages.read(tables.entries + row * ENTRY, ENTRY)?).ok_or(MALFORMED)
    }

    fn entries(&mut self, tables: &Tables, rows: Range<u64>) -> Result<Vec<Entry>, IndexError> {
        let len = rows.end.saturating_sub(rows.start) * ENTRY;
        let bytes = self.pages.read(tables.entries + rows.start * ENTRY, len)?;
        bytes.chunks(ENTRY as usize).map(take_entry).collect::<Option<_>>().ok_or(MALFORMED)
    }

    fn postings(
        &mut self,
        tables: &Tables,
        range: Range<u64>,
    ) -> Result<impl Iterator<Item = u32>, IndexError> {
        let len = range.end.checked_sub(range.start).ok_or(MALFORMED)?;
        self.pages.read(tables.postings + range.start * 4, len * 4).map(words)
    }

    fn name(&mut self, tables: &Tables, id: u64) -> Result<&[u8], IndexError> {
        let mut row = Reader(self.pages.read(tables.topics + id * 8, 12)?);
        let (Some(start), _, Some(end)) = (row.u32(), row.u32(), row.u32()) else {
            return Err(MALFORMED);
        };
        let len = end.checked_sub(start).ok_or(MALFORMED)?;
        self.pages.read(tables.names + u64::from(start), len.into())
    }

    fn topic(&mut self, tables: &Tables, id: u64) -> Result<Topic, IndexError> {
        let name = str::from_utf8(self.name(tables, id)?).map_err(|_| MALFORMED)?;
        Topic::new(name).map_err(|_| MALFORMED)
    }

    /// Calls `visit` with each topic in `ids`, and the range of its postings.
    fn each_topic(
        &mut self,
        tables: &Tables,
        ids: Range<u64>,
        mut visit: impl FnMut(Topic, Range<u64>),
    ) -> Result<(), IndexError> {
        let rows = self.pages.read(tables.topics + ids.start * 8, (ids.end - ids.start + 1) * 8)?;
        let rows: Vec<u64> = words(rows).map(u64::from).collect();
        // Read all the names at once, so that the loop finds them in the page cache.
        self.pages.read(tables.names + rows[0], rows[rows.len() - 2].saturating_sub(rows[0]))?;
        for (id, row) in ids.zip(rows.windows(4).step_by(2)) {
            visit(self.topic(tables, id)?, row[1]..row[3]);
        }
        Ok(())
    }
}
