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
mod feed;
mod feeds;
mod fill;
mod history;
mod holders;
mod inventory;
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
mod start;
mod storage;
mod summary;
#[cfg(test)]
mod tests;
mod tombstones;
mod tracks;
mod unverified;
mod watermark;
mod witness;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use mesh_event::internal::LogKey;
use mesh_log::Source;
use mesh_wire::NodeId;
use parking_lot::Mutex;
use tokio::sync::watch;

pub use self::attributes::{record_of, restamp};
use self::audience::Audiences;
pub(crate) use self::clocks::resume_clock;
pub use self::copies::Copies;
use self::feeds::Feeds;
pub use self::history::History;
use self::locate::Locator;
pub(crate) use self::orphans::{LostEnd, Orphan};
pub use self::protocol::{Batch, Hole, Loss, Pull, Want};
use self::protocol::{Holding, Kind};
pub use self::publish::Ack;
use self::replicate::Replication;
pub(crate) use self::storage::Storage;
pub use self::storage::StorageConfig;
pub(crate) use self::unverified::Unverified;
use crate::control::Metadata;
use crate::handle::Shared;
use crate::turns::Turns;

#[cfg(feature = "sim")]
pub(crate) mod sim {
    pub use super::holders::Holders;
    pub use super::protocol::{Holding, Kind, Want};
    pub use super::tracks::{Mode, Track, Tracks};
}

/// One realm's state for stored events.
pub(crate) struct Durable {
    /// Absent on a node that keeps nothing. It can still read what others keep.
    pub(crate) storage: Option<Storage>,
    /// The stored events that have been read from other nodes for subscribers here.
    pub(crate) fetched: std::sync::atomic::AtomicU64,
    /// The timestamp of the last event that it stored in an earlier run.
    pub(crate) stored_before_start: u64,
    feeds: Feeds,
    /// Pages being read for another node or sent to it, and renewals, which block a thread too.
    reads: Turns<16>,
    /// Channels on which it copies its log here: one, and one that is ending.
    copying: Turns<2>,
    /// Requests to remove the older values of deleted keys, each of which reads the logs.
    purges: Turns<1>,
    locator: Locator,
    audiences: Audiences,
    replication: Replication,
    /// The live members that have storage.
    keepers: watch::Sender<BTreeSet<NodeId>>,
    /// How many times a keeper has come, and that count when each of the present ones did.
    incarnations: Mutex<(u64, BTreeMap<NodeId, u64>)>,
}

impl Durable {
    pub(crate) fn new(storage: Option<Storage>) -> Self {
        Self {
            replication: Replication::new(storage.as_ref()),
            stored_before_start: storage.as_ref().map_or(0, |storage| storage.own.last_timestamp()),
            storage,
            fetched: Default::default(),
            feeds: Feeds::default(),
            incarnations: Mutex::default(),
            reads: Turns::default(),
            copying: Turns::default(),
            purges: Turns::default(),
            locator: Locator::default(),
            audiences: Audiences::default(),
            keepers: watch::Sender::default(),
        }
    }

    /// How far the slowest subscribing node, and the slowest replica, are behind this node's log.
    pub(crate) fn lags(&self) -> (u64, u64) {
        let lags =
            |Storage { own, .. }: &Storage| (self.audiences.lag(own), self.replication.lag(own));
        self.storage.as_ref().map_or((0, 0), lags)
    }

    /// At most how many events have fewer copies than were asked for, as far as this node is to mend that.
    pub(crate) fn under_replicated(&self) -> u64 {
        let keepers = self.keepers.borrow().clone();
        let count = |storage: &Storage| {
            self.replication.under_replicated(&storage.own, |node| keepers.contains(node))
        };
        self.storage.as_ref().map_or(0, count)
    }

    /// A number that changes whenever `node` comes back. `None` unless it is a live keeper, or `own`.
    fn incarnation(&self, node: &NodeId, own: &NodeId) -> Option<u64> {
        (node == own).then_some(0).or_else(|| self.incarnations.lock().1.get(node).copied())
    }
}

