//! The task that pulls a feed's source, and hands its events to the listeners that keep up.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use mesh_event::Event;
use mesh_router::{Listener, Mailbox, RoutingTable, detach_if_sparse};
use mesh_rt::HashMap;
use mesh_wire::NodeId;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

use crate::base::events::{count_arrivals, subject_of};
use crate::base::start::{since_of, wants_of};
use crate::disk::append::store_copies;
use crate::disk::attributes::event_of;
use crate::fetch::fetcher::Fetcher;
use crate::fetch::stream::PullStream;
use crate::read::catch_up::CatchUp;
use crate::read::feed::{Feed, FeedState};
use crate::tracking::Holders;
use crate::tracking::Mode;
use crate::tracking::late::NoticeCount;
use crate::wire::protocol::{Batch, HolderKind, Pull, TransferError, Want, condense, key_of};

/// A pull that has brought nothing for this long is closed, so that its link can be.
const IDLE: Duration = Duration::from_secs(30);
/// The idle time of a pull from a gateway. It is short, because one gateway may be cut off from the other
/// realm while another is not.
const GATEWAY_IDLE: Duration = Duration::from_secs(2);
/// The least time between two pulls, so that a burst of new subscribers shares one.
const REOPEN: Duration = Duration::from_millis(5);
/// A feed's task.
pub(crate) struct FeedTask {
    fetcher: Arc<Fetcher>,
    feed: Arc<Feed>,
}

impl FeedTask {
    /// Starts the task, which ends when `feed` or the node closes.
    pub(crate) fn spawn(fetcher: &Arc<Fetcher>, feed: &Arc<Feed>) {
        let (task, closed) =
            (Self { fetcher: fetcher.clone(), feed: feed.clone() }, feed.closed.clone());
        fetcher.base.context.spawn(async move { _ = closed.run_until_cancelled(task.run()).await });
    }

    async fn run(self) {
        let (fetcher, feed) = (&self.fetcher, &self.feed);
        let (mut holders, mut storage_nodes) =
            (feed.holders.subscribe(), fetcher.base.storage_nodes.subscribe());
        let mut pause = REOPEN;
        loop {
            let (known, updates) = {
                let known = holders.borrow_and_update();
                (known.clone(), feed.updates.load(SeqCst))
            };
            storage_nodes.mark_unchanged();
            let origin_serves =
                known.origin_serves(|node| fetcher.base.storage_nodes.is_live(node));
            let pull = self.plan(&known, origin_serves);
            feed.planned.store(updates, SeqCst);
            let Some(pull) = pull else {
                tokio::select! {
                    _ = holders.changed() => {}
                    _ = storage_nodes.changed() => {}
                }
                continue;
            };
            let after = pull.after();
            let (opened, server) = (
                Instant::now(),
                known
                    .server(after, |node| fetcher.base.storage_nodes.is_live(node))
                    .unwrap_or(feed.source.origin),
            );
            let outcome = tokio::select! {
                outcome = self.follow(server, pull, &mut holders) => outcome,
                () = fetcher.base.storage_nodes.gone(server) => Ok(()),
            };
            feed.state.lock().tracks.pull_closed();
            pause = if outcome.is_ok() { REOPEN } else { (pause * 4).min(Duration::from_secs(2)) };
            match outcome {
                Ok(()) => {}
                Err(TransferError::NotHeld) => {
                    feed.holders.send_modify(|known| known.forget(server, HolderKind::Origin));
                }
                Err(error) => tracing::debug!("the pull from log {} broke: {error}", feed.source),
            }
            sleep_until(opened + pause).await;
        }
    }

