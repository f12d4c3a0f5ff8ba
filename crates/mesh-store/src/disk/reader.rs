//! Turns a [`Pull`] into batches from one of this node's logs. Reading blocks the thread.

use bytes::Bytes;
use mesh_log::{Limits, Log, Query, Record, Source, SourceInfo, Start};
use mesh_wire::{Pattern, Topic};

use crate::disk::attributes::STUB;
use crate::disk::marks;
use crate::disk::marks::Copied;
use crate::wire::notice::{PassedOver, ReplicaState};
use crate::wire::protocol::{
    Batch, HolderKind, Hole, Loss, MAX_WANTS, PAGE_BYTES, PAGE_RECORDS, Pull, TransferError,
    everything,
};

/// Makes the stub that a replica keeps in place of `record`.
pub(crate) fn stub_for(record: &Record) -> Record {
    let Record { source, sequence, offset, timestamp, .. } = *record;
    let mut stub =
        Record::new(source, sequence, record.topic.clone(), offset, timestamp, Bytes::new());
    (stub.attributes, stub.skipped) = (Some(Bytes::from_static(STUB)), record.skipped);
    stub
}

/// The last sequence for which `log` can answer.
pub(crate) fn extent(log: &Log, kind: HolderKind, source: Source) -> u64 {
    match kind {
        HolderKind::Replica => log.mark(source).map_or(0, |mark| mark.through),
        _ => log.tail(source),
    }
}

/// The ways in which an origin can have lost events before they could be copied.
pub(crate) const LOSSES: [Loss; 2] = [Loss::Retention, Loss::Damage];

/// Returns the origins that accept gateways, according to the marks of their replicas in `log`.
pub(crate) fn open_origins(log: &Log) -> impl Iterator<Item = mesh_wire::NodeId> {
    let is_open =
        |source: &Source| marks::read::<Copied<bool>>(log, *source).is_some_and(|it| it.more);
    log.sources().into_iter().map(|info| info.source).filter(is_open).map(|source| source.origin)
}

/// Returns from a replica's mark the last sequence that the origin had lost for each of [`LOSSES`].
pub(crate) fn lost_before_copying(log: &Log, source: Source) -> [u64; 2] {
    marks::read::<Copied<()>>(log, source).map_or([0; 2], |copied| copied.lost)
}

pub(crate) struct Reader {
    log: Log,
    source: Source,
    kind: HolderKind,
    /// Each pattern with the sequence after which it counts, in that order.
    stages: Vec<(u64, Pattern)>,
    /// The topic, if the pull has a single pattern with no wildcard.
    topic: Option<Topic>,
    position: u64,
    until: u64,
    used_through: u64,
    limits: Limits,
}

impl Reader {
    pub(crate) fn open(log: Log, pull: Pull) -> Result<Self, TransferError> {
        let Pull { source, kind, wants, offset, until, limit, used_through, .. } = pull;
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
        for want in wants.into_iter().take(MAX_WANTS).filter(|it| can_hold(source, &it.pattern)) {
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
        Ok(Self { log, source, kind, stages, topic, position, until, used_through, limits })
    }

    pub(crate) fn position(&self) -> u64 {
        self.position
    }

    /// The next batch. It is empty only at the end.
    pub(crate) fn next(&mut self) -> Result<Batch, TransferError> {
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
                HolderKind::Origin => {}
                HolderKind::Replica => self.find_stubs(&mut batch, through),
                HolderKind::Partial => self.find_breaks(&mut batch, start)?,
            }
            self.position = through;
        }
        batch.holes.sort_by_key(|hole| hole.first);
        batch.end = self.position >= end;
        if self.kind == HolderKind::Partial {
            // What lies beyond its last record may only be missing from this copy.
            self.position = batch.records.last().map_or(start, |record| record.sequence);
        }
        // A reader may claim to be further on than the log is.
        batch.through =
            if self.position <= self.used_through { self.position } else { self.position.min(end) };
        Ok(batch)
    }

    /// Replaces the stubs in a replica's batch with holes, and adds holes for what the origin had lost. A
    /// stub may stand for any event since the record before it, but not for the sequences that it skipped.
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
                let hole = |first, last| Hole { loss: Loss::Elsewhere, first, last };
                let (mut first, last) = (previous + 1, record.sequence);
                if record.skipped > 0 {
                    let before_jump = last.saturating_sub(record.skipped).saturating_sub(1);
                    batch.holes.extend((first <= before_jump).then(|| hole(first, before_jump)));
                    first = last;
                }
                batch.holes.push(hole(first, last));
            }
            previous = record.sequence;
            !stub
        });
    }

    /// Adds a hole wherever a partial copy may lack events. It surely lacks none only where its sequences,
    /// or the offsets of one topic, are consecutive.
    fn find_breaks(&self, batch: &mut Batch, start: u64) -> Result<(), TransferError> {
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

    fn holds_the_one_before(&self, record: &Record) -> Result<bool, TransferError> {
        let (Some(topic), Some(offset)) = (&self.topic, record.offset.checked_sub(1)) else {
            return Ok(false);
        };
        let page =
            self.log.read_topic(topic, self.source, Start::Offset(offset), Limits::new(1, 1))?;
        Ok(page.records.first().is_some_and(|before| before.offset == offset))
    }
}
/// Whether `source` can have events for `pattern`. Other realms' topics are only in derived sources, so damage
/// to a member's log is no gap for their readers.
fn can_hold(source: Source, pattern: &Pattern) -> bool {
    source.origin.is_derived() || !mesh_wire::scoped::is_reserved(pattern.as_str())
}

