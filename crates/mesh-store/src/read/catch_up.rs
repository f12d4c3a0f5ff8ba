//! Serves listeners that are behind in one source, at their own pace, until they can be live again.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mesh_event::{Gap, GapCause};
use mesh_log::Record;
use mesh_router::Listener;
use mesh_rt::Backoff;
use mesh_wire::{NodeId, Topic};
use tokio::time::{Instant, sleep, timeout};

use crate::base::eligibility::confined;
use crate::base::events::{count_arrivals, items_of};
use crate::base::start::{since_of, wants_of};
use crate::disk::local_pull::LocalPull;
use crate::disk::storage::Storage;
use crate::fetch::fetcher::Fetcher;
use crate::read::feed::Feed;
use crate::tracking::Holders;
use crate::tracking::Mode;
use crate::wire::protocol::{
    Batch, HolderKind, Hole, Loss, Pull, TransferError, Want, condense, key_of,
};

/// A fetch that takes longer no longer holds up its subscriber's other sources.
const SLOW_FETCH: Duration = Duration::from_secs(2);
/// How long the holders that were found to fill one hole are reused for further holes.
const LOCATED: Duration = Duration::from_secs(5);
/// The pauses after fetches that fail.
const RETRY: Backoff = Backoff::new(Duration::from_millis(25), Duration::from_millis(1600));

/// The task that serves some listeners which are at the same position in one source.
pub(crate) struct CatchUp {
    fetcher: Arc<Fetcher>,
    feed: Arc<Feed>,
    /// The listeners, which share one mailbox. There is at least one at the start.
    listeners: Vec<Arc<Listener>>,
    position: u64,
    /// Whether the reader asked for history and has had nothing of this source before.
    newcomer: bool,
    /// Whether the reader is still looking for the oldest event that is kept, so that retention is no gap.
    seeking_oldest: bool,
    /// Since when the origin has been gone.
    orphaned: Option<Instant>,
    /// The holders that were found when a batch last had a hole, and when.
    located: Option<(Instant, Holders)>,
}

impl CatchUp {
    pub(crate) fn spawn(
        fetcher: &Arc<Fetcher>,
        feed: &Arc<Feed>,
        listeners: Vec<Arc<Listener>>,
        position: u64,
        newcomer: bool,
    ) {
        let seeking_oldest = newcomer && listeners[0].seeks_oldest;
        let gone =
            join_all(listeners.iter().map(|listener| listener.gone.clone().cancelled_owned()));
        let (feed, orphaned, closed) = (feed.clone(), None, feed.closed.clone());
        let task = Self {
            fetcher: fetcher.clone(),
            feed,
            listeners,
            position,
            newcomer,
            seeking_oldest,
            orphaned,
            located: None,
        };
        fetcher.base.context.spawn(async move {
            tokio::select! {
                () = task.run() => {}
                _ = gone => {}
                () = closed.cancelled() => {}
            }
        });
    }

