//! Serves subscribers that are behind in one source, at their own pace, until they can be live.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mesh_log::{Record, Source};
use mesh_telemetry::{Step, span};
use mesh_wire::{NodeId, Topic};
use tokio::time::{Instant, sleep, timeout};

use crate::Storage;
use crate::attributes::event_of;
use crate::feed::Feed;
use crate::holders::Holders;
use crate::protocol::{Batch, Failure, Hole, Kind, Loss, Pull, Want, condense};
use crate::serve::LocalPull;
use crate::store::Store;
use crate::tracks::Mode;
use mesh_event::delivery::{EventSubject, Item, MetadataCache};
use mesh_event::{Gap, GapCause};
use mesh_router::Listener;

/// A fetch that takes longer no longer holds up its subscriber's other sources.
const SLOW_FETCH: Duration = Duration::from_secs(2);
/// For how long the holders that were found for one hole serve for the next.
const LOCATED: Duration = Duration::from_secs(5);

pub(crate) struct CatchUp {
    store: Arc<Store>,
    feed: Arc<Feed>,
    /// They share a mailbox. Never empty.
    listeners: Vec<Arc<Listener>>,
    position: u64,
    /// Whether the reader asked for history and has had nothing of this source before.
    newcomer: bool,
    /// Whether it is still looking for the oldest event that is kept.
    seeking_oldest: bool,
    /// Since when the origin has been gone.
    orphaned: Option<Instant>,
    /// The holders that were found when a batch last had a hole, and when.
    located: Option<(Instant, Holders)>,
}

