//! How a gateway offers the stored events of another realm in this one.

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use mesh_event::Cursor;
use mesh_event::delivery::LogKey;
use mesh_log::Source;
use mesh_realm::clock::ClockOffset;
use mesh_wire::Pattern;

use crate::wire::protocol::{Batch, Pull};

/// What a gateway brings into a realm, of the events that are stored.
pub trait Exports: Send + Sync + 'static {
    /// The derived sources that may have events that match `patterns` and are stamped after `since`, and
    /// how far each goes. The asker waits 2 s.
    fn holdings(&self, patterns: Vec<Pattern>, since: u64) -> BoxFuture<'_, Vec<(Source, u64)>>;

    /// The batches for `pull`, or `None` if its source is not served here. The first comes at once, even if
    /// it is empty; it is the only one that is taken unless the pull follows. After one that reached the
    /// `end`, the next comes when there is more. If the stream ends, the reader asks again.
    fn open(&self, pull: Pull) -> BoxFuture<'_, Option<BoxStream<'static, Batch>>>;

    /// How far the clock that stamps the events of `source` is from this node's, if that is known.
    fn clock_offset(&self, source: Source) -> Option<ClockOffset>;
}

/// A cursor that is at `positions`, and at the oldest event of every other source.
pub fn cursor_at(positions: impl IntoIterator<Item = (Source, u64)>) -> Cursor {
    let positions =
        positions.into_iter().map(|(source, at)| (LogKey::new(&source.origin, source.epoch), at));
    Cursor::default().with_positions(positions.collect())
}
