//! What retention remembers from one pass to the next.

use std::time::{Duration, Instant};

use mesh_rt::HashMap;

use super::inventory::Amount;
use crate::Rule;
use crate::format::SegmentName;

/// How often a background pass is thorough. The passes in between skip work that would free little.
const THOROUGH_INTERVAL: Duration = Duration::from_secs(3600);

/// What retention remembers between passes.
pub(super) struct History {
    pub(super) usage: HashMap<SegmentName, Usage>,
    /// Segments that are no longer in the log, and whose files have yet to be deleted.
    pub(super) garbage: Vec<SegmentName>,
    /// Bytes of keyed records that compaction has not seen.
    pub(super) uncompacted: u64,
    /// Set when compaction may have work left: tombstones, superseded records, or records that it has
    /// not seen.
    pub(super) compaction_pending: bool,
    /// Set when more tombstones have expired than fit on the list of expired ones.
    pub(super) more_expired: bool,
    /// Set when that list has room again, so that the next pass should be thorough and refill it.
    pub(super) sweep_soon: bool,
    /// When the last thorough pass began, and how long it took.
    pub(super) last_thorough: (Instant, Duration),
}

impl History {
    pub(super) fn new() -> Self {
        let (usage, garbage) = Default::default();
        // The previous process may have left work for compaction.
        let (compaction_pending, more_expired, sweep_soon) = (true, false, false);
        let last_thorough = (Instant::now(), Duration::ZERO);
        Self {
            usage,
            garbage,
            uncompacted: 0,
            compaction_pending,
            more_expired,
            sweep_soon,
            last_thorough,
        }
    }

    /// Whether the next pass should be thorough. That is so every [`THOROUGH_INTERVAL`]. It is so
    /// sooner if tombstones are kept for less than that, but the extra passes take at most a twentieth
    /// of the time.
    pub(super) fn is_thorough_due(&self, rules: &[Rule]) -> bool {
        let keep = rules.iter().filter_map(|rule| rule.keep_tombstones).min();
        let wanted = match keep {
            _ if self.sweep_soon => Duration::ZERO,
            Some(keep) if self.compaction_pending || self.uncompacted > 0 => keep,
            _ => THOROUGH_INTERVAL,
        };
        let (began, took) = self.last_thorough;
        began.elapsed() >= wanted.max(took * 20).min(THOROUGH_INTERVAL)
    }
}

/// A segment's totals, which spare later passes from reading its index.
#[derive(Default)]
pub(super) struct Usage {
    /// For each rule, the bytes and the oldest timestamp of the live records under it.
    pub(super) rules: Vec<(u64, u64)>,
    pub(super) live: Amount,
    /// The live records that are subject to compaction.
    pub(super) keyed: Amount,
    pub(super) dead_bytes: u64,
}
