//! Starts the dispatchers of each group that has members anywhere in the realm.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::{join, join_all};
use mesh_realm::{Advert, Context, Routes};
use mesh_router::{Listener, ListenerKind};
use mesh_store::Store;
use mesh_wire::NodeId;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::advert::MemberInfo;
use crate::batch::EventSource;
use crate::dispatcher::{DispatcherFactory, GroupDispatcher};
use crate::feed::EventFeed;
use crate::key::GroupKey;
use crate::progress::{Progress, Span};
use crate::progress_store::ProgressStore;
use crate::table::{DispatchLocks, GroupTable, MemberMap};

/// The most that the events waiting in all dispatchers may weigh. Each dispatcher has an equal part, which is
/// split over three buffers: the two halves of its mailbox, and its pending items.
const BUDGET: usize = 768 << 20;

pub(crate) struct DispatchSupervisor {
    context: Context,
    store: Arc<Store>,
    table: Arc<Mutex<GroupTable>>,
    progress: Arc<ProgressStore>,
    dispatchers: DispatcherFactory,
}

impl DispatchSupervisor {
    pub(crate) fn new(
        store: &Arc<Store>,
        table: Arc<Mutex<GroupTable>>,
        progress: Arc<ProgressStore>,
        dispatchers: DispatcherFactory,
    ) -> Self {
        Self {
            context: store.router().context().clone(),
            store: store.clone(),
            table,
            progress,
            dispatchers,
        }
    }

    /// Stops all dispatchers.
    pub(crate) fn close(&self) {
        self.table.lock().close();
    }

    /// Waits until all that this node has stored so far is in the dispatchers' mailboxes.
    pub(crate) async fn catch_up(&self) {
        let is_dispatcher =
            |listener: &&Arc<Listener>| matches!(listener.kind, ListenerKind::OwnEvents);
        let ids: Vec<_> = self
            .store
            .router()
            .table()
            .all_listeners()
            .filter(is_dispatcher)
            .map(|listener| listener.id)
            .collect();
        let _ =
            timeout(self.context.links().config().drain_timeout, self.store.await_own_queued(&ids))
                .await;
    }

    /// Waits until the dispatchers of this node's own events have ended, for the groups with members elsewhere.
    pub(crate) async fn drain(&self) {
        let locks = self.table.lock().locks_with_remote_members(self.context.id());
        let drained = join_all(locks.iter().map(|locks| locks.own.lock()));
        let _ = timeout(self.context.links().config().drain_timeout, drained).await;
    }

    /// Counts a member that has come to `node`, or is no longer `present`. A group's first member starts its
    /// dispatchers, and they stop by themselves after the last has gone.
    pub(crate) fn count_member(
        self: &Arc<Self>,
        key: &GroupKey,
        node: NodeId,
        info: MemberInfo,
        present: bool,
    ) {
        let table = &mut *self.table.lock();
        let Some((members, is_new)) = table.count_member(key, node, info, present) else { return };
        // A gateway runs a second dispatcher for each group, for the imported events.
        let is_gateway = self.context.identity().claims().is_gateway();
        let count = table.len().max(1) * if is_gateway { 2 } else { 1 };
        self.dispatchers.buffer_limit.store(BUDGET / 3 / count, Relaxed);
        if !present {
            return;
        }

        let progress = self.progress.of(key);
        if !info.has_positions {
            progress.update(|progress| progress.offer_start(info.start()));
        }
        if !is_new {
            return;
        }
        let locks = table.locks_of(key);
        if is_gateway {
            let imported = self.clone().dispatch_imported(
                key.clone(),
                info.since,
                members.clone(),
                locks.clone(),
            );
            self.context.spawn(imported);
        }
        // If this node's clock has not reached the group's start, timestamps cannot tell older events from newer
        // ones. The group then begins at the present end of the log.
        let is_behind = info.is_moment && self.context.clock().now() <= info.since;
        let tail = is_behind.then(|| self.store.own_tail());
        let dispatcher = self.dispatchers.create(key, EventSource::Own, members);
        // The feed opens before the task starts, so that it misses no event that is published in between.
        let feed = self.open_feed(key, ListenerKind::OwnEvents, info.since, &progress.read());
        self.context.spawn(self.clone().dispatch_own(dispatcher, feed, locks, tail));
    }

    fn open_feed(
        &self,
        key: &GroupKey,
        kind: ListenerKind,
        since: u64,
        known: &Progress,
    ) -> EventFeed {
        EventFeed::open(&self.store, self.dispatchers.buffer_limit.clone(), key, kind, since, known)
    }

    /// Dispatches the events that are published through this node. If `tail` is set, a new group begins after
    /// that sequence of the log, and not at its start time.
    async fn dispatch_own(
        self: Arc<Self>,
        dispatcher: GroupDispatcher,
        feed: EventFeed,
        locks: Arc<DispatchLocks>,
        tail: Option<u64>,
    ) {
        let _lock = locks.own.lock().await;
        let mut known = dispatcher.progress.read().clone();
        if let Some(log) = self.store.own_log() {
            // Other nodes may know of an earlier start of the group, of what it took in this node's last run, or
            // of what it took while they thought this node dead.
            // A new node that has not joined yet has nobody to ask.
            let is_known = self.context.is_ready() || self.store.has_earlier_events();
            let may_be_behind = is_known && known.floor(log) < self.store.own_tail();
            if may_be_behind || known.start().is_none() {
                dispatcher.learn_progress().await;
                known = dispatcher.progress.read().clone();
            }
            if let Some(through) = tail
                && !known.has_place_in(log)
                && known.start().is_none_or(|start| start.is_moment() && start.since == feed.since)
            {
                let passed = Span { log, after: 0, through };
                dispatcher.progress.update(|progress| progress.add(passed));
                known.add(passed);
            }
            known.cut_at(log, self.store.own_tail());
        }
        let input = feed.into_stream(&self.store, known, dispatcher.progress.clone());
        dispatcher.run(input, &CancellationToken::new()).await;
    }

    /// Dispatches the stored events of other realms whenever this is the gateway with the lowest id. It
    /// reads them as any subscriber would, from whichever gateway has them.
    async fn dispatch_imported(
        self: Arc<Self>,
        key: GroupKey,
        since: u64,
        members: watch::Receiver<MemberMap>,
        locks: Arc<DispatchLocks>,
    ) {
        let mut routes = self.context.gateways().watch();
        let leads = |routes: &Routes| {
            routes.iter().next().is_some_and(|route| route.node == self.context.id())
        };
        let (_lock, _) = join(locks.imported.lock(), self.context.watch_routes()).await;
        let mut ended = members.clone();
        loop {
            tokio::select! {
                biased;
                () = async { while ended.changed().await.is_ok() {} } => return,
                _ = async { routes.wait_for(leads).await.is_ok() } => {}
            }
            let Ok(_advertised) = self.context.advertise(Advert::subscription(key.pattern.clone()))
            else {
                return;
            };
            let dispatcher = self.dispatchers.create(&key, EventSource::Imported, members.clone());
            dispatcher.learn_progress().await;
            let known = dispatcher.progress.read().clone();
            let feed = self.open_feed(&key, ListenerKind::Imported, since, &known);
            let stop = CancellationToken::new();
            let input = feed.into_stream(&self.store, known, dispatcher.progress.clone());
            let mut running = std::pin::pin!(dispatcher.run(input, &stop));
            tokio::select! {
                _ = &mut running => return,
                _ = async { routes.wait_for(|routes| !leads(routes)).await.is_ok() } => stop.cancel(),
            }
            running.await;
        }
    }
}
