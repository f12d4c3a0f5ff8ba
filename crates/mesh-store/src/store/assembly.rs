//! Builds the components of a store, and starts their tasks.

use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

use mesh_realm::{Advert, Error, Protocol};
use mesh_router::Router;

use crate::base::node::Base;
use crate::disk::reader::open_origins;
use crate::disk::storage::OpenedStorage;
use crate::fetch::fetcher::Fetcher;
use crate::fetch::guard::RollbackGuard;
use crate::locate::clocks::compare_clocks;
use crate::locate::locator::Locator;
use crate::publish::Publisher;
use crate::read::feeds::Feeds;
use crate::replica_set::state::ReplicaSet;
use crate::replicate::notices::LateNotices;
use crate::replicate::push::Pusher;
use crate::replicate::recopy::keep_copied;
use crate::replicate::repair::keep_repaired;
use crate::replicate::replica::ReplicaServer;
use crate::replicate::rollback::RollbackCheck;
use crate::replicate::supervisor::supervise;
use crate::replicate::witness::Witnesses;
use crate::serve::audience::Audiences;
use crate::serve::membership::MemberWatcher;
use crate::serve::pulls::PullServer;
use crate::serve::responder::Responder;
use crate::store::handler::Handler;
use crate::tombstones::expiry::keep_expiring;
use crate::tombstones::purge::{PURGE, PurgeServer};
use crate::wire::protocol::{PULL, REPLICATE};

/// One realm's stored events on this node.
///
/// The [crate's example](crate) starts one. This reads all that the realm has stored on a pattern, a page at a time:
///
/// ```
/// # async fn run(store: &mesh_store::Store, node: &mesh_realm::Handle) -> Result<(), mesh_realm::Error> {
/// let mut page = store.history(node, "orders.*").await?;
/// while page.more {
///     println!("{} events", page.events.len());
///     page = store.history(node, "orders.*").start(mesh_event::Start::Cursor(page.cursor)).await?;
/// }
/// # Ok(()) }
/// ```
pub struct Store {
    pub(super) base: Arc<Base>,
    pub(super) locator: Arc<Locator>,
    pub(super) replica_set: Arc<ReplicaSet>,
    pub(super) fetcher: Arc<Fetcher>,
    pub(super) feeds: Arc<Feeds>,
    pub(super) audiences: Arc<Audiences>,
    pub(super) members: Arc<MemberWatcher>,
    pub(super) notices: Arc<LateNotices>,
    pub(super) witnesses: Arc<Witnesses>,
    pub(super) publisher: Arc<Publisher>,
    /// Whether the node's own log had any event when it was opened.
    pub(super) has_earlier_events: bool,
    #[cfg(test)]
    pub(super) handler: Handler,
}

impl Store {
    /// Makes a store, registers it with the router's realm, and starts its tasks. Call it before the node joins.
    pub fn start(router: &Arc<Router>, opened: OpenedStorage) -> Result<Arc<Self>, Error> {
        let base = Arc::new(Base::new(router, opened));
        let locator = Arc::new(Locator::new(&base));
        let replica_set = Arc::new(ReplicaSet::new(&base));
        let guard = Arc::new(RollbackGuard::new(&base, &replica_set));
        let fetcher = Arc::new(Fetcher::new(&base, &locator, &guard));
        let feeds = Arc::new(Feeds::new(&base, &locator, &fetcher));
        let audiences = Arc::new(Audiences::new(&base, &locator, &feeds, &replica_set));
        let notices = Arc::new(LateNotices::new(&base, &locator, &feeds));
        let rollback = Arc::new(RollbackCheck::new(&base, &locator, &notices, &replica_set));
        let members = Arc::new(MemberWatcher::new(&base, &locator, &feeds, &audiences, &rollback));
        let publisher = Arc::new(Publisher::new(&base, &replica_set, &guard));
        let handler = Handler {
            base: base.clone(),
            pulls: Arc::new(PullServer::new(&base, &fetcher, &audiences)),
            replicas: Arc::new(ReplicaServer::new(&base)),
            purges: Arc::new(PurgeServer::new(&base)),
            responder: Arc::new(Responder::new(&base, &locator, &feeds, &replica_set)),
            audiences: audiences.clone(),
            members: members.clone(),
            publisher: publisher.clone(),
        };
        let store = Arc::new(Self {
            has_earlier_events: base
                .storage
                .as_ref()
                .is_some_and(|storage| storage.own.last_timestamp() > 0),
            witnesses: Arc::new(Witnesses::new(&base, &locator, &replica_set)),
            #[cfg(test)]
            handler: handler.clone(),
            base,
            locator,
            replica_set,
            fetcher,
            feeds,
            audiences,
            members,
            notices,
            publisher,
        });
        store.spawn_tasks(&rollback);
        router.context().register(
            Protocol::new("store", handler)
                .channels([PULL, REPLICATE, PURGE])
                .envelopes(mesh_wire::Protocol::STORE)
                .adverts([Advert::SUBSCRIPTION]),
        )?;
        Ok(store)
    }

    fn spawn_tasks(&self, rollback: &Arc<RollbackCheck>) {
        let Self { base, locator, replica_set, fetcher, audiences, .. } = self;
        let context = &base.context;
        context.spawn(self.feeds.clone().make_room());
        context.spawn(compare_clocks(locator.clone()));
        let Some(storage) = &base.storage else { return };
        storage.run.first_replicas.get_or_init(|| replica_set.chosen());
        base.access.remember_open_origins(open_origins(&storage.replicas));
        base.clock.observe(storage.received.last_timestamp());
        audiences.counted.store(base.own_tail(), Release);
        context.spawn(audiences.clone().announce(storage.own.clone(), storage.own.follow()));
        let pusher = Arc::new(Pusher::new(base, fetcher, replica_set, rollback));
        context.spawn(supervise(pusher, storage.clone()));
        context.spawn(replica_set.clone().track_overdue());
        context.spawn(keep_copied(
            fetcher.clone(),
            replica_set.clone(),
            self.notices.clone(),
            storage.replicas.clone(),
        ));
        context.spawn(keep_expiring(fetcher.clone(), storage.clone()));
        context.spawn(self.publisher.clone().keep_quotas_measured());
        context.spawn(self.witnesses.clone().keep_updated(storage.clone()));
        context.spawn(keep_repaired(fetcher.clone(), self.notices.clone(), storage.clone()));
    }
}

impl std::fmt::Debug for Store {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Store").field("dir", &self.base.config.dir).finish_non_exhaustive()
    }
}
