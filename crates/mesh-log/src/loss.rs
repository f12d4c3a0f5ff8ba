//! Works out which records were lost in unreadable bytes.

use std::sync::Arc;

use crate::format::{Ranges, SegmentName};
use crate::scan::BadRange;
use crate::segment::Segment;
use crate::state::State;

/// Works out which sequences may have been in an unreadable range of the segment `name`.
pub(crate) fn losses(
    bad_range: &BadRange,
    name: SegmentName,
    segments: &[Arc<Segment>],
    state: &State,
) -> Ranges {
    let mut ranges = bad_range.bounds.clone().unwrap_or_else(|| {
        let known = state.sources.iter().map(|(source, known)| {
            let marked = known.mark.as_ref().map_or(0, |mark| mark.through);
            (*source, (1, known.sequence.max(marked)))
        });
        known.collect()
    });
    // If every source's records were stored in order, the lost ones lie between their neighbours.
    if state.backfilled < name.first {
        for (source, (first, last)) in &mut ranges {
            let (mut before, mut after) =
                *bad_range.neighbours.get(source).unwrap_or(&(0, u64::MAX));
            for segment in segments {
                match segment.span(source) {
                    Some(span) if segment.name.last < name.first => before = before.max(span.last),
                    Some(span) if segment.name.first > name.last => after = after.min(span.first),
                    _ => {}
                }
            }
            *first = before.saturating_add(1).max(*first);
            *last = after.saturating_sub(1).min(*last);
        }
    }
    ranges.retain(|_, (first, last)| first <= last);
    ranges
}
