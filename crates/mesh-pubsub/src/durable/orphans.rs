//! Finds and reads *orphans*: logs that their origin no longer serves, of which other nodes have copies.

use std::collections::BTreeSet;

use mesh_event::internal::{Item, LogKey};
use mesh_log::Source;
use mesh_wire::{NodeId, Pattern, TenantId};
use tokio::sync::watch;
use tokio::time::timeout;

use super::absent::{Absence, confined};
use super::holders::Holders;
use super::key_of;
use super::locate::Inquiry;
use super::notice::Request;
use super::protocol::{Batch, Failure, Kind, Pull, Want};
use crate::Cursor;
use crate::handle::Shared;

pub(crate) struct Orphan {
    pub(crate) source: Source,
    /// Whether the origin is back without this log, so that what the copies lack is gone for good.
    pub(crate) disowned: bool,
    holders: Holders,
}

impl Orphan {
    pub(crate) fn log(&self) -> LogKey {
        key_of(self.source)
    }

    /// How far its longest copy goes.
    pub(crate) fn tail(&self) -> u64 {
        self.holders.copied_through()
    }

    /// The timestamp after which a reader at `cursor` wants its events.
    pub(crate) fn since(&self, shared: &Shared, cursor: &Cursor) -> u64 {
        shared.since_in(cursor, &self.source)
    }

    /// The next batch of at most `limit` records from the best copy, or `None` if no holder answers.
    pub(crate) async fn read(&self, shared: &Shared, want: Want, limit: u32) -> Option<Batch> {
        let (after, pull) = (want.after, Pull::of(self.source, vec![want]));
        let pull = Pull { limit: pull.limit.min(limit), ..pull };
        let (kind, batch) = shared.read_from(pull, &self.holders).await?;
        // The end of a subscriber's copy is not the end of the log, if a replica that is silent has more.
        let replica_has_more =
            || self.holders.ranked(after, |_| true).iter().any(|(_, kind)| *kind == Kind::Replica);
        (kind != Kind::Partial || batch.through > after || !replica_has_more()).then_some(batch)
    }

    /// The events and gaps of one of its batches.
    pub(crate) fn items(&self, shared: &Shared, batch: Batch) -> Vec<Item> {
        shared.items_of(self.source, batch, |_, lanes| lanes.push(0))
    }
}

/// The end of a log whose origin is gone, with events that no copy has.
pub(crate) struct LostEnd {
    pub(crate) source: Source,
    /// The sequence of the last such event.
    pub(crate) last: u64,
    timestamp: u64,
    /// Whether the origin is back without this log.
    pub(crate) disowned: bool,
}

impl LostEnd {
    pub(crate) fn log(&self) -> LogKey {
        key_of(self.source)
    }

    /// Whether a reader at `cursor` would have got its last event.
    pub(crate) fn is_after(&self, shared: &Shared, cursor: &Cursor) -> bool {
        self.last > cursor.position(self.log())
            && self.timestamp > shared.since_in(cursor, &self.source)
    }
}

impl Shared {
    /// The lost ends that have events which match `pattern` within `tenant`.
    pub(crate) async fn find_lost_ends(
        &self,
        pattern: &Pattern,
        tenant: Option<&TenantId>,
    ) -> Vec<LostEnd> {
        let patterns = confined(self, std::slice::from_ref(pattern), tenant);
        let survey = self.survey(Inquiry::new(&patterns, 0, Request::Extents)).await;
        let lost_end = |absence: Absence| {
            let source = absence.known.filter(|_| !survey.silent.contains(&absence.origin))?;
            let (last, disowned) = (survey.extents.get(&source)?.last, absence.is_final);
            Some(LostEnd { source, last: last.sequence, timestamp: last.timestamp, disowned })
        };
        let absences = self.absences(&survey, &patterns, &Cursor::default()).await;
        absences.into_iter().filter_map(lost_end).collect()
    }

    /// The other live members that have storage.
    pub(crate) fn watch_keepers(&self) -> watch::Receiver<BTreeSet<NodeId>> {
        self.durable.keepers.subscribe()
    }

    /// The orphans with events that match `pattern`, and whether every node answered.
    pub(crate) async fn find_orphans(&self, pattern: &Pattern) -> (Vec<Orphan>, bool) {
        let inquiry = Inquiry::new(std::slice::from_ref(pattern), 0, Request::Holdings);
        let survey = self.survey(inquiry).await;
        let (mut orphans, mut complete) = (Vec::new(), survey.silent.is_empty());
        for (source, holdings) in survey.holders {
            if holdings.iter().any(|(_, holding)| holding.kind == Kind::Origin)
                || survey.silent.contains(&source.origin)
            {
                continue;
            }
            // An origin also leaves out a log in which it has nothing that matches, so it is asked.
            let disowned = self.is_keeper(&source.origin);
            if disowned {
                let probe = self.fetch(source.origin, Pull::of(source, Vec::new()));
                match timeout(self.config.confirm_timeout, probe).await {
                    Ok(Err(Failure::NotHeld)) => {}
                    answer => {
                        complete &= matches!(answer, Ok(Ok(_)));
                        continue;
                    }
                }
            }
            let mut holders = Holders::new(source);
            holdings.into_iter().for_each(|(node, holding)| holders.note(node, holding));
            holders.forget(source.origin, Kind::Origin);
            orphans.push(Orphan { source, disowned, holders });
        }
        (orphans, complete)
    }
}
