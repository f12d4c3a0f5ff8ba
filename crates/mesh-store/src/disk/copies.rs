//! The log in which a gateway keeps the events that it has brought in, and from which it answers pulls.

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, stream};
use mesh_log::{Log, Mark, Record, Source};
use mesh_rt::blocking;
use mesh_wire::Pattern;

use crate::disk::append::store_copies;
use crate::disk::local_pull::LocalPull;
use crate::disk::marks;
use crate::disk::marks::Copied;
use crate::disk::reader::{extent, has_any, lost_before_copying};
use crate::wire::protocol::{Batch, HolderKind, Loss, Pull};

/// A log of records from derived sources, under their original sequences. A mark for each source says how
/// far it has been copied.
#[derive(Debug, Clone)]
pub struct Copies(pub Log);

impl Copies {
    /// Wraps `log`. Fails if a later release wrote its marks.
    pub fn new(log: Log) -> Result<Self, mesh_realm::Error> {
        marks::checked(log).map(Self)
    }

    /// Stores `records` and, once they are synced, marks `source` as copied up to `through`.
    ///
    /// `lost` is a sequence up to which the original had lost some events, or 0. A reader that starts before
    /// it gets a gap. `note` is kept with the mark, and may have up to 200 bytes.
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

    /// Returns every source, with the sequence up to which it has been copied and its note.
    pub fn marks(&self) -> Vec<(Source, u64, Bytes)> {
        let mark = |mark: Mark| Some((mark.source, mark.through, self.note(mark.source)?));
        self.0.sources().into_iter().filter_map(|info| mark(self.0.mark(info.source)?)).collect()
    }

    /// An answer for [`Exports::holdings`](crate::Exports::holdings).
    pub async fn holdings(&self, patterns: Vec<Pattern>, since: u64) -> Vec<(Source, u64)> {
        let log = self.0.clone();
        blocking(move || {
            // Nothing says when the events that are missing were stamped.
            let losses = log.damage().into_iter().flat_map(|damage| damage.losses);
            let damaged: Vec<_> = losses.map(|loss| loss.source).collect();
            let recent = log
                .sources()
                .into_iter()
                .filter(|info| info.last_timestamp > since || damaged.contains(&info.source))
                .map(|info| info.source);
            let matching = recent.filter(|source| has_any(&log, *source, &patterns, since));
            matching.map(|source| (source, extent(&log, HolderKind::Replica, source))).collect()
        })
        .await
    }

    /// An answer for [`Exports::open`](crate::Exports::open).
    pub async fn open(&self, pull: Pull) -> Option<BoxStream<'static, Batch>> {
        self.0.mark(pull.source)?;
        let local =
            LocalPull::open(&self.0, Pull { kind: HolderKind::Replica, ..pull }).await.ok()?;
        Some(
            stream::unfold(local, |mut local| async move {
                let mut batch = local.next().await.ok()?;
                // What this copy lacks, the realm that it came from may still have.
                let damaged = batch.holes.iter_mut().filter(|hole| hole.loss == Loss::Damage);
                damaged.for_each(|hole| hole.loss = Loss::Elsewhere);
                Some((batch, local))
            })
            .boxed(),
        )
    }
}
