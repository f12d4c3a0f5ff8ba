//! The log of the stored events and aggregates that a gateway has exported to one realm.

use std::path::Path;

use mesh_log::{Config, Log, Record, Source, Tenants};
use mesh_store::Copies;
use mesh_wire::{NodeId, Topic, codec};
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, MutexGuard};

use crate::Error;
use crate::worker::RouteWorker;

/// Where an exported source comes from. It is stored as the note of the source's mark.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Provenance {
    /// The route with this id copies the events from this source of the near realm.
    Copied(u64, Source),
    /// The route with this id makes the events as aggregates.
    Aggregated(u64),
}

/// One realm's export log. All routes into that realm write to it.
#[derive(Debug)]
pub(crate) struct ExportLog {
    pub(crate) copies: Copies,
    /// Two routes may bring in the same source if neither changes it, so writers lock the source.
    source_locks: [Mutex<()>; 64],
}

impl ExportLog {
    /// Opens the log in `dir`, or starts one there. It blocks.
    pub(crate) fn open(
        dir: &Path,
        id: NodeId,
        max_bytes: u64,
        tenants: Tenants,
    ) -> Result<Self, Error> {
        let mut config = Config::default();
        (config.max_bytes, config.tenants) = (max_bytes, tenants);
        let log = Log::open(dir, id, config).map_err(|error| Error::Invalid(error.to_string()))?;
        Ok(Self {
            copies: Copies::new(log)
                .map_err(|error| Error::Invalid(format!("{dir:?}: {error}")))?,
            source_locks: std::array::from_fn(|_| Mutex::default()),
        })
    }

    /// Syncs and closes the log. It blocks.
    pub(crate) fn close(&self) -> Result<(), mesh_log::Error> {
        self.copies.0.close()
    }

    /// Keeps other routes from writing to `source`.
    pub(crate) async fn lock(&self, source: Source) -> MutexGuard<'_, ()> {
        let index = usize::from(source.origin.as_bytes()[0]) % self.source_locks.len();
        self.source_locks[index].lock().await
    }

    /// The sequence through which each event of `source` has been exported or refused.
    pub(crate) fn through(&self, source: Source) -> u64 {
        self.copies.0.mark(source).map_or(0, |mark| mark.through)
    }

    /// Where `source` comes from, if the log has it.
    pub(crate) fn provenance(&self, source: Source) -> Option<Provenance> {
        codec::decode(&self.copies.note(source)?).ok()
    }

    /// Each source in the log, with its provenance and its [`through`](Self::through).
    pub(crate) fn sources(&self) -> impl Iterator<Item = (Source, Provenance, u64)> {
        self.copies.marks().into_iter().filter_map(|(source, through, note)| {
            Some((source, codec::decode(&note).ok()?, through))
        })
    }

    /// Stores `records`, which must be in the audit trail already, and moves their source on to
    /// `through`. Events up to `lost` that are not in the log are marked as lost.
    ///
    /// It tries until it succeeds, or returns `None` if `worker` is stopped first.
    pub(crate) async fn store(
        &self,
        worker: &RouteWorker,
        (source, provenance): (Source, Provenance),
        records: &[Record],
        through: u64,
        lost: u64,
    ) -> Option<()> {
        let note = codec::encode(&provenance);
        let store = || self.copies.store(source, records, through, lost, &note);
        worker.retry("store exported events", store).await
    }
}

impl Provenance {
    /// Whether the route of `worker` still lets the far realm read what was exported on `wire`.
    pub(crate) fn is_readable(self, worker: &RouteWorker, wire: &Topic) -> bool {
        worker.far.name_of(wire).is_some_and(|name| match self {
            Self::Copied(..) => worker.route.could_export(&name),
            Self::Aggregated(_) => worker.route.could_export_aggregate(&name),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_provenance_keeps_its_bytes() {
        let source = Source { origin: NodeId::from_bytes([7; 32]), epoch: 9 };
        assert_eq!(
            codec::encode(&Provenance::Copied(5, source)),
            [&[0, 5][..], &[7; 32], &[9]].concat()
        );
        assert_eq!(codec::encode(&Provenance::Aggregated(5)), [1, 5][..]);
    }
}
