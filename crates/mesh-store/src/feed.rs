//! Follows one source for all the subscribers on this node, so that each event comes here once.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use foldhash::HashMap;
use mesh_log::Source;
use mesh_wire::{NodeId, Topic};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use crate::attributes::event_of;
use crate::catch_up::CatchUp;
use crate::holders::Holders;
use crate::key_of;
use crate::locate::Inquiry;
use crate::notice::Request;
use crate::protocol::{Batch, Failure, Holding, Kind, Pull, Want, condense};
use crate::serve::Pulling;
use crate::storage::store_copies;
use crate::store::Store;
use crate::tracks::{Mode, Tracks};
use mesh_event::Event;
use mesh_event::delivery::EventSubject;
use mesh_router::Mailbox;
use mesh_router::detach_if_sparse;
use mesh_router::{Listener, RoutingTable};

/// A pull that has brought nothing for this long is closed, so that its link can be.
const IDLE: Duration = Duration::from_secs(30);
/// The same for a gateway, which may have been cut off from its other realm while another has not.
const GATEWAY_IDLE: Duration = Duration::from_secs(2);
/// The least time between two pulls, so that a burst of new subscribers shares one.
const REOPEN: Duration = Duration::from_millis(5);
/// The catch-up requests under way at once for one source.
const MAX_FETCHES: usize = 8;

pub(crate) struct Feed {
    pub(crate) source: Source,
    /// Whatever the feed's task should look at again ticks this too.
    pub(crate) holders: watch::Sender<Holders>,
    /// Taken before the routing table.
    pub(crate) state: Mutex<State>,
    pub(crate) fetches: Semaphore,
    /// Ends its tasks.
    pub(crate) closed: CancellationToken,
    /// How often it has had news, and how much of that its task has acted on.
    noted: AtomicU64,
    planned: AtomicU64,
}

/// Where a feed that was closed goes on.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Resume {
    /// The listeners up to this id have had all up to `through`.
    pub(crate) listeners: u64,
    through: u64,
}

/// A topic's subject, and its listeners with the timestamp after which each takes events.
type Route = (Arc<EventSubject>, Vec<(Arc<Listener>, u64)>);

#[derive(Default)]
pub(crate) struct State {
    pub(crate) tracks: Tracks,
    /// How far the present pull has come.
    pub(crate) pulled: u64,
    /// The version of the table that `tracks` and `routes` agree with.
    version: u64,
    routes: HashMap<Topic, Route>,
    resume: Resume,
}

impl Feed {
    pub(crate) fn start(
        store: &Arc<Store>,
        source: Source,
        holders: Holders,
        resume: Resume,
    ) -> Arc<Self> {
        let feed = Arc::new(Self {
            source,
            holders: watch::Sender::new(holders),
            state: Mutex::new(State { resume, ..State::default() }),
            fetches: Semaphore::new(MAX_FETCHES),
            closed: CancellationToken::new(),
            noted: AtomicU64::new(1),
            planned: AtomicU64::new(0),
        });
        let (follower, closed) =
            (Follower { store: store.clone(), feed: feed.clone() }, feed.closed.clone());
        store.context.spawn(async move { _ = closed.run_until_cancelled(follower.run()).await });
        feed
    }

    /// Takes news of its holders.
    pub(crate) fn note(&self, change: impl FnOnce(&mut Holders)) {
        self.holders.send_modify(|holders| {
            self.noted.fetch_add(1, SeqCst);
            change(holders);
        });
    }

    /// How far the source is known to go.
    pub(crate) fn end(&self) -> u64 {
        let through = self.holders.borrow().through();
        through.max(self.state.lock().tracks.head())
    }