    /// Returns the pull to open, if some listener lacks events and the origin or a gateway can serve them.
    fn plan(&self, known: &Holders, origin_serves: bool) -> Option<Pull> {
        let (mut state, table) = (self.feed.state.lock(), self.fetcher.base.router.table());
        if self.feed.closed.is_cancelled() {
            return None;
        }
        self.admit(&mut state, &table);
        // A copy that goes beyond what was announced shows that the origin has more, or has lost its log.
        // The head counts too, because nothing is announced to a node while it is pulling.
        let through = known.through().max(state.tracks.head());
        if !origin_serves {
            // Copies have holes, and each subscriber must be told of its own.
            if state.tracks.lacks(through) {
                self.start_fetching_for_all(&mut state, &table);
                state.tracks.advance(through);
            }
            return None;
        }
        if !state.tracks.lacks(through) {
            return None;
        }
        let tracks = table.all_listeners().map(|listener| (listener, state.tracks.of(listener.id)));
        let served = tracks.filter(|(_, track)| track.mode != Mode::Fetching);
        let wants =
            condense(served.flat_map(|(listener, track)| self.wants(listener, track.at)).collect());
        // What is known of the source's clock may have changed.
        state.routes.clear();
        state.pulled = wants.iter().map(|want| want.after).min()?;
        state.tracks.pull_opened(&wants);
        Some(Pull { follow: true, ..Pull::new(self.feed.source, HolderKind::Origin, wants) })
    }

    /// Runs one pull, until it has been idle for a while or a listener needs a different one.
    async fn follow(
        &self,
        server: NodeId,
        pull: Pull,
        holders: &mut watch::Receiver<Holders>,
    ) -> Result<(), TransferError> {
        let mut listeners = self.fetcher.base.router.table().changes();
        listeners.mark_changed();
        let notices = self.fetcher.late.count();
        let mut batches = self.fetcher.pull(server, pull).await?;
        // The first batch is always taken, so that no rate of new subscribers can starve the rest.
        let mut batch = Some(batches.next().await?);
        let patience = if server == self.feed.source.origin { IDLE } else { GATEWAY_IDLE };
        let mut idle = std::pin::pin!(sleep(patience));
        loop {
            if let Some(batch) = batch {
                idle.as_mut().reset(Instant::now() + patience);
                if !self.take(&mut batches, batch, notices).await? {
                    return Ok(());
                }
            }
            {
                let mut state = self.feed.state.lock();
                self.admit(&mut state, &self.fetcher.base.router.table());
                if state.tracks.any_waiting() {
                    return Ok(());
                }
            }
            batch = tokio::select! {
                next = batches.next() => Some(next?),
                _ = listeners.changed() => None,
                _ = holders.changed() => None,
                () = &mut idle => return Ok(()),
            };
        }
    }

