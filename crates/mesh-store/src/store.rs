//! The store's state, and what it does when the realm changes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use bytes::Bytes;
use mesh_event::delivery::LogKey;
use mesh_link::Channel;
use mesh_realm::access::Access;
use mesh_realm::clock::Clock;
use mesh_realm::{
    Advert, Context, Error, Member, PeerLimit, Protocol, ProtocolHandler, ServeError, Serving,
};
use mesh_router::Router;
use mesh_wire::{NodeId, WireError, codec};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::audience::{self, Audiences};
use crate::exports::Exports;
use crate::feeds::{self, Feeds};
use crate::locate::{self, Locator};
use crate::protocol::{Failure, Holding, Kind, PULL, REPLICATE};
use crate::replicate::{self, Replication};
use crate::space::Space;
use crate::storage::{self, OpenedStorage, Storage, StorageConfig};
use crate::tombstones::{self, PURGE};
use crate::{clocks, key_of, reader, recopy, repair, replica, witness};

/// One realm's stored events on this node.
pub struct Store {
    pub(crate) id: NodeId,
    pub(crate) context: Context,
    pub(crate) access: Arc<Access>,
    pub(crate) clock: Arc<Clock>,
    pub(crate) router: Arc<Router>,
    pub(crate) config: StorageConfig,
    /// Absent on a node that keeps nothing. It can still read what others keep.
    pub(crate) storage: Option<Storage>,
    /// The stored events that have been read from other nodes for subscribers here.
    pub(crate) fetched: std::sync::atomic::AtomicU64,
    /// The timestamp of the last event that it stored in an earlier run.
    stored_before_start: u64,
    pub(crate) feeds: Feeds,
    /// The channels on which a node copies its log here: one, and one that is ending.
    pub(crate) copying: PeerLimit,
    /// Requests to remove the older values of deleted keys, each of which reads the logs.
    pub(crate) purges: PeerLimit,
    pub(crate) locator: Locator,
    pub(crate) audiences: Audiences,
    pub(crate) replication: Replication,
    pub(crate) space: Space,
    /// What this node brings in, if it is a gateway.
    pub(crate) exports: Mutex<Option<Arc<dyn Exports>>>,
    /// The live members that have storage.
    pub(crate) keepers: watch::Sender<BTreeSet<NodeId>>,
    /// How many times a keeper has come, and that count when each of the present ones did.
    incarnations: Mutex<(u64, BTreeMap<NodeId, u64>)>,
}

/// Counts since the store was made, and its state now.
#[derive(Debug)]
#[non_exhaustive]
pub struct Stats {
    /// The events that this node's own log has been given.
    pub published: u64,
    /// The events that have been read from other nodes for subscribers here.
    pub fetched: u64,
    /// Each of the node's logs, by name.
    pub logs: Vec<(&'static str, mesh_log::Stats)>,
    /// How many events of this node's own log the slowest subscribing node lacks.
    pub subscriber_lag: u64,
    /// How many of them the slowest replica lacks.
    pub replica_lag: u64,
    /// At most how many events have fewer copies than were asked for.
    pub under_replicated: u64,
}

impl std::fmt::Debug for Store {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Store").field("dir", &self.config.dir).finish_non_exhaustive()
    }
}

impl Store {
    /// Makes a store, registers it with the router's realm, and starts its tasks.
    pub fn start(router: &Arc<Router>, opened: OpenedStorage) -> Result<Arc<Self>, Error> {
        let (OpenedStorage { config, storage }, context) = (opened, router.context());
        let store = Arc::new(Self {
            id: context.id(),
            context: context.clone(),
            access: context.access().clone(),
            clock: context.clock().clone(),
            router: router.clone(),
            config,
            replication: Replication::new(storage.as_ref()),
            stored_before_start: storage.as_ref().map_or(0, |storage| storage.own.last_timestamp()),
            storage,
            fetched: Default::default(),
            feeds: Feeds::default(),
            incarnations: Mutex::default(),
            copying: PeerLimit::new(2),
            purges: PeerLimit::new(1),
            locator: Locator::default(),
            audiences: Audiences::default(),
            space: Space::new(context.access()),
            exports: Mutex::default(),
            keepers: watch::Sender::default(),
        });
        store.start_durable();
        context.register(
            Protocol::new("store", Handler(store.clone()))
                .channels([PULL, REPLICATE, PURGE])
                .envelopes(mesh_wire::Protocol::STORE)
                .adverts([Advert::SUBSCRIPTION]),
        )?;
        Ok(store)
    }