    /// Ends its tasks if it is not reading, and every listener has had all that is known of.
    pub(crate) fn close_if_idle(&self, store: &Store) -> Option<Resume> {
        let (through, holders) = (self.end(), self.holders.borrow().clone());
        let is_served = holders.origin_serves(|node| store.is_keeper(node));
        let (state, table) = (self.state.lock(), store.router.table());
        let is_done = |listener: &Arc<Listener>| {
            let track = state.tracks.of(listener.id);
            match track.mode {
                Mode::Live | Mode::Waiting => track.at >= through,
                // One that is catching up with a live origin may be given more at any moment.
                _ => {
                    track.at == u64::MAX
                        || !is_served && state.tracks.has_queued(listener.id, through)
                }
            }
        };
        let mut admitted = table.all_listeners().take_while(|it| it.id <= state.tracks.seen);
        let is_idle = self.noted.load(SeqCst) == self.planned.load(SeqCst)
            && !state.tracks.is_pulling()
            && admitted.all(is_done);
        is_idle.then(|| {
            self.closed.cancel();
            Resume { listeners: state.tracks.seen, through }
        })
    }
}

impl Store {
    /// The sources that have events for `patterns`, and how far each goes. Their holders are remembered.
    pub async fn find_sources(
        self: &Arc<Self>,
        patterns: &[mesh_wire::Pattern],
        since: u64,
    ) -> Vec<(Source, u64)> {
        // Half the time, because another realm's survey is waiting for this one.
        let inquiry = Inquiry::new(patterns, since, Request::Holdings);
        let holders = self.survey_within(inquiry, self.context.confirm_timeout() / 2).await.holders;
        let found = |(source, holders): (Source, Vec<(NodeId, Holding)>)| {
            let through = holders.iter().map(|(_, holding)| holding.through).max().unwrap_or(0);
            self.note(source, holders);
            (source, through)
        };
        holders.into_iter().map(found).collect()
    }

    /// One batch from the best holder that is known.
    pub async fn read_known(&self, pull: Pull) -> Option<Batch> {
        let holders = match self.feeds.get(&pull.source) {
            Some(feed) => feed.holders.borrow().clone(),
            None => Holders::of(pull.source, &self.locate(pull.source).await),
        };
        Some(self.read_from(Pull { follow: false, ..pull }, &holders).await?.1)
    }
}

/// A feed's task.
struct Follower {
    store: Arc<Store>,
    feed: Arc<Feed>,
}

impl Follower {
    async fn run(self) {
        let (store, feed) = (&self.store, &self.feed);
        let (mut holders, mut keepers) = (feed.holders.subscribe(), store.keepers.subscribe());
        let mut pause = REOPEN;
        loop {
            let (known, noted) = {
                let known = holders.borrow_and_update();
                (known.clone(), feed.noted.load(SeqCst))
            };
            keepers.mark_unchanged();
            let origin_serves = known.origin_serves(|node| store.is_keeper(node));
            let pull = self.plan(&known, origin_serves);
            feed.planned.store(noted, SeqCst);
            let Some(pull) = pull else {
                tokio::select! {
                    _ = holders.changed() => {}
                    _ = keepers.changed() => {}
                }
                continue;
            };
            let after = pull.after();
            let (opened, server) = (
                Instant::now(),
                known.server(after, |node| store.is_keeper(node)).unwrap_or(feed.source.origin),
            );
            let outcome = tokio::select! {
                outcome = self.follow(server, pull, &mut holders) => outcome,
                () = store.keeper_gone(server) => Ok(()),
            };
            feed.state.lock().tracks.pull_closed();
            pause = if outcome.is_ok() { REOPEN } else { (pause * 4).min(Duration::from_secs(2)) };
            match outcome {
                Ok(()) => {}
                Err(Failure::NotHeld) => {
                    feed.holders.send_modify(|known| known.forget(server, Kind::Origin));
                }
                Err(error) => tracing::debug!("the pull from log {} broke: {error}", feed.source),
            }
            sleep_until(opened + pause).await;
        }
    }

