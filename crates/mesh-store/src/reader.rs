//! Turns a [`Pull`] into batches from one of this node's logs. All of it blocks.

use bytes::Bytes;
use mesh_log::{Limits, Log, Query, Record, Source, Start};
use mesh_wire::{Pattern, Topic};

use crate::attributes::STUB;
use crate::marks::{self, Copied};
use crate::protocol::{
    Batch, Failure, Hole, Kind, Loss, MAX_WANTS, PAGE_BYTES, PAGE_RECORDS, Pull,
};

pub(crate) fn stub_for(record: &Record) -> Record {
    let Record { source, sequence, offset, timestamp, .. } = *record;
    let mut stub =
        Record::new(source, sequence, record.topic.clone(), offset, timestamp, Bytes::new());
    stub.attributes = Some(Bytes::from_static(STUB));
    stub
}

/// The last sequence for which `log` can answer.
pub(crate) fn extent(log: &Log, kind: Kind, source: Source) -> u64 {
    match kind {
        Kind::Replica => log.mark(source).map_or(0, |mark| mark.through),
        _ => log.tail(source),
    }
}

/// The ways in which an origin can have lost events before they could be copied.
pub(crate) const LOSSES: [Loss; 2] = [Loss::Retention, Loss::Damage];

/// The origins whose replica's mark says, after the losses, that they deal with gateways.
pub(crate) fn open_origins(log: &Log) -> impl Iterator<Item = mesh_wire::NodeId> {
    let is_open =
        |source: &Source| marks::read::<Copied<bool>>(log, *source).is_some_and(|it| it.more);
    log.sources().into_iter().map(|info| info.source).filter(is_open).map(|source| source.origin)
}

/// A replica's mark holds the last sequence that was lost in each of those ways.
pub(crate) fn lost_before_copying(log: &Log, source: Source) -> [u64; 2] {
    marks::read::<Copied<()>>(log, source).map_or([0; 2], |copied| copied.lost)
}

pub(crate) struct Reader {
    log: Log,
    source: Source,
    kind: Kind,
    /// Each pattern with the sequence after which it counts, in that order.
    stages: Vec<(u64, Pattern)>,
    /// With one pattern that is one topic.
    topic: Option<Topic>,
    position: u64,
    until: u64,
    vouched: u64,
    limits: Limits,
}

impl Reader {
    pub(crate) fn open(log: Log, pull: Pull) -> Result<Self, Failure> {
        let Pull { source, kind, wants, offset, until, limit, vouched, .. } = pull;
        let topic = match &wants[..] {
            [only] => Topic::new(only.pattern.as_str()).ok(),
            _ => None,
        };
        let mut first = 0;
        if let (Some(topic), Some(offset)) = (&topic, offset) {
            let page = log.read_topic(topic, source, Start::Offset(offset), Limits::new(1, 1))?;
            // Where the offset itself is gone, the reader starts at the hole and is told of it.
            let found = page
                .gaps
                .iter()
                .map(|gap| gap.first)
                .chain(page.records.iter().map(|record| record.sequence));
            first = found.min().map_or(page.through, |sequence| sequence.saturating_sub(1));
        }
        let mut stages = Vec::new();
        for want in wants.into_iter().take(MAX_WANTS) {
            let by_time = if want.since == 0 {
                0
            } else {
                log.sequence_at(source, want.since.saturating_add(1))?
            };
            stages.push((want.after.max(by_time).max(first), want.pattern));
        }
        stages.sort();
        let position = stages.first().map_or(u64::MAX, |(after, _)| *after);
        let limits = Limits::new(limit.min(PAGE_RECORDS) as usize, PAGE_BYTES);
        Ok(Self { log, source, kind, stages, topic, position, until, vouched, limits })
    }

    pub(crate) fn position(&self) -> u64 {
        self.position
    }

    /// The next batch. It is empty only at the end.
    pub(crate) fn next(&mut self) -> Result<Batch, Failure> {
        let end = extent(&self.log, self.kind, self.source).min(self.until);
        let (mut batch, start) = (Batch::default(), self.position);
        while self.position < end && batch.records.is_empty() && batch.holes.is_empty() {
            let active = self.stages.partition_point(|(after, _)| *after <= self.position);
            let until = self.stages.get(active).map_or(end, |(after, _)| end.min(*after));
            let patterns: Vec<_> =
                self.stages[..active].iter().map(|(_, pattern)| pattern.clone()).collect();
            let query = Query::new(self.source, patterns).after(self.position).until(until);
            let page = self.log.read(&query.limits(self.limits))?;

            let hole = |gap: &mesh_log::Gap| {
                let loss = if gap.cause == mesh_log::GapCause::Retention {
                    Loss::Retention
                } else {
                    Loss::Damage
                };
                Hole { loss, first: gap.first, last: gap.last }
            };
            batch.holes = page.gaps.iter().map(hole).collect();
            batch.records = page.records;
            let through = if batch.records.is_empty() { until } else { page.through };
            match self.kind {
                Kind::Origin => {}
                Kind::Replica => self.find_stubs(&mut batch, through),
                Kind::Partial => self.find_breaks(&mut batch, start)?,
            }
            self.position = through;
        }
        batch.holes.sort_by_key(|hole| hole.first);
        batch.end = self.position >= end;
        if self.kind == Kind::Partial {
            // What lies beyond its last record may only be missing from this copy.
            self.position = batch.records.last().map_or(start, |record| record.sequence);
        }
        // A reader may claim to be further on than the log is.
        batch.through =
            if self.position <= self.vouched { self.position } else { self.position.min(end) };
        Ok(batch)
    }

    /// A stub stands for any of the events since the record before it.
    fn find_stubs(&self, batch: &mut Batch, through: u64) {
        for (loss, lost) in LOSSES.into_iter().zip(lost_before_copying(&self.log, self.source)) {
            if lost > self.position {
                batch.holes.push(Hole { loss, first: self.position + 1, last: lost.min(through) });
            }
        }
        let mut previous = self.position;
        batch.records.retain(|record| {
            let stub = record.attributes.as_deref() == Some(STUB);
            if stub {
                batch.holes.push(Hole {
                    loss: Loss::Elsewhere,
                    first: previous + 1,
                    last: record.sequence,
                });
            }
            previous = record.sequence;
            !stub
        });
    }

    /// A partial copy is sure to lack nothing only where its sequences, or one topic's offsets, run on.
    fn find_breaks(&self, batch: &mut Batch, start: u64) -> Result<(), Failure> {
        // What this copy has lost itself shows as a break too, and the origin may still have it.
        batch.holes.clear();
        let (mut previous, mut next_offset) = (start, None);
        for record in &batch.records {
            let runs_on = record.sequence.saturating_sub(record.skipped) <= previous + 1
                || self.topic.is_some()
                    && (record.offset == 0 || next_offset == Some(record.offset))
                || next_offset.is_none() && self.holds_the_one_before(record)?;
            if !runs_on {
                batch.holes.push(Hole {
                    loss: Loss::Elsewhere,
                    first: previous + 1,
                    last: record.sequence - 1,
                });
            }
            (previous, next_offset) = (record.sequence, Some(record.offset + 1));
        }
        Ok(())
    }

    fn holds_the_one_before(&self, record: &Record) -> Result<bool, Failure> {
        let (Some(topic), Some(offset)) = (&self.topic, record.offset.checked_sub(1)) else {
            return Ok(false);
        };
        let page =
            self.log.read_topic(topic, self.source, Start::Offset(offset), Limits::new(1, 1))?;
        Ok(page.records.first().is_some_and(|before| before.offset == offset))
    }
}
