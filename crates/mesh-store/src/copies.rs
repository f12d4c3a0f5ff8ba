//! A log of what a gateway has brought in, from which it answers pulls.

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use mesh_log::{Log, Mark, Record, Source};
use mesh_wire::Pattern;

use crate::answer::has_any;
use crate::blocking;
use crate::marks::{self, Copied};
use crate::protocol::{Batch, Kind, Pull};
use crate::reader::{extent, lost_before_copying};
use crate::serve::LocalPull;
use crate::storage::store_copies;

/// Records of derived sources under their original sequences, with a mark for each source.
#[derive(Debug, Clone)]
pub struct Copies(pub Log);

impl Copies {
    /// Fails if a later release wrote the marks of `log`.
    pub fn new(log: Log) -> Result<Self, mesh_realm::Error> {
        marks::checked(log).map(Self)
    }

    /// Stores `records` and, once they are synced, says that all of `source` up to `through` has been dealt
    /// with. `lost` is a sequence up to which the original had lost some, which earlier readers are told
    /// of, or 0. `note` is kept with the mark, and has up to 200 bytes.
    pub async fn store(
        &self,
        source: Source,
        records: &[Record],
        through: u64,
        lost: u64,
        note: &[u8],
    ) -> Result<(), mesh_log::Error> {
        let [before, damaged] = lost_before_copying(&self.0, source);
        let tag = marks::tag(&Copied {
            lost: [before.max(lost), damaged],
            more: Bytes::copy_from_slice(note),
        });
        store_copies(&self.0, records, Some(Mark::new(source, tag, through))).await
    }

    /// The note that was last stored for `source`.
    pub fn note(&self, source: Source) -> Option<Bytes> {
        Some(marks::read::<Copied<Bytes>>(&self.0, source)?.more)
    }

    /// Every source, how far it has been dealt with, and its note.
    pub fn marks(&self) -> Vec<(Source, u64, Bytes)> {
        let mark = |mark: Mark| Some((mark.source, mark.through, self.note(mark.source)?));
        self.0.sources().into_iter().filter_map(|info| mark(self.0.mark(info.source)?)).collect()
    }

    /// An answer for [`Exports::holdings`](crate::Exports::holdings).
    pub async fn holdings(&self, patterns: Vec<Pattern>, since: u64) -> Vec<(Source, u64)> {
        let log = self.0.clone();
        blocking(move || {
            let recent = log
                .sources()
                .into_iter()
                .filter(|info| info.last_timestamp > since)
                .map(|info| info.source);
            let matching = recent.filter(|source| has_any(&log, *source, &patterns, since));
            matching.map(|source| (source, extent(&log, Kind::Replica, source))).collect()
        })
        .await
    }

    /// An answer for [`Exports::open`](crate::Exports::open).
    pub async fn open(&self, pull: Pull) -> Option<BoxStream<'static, Batch>> {
        self.0.mark(pull.source)?;
        let local = LocalPull::open(&self.0, Pull { kind: Kind::Replica, ..pull }).await.ok()?;
        Some(
            stream::unfold(
                local,
                |mut local| async move { Some((local.next().await.ok()?, local)) },
            )
            .boxed(),
        )
    }
}