    /// The pull to open, if there is a need and a way.
    fn plan(&self, known: &Holders, origin_serves: bool) -> Option<Pull> {
        let (mut state, table) = (self.feed.state.lock(), self.store.router.table());
        if self.feed.closed.is_cancelled() {
            return None;
        }
        self.admit(&mut state, &table);
        // Copies beyond what was announced show that the origin has more, or has lost its log. And
        // nothing is announced to a node that is pulling.
        let through = known.through().max(state.tracks.head());
        if !origin_serves {
            // Copies have holes, and each subscriber must be told of its own.
            if state.tracks.lacks(through) {
                self.send_all_away(&mut state, &table);
                state.tracks.advance(through);
            }
            return None;
        }
        if !state.tracks.lacks(through) {
            return None;
        }
        let tracks = table.all_listeners().map(|listener| (listener, state.tracks.of(listener.id)));
        let served = tracks.filter(|(_, track)| track.mode != Mode::Away);
        let wants =
            condense(served.flat_map(|(listener, track)| self.wants(listener, track.at)).collect());
        // What is known of the source's clock may have changed.
        state.routes.clear();
        state.pulled = wants.iter().map(|want| want.after).min()?;
        state.tracks.pull_opened(&wants);
        Some(Pull { follow: true, ..Pull::new(self.feed.source, Kind::Origin, wants) })
    }

    /// Returns when the pull is idle or out of date.
    async fn follow(
        &self,
        server: NodeId,
        pull: Pull,
        holders: &mut watch::Receiver<Holders>,
    ) -> Result<(), Failure> {
        let mut listeners = self.store.router.table().changes();
        listeners.mark_changed();
        let mut pulling = self.store.pull(server, pull).await?;
        // The first batch is always taken, so that no rate of new subscribers can starve the rest.
        let mut batch = Some(pulling.next().await?);
        let patience = if server == self.feed.source.origin { IDLE } else { GATEWAY_IDLE };
        let mut idle = std::pin::pin!(sleep(patience));
        loop {
            if let Some(batch) = batch {
                idle.as_mut().reset(Instant::now() + patience);
                if !self.take(&mut pulling, batch).await? {
                    return Ok(());
                }
            }
            {
                let mut state = self.feed.state.lock();
                self.admit(&mut state, &self.store.router.table());
                if state.tracks.any_waiting() {
                    return Ok(());
                }
            }
            batch = tokio::select! {
                next = pulling.next() => Some(next?),
                _ = listeners.changed() => None,
                _ = holders.changed() => None,
                () = &mut idle => return Ok(()),
            };
        }
    }

    /// Stores a batch, hands it out and acknowledges it. Returns whether the pull can go on.
    async fn take(&self, pulling: &mut Pulling, batch: Batch) -> Result<bool, Failure> {
        let remote = pulling.is_remote();
        let log = self.store.storage.as_ref().map(|storage| &storage.received);
        let arrived = if remote { &batch.records[..] } else { &[] };
        arrived
            .last()
            .into_iter()
            .for_each(|last| self.store.router.record_arrival(last.timestamp));
        let _spans = self.store.count_arrivals(arrived);
        let kept = match log.filter(|_| remote) {
            Some(_) if batch.records.is_empty() => true,
            Some(log) => (store_copies(log, &batch.records, None).await)
                .inspect_err(|error| {
                    // The log itself reports the fault, once.
                    tracing::debug!("events are delivered without a copy on this node: {error}");
                })
                .is_ok(),
            None => false,
        };
        let (through, whole) = (batch.through, batch.holes.is_empty());
        {
            let (mut state, table) = (self.feed.state.lock(), self.store.router.table());
            self.admit(&mut state, &table);
            if !kept {
                state.tracks.change_modes(Mode::Kept, Mode::Away);
            }
            match whole {
                true => self.hand_out(&mut state, &table, batch, kept),
                // Each subscriber must be told only of the holes among its own topics.
                false => self.send_all_away(&mut state, &table),
            }
            state.pulled = through;
            state.tracks.advance(through);
        }
        // An origin that is leaving waits for this, so it must not be told of a copy that failed.
        if kept || log.is_none() {
            pulling.acknowledge(through).await?;
        }
        Ok(whole)
    }