    /// The router whose listeners it delivers to.
    pub fn router(&self) -> &Arc<Router> {
        &self.router
    }

    /// Its settings, with the tenants and the clock that its logs go by.
    pub fn config(&self) -> &StorageConfig {
        &self.config
    }

    /// Whether this node had stored any event before this run.
    pub fn has_earlier_events(&self) -> bool {
        self.stored_before_start > 0
    }

    /// Whether its logs take writes. A node without storage counts as healthy.
    pub fn is_healthy(&self) -> bool {
        self.storage.as_ref().is_none_or(Storage::is_healthy)
    }

    /// The places in its logs that are damaged and not yet refilled.
    pub fn damage(&self) -> usize {
        self.storage.as_ref().map_or(0, Storage::damage)
    }

    /// Counts and lags.
    pub fn stats(&self) -> Stats {
        let (subscriber_lag, replica_lag) = self.lags();
        Stats {
            published: self.own_count(),
            fetched: self.fetched.load(Relaxed),
            logs: self.storage.iter().flat_map(Storage::stats).collect(),
            subscriber_lag,
            replica_lag,
            under_replicated: self.under_replicated(),
        }
    }

    /// Syncs and closes the logs. Call it once the node has left its realm.
    pub async fn close(&self) {
        if let Some(storage) = &self.storage {
            storage.close().await;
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
    pub(crate) fn incarnation(&self, node: &NodeId, own: &NodeId) -> Option<u64> {
        (node == own).then_some(0).or_else(|| self.incarnations.lock().1.get(node).copied())
    }

    pub(crate) fn start_durable(self: &Arc<Self>) {
        self.context.spawn(feeds::make_room(self.clone()));
        self.context.spawn(clocks::keep_watch(self.clone()));
        if let Some(storage) = &self.storage {
            storage.run.first_replicas.get_or_init(|| self.replication.chosen());
            self.access.remember_open_origins(reader::open_origins(&storage.replicas));
            self.clock.observe(storage.received.last_timestamp());
            self.audiences.counted.store(self.own_tail(), Release);
            self.context.spawn(audience::announce(
                self.clone(),
                storage.own.clone(),
                storage.own.follow(),
            ));
            self.context.spawn(replicate::supervise(self.clone(), storage.clone()));
            self.context.spawn(replicate::time_target(self.clone()));
            self.context.spawn(recopy::keep_copied(self.clone(), storage.replicas.clone()));
            self.context.spawn(tombstones::keep_expiring(self.clone(), storage.clone()));
            self.context.spawn(self.clone().keep_quotas_measured());
            self.context.spawn(witness::keep_told(self.clone(), storage.clone()));
            self.context.spawn(repair::keep_repaired(self.clone(), storage.clone()));
        }
    }

    /// Gives the nodes that subscribe to this one's stored events, and its replicas, the time to get
    /// them before it leaves. What they miss waits in the log for its return.
    pub async fn drain(&self) {
        let Some(Storage { own, summaries, .. }) = &self.storage else { return };
        let drained = async {
            // An empty write resolves after all that were queued before it.
            let _ = storage::store_copies(own, &[], None).await;
            let mut poll = tokio::time::interval(Duration::from_millis(5));
            loop {
                poll.tick().await;
                let counted = self.audiences.counted.load(Acquire);
                if counted < self.own_tail() {
                    continue;
                }
                let mut lacking =
                    self.audiences.lacking().into_iter().chain(self.replication.lacking());
                if !lacking.any(|node| self.context.is_live(&node)) {
                    return;
                }
            }
        };
        let _ = tokio::time::timeout(self.context.links().config().drain_timeout, drained).await;
        Box::pin(witness::say_farewell(self, own, summaries)).await;
    }

    /// This node's own log, as a cursor names it.
    pub fn own_log(&self) -> Option<LogKey> {
        self.storage.as_ref().map(|storage| key_of(storage.own.source()))
    }

    /// The last sequence in it.
    pub fn own_tail(&self) -> u64 {
        self.storage.as_ref().map_or(0, |Storage { own, .. }| own.tail(own.source()))
    }

    /// How many events it has been given.
    pub(crate) fn own_count(&self) -> u64 {
        self.storage.as_ref().map_or(0, |Storage { own, .. }| own.count(0, self.own_tail()))
    }

    /// Has it read for the listeners that are new.
    pub fn read_own_log(self: &Arc<Self>) {
        if let Some(Storage { own, .. }) = &self.storage {
            let holding =
                Holding { source: own.source(), kind: Kind::Origin, through: self.own_tail() };
            self.note(holding.source, vec![(self.id, holding)]);
        }
    }

    /// Whether `id` is this node, or a live member with storage.
    pub(crate) fn is_keeper(&self, id: &NodeId) -> bool {
        *id == self.id || self.keepers.borrow().contains(id)
    }

    pub(crate) fn member_up(self: &Arc<Self>, id: NodeId, has_storage: bool) {
        if self.is_keeper(&id) {
            // It has restarted, perhaps without its disk.
            self.member_down(id);
        }
        self.clock.skews().expire(&id);
        if has_storage {
            {
                let (count, present) = &mut *self.incarnations.lock();
                *count += 1;
                present.insert(id, *count);
            }
            self.keepers.send_modify(|keepers| _ = keepers.insert(id));
            self.context.spawn(locate::greet(self.clone(), id));
        }
    }

    /// Exchanges news with a member that this node has only now come to deal with.
    pub fn meet_again(self: &Arc<Self>, id: NodeId) {
        self.context.spawn(locate::greet(self.clone(), id));
        self.announce_exports();
    }

    pub(crate) fn member_down(self: &Arc<Self>, id: NodeId) {
        self.clock.skews().expire(&id);
        self.incarnations.lock().1.remove(&id);
        if self.storage.is_some() {
            self.forget_audience(id);
        }
        if self.keepers.send_if_modified(|keepers| keepers.remove(&id)) {
            self.context.spawn(locate::stand_in(self.clone(), id));
        }
    }
}

struct Handler(Arc<Store>);

impl ProtocolHandler for Handler {
    fn accept<'a>(&'a self, frame: u8, body: Bytes, channel: &'a mut Channel) -> Serving<'a> {
        let served = async move {
            match frame {
                PULL => self.0.serve_pull(channel, codec::decode(&body)?).await,
                REPLICATE => replica::keep_copy(&self.0, channel, &body).await,
                _ => tombstones::serve(&self.0, channel).await,
            }
        };
        Box::pin(async {
            served.await.map_err(|failure| match failure {
                Failure::NotHeld => ServeError::Refused,
                Failure::Log(error) => ServeError::Failed(error.to_string()),
                other => ServeError::Interrupted(other.to_string()),
            })
        })
    }

    fn envelope(&self, from: NodeId, payload: &[u8]) -> Result<(), WireError> {
        self.0.handle_notice(from, payload)
    }

    fn advert(&self, node: NodeId, advert: &Advert, present: bool) {
        if present {
            self.0.advert_arrived(node, advert.pattern());
        }
    }

    fn member_up(&self, member: &Member) {
        self.0.member_up(member.id, member.has_storage);
    }

    fn member_down(&self, node: NodeId) {
        self.0.member_down(node);
    }

    fn access_changed(&self) {
        self.0.space.follow_rules();
    }

    fn close(&self) {
        // The exports hold handles on the realm, and are dropped with no lock held.
        let exports = self.0.exports.lock().take();
        drop(exports);
    }
}
