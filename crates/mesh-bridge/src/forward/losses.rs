//! Finds out which logs of the near realm a gap concerns. A gap names at most their origin.

use std::collections::BTreeSet;

use mesh_log::Source;
use mesh_pubsub::{Gap, GapCause};
use mesh_wire::{NodeId, Pattern};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::worker::RouteWorker;

/// Whether the events of `gap` still exist or may come back, unlike those that retention has removed.
pub(super) fn may_return(gap: &Gap) -> bool {
    matches!(gap.cause(), GapCause::Damage | GapCause::Unavailable)
}

/// How far a log of the near realm is known to go.
#[derive(Debug, Clone, Copy)]
pub(super) struct End {
    pub(super) original: Source,
    pub(super) through: u64,
    /// Whether no node in reach has the event `through`.
    pub(super) is_lost: bool,
}

/// The origins of the gaps whose logs have yet to be looked up. `None` stands for any origin.
#[derive(Debug, Default)]
pub(super) struct GapOrigins {
    pending: Mutex<BTreeSet<Option<NodeId>>>,
    added: Notify,
}

impl GapOrigins {
    pub(super) fn add(&self, gap: &Gap) {
        self.pending.lock().insert(gap.origin());
        self.added.notify_one();
    }

    /// Waits for gaps, and returns the ends of their origins' logs. If no event follows a gap, this is the
    /// only way to learn what the far realm must be told is missing.
    pub(super) async fn next_ends(&self, worker: &RouteWorker, patterns: &[Pattern]) -> Vec<End> {
        self.added.notified().await;
        let origins = std::mem::take(&mut *self.pending.lock());
        let held = worker.near.handle.sources(patterns, 0).await.into_iter();
        let held = held.map(|(original, through)| End { original, through, is_lost: false });
        let lost = worker.near.handle.lost_ends(patterns).await.into_iter();
        let lost = lost.map(|end| End { original: end.source, through: end.last, is_lost: true });
        let is_named =
            |end: &End| origins.contains(&None) || origins.contains(&Some(end.original.origin));
        held.chain(lost).filter(is_named).collect()
    }
}
