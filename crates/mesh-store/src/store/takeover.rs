//! What a consumer group needs to go on with a log whose origin is gone, or that has gone back in time.

use std::sync::Arc;

use mesh_event::delivery::Item;
use mesh_event::{Cursor, Event};
use mesh_log::{Log, Source};
use mesh_wire::{Pattern, TenantId};

use crate::base::eligibility::read_pattern;
use crate::base::events::items_of;
use crate::base::start::since_in;
use crate::disk::run::Run;
use crate::read::orphans::{LostEnd, Orphan};
use crate::store::assembly::Store;
use crate::wire::protocol::{Batch, HolderKind, Hole, Pull, Want};

impl Orphan {
    /// The timestamp after which a reader at `cursor` wants its events.
    pub fn since(&self, store: &Store, cursor: &Cursor) -> u64 {
        since_in(&store.base, cursor, &self.source)
    }

    /// The next batch of at most `limit` records from the best copy, or `None` if no holder answers.
    pub async fn read(&self, store: &Store, want: Want, limit: u32) -> Option<Batch> {
        let (after, pull) = (want.after, Pull::of(self.source, vec![want]));
        let pull = Pull { limit: pull.limit.min(limit), ..pull };
        let (kind, batch) = store.fetcher.read_from(pull, &self.holders).await?;
        // The end of a subscriber's copy is not the end of the log, if a replica that is silent has more.
        let replica_has_more = || {
            self.holders
                .ranked(after, |_| true)
                .iter()
                .any(|(_, kind)| *kind == HolderKind::Replica)
        };
        (kind != HolderKind::Partial || batch.through > after || !replica_has_more())
            .then_some(batch)
    }

    /// The events and gaps of one of its batches.
    pub fn items(&self, store: &Store, batch: Batch) -> Vec<Item> {
        items_of(&store.base, self.source, batch, |_, listener_ids| listener_ids.push(0))
    }
}

impl Store {
    /// Narrows `pattern` to the topics of `tenant`, so that its reader gets no gaps for other tenants' events.
    pub fn read_pattern(&self, pattern: &Pattern, tenant: Option<&TenantId>) -> Pattern {
        read_pattern(&self.base, pattern, tenant)
    }

    /// Reads at most `limit` events of `source` that match `pattern`, above the sequence `after` and up to
    /// `until`, for a reader that began at `start`. Returns them with the holes among them and the last sequence
    /// that was read, or `None` if no holder answers.
    pub async fn read_range(
        &self,
        source: Source,
        pattern: &Pattern,
        start: &Cursor,
        (after, until): (u64, u64),
        limit: u32,
    ) -> Option<(Vec<Event>, Vec<Hole>, u64)> {
        let since = since_in(&self.base, start, &source);
        let pull = Pull::of(source, vec![Want { pattern: pattern.clone(), after, since }]);
        let mut batch =
            self.read_known(Pull { until, limit: pull.limit.min(limit), ..pull }).await?;
        batch.records.retain(|record| {
            (after + 1..=until).contains(&record.sequence)
                && record.timestamp > since
                && pattern.matches(&record.topic)
        });
        let (holes, through) = (std::mem::take(&mut batch.holes), batch.through);
        let items = items_of(&self.base, source, batch, |_, listener_ids| listener_ids.push(0));
        Some((items.into_iter().flatten().collect(), holes, through))
    }
}

impl LostEnd {
    /// Whether a reader at `cursor` would have got its last event.
    pub fn is_after(&self, store: &Store, cursor: &Cursor) -> bool {
        self.last > cursor.position(self.log())
            && self.timestamp > since_in(&store.base, cursor, &self.source)
    }
}

/// Tells a reader of this node's log which of the sequences that it skipped may yet turn out to have events.
/// That is possible until a replica has said whether the log went back in time, as after a restored backup.
pub struct Unverified {
    own: Log,
    run: Arc<Run>,
}

impl Unverified {
    /// Returns `None` if there is nothing to verify: the log had no replicas, or one of them has already
    /// said how far the log went.
    pub fn of(store: &Store) -> Option<Self> {
        let storage = store.base.storage.as_ref()?;
        let unverified = Self { own: storage.own.clone(), run: storage.run.clone() };
        let is_verified = storage.run.is_verified_by(&storage.run.heard.borrow());
        (!is_verified).then_some(unverified)
    }

    /// Waits until a replica has answered. Any loss that its answer shows is known by then.
    pub async fn verified(&self) {
        let _ = self.run.heard.subscribe().wait_for(|heard| self.run.is_verified_by(heard)).await;
    }

    /// Whether a loss has been found among the sequences above `after`, up to and including `through`.
    pub fn has_loss(&self, after: u64, through: u64) -> bool {
        self.run.losses.borrow().iter().any(|loss| loss.first <= through && loss.last > after)
    }

    /// The reader went from `after` to the event `through`. If a lost history may lie in between, this
    /// returns the end of the last jump, after which the reader has surely missed nothing.
    pub fn sure_after(&self, after: u64, through: u64) -> Option<u64> {
        let has_jump = |after: u64| self.own.count(after, through) < through - after;
        let is_verified = self.run.is_verified_by(&self.run.heard.borrow());
        if after + 1 >= through
            || is_verified && !self.has_loss(after, through - 1)
            || !has_jump(after)
        {
            return None;
        }
        let (mut before, mut beyond) = (after, through - 1);
        while before + 1 < beyond {
            let middle = before.midpoint(beyond);
            *if has_jump(middle) { &mut before } else { &mut beyond } = middle;
        }
        Some(beyond)
    }
}

impl std::fmt::Debug for Unverified {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Unverified").finish_non_exhaustive()
    }
}
