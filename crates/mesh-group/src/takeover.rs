//! Dispatches the stored events of origins that are gone, from the copies that other nodes have.
//!
//! Of the nodes with members, the one with the lowest id does this. It stops when the origin returns.
//! Events that no copy has are left untaken, so the origin still dispatches them then.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join;
use futures_util::{StreamExt, stream};
use mesh_event::delivery::LogKey;
use mesh_event::{Gap, GapCause};
use mesh_realm::DirectoryMode;
use mesh_rt::{Backoff, HashMap};
use mesh_store::{LostEnd, Orphan, Store};
use mesh_wire::{NodeId, scoped};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use crate::batch::{BatchItem, EventSource};
use crate::dispatcher::{DispatcherFactory, GroupDispatcher};
use crate::key::{GroupKey, sample_topic};
use crate::orphan_reader::OrphanReader;
use crate::progress_store::{ProgressStore, SharedProgress};
use crate::table::{GroupTable, MemberMap};

/// The most groups that search for the logs of lost origins at once.
const MAX_SEARCHES: usize = 8;
/// The most logs that are dispatched to one group at once.
const MAX_LOGS: usize = 4;
/// The pauses before a search or a read that failed is tried again.
const RETRY: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(30));
/// How often the task looks again unprompted. In DHT mode a node hears of other members only while it keeps
/// looking their prefix up.
const REFRESH: Duration = Duration::from_secs(5 * 60);

/// Starts a [`Takeover`] for each group that has members on this node.
pub(crate) struct Takeovers {
    store: Arc<Store>,
    table: Arc<Mutex<GroupTable>>,
    progress: Arc<ProgressStore>,
    dispatchers: DispatcherFactory,
    searches: Arc<Semaphore>,
}

impl Takeovers {
    pub(crate) fn new(
        store: &Arc<Store>,
        table: Arc<Mutex<GroupTable>>,
        progress: Arc<ProgressStore>,
        dispatchers: DispatcherFactory,
    ) -> Self {
        let searches = Arc::new(Semaphore::new(MAX_SEARCHES));
        Self { store: store.clone(), table, progress, dispatchers, searches }
    }

    /// Starts the group's task, which runs until `deserted` is cancelled.
    pub(crate) fn start_for(&self, key: &GroupKey, deserted: CancellationToken) {
        let members = self.table.lock().watch(key);
        // Another realm's topics have no origins in this one. But in DHT mode, it is the search that makes
        // idle gateways and origins hear of the group.
        let is_needed = !scoped::is_reserved(key.pattern.as_str())
            || self.store.router().context().config().directory == DirectoryMode::Dht;
        let Some(members) = members.filter(|_| is_needed) else { return };
        let (live, awaited, dispatched, reported) = Default::default();
        let takeover = Takeover {
            store: self.store.clone(),
            dispatchers: self.dispatchers.clone(),
            searches: self.searches.clone(),
            key: key.clone(),
            progress: self.progress.of(key),
            members,
            live,
            awaited,
            dispatched,
            reported,
        };
        self.store.router().context().spawn(takeover.run(deserted));
    }
}

/// One group's task. It runs on each node with members, but works only on the one with the lowest id.
struct Takeover {
    store: Arc<Store>,
    dispatchers: DispatcherFactory,
    /// Limits the searches of all groups together.
    searches: Arc<Semaphore>,
    key: GroupKey,
    progress: Arc<SharedProgress>,
    members: watch::Receiver<MemberMap>,
    /// The nodes with storage that were live at the last look.
    live: BTreeSet<NodeId>,
    /// The nodes that have gone since, each with the time until which it is waited for.
    awaited: HashMap<NodeId, Instant>,
    /// The [`tails`] of each orphan when it was dispatched, so that its gaps are reported again only if a copy
    /// with more of it has come.
    dispatched: HashMap<LogKey, [u64; 2]>,
    /// The last sequence of each lost end that the members have had a gap for.
    reported: HashMap<LogKey, u64>,
}

impl Takeover {
    /// Looks for work whenever a node with storage comes or goes, or this node gains or loses the lead.
    async fn run(mut self, deserted: CancellationToken) {
        let id = self.store.router().context().id();
        let (mut keepers, mut members) = (self.store.watch_storage_nodes(), self.members.clone());
        let mut retry = RETRY;
        while let Some(informed) = deserted.run_until_cancelled(self.learn_of_members()).await {
            self.note_departures(keepers.borrow_and_update().clone());
            let leads = |members: &MemberMap| {
                members.iter().find(|(_, it)| it.keeps_progress).map(|(node, _)| *node) == Some(id)
            };
            let (leading, stop) = (leads(&members.borrow_and_update()), deserted.child_token());
            let watch = async {
                tokio::select! {
                    _ = keepers.changed() => {}
                    _ = async { members.wait_for(|members| leads(members) != leading).await.is_ok() } => {}
                    () = sleep(REFRESH) => {}
                    () = stop.cancelled() => {}
                }
                stop.cancel();
            };
            let work = async {
                let mut complete = informed;
                if leading && informed {
                    complete = self.dispatch_orphans(&stop).await
                        && stop
                            .run_until_cancelled(Box::pin(self.report_lost_ends(&stop)))
                            .await
                            .is_some();
                }
                if complete || stop.is_cancelled() {
                    retry.reset();
                } else {
                    stop.run_until_cancelled(sleep(retry.next_delay())).await;
                    stop.cancel();
                }
            };
            join(watch, work).await;
            if members.has_changed().is_err() {
                return;
            }
        }
    }