    fn wants<'a>(
        &self,
        listener: &'a Listener,
        position: u64,
    ) -> impl Iterator<Item = Want> + use<'a> {
        self.store.wants_of(listener, &self.feed.source, position)
    }

    /// Gives each new listener its place.
    fn admit(&self, state: &mut State, table: &RoutingTable) {
        if state.version == table.version() && state.routes.len() < 8192 {
            return;
        }
        (state.version, state.routes) = (table.version(), HashMap::default());
        state.tracks.retain(|id| table.has_listener(id));
        for listener in table.listeners_after(state.tracks.seen) {
            state.tracks.seen = listener.id;
            let position = listener.start.position(key_of(self.feed.source));
            // A group gets this node's earlier logs from the member's node that has taken them over.
            let is_taken_over =
                !listener.is_subscriber() && self.store.own_log() != Some(key_of(self.feed.source));
            if is_taken_over || !listener.reads(self.feed.source.origin) {
                state.tracks.set(listener.id, Mode::Away, u64::MAX);
            } else if listener.id <= state.resume.listeners {
                let at = position.max(state.resume.through);
                state.tracks.join(listener.id, at, self.wants(listener, at), state.pulled);
            } else if listener.replays {
                state.tracks.set(listener.id, Mode::Away, position);
                CatchUp::spawn(
                    &self.store,
                    &self.feed,
                    vec![listener.clone()],
                    position,
                    position == 0,
                );
            } else {
                let at = position.max(state.tracks.head());
                state.tracks.join(listener.id, at, self.wants(listener, at), state.pulled);
            }
        }
    }

    fn hand_out(&self, state: &mut State, table: &RoutingTable, batch: Batch, kept: bool) {
        let mut trays: HashMap<usize, (Arc<Mailbox>, Vec<Event>)> = HashMap::default();
        let bytes = batch.records.iter().map(|record| record.payload.len()).sum();
        self.store.clock.observe(batch.records.last().map_or(0, |record| record.timestamp));
        let extras = &mut mesh_event::delivery::MetadataCache::default();
        for record in &batch.records {
            if !state.routes.contains_key(&record.topic) {
                let timed = |listener: Arc<Listener>| {
                    let since = self.store.since_of(&listener, &self.feed.source);
                    (listener, since)
                };
                let listeners = table.listeners(&record.topic, true).into_iter().map(timed);
                let route = (self.store.subject_of(record), listeners.collect());
                state.routes.insert(record.topic.clone(), route);
            }
            let (subject, listeners) = &state.routes[&record.topic];
            for (listener, since) in listeners {
                let track = state.tracks.of(listener.id);
                if track.mode == Mode::Live
                    && record.sequence > track.at
                    && record.timestamp > *since
                {
                    let mailbox = &listener.mailbox;
                    let (_, events) = trays
                        .entry(Arc::as_ptr(mailbox).addr())
                        .or_insert_with(|| (mailbox.clone(), Vec::new()));
                    events.push(event_of(record.clone(), subject.clone(), listener.id, extras));
                }
            }
        }
        for (mailbox, mut events) in trays.into_values() {
            detach_if_sparse(&mut events, bytes);
            if !mailbox.try_push_stored(&mut events) {
                let slow = table
                    .all_listeners()
                    .filter(|listener| Arc::ptr_eq(&listener.mailbox, &mailbox));
                self.send_away(state, slow, if kept { Mode::Kept } else { Mode::Away });
            }
        }
    }

    fn send_all_away(&self, state: &mut State, table: &RoutingTable) {
        state.tracks.change_modes(Mode::Kept, Mode::Away);
        self.send_away(state, table.all_listeners(), Mode::Away);
    }

    /// Hands live listeners to catch-up tasks: one for those that share a mailbox and a position.
    fn send_away<'a>(
        &self,
        state: &mut State,
        listeners: impl Iterator<Item = &'a Arc<Listener>>,
        mode: Mode,
    ) {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for listener in listeners {
            let track = state.tracks.of(listener.id);
            // The pull is not bringing a waiting listener's events, so it cannot be kept.
            if track.mode == Mode::Live || track.mode == Mode::Waiting && mode == Mode::Away {
                state.tracks.set(listener.id, mode, track.at);
                groups
                    .entry((Arc::as_ptr(&listener.mailbox).addr(), track.at))
                    .or_default()
                    .push(listener.clone());
            }
        }
        for ((_, position), group) in groups {
            CatchUp::spawn(&self.store, &self.feed, group, position, false);
        }
    }
}
