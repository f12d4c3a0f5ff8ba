//! Stored events: keeping them, finding them, and reading them in order.
//!
//! Each node is the only writer of its own log, a *source*. Readers pull from a position in a
//! source, so the log is also the retransmission buffer, and nothing is elected.
//!
//! - [`publish`] appends. [`replicate`] chooses replicas, [`push`] copies to them and [`replica`] keeps
//!   the copy. [`recopy`] makes further copies of a log whose origin is gone.
//! - [`locate`] asks which node holds which source and [`answer`] replies, in [`notice`]s. [`audience`]
//!   tells subscribers' nodes of news.
//! - [`witness`] has other nodes keep a [`summary`] of each log in their [`inventory`], from which
//!   [`absent`] works out what a reader is missing.
//! - [`start`] finds where a subscription begins, and [`clocks`] compares the nodes' clocks.
//! - A [`feed`], one of the [`feeds`], follows one source for all subscribers on this node, with the
//!   bookkeeping of [`tracks`]. [`merge`] and [`catch_up`] serve those that are behind, and [`history`]
//!   reads pages.
//! - [`serve`] and [`reader`] answer all of those, here and for other nodes, and [`fill`] closes one
//!   copy's holes from the others.
//! - [`repair`] refills damage, and [`rollback`] finds what a log that went back in time has lost.

mod absent;
mod answer;
mod attributes;
mod audience;
mod catch_up;
mod clocks;
mod copies;
mod exports;
mod feed;
mod feeds;
mod fill;
mod history;
mod holders;
mod inventory;
mod listen;
mod locate;
mod marks;
mod merge;
mod notice;
mod orphans;
mod protocol;
mod publish;
mod push;
mod reader;
mod recent;
mod recopy;
mod repair;
mod replica;
mod replicate;
mod rollback;
mod serve;
mod space;
mod start;
mod storage;
mod store;
mod summary;
mod tombstones;
mod tracks;
mod unverified;
mod watermark;
mod witness;

pub use attributes::{record_of, restamp};
pub use copies::Copies;
pub use exports::{Exports, cursor_at};
pub use history::History;
pub use orphans::{LostEnd, Orphan};
pub use protocol::{Batch, Hole, Loss, Pull, Want};
pub use publish::Ack;
pub use space::Allowance;
pub use storage::{OpenedStorage, StorageConfig};
pub use store::{Stats, Store};
pub use unverified::Unverified;

/// The bookkeeping of readers, which does no I/O, so that a simulation can drive it.
pub mod model {
    pub use crate::holders::Holders;
    pub use crate::protocol::{Holding, Kind};
    pub use crate::tracks::{Mode, Track, Tracks};
}

use mesh_event::delivery::LogKey;
use mesh_log::Source;
use storage::Storage;

fn key_of(source: Source) -> LogKey {
    LogKey::new(&source.origin, source.epoch)
}

/// Runs file I/O off the runtime's threads.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(outcome) => outcome,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and is about to drop this task too.
        Err(_) => std::future::pending().await,
    }
}

/// Replaces the file at `path`, so that a crash leaves either all of the old or all of the new. Blocks.
pub fn replace_file(path: &std::path::Path, contents: &[u8]) -> std::io::Result<()> {
    let draft = path.with_extension("new");
    let mut file = std::fs::File::create(&draft)?;
    std::io::Write::write_all(&mut file, contents)?;
    file.sync_all()?;
    std::fs::rename(draft, path)?;
    // Only Unix can sync a folder.
    match path.parent().filter(|_| cfg!(unix)) {
        Some(folder) => std::fs::File::open(folder)?.sync_all(),
        None => Ok(()),
    }
}