impl Shared {
    pub(crate) fn start_durable(self: &Arc<Self>) {
        self.spawn(feeds::make_room(self.clone()));
        self.spawn(clocks::keep_watch(self.clone()));
        if let Some(storage) = &self.durable.storage {
            storage.run.first_replicas.get_or_init(|| self.durable.replication.chosen());
            self.access.recall_open(reader::open_origins(&storage.replicas));
            self.local.clock.observe(storage.received.last_timestamp());
            self.durable.audiences.counted.store(self.own_tail(), Release);
            self.spawn(audience::announce(self.clone(), storage.own.clone(), storage.own.follow()));
            self.spawn(replicate::supervise(self.clone(), storage.clone()));
            self.spawn(replicate::time_target(self.clone()));
            self.spawn(recopy::keep_copied(self.clone(), storage.replicas.clone()));
            self.spawn(tombstones::keep_expiring(self.clone(), storage.clone()));
            self.spawn(self.clone().keep_quotas_measured());
            self.spawn(witness::keep_told(self.clone(), storage.clone()));
            self.spawn(repair::keep_repaired(self.clone(), storage.clone()));
        }
    }

    /// Gives the nodes that subscribe to this one's stored events, and its replicas, the time to get
    /// them before it leaves. What they miss waits in the log for its return.
    pub(crate) async fn drain_stored(&self) {
        let Some(Storage { own, summaries, .. }) = &self.durable.storage else { return };
        let drained = async {
            // An empty write resolves after all that were queued before it.
            let _ = storage::store_copies(own, &[], None).await;
            let mut poll = tokio::time::interval(Duration::from_millis(5));
            loop {
                poll.tick().await;
                let counted = self.durable.audiences.counted.load(Acquire);
                if counted < self.own_tail() {
                    continue;
                }
                let mut lacking = self
                    .durable
                    .audiences
                    .lacking()
                    .into_iter()
                    .chain(self.durable.replication.lacking());
                if !lacking.any(|node| self.is_live(&node)) {
                    return;
                }
            }
        };
        let _ = tokio::time::timeout(self.links.config().drain_timeout, drained).await;
        Box::pin(witness::say_farewell(self, own, summaries)).await;
    }

    /// This node's own log, as a cursor names it.
    pub(crate) fn own_log(&self) -> Option<LogKey> {
        self.durable.storage.as_ref().map(|storage| key_of(storage.own.source()))
    }

    /// The last sequence in it.
    pub(crate) fn own_tail(&self) -> u64 {
        self.durable.storage.as_ref().map_or(0, |Storage { own, .. }| own.tail(own.source()))
    }

    /// How many events it has been given.
    pub(crate) fn own_count(&self) -> u64 {
        self.durable.storage.as_ref().map_or(0, |Storage { own, .. }| own.count(0, self.own_tail()))
    }

    /// Has it read for the listeners that are new.
    pub(crate) fn read_own_log(self: &Arc<Self>) {
        if let Some(Storage { own, .. }) = &self.durable.storage {
            let holding =
                Holding { source: own.source(), kind: Kind::Origin, through: self.own_tail() };
            self.note(holding.source, vec![(self.id, holding)]);
        }
    }

    /// Whether `id` is this node, or a live member with storage.
    fn is_keeper(&self, id: &NodeId) -> bool {
        *id == self.id || self.durable.keepers.borrow().contains(id)
    }

    pub(crate) fn member_up(self: &Arc<Self>, id: NodeId, metadata: &Metadata) {
        if self.is_keeper(&id) {
            // It has restarted, perhaps without its disk.
            self.member_down(id);
        }
        self.local.clock.skews.expire(&id);
        if metadata.stores {
            {
                let (count, present) = &mut *self.durable.incarnations.lock();
                *count += 1;
                present.insert(id, *count);
            }
            self.durable.keepers.send_modify(|keepers| _ = keepers.insert(id));
            self.spawn(locate::greet(self.clone(), id));
        }
    }

    /// Exchanges news with a member that this node has only now come to deal with.
    pub(crate) fn meet_again(self: &Arc<Self>, id: NodeId) {
        self.spawn(locate::greet(self.clone(), id));
        self.announce_exports();
    }

    pub(crate) fn member_down(self: &Arc<Self>, id: NodeId) {
        self.local.clock.skews.expire(&id);
        self.durable.incarnations.lock().1.remove(&id);
        if self.durable.storage.is_some() {
            self.forget_audience(id);
        }
        if self.durable.keepers.send_if_modified(|keepers| keepers.remove(&id)) {
            self.spawn(locate::stand_in(self.clone(), id));
        }
    }
}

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
pub(crate) fn replace_file(path: &std::path::Path, contents: &[u8]) -> std::io::Result<()> {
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
