//! Sets the clock that stamps events from the node's own log, and sets it back if it has run far ahead by
//! mistake.

use mesh_log::{Limits, Log, Query};
use mesh_realm::clock::{Clock, MAX_LEAD, TOLERANCE};
use mesh_rt::blocking;

use crate::wire::protocol::everything;

/// 2026, before which no release exists. A clock that reads earlier has not been set.
const EARLIEST_PLAUSIBLE: u64 = 1_767_225_600_000_000;
/// Makes `clock` continue from the last event of the node's own log.
pub(crate) async fn resume_clock(clock: &Clock, own: &Log) {
    // The greatest timestamp may date from a time when the clock was ahead, and has been set back since.
    let last = first_timestamp(own, own.tail(own.source()).saturating_sub(1)).await;
    match last.filter(|last| last.saturating_add(MAX_LEAD) < own.last_timestamp()) {
        Some(last) => {
            own.rewind_clock(last);
            clock.resume(last);
        }
        None => clock.resume(own.last_timestamp()),
    }
    undo_lead(clock, Some(own)).await;
}

/// Sets timestamps back to the physical time if they are far ahead of it, and it is the one to trust.
///
/// If the physical time were wrong instead, readers that start at a time could pass over the events
/// that are stamped ahead of it. So other nodes must agree with it, or those events must span only minutes.
pub(crate) async fn undo_lead(clock: &Clock, own: Option<&Log>) {
    let (stamp, physical) = (clock.now(), clock.physical());
    if stamp.saturating_sub(physical) <= MAX_LEAD + TOLERANCE.unsigned_abs()
        || physical < EARLIEST_PLAUSIBLE
    {
        return;
    }
    let is_trusted = match (clock.skews().consensus(), own) {
        (Some(others), _) => others.is_near(0),
        (None, Some(own)) => {
            let log = own.clone();
            let before = blocking(move || log.sequence_at(log.source(), physical)).await;
            let Ok(before) = before else { return };
            first_timestamp(own, before)
                .await
                .is_none_or(|first| stamp.saturating_sub(first) <= MAX_LEAD)
        }
        (None, None) => true,
    };
    if is_trusted {
        tracing::warn!(
            "timestamps were {} s ahead, from a time when this machine's clock was; they are set back",
            (stamp - physical) / 1_000_000
        );
        clock.rewind(physical);
        own.into_iter().for_each(|own| own.rewind_clock(physical));
    }
}

/// The timestamp of the first record of the node's own log after the sequence `after`.
async fn first_timestamp(own: &Log, after: u64) -> Option<u64> {
    let query = Query::new(own.source(), everything()).after(after).limits(Limits::new(1, 1));
    let own = own.clone();
    Some(blocking(move || own.read(&query)).await.ok()?.records.first()?.timestamp)
}
