//! Compares this node's clock with the others', and undoes a lead that it has got by mistake.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mesh_log::{Limits, Log, Query};
use tokio::time::{sleep, timeout};

use crate::blocking;
use crate::locate::Inquiry;
use crate::notice::Request;
use crate::protocol::everything;
use crate::store::Store;
use mesh_realm::clock::{Clock, MAX_LEAD, TOLERANCE};

const REVIEW: Duration = Duration::from_secs(1);
/// After so many reviews, so many members are asked for their time. They take turns.
const REVIEWS_PER_PROBE: usize = 10;
const PROBED: usize = 2;
/// A skew of more microseconds than this is logged.
const NOTABLE: i64 = 5_000_000;
/// 2026, before which no release exists. A clock that reads earlier has not been set.
const EARLIEST_PLAUSIBLE: u64 = 1_767_225_600_000_000;

pub(crate) async fn keep_watch(store: Arc<Store>) {
    let (clock, mut logged) = (&store.clock, 0_i64);
    for round in 1_usize.. {
        sleep(REVIEW).await;
        clock.review();
        if round % REVIEWS_PER_PROBE == 0 {
            let members = store.context.live_members();
            let first = round / REVIEWS_PER_PROBE * PROBED % members.len().max(1);
            let probed = members.iter().cycle().skip(first).take(PROBED.min(members.len()));
            let ask = |node: &_| store.inquire(*node, Inquiry::new(&[], 0, Request::Holdings));
            let _ = timeout(REVIEW, join_all(probed.map(ask))).await;
        }
        let skew = Some(clock.skew()).filter(|skew| skew.abs() > NOTABLE).unwrap_or(0);
        if skew.abs_diff(logged) > NOTABLE.unsigned_abs() {
            match skew {
                0 => tracing::info!("this machine's clock agrees with the other nodes' again"),
                _ => tracing::warn!(
                    "this machine's clock has a skew of {:+} s; set it, since timestamps and max_age go by it",
                    skew / 1_000_000
                ),
            }
            logged = skew;
        }
        undo_lead(clock, store.storage.as_ref().map(|storage| &storage.own)).await;
    }
}

/// Has `clock` go on from the last event of the node's own log.
pub(crate) async fn resume_clock(clock: &Clock, own: &Log) {
    // The greatest timestamp may be of a lead that has been undone.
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
async fn undo_lead(clock: &Clock, own: Option<&Log>) {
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
