//! Finds a time up to which some listeners have all stored events, from whichever origin.
//!
//! No origin's silence proves that it has published nothing, so all are asked. One round of asking
//! sets every clock past a time. What was stamped before that is in a log by the next round, which
//! learns how far the logs go.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::locate::Survey;
use super::protocol::{Kind, condense};
use crate::handle::Shared;
use crate::table::Listener;

impl Shared {
    /// Waits until all that this node has stored for these listeners has reached their mailboxes.
    pub(crate) async fn await_own_queued(self: &Arc<Self>, listeners: &[u64]) {
        let through = self.own_tail();
        let Some(storage) =
            self.durable.storage.as_ref().filter(|_| through > 0 && !listeners.is_empty())
        else {
            return;
        };
        self.read_own_log();
        let Some(feed) = self.durable.feeds.lock().get(&storage.own.source()).cloned() else {
            return;
        };
        for &id in listeners {
            let is_there = || self.local.table.read().has_listener(id);
            while is_there() && !feed.state.lock().tracks.has_queued(id, through) {
                sleep(Duration::from_millis(5)).await;
            }
        }
    }

    /// One round. If it returns `true`, every event for `listeners` that is stamped after `since` and
    /// was stored before this was called is in their mailbox, or has passed through it.
    pub(crate) async fn await_queued(
        self: &Arc<Self>,
        listeners: &[Arc<Listener>],
        since: u64,
    ) -> bool {
        let wants = condense(listeners.iter().flat_map(|listener| listener.wants(0)).collect());
        let patterns: Vec<_> = wants.into_iter().map(|want| want.pattern).collect();
        let Survey { holders, silent } = self.survey(&patterns, since).await;
        // A node that is away may come back with older events.
        if !silent.is_empty() || !self.dead_keepers().is_empty() {
            return false;
        }
        for (source, holders) in holders {
            let best = holders
                .iter()
                .map(|(_, holding)| (holding.kind == Kind::Origin, holding.through))
                .max();
            let through = best.map_or(0, |(_, through)| through);
            self.note(source, holders);
            let Some(feed) = self.durable.feeds.lock().get(&source).cloned() else { return false };
            let readers =
                || listeners.iter().filter(|listener| listener.start.reads(source.origin));
            while !readers()
                .all(|listener| feed.state.lock().tracks.has_queued(listener.id, through))
            {
                sleep(Duration::from_millis(100)).await;
            }
        }
        true
    }
}