    /// Stores a batch, hands it out and acknowledges it. Returns whether the pull can go on. `notices` is the
    /// count of notices of late events when the pull was opened.
    async fn take(
        &self,
        batches: &mut PullStream,
        batch: Batch,
        notices: NoticeCount,
    ) -> Result<bool, TransferError> {
        let remote = batches.is_remote();
        let log = self.fetcher.base.storage.as_ref().map(|storage| &storage.received);
        let arrived = if remote { &batch.records[..] } else { &[] };
        arrived
            .last()
            .into_iter()
            .for_each(|last| self.fetcher.base.router.record_arrival(last.timestamp));
        let _spans = count_arrivals(&self.fetcher.base, arrived);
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
            let (mut state, table) = (self.feed.state.lock(), self.fetcher.base.router.table());
            if self.fetcher.late.has_notice_since(notices, self.feed.source) {
                return Ok(false);
            }
            self.admit(&mut state, &table);
            if !kept {
                state.tracks.change_modes(Mode::Buffered, Mode::Fetching);
            }
            match whole {
                true => self.dispatch(&mut state, &table, batch, kept),
                // Each subscriber must be told only of the holes among its own topics.
                false => self.start_fetching_for_all(&mut state, &table),
            }
            state.pulled = through;
            state.tracks.advance(through);
        }
        // An origin that is leaving waits for this, so it must not be told of a copy that failed.
        if kept || log.is_none() {
            batches.acknowledge(through).await?;
        }
        Ok(whole)
    }

    fn wants<'a>(
        &self,
        listener: &'a Listener,
        position: u64,
    ) -> impl Iterator<Item = Want> + use<'a> {
        wants_of(&self.fetcher.base, listener, &self.feed.source, position)
    }

    /// Gives each new listener its place.
    fn admit(&self, state: &mut FeedState, table: &RoutingTable) {
        if state.version == table.version() && state.routes.len() < 8192 {
            return;
        }
        (state.version, state.routes) = (table.version(), HashMap::default());
        state.tracks.retain(|id| table.has_listener(id));
        for listener in table.listeners_after(state.tracks.last_admitted()) {
            state.tracks.admit(listener.id);
            let position = listener.start.position(key_of(self.feed.source));
            // A group gets this node's earlier logs from the member's node that has taken them over.
            let is_taken_over = !listener.is_subscriber()
                && self.fetcher.base.own_log() != Some(key_of(self.feed.source));
            if is_taken_over || !listener.reads(self.feed.source.origin) {
                state.tracks.set(listener.id, Mode::Fetching, u64::MAX);
            } else if listener.id <= state.resume.listeners {
                let at = position.max(state.resume.through);
                state.tracks.join(listener.id, at, self.wants(listener, at), state.pulled);
            } else if listener.replays {
                state.tracks.set(listener.id, Mode::Fetching, position);
                CatchUp::spawn(
                    &self.fetcher,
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

    /// Puts a batch's events in the live listeners' mailboxes. Listeners whose mailbox is full go to a
    /// catch-up task. `kept` says whether the batch is in this node's log of received events.
    fn dispatch(&self, state: &mut FeedState, table: &RoutingTable, batch: Batch, kept: bool) {
        let mut by_mailbox: HashMap<u64, (Arc<Mailbox>, Vec<Event>)> = HashMap::default();
        let bytes = batch.records.iter().map(|record| record.payload.len()).sum();
        self.fetcher.base.clock.observe(batch.records.last().map_or(0, |record| record.timestamp));
        let extras = &mut mesh_event::delivery::MetadataCache::default();
        for record in &batch.records {
            if !state.routes.contains_key(&record.topic) {
                let timed = |listener: Arc<Listener>| {
                    let since = since_of(&self.fetcher.base, &listener, &self.feed.source);
                    (listener, since)
                };
                let listeners = table.listeners(&record.topic, true).into_iter().map(timed);
                let route = (subject_of(&self.fetcher.base, record), listeners.collect());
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
                    let (_, events) = by_mailbox
                        .entry(mailbox.id())
                        .or_insert_with(|| (mailbox.clone(), Vec::new()));
                    events.push(event_of(record.clone(), subject.clone(), listener.id, extras));
                }
            }
        }
        for (mailbox, mut events) in by_mailbox.into_values() {
            detach_if_sparse(&mut events, bytes);
            if !mailbox.try_push_stored(&mut events) {
                let slow = table
                    .all_listeners()
                    .filter(|listener| Arc::ptr_eq(&listener.mailbox, &mailbox));
                self.start_catch_up(
                    state,
                    slow,
                    if kept { Mode::Buffered } else { Mode::Fetching },
                );
            }
        }
    }

    fn start_fetching_for_all(&self, state: &mut FeedState, table: &RoutingTable) {
        state.tracks.change_modes(Mode::Buffered, Mode::Fetching);
        self.start_catch_up(state, table.all_listeners(), Mode::Fetching);
    }

    /// Hands live listeners to catch-up tasks: one for those that share a mailbox and a position.
    fn start_catch_up<'a>(
        &self,
        state: &mut FeedState,
        listeners: impl Iterator<Item = &'a Arc<Listener>>,
        mode: Mode,
    ) {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for listener in listeners {
            let track = state.tracks.of(listener.id);
            // The pull does not ask for a waiting listener's events, so they cannot be buffered for it.
            if track.mode == Mode::Live || track.mode == Mode::Waiting && mode == Mode::Fetching {
                state.tracks.set(listener.id, mode, track.at);
                groups.entry((listener.mailbox.id(), track.at)).or_default().push(listener.clone());
            }
        }
        for ((_, position), group) in groups {
            CatchUp::spawn(&self.fetcher, &self.feed, group, position, false);
        }
    }
}
