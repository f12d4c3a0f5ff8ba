//! What a gateway needs to pass on that events have turned up late in a log that it exports.

use std::sync::Arc;
use std::time::Duration;

use mesh_log::Source;
use mesh_wire::Pattern;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use crate::store::assembly::Store;
use crate::tracking::late::{LateEvents, NoticeCount};
use crate::wire::notice::PassedOver;

/// The least time between two ranges. Each costs the far realm a message to every node, and any node can send them.
const PAUSE: Duration = Duration::from_millis(100);

/// Says that a log which went back in time has found events that its readers may have gone past.
#[derive(Debug, Clone, Copy)]
pub struct LateRange(PassedOver);

impl LateRange {
    /// The log.
    pub fn source(&self) -> Source {
        self.0.source
    }

    /// The first and the last sequence of those events, unless they overlap later ones.
    pub fn sequences(&self) -> Option<(u64, u64)> {
        Some((self.0.first, self.0.last)).filter(|(first, last)| (1..=*last).contains(first))
    }
}

/// Follows the [`LateRange`]s that a node hears of. It begins with those that the node remembers.
pub struct LateRanges {
    late: Arc<LateEvents>,
    arrived: watch::Receiver<()>,
    seen: NoticeCount,
    due: Instant,
}

impl LateRanges {
    /// Waits for the next. Safe to cancel.
    pub async fn next(&mut self) -> LateRange {
        sleep_until(self.due).await;
        loop {
            if let Some((count, notice)) = self.late.first_after(self.seen) {
                (self.seen, self.due) = (count, Instant::now() + PAUSE);
                return LateRange(notice);
            }
            // The sender is in `late`, so the wait cannot fail.
            let _ = self.arrived.changed().await;
        }
    }
}

impl std::fmt::Debug for LateRanges {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("LateRanges").finish_non_exhaustive()
    }
}

impl Store {
    /// Follows the events that turn up late in the realm's logs.
    pub fn late_ranges(&self) -> LateRanges {
        let late = self.fetcher.late.clone();
        let (arrived, due) = (late.arrived.subscribe(), Instant::now());
        LateRanges { arrived, late, seen: NoticeCount::default(), due }
    }

    /// Gives a gap to this realm's readers that have gone past `range` of another realm's log, which this node
    /// exports as `derived`. Only the readers of `topics` are concerned.
    pub fn announce_late(&self, derived: Source, range: LateRange, topics: Vec<Pattern>) {
        let notice = PassedOver { source: derived, ..range.0 };
        drop(self.notices.announce(notice, topics, Box::new(drop)));
    }
}