/// Whether a reader of `patterns` would get anything from `source` that is stamped after `since`. It returns
/// true if the log cannot be read, so that the reader comes and finds out.
pub(crate) fn has_any(log: &Log, source: Source, patterns: &[Pattern], since: u64) -> bool {
    if !patterns.iter().any(|pattern| can_hold(source, pattern)) {
        return false;
    }
    let page = log.sequence_at(source, since.saturating_add(1)).and_then(|after| {
        log.read(&Query::new(source, patterns).after(after).limits(Limits::new(1, 1)))
    });
    page.map_or(true, |page| !page.records.is_empty() || !page.gaps.is_empty())
}

/// If the event of `source` that follows `last` in `log` was stored by a run that had skipped `last`, returns the
/// notice for the readers of that run. Blocks.
pub(crate) fn jump_over(
    log: &Log,
    source: Source,
    last: u64,
) -> Result<Option<PassedOver>, mesh_log::Error> {
    let page = log.read(&Query::new(source, everything()).after(last).limits(Limits::new(1, 1)))?;
    let notice = |next: &Record| {
        let first = next.sequence.saturating_sub(next.skipped).max(1);
        (first <= last).then_some(PassedOver { source, first, last, before: next.timestamp })
    };
    Ok(page.records.first().filter(|_| page.gaps.is_empty()).and_then(notice))
}

/// Whether `log` has the event `sequence` of `source`, or its stub. Blocks.
pub(crate) fn has_record(
    log: &Log,
    source: Source,
    sequence: u64,
) -> Result<bool, mesh_log::Error> {
    let query = Query::new(source, everything()).after(sequence.saturating_sub(1)).until(sequence);
    Ok(!log.read(&query.limits(Limits::new(1, 1)))?.records.is_empty())
}

/// Describes this node's replica of the source of `info`.
pub(crate) fn replica_state(log: &Log, info: &SourceInfo) -> ReplicaState {
    let SourceInfo { source, evicted, .. } = *info;
    ReplicaState { source, through: extent(log, HolderKind::Replica, source), evicted }
}

#[cfg(test)]
mod tests {
    use mesh_log::Mark;
    use mesh_wire::NodeId;

    use super::*;
    use crate::disk::append::store_copies;
    use crate::wire::protocol::Want;

    const SOURCE: Source = Source { origin: NodeId::from_bytes([1; 32]), epoch: 1 };

    /// A replica that has the event 2, and then a stub with the sequence 1000, which skipped those from 5 on.
    async fn replica(dir: &std::path::Path) -> Log {
        let log = Log::open(dir, NodeId::from_bytes([2; 32]), Default::default()).unwrap();
        let event = |sequence| {
            Record::new(
                SOURCE,
                sequence,
                Topic::new("a").unwrap(),
                sequence,
                sequence,
                Bytes::new(),
            )
        };
        let mut first_of_run = event(1000);
        first_of_run.skipped = 995;
        let mark = Mark::new(SOURCE, marks::tag(&Copied { lost: [0, 0], more: false }), 1000);
        store_copies(&log, &[event(2), stub_for(&first_of_run)], Some(mark)).await.unwrap();
        log
    }

    #[tokio::test]
    async fn a_stub_does_not_stand_for_the_sequences_that_a_restart_skipped() {
        let dir = tempfile::tempdir().unwrap();
        let pull = Pull::new(SOURCE, HolderKind::Replica, Want::everything(0));
        let batch = Reader::open(replica(dir.path()).await, pull).unwrap().next().unwrap();
        let holes: Vec<_> = batch.holes.iter().map(|hole| (hole.first, hole.last)).collect();
        assert_eq!(holes, [(3, 4), (1000, 1000)]);
    }

    #[tokio::test]
    async fn only_a_skipped_sequence_has_been_jumped_over() {
        let dir = tempfile::tempdir().unwrap();
        let log = replica(dir.path()).await;
        let skipped = |last| jump_over(&log, SOURCE, last).unwrap().map(|it| (it.first, it.last));
        assert_eq!(
            [2, 4, 5, 999, 1000].map(skipped),
            [None, None, Some((5, 5)), Some((5, 999)), None]
        );
    }
}
