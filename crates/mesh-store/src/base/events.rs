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
    let (mut holes, mut items) =
        (batch.holes.into_iter().peekable(), Vec::with_capacity(batch.records.len()));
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