    /// Returns whether this node now hears of the group's members on other nodes.
    async fn learn_of_members(&self) -> bool {
        let _ = self.store.router().context().ready().await;
        match sample_topic(&self.key.pattern) {
            Some(topic) => self.store.router().ensure_route(&topic).await.is_ok(),
            None => false,
        }
    }

    /// Starts to wait for each node that is no longer `live`.
    fn note_departures(&mut self, live: BTreeSet<NodeId>) {
        let (now, patience) = (Instant::now(), self.store.config().patience);
        self.awaited.retain(|node, until| *until > now && !live.contains(node));
        self.awaited.extend(self.live.difference(&live).map(|node| (*node, now + patience)));
        self.live = live;
    }

    /// Dispatches all orphans. Returns whether it found every one, and the members have taken all that the copies have.
    async fn dispatch_orphans(&mut self, stop: &CancellationToken) -> bool {
        let search = async {
            let _permit = self.searches.acquire().await;
            self.store.find_orphans(&self.key.pattern).await
        };
        let Some((mut orphans, mut complete)) = stop.run_until_cancelled(search).await else {
            return false;
        };
        self.dispatched.retain(|log, _| orphans.iter().any(|orphan| orphan.log() == *log));
        orphans.retain(|orphan| {
            let dispatched = self.dispatched.get(&orphan.log()).copied().unwrap_or_default();
            let floor = self.progress.read().floor(orphan.log());
            let has_more = tails(orphan)
                .into_iter()
                .zip(dispatched)
                .any(|(tail, done)| tail > done.max(floor));
            if !has_more && orphan.disowned {
                self.give_up(orphan.log(), orphan.tail());
            }
            has_more
        });
        let Some(first) = orphans.first() else { return complete };
        if stop
            .run_until_cancelled(self.dispatcher(first.source.origin).learn_progress())
            .await
            .is_none()
        {
            return false;
        }
        let runs: Vec<_> = orphans.into_iter().map(|orphan| self.dispatch(orphan, stop)).collect();
        let outcomes: Vec<_> = stream::iter(runs).buffer_unordered(MAX_LOGS).collect().await;
        complete &= outcomes.iter().all(Option::is_some);
        self.dispatched.extend(outcomes.into_iter().flatten());
        complete
    }

    /// Sends a gap for each gone origin whose last events no copy has, once that origin has been waited for.
    async fn report_lost_ends(&mut self, stop: &CancellationToken) {
        let began = Instant::now();
        let mut ends = {
            let _permit = self.searches.acquire().await;
            self.store.find_lost_ends(&self.key.pattern, self.key.tenant.as_ref()).await
        };
        self.reported.retain(|log, _| ends.iter().any(|end| end.log() == *log));
        ends.retain(|end| {
            let is_reported = self.reported.get(&end.log()) == Some(&end.last);
            if is_reported && end.disowned {
                self.give_up(end.log(), end.last);
            }
            !is_reported && self.lacks(end)
        });
        let is_awaited = |end: &LostEnd| !end.disowned && !self.live.contains(&end.source.origin);
        ends.sort_by_key(is_awaited);
        for end in ends {
            let origin = end.source.origin;
            if is_awaited(&end) {
                let patience = began + self.store.config().patience;
                sleep_until(self.awaited.get(&origin).copied().unwrap_or(patience)).await;
            }
            let dispatcher = self.dispatcher(origin);
            dispatcher.learn_progress().await;
            let gap = Gap::from_parts(GapCause::Unavailable, Some(origin), None);
            let input = stream::iter([BatchItem { item: Err(gap), span: None }]).boxed();
            if self.lacks(&end) && dispatcher.run(input, stop).await {
                self.reported.insert(end.log(), end.last);
                if end.disowned {
                    self.give_up(end.log(), end.last);
                }
            }
        }
    }

    /// Counts all of `log` up to `through` as taken, since what is missing there cannot come back.
    fn give_up(&self, log: LogKey, through: u64) {
        if self.progress.read().floor(log) < through {
            self.progress.update(|progress| progress.raise([(log, through)]));
        }
    }

    /// Whether the group wants the last event of `end`, and has not taken all up to it.
    fn lacks(&self, end: &LostEnd) -> bool {
        let known = self.progress.read().clone();
        known.start().is_some() && end.is_after(&self.store, &known.cursor(0))
    }

    fn dispatcher(&self, origin: NodeId) -> GroupDispatcher {
        self.dispatchers.create(&self.key, EventSource::Orphan(origin), self.members.clone())
    }

    /// Dispatches one orphan. Returns its log and tails once the members have taken all that its copy has.
    async fn dispatch(
        &self,
        orphan: Orphan,
        stop: &CancellationToken,
    ) -> Option<(LogKey, [u64; 2])> {
        let (log, known) = (orphan.log(), self.progress.read().clone());
        let awaited_until = self.awaited.get(&orphan.source.origin).copied();
        let pattern = self.store.read_pattern(&self.key.pattern, self.key.tenant.as_ref());
        let mut reader = OrphanReader::new(&self.store, &orphan, &pattern, known, awaited_until);
        let pages = stream::unfold(&mut reader, |reader| async move {
            Some((stream::iter(reader.next_page().await?), reader))
        });
        let all_taken =
            self.dispatcher(orphan.source.origin).run(pages.flatten().boxed(), stop).await;
        if !all_taken || !reader.at_end {
            return None;
        }
        if orphan.disowned {
            self.give_up(log, reader.position());
        }
        Some((log, tails(&orphan)))
    }
}

/// How far the longest copy of `orphan` goes, and how far its longest replica.
fn tails(orphan: &Orphan) -> [u64; 2] {
    [orphan.tail(), orphan.replicated_tail()]
}