    fn wants<'a>(&self, listener: &'a Listener) -> impl Iterator<Item = Want> + use<'a> {
        wants_of(&self.fetcher.base, listener, &self.feed.source, self.position)
    }

    fn record_fetched(&self, through: u64) {
        let ids = self.listeners.iter().map(|listener| listener.id);
        self.feed.state.lock().tracks.fetched(ids, through);
    }

    fn pull(&self, kind: HolderKind) -> Pull {
        let wants = self.listeners.iter().flat_map(|listener| self.wants(listener));
        let pull = Pull::new(self.feed.source, kind, condense(wants.collect()));
        let most =
            self.listeners[0].mailbox.max_stored_batch().and_then(|most| most.try_into().ok());
        Pull { limit: pull.limit.min(most.unwrap_or(u32::MAX)), ..pull }
    }

    async fn run(mut self) {
        let first = self.listeners[0].clone();
        let merged = first.merged.wait().await.get(&key_of(self.feed.source)).copied().unwrap_or(0);
        if merged > self.position {
            (self.position, self.seeking_oldest) = (merged, false);
        }
        self.record_fetched(self.position);
        if !self.read_buffered().await {
            self.read_from_holders().await;
        }
    }

    /// Reads what the feed has put in this node's log. Returns whether that brought it up to date.
    async fn read_buffered(&mut self) -> bool {
        let fetcher = self.fetcher.clone();
        let mailbox = self.listeners[0].mailbox.clone();
        loop {
            let _turn = mailbox.fetch_permit().await;
            self.listeners.retain(|listener| !listener.gone.is_cancelled());
            let until = {
                let tracks = &mut self.feed.state.lock().tracks;
                let Some(first) = self.listeners.first() else { return true };
                let track = tracks.of(first.id);
                if track.mode != Mode::Buffered {
                    return false;
                } else if self.position >= track.at {
                    self.listeners
                        .iter()
                        .for_each(|listener| tracks.set(listener.id, Mode::Live, self.position));
                    return true;
                }
                track.at
            };
            // For these subscribers the copy is as whole as the origin's log.
            let pull = Pull { until, ..self.pull(HolderKind::Origin) };
            let read = async {
                LocalPull::open(&fetcher.base.storage.as_ref()?.received, pull)
                    .await
                    .ok()?
                    .next()
                    .await
                    .ok()
            };
            let Some(mut batch) = read.await.filter(|batch| batch.holes.is_empty()) else {
                let tracks = &mut self.feed.state.lock().tracks;
                self.listeners
                    .iter()
                    .for_each(|listener| tracks.set(listener.id, Mode::Fetching, self.position));
                return false;
            };
            if batch.end {
                batch.through = until;
            }
            self.deliver(batch).await;
        }
    }

    /// Fetches batches from the best holder, until the listeners reach the end of the origin's log.
    async fn read_from_holders(&mut self) {
        let (fetcher, feed) = (self.fetcher.clone(), self.feed.clone());
        let (mut holders, mut storage_nodes) =
            (feed.holders.subscribe(), fetcher.base.storage_nodes.subscribe());
        let (mailbox, mut failures, mut reported) = (self.listeners[0].mailbox.clone(), 0_u32, 0);
        let positions = fetcher.late.register(self.listeners.iter().map(|it| it.id).collect());
        loop {
            let mut turn = mailbox.fetch_permit().await;
            storage_nodes.mark_unchanged();
            let known = holders.borrow_and_update().clone();
            let mut ranked =
                known.ranked(self.position, |node| fetcher.base.storage_nodes.is_live(node));
            if known.origin_serves(|node| fetcher.base.storage_nodes.is_live(node)) {
                self.orphaned = None;
                ranked.retain(|(_, kind)| *kind == HolderKind::Origin);
            } else {
                self.orphaned.get_or_insert_with(Instant::now);
            }

            let mut wait = Duration::MAX;
            if let Some(&(holder, kind)) = ranked.get(failures as usize % ranked.len().max(1)) {
                let (pull, notices) = (self.pull(kind), fetcher.late.count());
                let mut fetch = Box::pin(async {
                    let _permit = feed.fetches.acquire().await;
                    fetcher.fetch(holder, pull).await
                });
                let fetched = match timeout(SLOW_FETCH, &mut fetch).await {
                    Ok(fetched) => fetched,
                    Err(_) => {
                        turn = None;
                        fetch.await
                    }
                };
                match fetched {
                    Ok(mut batch) => {
                        failures = 0;
                        if (holder, kind) == (feed.source.origin, HolderKind::Origin)
                            && batch.end
                            && batch.through < self.position
                        {
                            // The log went back in time and could not tell, so its next sequences are new events.
                            self.position = batch.through;
                            self.report_unavailable(None).await;
                        }
                        Box::pin(self.fill((holder, kind), &mut batch)).await;
                        let patience = self.hold_back(&mut batch, known.origin_lost_it());
                        let (end, before) = (batch.end, self.position);
                        if !positions.accept(notices, feed.source, before.max(batch.through)) {
                            continue;
                        }
                        if holder != fetcher.base.id {
                            count_arrivals(&fetcher.base, &batch.records);
                        }
                        self.deliver(batch).await;
                        self.record_fetched(self.position);
                        match patience {
                            _ if end && kind == HolderKind::Origin => return self.rejoin(),
                            Some(left) => wait = left,
                            None if self.position > before => continue,
                            None => feed.holders.send_modify(|known| known.forget(holder, kind)),
                        }
                    }
                    Err(TransferError::NotHeld) => {
                        feed.holders.send_modify(|known| known.forget(holder, kind));
                    }
                    Err(error) => {
                        tracing::debug!(
                            "cannot read log {} from node {holder:?}: {error}",
                            feed.source
                        );
                        failures = failures.saturating_add(1);
                        wait = RETRY.delay(failures);
                    }
                }
            } else if known.announced() > self.position.max(reported)
                && self.has_all(known.announced())
            {
                reported = known.announced();
                self.record_fetched(reported);
            } else if known.announced() > self.position.max(reported) {
                // Nobody has what the origin last told of. It is still delivered if the origin returns.
                match self.patience_left().filter(|_| !known.origin_lost_it()) {
                    Some(left) => wait = left,
                    None => {
                        reported = known.announced();
                        let hole = Hole {
                            loss: Loss::Elsewhere,
                            first: self.position + 1,
                            last: reported,
                        };
                        self.report_unavailable(hole.size()).await;
                        self.record_fetched(if known.origin_lost_it() {
                            reported
                        } else {
                            self.position
                        });
                    }
                }
            }
            drop(turn);
            tokio::select! {
                _ = holders.changed() => {}
                _ = storage_nodes.changed() => {}
                () = sleep(wait) => {}
            }
        }
    }

    /// Fills the holes in a `batch` that `from` gave, if other nodes have those events.
    async fn fill(&mut self, from: (NodeId, HolderKind), batch: &mut Batch) {
        let source = self.feed.source;
        if batch.first_fillable(from.1).is_none() || source.origin.is_derived() {
            return;
        }
        if self.located.as_ref().is_none_or(|(at, _)| at.elapsed() >= LOCATED) {
            self.located = Some((
                Instant::now(),
                Holders::of(source, &self.fetcher.locator.locate(source).await),
            ));
        }
        if let Some((_, holders)) = &self.located {
            self.fetcher.fill(&self.pull(from.1), from, batch, holders).await;
        }
    }

    /// Whether the origin's summary shows that no further event up to `through` is for these listeners.
    fn has_all(&self, through: u64) -> bool {
        self.fetcher.base.storage.as_ref().is_some_and(|Storage { summaries, .. }| {
            let has_all = |it: &Arc<Listener>| {
                let others = self.fetcher.base.storage_nodes.others().len();
                let patterns = confined(&self.fetcher.base, &it.patterns, it.tenant());
                summaries.rules_out(others, &self.feed.source, &patterns, self.position, through)
            };
            self.listeners.iter().all(has_all)
        })
    }

    /// Returns how much longer an origin that is gone is waited for.
    fn patience_left(&self) -> Option<Duration> {
        self.fetcher.base.config.patience.checked_sub(self.orphaned?.elapsed())
    }

    async fn report_unavailable(&self, missed: Option<u64>) {
        let gap = Gap::from_parts(GapCause::Unavailable, Some(self.feed.source.origin), missed);
        self.listeners[0].mailbox.push_stored(vec![Err(gap)]).await;
    }

    /// Cuts `batch` before the first event that only the origin has, if the origin may yet return.
    /// Returns how much longer it is waited for. A newcomer has no place to keep, and does not wait.
    fn hold_back(&self, batch: &mut Batch, origin_lost_it: bool) -> Option<Duration> {
        let left = self.patience_left()?;
        let hole = batch
            .holes
            .iter()
            .find(|hole| hole.loss == Loss::Elsewhere && !self.newcomer && !origin_lost_it)?;
        batch.cut_at(hole.first);
        Some(left)
    }

    async fn deliver(&mut self, mut batch: Batch) {
        let (position, mut last) = (self.position, None::<(Topic, u64)>);
        let timed =
            |listener| (listener, since_of(&self.fetcher.base, listener, &self.feed.source));
        let listeners: Vec<(&Listener, u64)> =
            self.listeners.iter().map(Arc::as_ref).map(timed).collect();
        batch.records.retain(|Record { topic, sequence, timestamp, .. }| {
            // The earliest start of those that take the topic, worked out once for a run of it.
            let since = match &last {
                Some((known, since)) if known == topic => *since,
                _ => {
                    let takers = listeners.iter().filter(|(it, _)| it.takes_topic(topic));
                    let since = takers.map(|(_, since)| *since).min().unwrap_or(u64::MAX);
                    last.insert((topic.clone(), since)).1
                }
            };
            *sequence > position && *timestamp > since
        });
        if self.seeking_oldest {
            batch.holes.retain(|hole| hole.loss != Loss::Retention);
            self.seeking_oldest = batch.records.is_empty();
        }
        self.position = position.max(batch.through);
        let listener_ids = |record: &Record, listener_ids: &mut Vec<u64>| match &listeners[..] {
            [(only, _)] => listener_ids.push(only.id),
            all => {
                let takes = |(it, since): &&(&Listener, u64)| {
                    record.timestamp > *since && it.takes_topic(&record.topic)
                };
                listener_ids.extend(all.iter().filter(takes).map(|(listener, _)| listener.id));
            }
        };
        let items = items_of(&self.fetcher.base, self.feed.source, batch, listener_ids);
        self.listeners[0].mailbox.push_stored(items).await;
    }

    /// Hands the listeners back to the feed's pull.
    fn rejoin(&self) {
        let state = &mut *self.feed.state.lock();
        for listener in &self.listeners {
            state.tracks.join(listener.id, self.position, self.wants(listener), state.pulled);
        }
        self.feed.holders.send_modify(|_| ());
    }
}