impl CatchUp {
    pub(crate) fn spawn(
        store: &Arc<Store>,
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
            store: store.clone(),
            feed,
            listeners,
            position,
            newcomer,
            seeking_oldest,
            orphaned,
            located: None,
        };
        store.context.spawn(async move {
            tokio::select! {
                () = task.run() => {}
                _ = gone => {}
                () = closed.cancelled() => {}
            }
        });
    }

    fn wants<'a>(&self, listener: &'a Listener) -> impl Iterator<Item = Want> + use<'a> {
        self.store.wants_of(listener, &self.feed.source, self.position)
    }

    fn note_fetched(&self, through: u64) {
        let ids = self.listeners.iter().map(|listener| listener.id);
        self.feed.state.lock().tracks.fetched(ids, through);
    }

    fn pull(&self, kind: Kind) -> Pull {
        let wants = self.listeners.iter().flat_map(|listener| self.wants(listener));
        let pull = Pull::new(self.feed.source, kind, condense(wants.collect()));
        let most = self.listeners[0].mailbox.stored_at_once().and_then(|most| most.try_into().ok());
        Pull { limit: pull.limit.min(most.unwrap_or(u32::MAX)), ..pull }
    }

    async fn run(mut self) {
        let first = self.listeners[0].clone();
        let merged =
            first.merged.wait().await.get(&super::key_of(self.feed.source)).copied().unwrap_or(0);
        if merged > self.position {
            (self.position, self.seeking_oldest) = (merged, false);
        }
        self.note_fetched(self.position);
        if !self.read_kept().await {
            self.read_from_holders().await;
        }
    }

    /// Reads what the feed has put in this node's log. Returns whether that brought it up to date.
    async fn read_kept(&mut self) -> bool {
        let store = self.store.clone();
        let mailbox = self.listeners[0].mailbox.clone();
        loop {
            let _turn = mailbox.turn_to_fetch().await;
            self.listeners.retain(|listener| !listener.gone.is_cancelled());
            let until = {
                let tracks = &mut self.feed.state.lock().tracks;
                let Some(first) = self.listeners.first() else { return true };
                let track = tracks.of(first.id);
                if track.mode != Mode::Kept {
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
            let pull = Pull { until, ..self.pull(Kind::Origin) };
            let read = async {
                LocalPull::open(&store.storage.as_ref()?.received, pull)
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
                    .for_each(|listener| tracks.set(listener.id, Mode::Away, self.position));
                return false;
            };
            if batch.end {
                batch.through = until;
            }
            self.deliver(batch).await;
        }
    }

    async fn read_from_holders(&mut self) {
        let (store, feed) = (self.store.clone(), self.feed.clone());
        let (mut holders, mut keepers) = (feed.holders.subscribe(), store.keepers.subscribe());
        let (mailbox, mut failures, mut reported) = (self.listeners[0].mailbox.clone(), 0_u32, 0);
        loop {
            let mut turn = mailbox.turn_to_fetch().await;
            keepers.mark_unchanged();
            let known = holders.borrow_and_update().clone();
            let mut ranked = known.ranked(self.position, |node| store.is_keeper(node));
            if known.origin_serves(|node| store.is_keeper(node)) {
                self.orphaned = None;
                ranked.retain(|(_, kind)| *kind == Kind::Origin);
            } else {
                self.orphaned.get_or_insert_with(Instant::now);
            }

            let mut wait = Duration::MAX;
            if let Some(&(holder, kind)) = ranked.get(failures as usize % ranked.len().max(1)) {
                let pull = self.pull(kind);
                let mut fetch = Box::pin(async {
                    let _permit = feed.fetches.acquire().await;
                    store.fetch(holder, pull).await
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
                        if (holder, kind) == (feed.source.origin, Kind::Origin)
                            && batch.end
                            && batch.through < self.position
                        {
                            // The log went back in time and could not tell, so its next sequences are new events.
                            self.position = batch.through;
                            self.report_unavailable(None).await;
                        }
                        Box::pin(self.fill((holder, kind), &mut batch)).await;
                        let patience = self.hold_back(&mut batch, known.origin_lost_it);
                        let (end, before) = (batch.end, self.position);
                        if holder != store.id {
                            store.count_arrivals(&batch.records);
                        }
                        self.deliver(batch).await;
                        self.note_fetched(self.position);
                        match patience {
                            _ if end && kind == Kind::Origin => return self.rejoin(),
                            Some(left) => wait = left,
                            None if self.position > before => continue,
                            None => feed.holders.send_modify(|known| known.forget(holder, kind)),
                        }
                    }
                    Err(Failure::NotHeld) => {
                        feed.holders.send_modify(|known| known.forget(holder, kind));
                    }
                    Err(error) => {
                        tracing::debug!(
                            "cannot read log {} from node {holder:?}: {error}",
                            feed.source
                        );
                        failures = failures.saturating_add(1);
                        wait = Duration::from_millis(25 << failures.min(6));
                    }
                }
            } else if known.announced > self.position.max(reported) && self.has_all(known.announced)
            {
                reported = known.announced;
                self.note_fetched(reported);
            } else if known.announced > self.position.max(reported) {
                // Nobody has what the origin last told of. It is still delivered if the origin returns.
                match self.patience_left().filter(|_| !known.origin_lost_it) {
                    Some(left) => wait = left,
                    None => {
                        reported = known.announced;
                        let hole = Hole {
                            loss: Loss::Elsewhere,
                            first: self.position + 1,
                            last: reported,
                        };
                        self.report_unavailable(hole.size()).await;
                        self.note_fetched(if known.origin_lost_it {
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
                _ = keepers.changed() => {}
                () = sleep(wait) => {}
            }
        }
    }

    /// Fills the holes in a `batch` that `from` gave, if other nodes have those events.
    async fn fill(&mut self, from: (NodeId, Kind), batch: &mut Batch) {
        let source = self.feed.source;
        if batch.first_fillable(from.1).is_none() || source.origin.is_derived() {
            return;
        }
        if self.located.as_ref().is_none_or(|(at, _)| at.elapsed() >= LOCATED) {
            self.located =
                Some((Instant::now(), Holders::of(source, &self.store.locate(source).await)));
        }
        if let Some((_, holders)) = &self.located {
            self.store.fill(&self.pull(from.1), from, batch, holders).await;
        }
    }

    /// Whether the origin's summary shows that nothing up to `through` is for these listeners.
    fn has_all(&self, through: u64) -> bool {
        self.store.storage.as_ref().is_some_and(|Storage { summaries, .. }| {
            let has_all = |it: &Arc<Listener>| {
                summaries.rules_out(
                    &self.store,
                    &self.feed.source,
                    &it.patterns,
                    self.position,
                    through,
                )
            };
            self.listeners.iter().all(has_all)
        })
    }

    fn patience_left(&self) -> Option<Duration> {
        self.store.config.patience.checked_sub(self.orphaned?.elapsed())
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
        let timed = |listener| (listener, self.store.since_of(listener, &self.feed.source));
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
        let lanes = |record: &Record, lanes: &mut Vec<u64>| match &listeners[..] {
            [(only, _)] => lanes.push(only.id),
            all => {
                let takes = |(it, since): &&(&Listener, u64)| {
                    record.timestamp > *since && it.takes_topic(&record.topic)
                };
                lanes.extend(all.iter().filter(takes).map(|(listener, _)| listener.id));
            }
        };
        let items = self.store.items_of(self.feed.source, batch, lanes);
        self.listeners[0].mailbox.push_stored(items).await;
    }

    fn rejoin(&self) {
        let state = &mut *self.feed.state.lock();
        for listener in &self.listeners {
            state.tracks.join(listener.id, self.position, self.wants(listener), state.pulled);
        }
        self.feed.holders.send_modify(|_| ());
    }
}

impl Store {
    /// Counts records that came from another node. Gives the spans of those that are traced.
    pub(crate) fn count_arrivals(&self, records: &[Record]) -> Vec<tracing::Span> {
        self.fetched.fetch_add(records.len() as u64, std::sync::atomic::Ordering::Relaxed);
        let traced =
            |it: &Record| span(Step::Receive, &it.headers, self.context.realm(), &it.topic);
        records.iter().filter_map(traced).map(|span| *span).collect()
    }

    pub(crate) fn subject_of(&self, record: &Record) -> Arc<EventSubject> {
        let Source { origin, epoch } = record.source;
        Arc::new(EventSubject::new(self.context.realm(), record.topic.clone(), origin, epoch))
    }

    /// A batch's events, each gap before the first that follows its start. An event is there once
    /// for each listener that `lanes_of` names.
    pub(crate) fn items_of(
        &self,
        source: Source,
        batch: Batch,
        lanes_of: impl Fn(&Record, &mut Vec<u64>),
    ) -> Vec<Item> {
        let mut lanes = Vec::new();
        self.clock.observe(batch.records.last().map_or(0, |record| record.timestamp));
        let gap = |hole: Hole| {
            let cause = match hole.loss {
                Loss::Retention => GapCause::Retention,
                Loss::Damage => GapCause::Damage,
                Loss::Elsewhere => GapCause::Unavailable,
            };
            Err(Gap::from_parts(cause, Some(source.origin), hole.size()))
        };
        let (mut holes, mut items) =
            (batch.holes.into_iter().peekable(), Vec::with_capacity(batch.records.len()));
        let (extras, mut last) = (&mut MetadataCache::default(), None::<Arc<EventSubject>>);
        for record in batch.records {
            while let Some(hole) = holes.next_if(|hole| hole.first <= record.sequence) {
                items.push(gap(hole));
            }
            last.take_if(|subject| subject.wire != record.topic);
            let subject = last.get_or_insert_with(|| self.subject_of(&record));
            lanes.clear();
            lanes_of(&record, &mut lanes);
            let Some((&lane, others)) = lanes.split_last() else { continue };
            for &lane in others {
                items.push(Ok(event_of(record.clone(), subject.clone(), lane, extras)));
            }
            items.push(Ok(event_of(record, subject.clone(), lane, extras)));
        }
        items.extend(holes.map(gap));
        items
    }
}
