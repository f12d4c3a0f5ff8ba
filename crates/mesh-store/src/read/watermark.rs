//! Finds a time up to which some listeners have all stored events, from whichever origin.
//!
//! An origin's silence does not prove that it has published nothing, so all origins are asked. One round of
//! asking sets every clock past a time. What was stamped before that time is in a log by the next round,
//! which learns how far the logs go.

use std::sync::Arc;
use std::time::Duration;

use mesh_router::Listener;
use mesh_wire::Pattern;
use tokio::time::sleep;

use crate::base::eligibility::{confined, could_have_stored, departed_storage_nodes};
use crate::locate::survey::Survey;
use crate::read::feeds::Feeds;
use crate::wire::notice::{Inquiry, InquiryKind};
use crate::wire::protocol::{HolderKind, Want, condense};
use crate::wire::summary::Extent;

/// Waits until all that this node has stored for these listeners has reached their mailboxes.
pub(crate) async fn await_own_queued(feeds: &Feeds, listeners: &[u64]) {
    let through = feeds.base.own_tail();
    let Some(storage) =
        feeds.base.storage.as_ref().filter(|_| through > 0 && !listeners.is_empty())
    else {
        return;
    };
    feeds.read_own_log();
    let Some(feed) = feeds.get(&storage.own.source()) else {
        return;
    };
    for &id in listeners {
        let is_there = || feeds.base.router.table().has_listener(id);
        while is_there() && !feed.state.lock().tracks.has_queued(id, through) {
            sleep(Duration::from_millis(5)).await;
        }
    }
}

/// Runs one round. See [`Store::await_queued`](crate::Store::await_queued) for what the result means.
pub(crate) async fn await_queued(
    feeds: &Feeds,
    listeners: &[Arc<Listener>],
    since: u64,
) -> Option<u64> {
    let patterns = listeners.iter().flat_map(|it| confined(&feeds.base, &it.patterns, it.tenant()));
    let wants = condense(patterns.map(|pattern| Want { pattern, after: 0, since }).collect());
    let patterns: Vec<_> = wants.into_iter().map(|want| want.pattern).collect();
    let now = feeds.base.clock.mark();
    // Logs whose clocks are behind have events that are stamped before the time, and still wanted.
    let survey = feeds.locator.survey(Inquiry::new(&patterns, 0, InquiryKind::Extents)).await;
    if !survey.silent.is_empty() || awaits_absent(feeds, &survey, listeners, &patterns, since) {
        return None;
    }
    let Survey { holders, times, .. } = survey;
    for (source, holders) in holders {
        let best = holders
            .iter()
            .map(|(_, holding)| (holding.kind == HolderKind::Origin, holding.through))
            .max();
        let through = best.map_or(0, |(_, through)| through);
        feeds.add_holders(source, holders);
        let feed = feeds.get(&source)?;
        let readers = || listeners.iter().filter(|listener| listener.start.reads(source.origin));
        while !readers().all(|listener| feed.state.lock().tracks.has_queued(listener.id, through)) {
            sleep(Duration::from_millis(100)).await;
        }
    }
    times.values().map(|(_, stamp)| stamp.saturating_sub(1).min(now)).min()
}

/// Whether a node that is away may come back with events for `listeners` that are stamped after `since`.
fn awaits_absent(
    feeds: &Feeds,
    survey: &Survey,
    listeners: &[Arc<Listener>],
    patterns: &[Pattern],
    since: u64,
) -> bool {
    let is_queued = |extent: &Extent| {
        feeds.get(&extent.source).is_some_and(|feed| {
            let tracks = &feed.state.lock().tracks;
            listeners.iter().all(|listener| tracks.has_queued(listener.id, extent.last.sequence))
        })
    };
    let is_settled = |extent: &Extent| {
        let last = extent.last;
        !extent.is_routed
            && (last.sequence == 0
                || extent.closed && (last.timestamp <= since || is_queued(extent)))
    };
    departed_storage_nodes(&feeds.base).iter().any(|node| {
        let extents = survey.extents.values().filter(|extent| extent.source.origin == *node);
        let latest = extents.max_by_key(|extent| extent.version);
        latest.map_or_else(
            || could_have_stored(&feeds.base, node, patterns),
            |extent| !is_settled(extent),
        )
    })
}
