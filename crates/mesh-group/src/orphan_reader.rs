//! Reads what a group has not taken of an *orphan*: a log that its origin no longer serves.

use std::sync::Arc;

use mesh_store::{Batch, Loss, Orphan, Store, Want};
use mesh_wire::Pattern;
use tokio::time::{Instant, sleep_until};

use crate::batch::{BatchItem, MAX_ITEMS};
use crate::progress::{Progress, Span};

pub(crate) struct OrphanReader<'a> {
    store: &'a Arc<Store>,
    orphan: &'a Orphan,
    want: Want,
    /// The group's progress when reading began.
    known: Progress,
    /// Until this time the origin may be restarting, so the reader does not go past events that only it has.
    awaited_until: Option<Instant>,
    /// Where the span of the next event begins.
    previous: u64,
    /// Whether the end of the copy has been read.
    pub(crate) at_end: bool,
}

impl<'a> OrphanReader<'a> {
    /// Begins at the group's place in the orphan, according to `known`.
    pub(crate) fn new(
        store: &'a Arc<Store>,
        orphan: &'a Orphan,
        pattern: &Pattern,
        known: Progress,
        awaited_until: Option<Instant>,
    ) -> Self {
        let (log, start) = (orphan.log(), known.cursor(0));
        let since = if known.has_place_in(log) { 0 } else { orphan.since(store, &start) };
        let want = Want { pattern: pattern.clone(), after: start.position(log), since };
        Self { store, orphan, want, known, awaited_until, previous: 0, at_end: false }
    }

    /// The last sequence that has been read.
    pub(crate) fn position(&self) -> u64 {
        self.want.after
    }

    /// Reads the next items. Returns `None` at the end of the copy, or if no holder answers.
    pub(crate) async fn next_page(&mut self) -> Option<Vec<BatchItem>> {
        if self.at_end {
            return None;
        }
        let (log, position) = (self.orphan.log(), self.want.after);
        let mut batch = self.orphan.read(self.store, self.want.clone(), MAX_ITEMS as u32).await?;
        batch.holes.retain(|hole| !self.known.covers(log, hole.first, hole.last));
        if let Some(until) = self.awaited_until
            && let Some(hole) = batch.holes.iter().find(|hole| hole.loss == Loss::Elsewhere)
        {
            let first = hole.first;
            if batch.records.first().is_none_or(|record| record.sequence >= first) {
                sleep_until(until).await;
                self.awaited_until = None;
            } else {
                batch.records.retain(|record| record.sequence < first);
                batch.holes.retain(|hole| hole.first < first);
                (batch.through, batch.end) = (first - 1, false);
            }
        }
        self.at_end = batch.end || batch.through <= position;
        self.want.after = position.max(batch.through);
        Some(self.untaken(batch, position))
    }

    /// The items of `batch`, which follows `position`, that the group still lacks.
    fn untaken(&mut self, mut batch: Batch, position: u64) -> Vec<BatchItem> {
        let Self { orphan, want, known, previous, .. } = self;
        let log = orphan.log();
        batch.records.retain(|record| {
            record.sequence > position
                && record.timestamp > want.since
                && want.pattern.matches(&record.topic)
                && !known.covers(log, record.sequence, record.sequence)
        });
        // No span reaches across a hole that the origin may yet fill.
        let open_holes = if orphan.disowned { Vec::new() } else { batch.holes.clone() };
        let mut open_holes = open_holes.into_iter().peekable();
        if position == 0 && want.since == 0 {
            // A group that starts at the oldest event gets no gap for what retention removed before that event.
            let oldest = batch.records.first().map_or(u64::MAX, |record| record.sequence);
            batch.holes.retain(|hole| hole.loss != Loss::Retention || hole.first > oldest);
        }
        let mut page = Vec::new();
        for item in orphan.items(self.store, batch) {
            let span = item.as_ref().ok().map(|event| {
                let through = event.sequence;
                while let Some(hole) = open_holes.next_if(|hole| hole.first <= through) {
                    *previous = hole.last.max(*previous);
                }
                let after = (*previous).min(through - 1);
                *previous = through.max(*previous);
                Span { log, after, through }
            });
            page.push(BatchItem { item, span });
        }
        *previous = open_holes.map(|hole| hole.last).fold(*previous, u64::max);
        page
    }
}
