//! Finds a time up to which some listeners have all stored events, from whichever origin.
//!
//! No origin's silence proves that it has published nothing, so all are asked. One round of asking
//! sets every clock past a time. What was stamped before that is in a log by the next round, which
//! learns how far the logs go.

use std::sync::Arc;
use std::time::Duration;

use mesh_wire::Pattern;
use tokio::time::sleep;

use crate::absent::confined;
use crate::locate::{Inquiry, Survey};
use crate::notice::Request;
use crate::protocol::{Kind, Want, condense};
use crate::store::Store;
use crate::summary::Extent;
use mesh_router::Listener;

impl Store {
    /// Waits until all that this node has stored for these listeners has reached their mailboxes.
    pub async fn await_own_queued(self: &Arc<Self>, listeners: &[u64]) {
        let through = self.own_tail();
        let Some(storage) = self.storage.as_ref().filter(|_| through > 0 && !listeners.is_empty())
        else {
            return;
        };
        self.read_own_log();
        let Some(feed) = self.feeds.get(&storage.own.source()) else {
            return;
        };
        for &id in listeners {
            let is_there = || self.router.table().has_listener(id);
            while is_there() && !feed.state.lock().tracks.has_queued(id, through) {
                sleep(Duration::from_millis(5)).await;
            }
        }
    }

    /// One round. If it returns a time, every event for `listeners` that is stamped after `since` and was
    /// stored before this was called is in their mailbox or has passed through it, and the nodes stamp
    /// all further events later than that time.
    pub async fn await_queued(
        self: &Arc<Self>,
        listeners: &[Arc<Listener>],
        since: u64,
    ) -> Option<u64> {
        let patterns = listeners.iter().flat_map(|it| confined(self, &it.patterns, it.tenant()));
        let wants = condense(patterns.map(|pattern| Want { pattern, after: 0, since }).collect());
        let patterns: Vec<_> = wants.into_iter().map(|want| want.pattern).collect();
        let now = self.clock.mark();
        // Logs whose clocks are behind have events that are stamped before the time, and still wanted.
        let survey = self.survey(Inquiry::new(&patterns, 0, Request::Extents)).await;
        if !survey.silent.is_empty() || self.awaits_absent(&survey, listeners, &patterns, since) {
            return None;
        }
        let Survey { holders, times, .. } = survey;
        for (source, holders) in holders {
            let best = holders
                .iter()
                .map(|(_, holding)| (holding.kind == Kind::Origin, holding.through))
                .max();
            let through = best.map_or(0, |(_, through)| through);
            self.note(source, holders);
            let feed = self.feeds.get(&source)?;
            let readers =
                || listeners.iter().filter(|listener| listener.start.reads(source.origin));
            while !readers()
                .all(|listener| feed.state.lock().tracks.has_queued(listener.id, through))
            {
                sleep(Duration::from_millis(100)).await;
            }
        }
        times.values().map(|(_, stamp)| stamp.saturating_sub(1).min(now)).min()
    }

    /// Whether a node that is away may come back with events for `listeners` that are stamped after `since`.
    fn awaits_absent(
        &self,
        survey: &Survey,
        listeners: &[Arc<Listener>],
        patterns: &[Pattern],
        since: u64,
    ) -> bool {
        let is_queued = |extent: &Extent| {
            self.feeds.get(&extent.source).is_some_and(|feed| {
                let tracks = &feed.state.lock().tracks;
                listeners
                    .iter()
                    .all(|listener| tracks.has_queued(listener.id, extent.last.sequence))
            })
        };
        let is_settled = |extent: &Extent| {
            let last = extent.last;
            !extent.is_routed
                && (last.sequence == 0
                    || extent.closed && (last.timestamp <= since || is_queued(extent)))
        };
        self.departed_keepers().iter().any(|node| {
            let extents = survey.extents.values().filter(|extent| extent.source.origin == *node);
            let latest = extents.max_by_key(|extent| extent.version);
            latest.map_or_else(
                || self.could_have_stored(node, patterns),
                |extent| !is_settled(extent),
            )
        })
    }
}
