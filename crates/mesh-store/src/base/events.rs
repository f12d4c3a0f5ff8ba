//! Turns batches of records into the events and gaps that listeners get.

use std::sync::Arc;

use mesh_event::delivery::{EventSubject, Item, MetadataCache};
use mesh_event::{Gap, GapCause};
use mesh_log::{Record, Source};
use mesh_telemetry::{Step, span};

use crate::base::node::Base;
use crate::disk::attributes::event_of;
use crate::wire::protocol::{Batch, Hole, Loss};

/// Counts records that came from another node, and returns the spans of those that are traced.
pub(crate) fn count_arrivals(base: &Base, records: &[Record]) -> Vec<tracing::Span> {
    base.fetched.fetch_add(records.len() as u64, std::sync::atomic::Ordering::Relaxed);
    let traced = |it: &Record| span(Step::Receive, &it.headers, base.context.realm(), &it.topic);
    records.iter().filter_map(traced).map(|span| *span).collect()
}

pub(crate) fn subject_of(base: &Base, record: &Record) -> Arc<EventSubject> {
    let Source { origin, epoch } = record.source;
    Arc::new(EventSubject::new(base.context.realm(), record.topic.clone(), origin, epoch))
}

/// Cuts `holes` at the `records` that lie within them, so that a gap stands wherever an event may be missing.
/// Holes from retention stay whole, since no reader returns for those events.
fn cut_at_records(holes: Vec<Hole>, records: &[Record]) -> Vec<Hole> {
    let mut parts = Vec::new();
    for mut hole in holes {
        let later = &records[records.partition_point(|record| record.sequence < hole.first)..];
        let (last, is_cut) = (hole.last, hole.loss != Loss::Retention);
        for record in later.iter().take_while(|record| is_cut && record.sequence <= last) {
            if record.sequence > hole.first {
                parts.push(Hole { last: record.sequence - 1, ..hole });
            }
            hole.first = record.sequence.saturating_add(1);
        }
        parts.extend((hole.first <= last).then_some(hole));
    }
    parts.sort_by_key(|hole| hole.first);
    parts
}

/// Turns a batch into its events and gaps, in order. An event appears once for each listener whose id
/// `listeners_of` adds to the list that it is given.
pub(crate) fn items_of(
    base: &Base,
    source: Source,
    batch: Batch,
    listeners_of: impl Fn(&Record, &mut Vec<u64>),
) -> Vec<Item> {
    let mut listener_ids = Vec::new();
    base.clock.observe(batch.records.last().map_or(0, |record| record.timestamp));
    let gap = |hole: Hole| {
        let cause = match hole.loss {
            Loss::Retention => GapCause::Retention,
            Loss::Damage => GapCause::Damage,
            Loss::Elsewhere => GapCause::Unavailable,
        };
        Err(Gap::from_parts(cause, Some(source.origin), hole.size()))
    };
    let mut holes = cut_at_records(batch.holes, &batch.records).into_iter().peekable();
    let mut items = Vec::with_capacity(batch.records.len());
    let (extras, mut last) = (&mut MetadataCache::default(), None::<Arc<EventSubject>>);
    for record in batch.records {
        while let Some(hole) = holes.next_if(|hole| hole.first <= record.sequence) {
            items.push(gap(hole));
        }
        last.take_if(|subject| subject.wire != record.topic);
        let subject = last.get_or_insert_with(|| subject_of(base, &record));
        listener_ids.clear();
        listeners_of(&record, &mut listener_ids);
        let Some((&lane, others)) = listener_ids.split_last() else { continue };
        for &lane in others {
            items.push(Ok(event_of(record.clone(), subject.clone(), lane, extras)));
        }
        items.push(Ok(event_of(record, subject.clone(), lane, extras)));
    }
    items.extend(holes.map(gap));
    items
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hole_that_spans_records_gives_a_gap_in_each_space_between_them() {
        let source = Source { origin: mesh_wire::NodeId::from_bytes([1; 32]), epoch: 1 };
        let records = [5, 10, 20, 21, 30, 60]
            .map(|sequence| Record::new(source, sequence, "t".parse().unwrap(), 0, 0, ""));
        let cut = |loss, first, last| -> Vec<_> {
            let parts = cut_at_records(vec![Hole { loss, first, last }], &records);
            parts.into_iter().map(|hole| (hole.first, hole.last)).collect()
        };
        assert_eq!(cut(Loss::Damage, 10, 50), [(11, 19), (22, 29), (31, 50)]);
        assert_eq!(cut(Loss::Elsewhere, 6, 10), [(6, 9)]);
        assert_eq!(cut(Loss::Elsewhere, 20, 21), []);
        assert_eq!(cut(Loss::Retention, 10, 50), [(10, 50)]);
    }
}
