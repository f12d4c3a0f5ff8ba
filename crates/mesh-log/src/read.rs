//! Finds and fetches records.
//!
//! Copies can arrive out of order, so the segments' sequence ranges may overlap, and every search
//! merges the segments that it touches.

use std::sync::Arc;

use mesh_rt::HashSet;
use mesh_wire::Topic;

use crate::error::Result;
use crate::filter::Filter;
use crate::index::{Entry, Search, Span};
use crate::segment::Segment;
use crate::shared::Shared;
use crate::{Gap, GapCause, Limits, Page, Query, Record, Source, Start};

/// The most entries that one round of a read looks at in each segment.
const LARGEST_ROUND: usize = 4096;

/// One source's part of the log at one moment.
struct SourceSnapshot<'a> {
    shared: &'a Shared,
    source: Source,
    tail: u64,
    /// How far the source has been copied, by its mark. That can be beyond its last record.
    marked: u64,
    /// The segments that hold records of the source, ordered by their first sequence.
    segments: Vec<(Span, Arc<Segment>)>,
}

/// The index of a segment in the snapshot, and an entry of that segment.
type Hit = (usize, Entry);

/// Calls `read` with a snapshot of `source`. If that fails because retention removed a segment
/// meanwhile, it tries again with a new snapshot.
fn with_snapshot<T>(
    shared: &Shared,
    source: Source,
    read: impl Fn(&SourceSnapshot<'_>) -> Result<T>,
) -> Result<T> {
    loop {
        shared.check_open()?;
        let view = shared.view.read();
        let (tail, all) = (view.state.tail(&source), view.segments.clone());
        let mark = view.state.sources.get(&source).and_then(|known| known.mark.as_ref());
        let marked = mark.filter(|_| source != view.state.own).map_or(0, |mark| mark.through);
        drop(view);
        let spans = all.iter().filter_map(|s| Some((s.span(&source)?, s.clone())));
        let mut segments: Vec<_> = spans.collect();
        segments.sort_by_key(|(span, _)| span.first);
        let answer = read(&SourceSnapshot { shared, source, tail, marked, segments });
        let mut retired = all.iter().filter(|segment| segment.is_retired()).peekable();
        if answer.is_ok() && retired.peek().is_none() {
            return answer;
        }
        // This read may have left a removed file open in the cache, which would keep its disk space
        // in use.
        let stale = retired.flat_map(|segment| [segment.name.data(), segment.name.index()]);
        let stale = stale.inspect(|file| shared.folder.forget(file)).count();
        if answer.is_ok() || stale == 0 {
            return answer;
        }
    }
}

pub(crate) fn page(shared: &Shared, query: &Query) -> Result<Page> {
    let filter = Filter::new(query.patterns.clone());
    with_snapshot(shared, query.source, |snapshot| snapshot.page(query, &filter))
}

pub(crate) fn topic_page(
    shared: &Shared,
    topic: &Topic,
    source: Source,
    start: Start,
    limits: Limits,
) -> Result<Page> {
    let filter = Filter::only(topic);
    with_snapshot(shared, source, |snapshot| {
        let known = shared.view.read().state.topic(&source, topic).copied();
        let known = known.unwrap_or_default();
        let (floor, within) = (known.floor, (known.first.saturating_sub(1), known.last));
        let (mut after, past_floor) = match start {
            Start::Offset(0) => (0, false),
            Start::Offset(offset) => {
                (snapshot.seek(&filter, within, offset, |e| e.offset)?, floor.offset < offset)
            }
            Start::Time(time) => (snapshot.seek_time(time)?, floor.timestamp < time),
        };
        if past_floor {
            after = after.max(floor.sequence);
        }
        let query = Query::new(source, filter.patterns.clone()).after(after).limits(limits);
        snapshot.page(&query, &filter)
    })
}

pub(crate) fn sequence_at(shared: &Shared, source: Source, time: u64) -> Result<u64> {
    with_snapshot(shared, source, |snapshot| snapshot.seek_time(time))
}

/// The timestamp of the last record of `source` that is stamped before `time`.
pub(crate) fn timestamp_before(shared: &Shared, source: Source, time: u64) -> Result<Option<u64>> {
    let filter = Filter::everything();
    with_snapshot(shared, source, |snapshot| {
        // Timestamps are doubled and the target is odd, so that the search ends on a record before it.
        let key = |entry: &Entry| entry.timestamp.saturating_mul(2);
        let target = time.saturating_mul(2).saturating_sub(1);
        let sequence = snapshot.seek(&filter, (0, snapshot.tail), target, key)?;
        let (hits, _) = snapshot.search(&filter, sequence.saturating_sub(1), sequence, 1)?;
        Ok(hits.first().map(|(_, entry)| entry.timestamp))
    })
}

/// Returns those of `sequences`, which must be ascending, that are stored and not known to be
/// damaged.
pub(crate) fn held(shared: &Shared, source: Source, sequences: &[u64]) -> Result<HashSet<u64>> {
    let filter = Filter::everything();
    with_snapshot(shared, source, |snapshot| {
        let (mut held, mut rest) = (HashSet::default(), sequences);
        while let (Some(first), Some(&last)) = (rest.first(), rest.last()) {
            let limit = rest.len().min(LARGEST_ROUND);
            let (hits, through) = snapshot.search(&filter, first - 1, last, limit)?;
            for (place, entry) in hits {
                let wanted = rest.binary_search(&entry.sequence).is_ok();
                if wanted && snapshot.is_intact(place, entry)? {
                    held.insert(entry.sequence);
                }
            }
            rest = &rest[rest.partition_point(|&sequence| sequence <= through)..];
        }
        Ok(held)
    })
}

impl SourceSnapshot<'_> {
    /// Returns the first matches after `after`, in order, and the sequence up to which the search is
    /// complete.
    fn search(
        &self,
        filter: &Filter,
        after: u64,
        mut until: u64,
        limit: usize,
    ) -> Result<(Vec<Hit>, u64)> {
        let mut hits = Vec::new();
        for (place, (span, segment)) in self.segments.iter().enumerate() {
            if span.first > until {
                break;
            }
            if span.last <= after {
                continue;
            }
            let search = Search { source: self.source, filter, after, until, limit };
            let found = self.shared.query_index(
                segment,
                |index| index.search(&search),
                |index| index.search(&search, &self.shared.matches),
            )?;
            hits.extend(found.entries.into_iter().map(|entry| (place, entry)));
            hits.sort_by_key(|(_, entry)| entry.sequence);
            let filled = hits.get(limit - 1).map_or(until, |(_, entry)| entry.sequence);
            until = until.min(found.through).min(filled);
            hits.truncate(hits.partition_point(|(_, entry)| entry.sequence <= until));
        }
        Ok((hits, until))
    }

    fn page(&self, query: &Query, filter: &Filter) -> Result<Page> {
        let until = query.until.min(self.tail);
        let (mut from, last) = self.extent(filter);
        from = from.max(query.after);
        let mut records: Vec<Record> = Vec::new();
        let (mut room, mut round, mut full) = (query.limits.bytes, 0, false);
        while from < until.min(last) && !full {
            // Each round searches more entries than the last, in case most of them are filtered out.
            let wanted = query.limits.records - records.len();
            round = wanted.max(round * 2).min(LARGEST_ROUND);
            let (mut hits, mut through) = self.search(filter, from, until.min(last), round)?;
            hits.retain(|(_, entry)| entry.replicas >= query.min_replicas);

            let (mut count, mut previous, mut left) = (0, 0, room);
            for (_, entry) in &hits {
                if std::mem::replace(&mut previous, entry.sequence) == entry.sequence {
                    continue;
                }
                let first = count == 0 && records.is_empty();
                if count == wanted || (entry.len as usize > left && !first) {
                    (through, full) = (entry.sequence - 1, true);
                    break;
                }
                (count, left) = (count + 1, left.saturating_sub(entry.len as usize));
            }
            hits.retain(|(_, entry)| entry.sequence <= through);

            let start = records.len();
            records.reserve(count);
            self.fetch(&hits, &mut records)?;
            self.drop_removed(&mut records, start);
            if records.is_empty() {
                full = false;
            } else {
                room = left;
                full |= records.len() == query.limits.records;
            }
            from = through;
        }
        let mut through = until.max(query.after);
        if full && from < last {
            // The page must not end on a sequence that a run has skipped, since the reader keeps it as
            // its cursor.
            let state = &self.shared.view.read().state;
            through = if self.source == state.own { state.runs.last_used(from) } else { from };
            through = through.max(records.last().map_or(query.after, |record| record.sequence));
        }
        // A copy can be known to lack events after its last record. The page that has no more records says so.
        let known_end = if records.is_empty() { query.until.min(self.marked) } else { 0 };
        let gaps = self.gaps(query, filter, through.max(known_end));
        let through = gaps.iter().map(|gap| gap.last).fold(through, u64::max);
        Ok(Page { gaps, records, through })
    }

    /// Returns `(low, high)` such that every matching record has `low < sequence <= high`.
    fn extent(&self, filter: &Filter) -> (u64, u64) {
        let view = self.shared.view.read();
        let known = view.state.sources.get(&self.source).filter(|_| filter.literal);
        let Some(known) = known else { return (0, u64::MAX) };
        let topics =
            filter.patterns.iter().filter_map(|pattern| known.topics.get(pattern.as_str()));
        topics.fold((u64::MAX, 0), |(from, last), topic| {
            (
                from.min(topic.first.saturating_sub(1).max(topic.floor.sequence)),
                last.max(topic.last),
            )
        })
    }

    fn fetch(&self, hits: &[Hit], records: &mut Vec<Record>) -> Result<()> {
        for run in hits.chunk_by(|a, b| a.0 == b.0) {
            let segment = &self.segments[run[0].0].1;
            let entries: Vec<_> = run.iter().map(|(_, entry)| *entry).collect();
            segment.fetch(&self.shared.folder, &entries, |entry, read| {
                let Some((record, _)) = read else {
                    return self.shared.report_record(segment, self.source, entry);
                };
                // A refill may have left a record in two segments.
                if records.last().is_none_or(|last| last.sequence < record.sequence) {
                    records.push(record);
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Drops the records in `records[start..]` that retention has hidden, but that are still on the
    /// disk.
    fn drop_removed(&self, records: &mut Vec<Record>, start: usize) {
        let view = self.shared.view.read();
        let Some(known) = view.state.sources.get(&self.source) else { return };
        if records.get(start).is_some_and(|first| first.sequence <= known.highest_floor()) {
            records.extract_if(start.., |r| r.sequence <= known.floor(&r.topic)).for_each(drop);
        }
    }

    /// Lists the gaps of a page. Call it after reading the records, so that it covers any that were
    /// removed during the read.
    fn gaps(&self, query: &Query, filter: &Filter, through: u64) -> Vec<Gap> {
        let view = self.shared.view.read();
        let known = view.state.sources.get(&self.source).filter(|_| through > query.after);
        let Some(known) = known else { return Vec::new() };
        let range = (query.after + 1, through);
        let removed = known.removed(filter, query.min_replicas, range);
        let removed = removed.map(|(first, last)| Gap::new(GapCause::Retention, first, last));
        let damaged = view.state.findings.open().filter_map(|finding| {
            let (first, last) = *finding.losses.get(&self.source)?;
            let gap = Gap::new(GapCause::Damage, first.max(range.0), last.min(range.1));
            (gap.first <= gap.last && finding.touches(filter)).then_some(gap)
        });
        let mut gaps: Vec<_> = removed.into_iter().chain(damaged).collect();
        gaps.sort_by_key(|gap| (gap.first, gap.cause));
        gaps.dedup_by(|next, gap| {
            let joins = next.cause == gap.cause && next.first - 1 <= gap.last;
            if joins {
                gap.last = gap.last.max(next.last);
            }
            joins
        });
        if self.source != view.state.own {
            return gaps;
        }
        // A reader counts the sequences in a gap as missed events, so leave out those that runs have
        // skipped.
        let split = |gap: Gap| {
            let parts = view.state.runs.used(gap.first, gap.last).into_iter();
            parts.map(move |(first, last)| Gap::new(gap.cause, first, last))
        };
        let mut gaps: Vec<_> = gaps.into_iter().flat_map(split).collect();
        gaps.sort_by_key(|gap| (gap.first, gap.cause));
        gaps
    }

    /// Finds, by bisection, the cursor just before the first match whose `key` is at least `target`.
    /// Matches must lie within `low < sequence <= high`, and their keys must rise.
    fn seek(
        &self,
        filter: &Filter,
        (mut low, mut high): (u64, u64),
        target: u64,
        key: impl Fn(&Entry) -> u64,
    ) -> Result<u64> {
        while low < high {
            let middle = low.midpoint(high);
            let (mut from, mut first) = (middle, None);
            while first.is_none() && from < high {
                let (hits, through) = self.search(filter, from, high, 1)?;
                (from, first) = (through, hits.first().map(|(_, entry)| *entry));
            }
            match first {
                Some(entry) if key(&entry) == target => return Ok(entry.sequence - 1),
                Some(entry) if key(&entry) < target => low = entry.sequence,
                _ => high = middle,
            }
        }
        Ok(low)
    }

    fn seek_time(&self, time: u64) -> Result<u64> {
        let after = self.seek(&Filter::everything(), (0, self.tail), time, |e| e.timestamp)?;
        let view = self.shared.view.read();
        let Some(known) = view.state.sources.get(&self.source) else { return Ok(after) };
        if known.timestamp < time {
            return Ok(known.sequence);
        }
        // Skip the removed records that were older than `time`. The reader did not ask for them, so it
        // must see no gap.
        let early = |(_, topic): &(&u64, &Topic)| {
            known.topics.get(*topic).is_some_and(|topic| topic.floor.timestamp < time)
        };
        let floor = known.floors.range(after..).take_while(early).last();
        Ok(floor.map_or(after, |(sequence, _)| *sequence))
    }

    /// Whether a record is undamaged. The record is read only if it lies within known damage.
    fn is_intact(&self, place: usize, entry: Entry) -> Result<bool> {
        let segment = &self.segments[place].1;
        let suspect = self.shared.view.read().state.findings.list.iter().any(|finding| {
            finding.start < entry.end()
                && entry.start() < finding.end
                && finding.file == segment.name.data()
        });
        let mut intact = true;
        if suspect {
            segment.fetch(&self.shared.folder, &[entry], |_, read| {
                intact = read.is_some();
                Ok(())
            })?;
        }
        Ok(intact)
    }
}
