//! Finds and reads *orphans*: logs that their origin no longer serves, of which other nodes have copies.

use std::collections::BTreeSet;

use mesh_event::delivery::{Item, LogKey};
use mesh_log::Source;
use mesh_wire::{NodeId, Pattern, TenantId};
use tokio::sync::watch;
use tokio::time::timeout;

use crate::absent::{Absence, confined};
use crate::holders::Holders;
use crate::key_of;
use crate::locate::Inquiry;
use crate::notice::Request;
use crate::protocol::{Batch, Failure, Kind, Pull, Want};
use crate::store::Store;
use mesh_event::Cursor;

pub struct Orphan {
    pub source: Source,
    /// Whether the origin is back without this log, so that what the copies lack is gone for good.
    pub disowned: bool,
    holders: Holders,
}

impl Orphan {
    pub fn log(&self) -> LogKey {
        key_of(self.source)
    }

    /// How far its longest copy goes.
    pub fn tail(&self) -> u64 {
        self.holders.copied_through()
    }

    /// The timestamp after which a reader at `cursor` wants its events.
    pub fn since(&self, store: &Store, cursor: &Cursor) -> u64 {
        store.since_in(cursor, &self.source)
    }

    /// The next batch of at most `limit` records from the best copy, or `None` if no holder answers.
    pub async fn read(&self, store: &Store, want: Want, limit: u32) -> Option<Batch> {
        let (after, pull) = (want.after, Pull::of(self.source, vec![want]));
        let pull = Pull { limit: pull.limit.min(limit), ..pull };
        let (kind, batch) = store.read_from(pull, &self.holders).await?;
        // The end of a subscriber's copy is not the end of the log, if a replica that is silent has more.
        let replica_has_more =
            || self.holders.ranked(after, |_| true).iter().any(|(_, kind)| *kind == Kind::Replica);
        (kind != Kind::Partial || batch.through > after || !replica_has_more()).then_some(batch)
    }

    /// The events and gaps of one of its batches.
    pub fn items(&self, store: &Store, batch: Batch) -> Vec<Item> {
        store.items_of(self.source, batch, |_, lanes| lanes.push(0))
    }
}

/// The end of a log whose origin is gone, with events that no copy has.
pub struct LostEnd {
    pub source: Source,
    /// The sequence of the last such event.
    pub last: u64,
    timestamp: u64,
    /// Whether the origin is back without this log.
    pub disowned: bool,
}

impl LostEnd {
    pub fn log(&self) -> LogKey {
        key_of(self.source)
    }

    /// Whether a reader at `cursor` would have got its last event.
    pub fn is_after(&self, store: &Store, cursor: &Cursor) -> bool {
        self.last > cursor.position(self.log())
            && self.timestamp > store.since_in(cursor, &self.source)
    }
}

impl Store {
    /// The lost ends that have events which match `pattern` within `tenant`.
    pub async fn find_lost_ends(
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
    pub fn watch_keepers(&self) -> watch::Receiver<BTreeSet<NodeId>> {
        self.keepers.subscribe()
    }

    /// The orphans with events that match `pattern`, and whether every node answered.
    pub async fn find_orphans(&self, pattern: &Pattern) -> (Vec<Orphan>, bool) {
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
                match timeout(self.context.confirm_timeout(), probe).await {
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
