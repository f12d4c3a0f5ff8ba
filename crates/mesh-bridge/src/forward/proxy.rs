//! Stored events of a route without `publish`: nothing is kept, and each pull is passed on.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use mesh_gateway::Operation;
use mesh_log::{Record, Source};
use mesh_pubsub::Start;
use mesh_pubsub::port::{Batch, Pull, Tap, Want, cursor_at, record_of};
use mesh_wire::{Pattern, Topic};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::sleep;

use crate::lane::{Lane, Passage, Verdict};

/// The derived sources that have something to offer, each with its original and its last sequence.
///
/// A source is listed only once an event of it is seen to pass. Otherwise two routes in opposite
/// directions would go on deriving empty sources from each other's.
#[derive(Debug, Default)]
pub(crate) struct Offered(Mutex<HashMap<Source, (Source, watch::Sender<u64>)>>);

impl Offered {
    /// The source that `derived` is made from.
    pub(crate) fn original(&self, derived: &Source) -> Option<Source> {
        self.0.lock().get(derived).map(|(original, _)| *original)
    }
}

impl Lane {
    /// The far name of `record`, if it has one and has not been there. Nothing goes on the record.
    fn would_offer(&self, record: &Record) -> Option<Topic> {
        let Verdict::Crosses(way) = &*self.verdict(&record.topic)? else { return None };
        self.route.may_enter(&record.headers).then(|| way.wire.clone())
    }

    fn offer(&self, original: Source, through: u64) -> Source {
        let source = self.derive(original);
        let mut offered = self.offered.0.lock();
        offered
            .entry(source)
            .or_insert_with(|| (original, watch::Sender::new(0)))
            .1
            .send_modify(|known| *known = through.max(*known));
        source
    }

    fn wants(&self, after: u64, since: u64) -> Vec<Want> {
        self.near
            .patterns(self.route.raw_reads(), false)
            .into_iter()
            .map(|pattern| Want { pattern, after, since })
            .collect()
    }
}

pub(crate) async fn start(lane: &Arc<Lane>) -> Option<()> {
    let patterns = lane.near.patterns(lane.route.raw_reads(), false);
    let known = lane.near.port.sources(&patterns, 0).await;
    let start = Start::Cursor(cursor_at(known.iter().copied()));
    let tap = lane
        .persist("read stored events", || lane.near.port.tap(patterns.clone(), true, start.clone()))
        .await?;
    lane.spawn(lane.stop.clone().run_until_cancelled_owned(follow(lane.clone(), tap)));
    let (probing, (done, probed)) = (lane.clone(), tokio::sync::oneshot::channel::<()>());
    lane.spawn(lane.stop.clone().run_until_cancelled_owned(async move {
        let probe = |(original, through)| probe(&probing, original, through);
        stream::iter(known).for_each_concurrent(64, probe).await;
        drop(done);
    }));
    // What is found later is announced.
    let _ = tokio::time::timeout(Duration::from_secs(5), probed).await;
    Some(())
}

/// Offers a source that was there before the tap, if any of its events pass.
async fn probe(lane: &Lane, original: Source, through: u64) {
    let (mut position, mut limit) = (0, 16);
    while position < through {
        let mut pull = Pull::of(original, lane.wants(position, 0));
        pull.limit = std::mem::replace(&mut limit, 4096);
        let Some(batch) = lane.near.port.read(pull).await else {
            sleep(Duration::from_secs(5)).await;
            continue;
        };
        if batch.records.iter().any(|record| lane.would_offer(record).is_some()) {
            lane.offer(original, through);
            return lane.far.port.export(Some(lane.outlet.clone()));
        }
        position = if batch.end { through } else { batch.through };
    }
}

async fn follow(lane: Arc<Lane>, mut tap: Tap) -> Option<()> {
    loop {
        let mut news = HashMap::<Source, (u64, Vec<Topic>)>::default();
        for event in
            Some(tap.recv_many(4096).await).filter(|items| !items.is_empty())?.into_iter().flatten()
        {
            let original = Source { origin: event.origin(), epoch: event.id().epoch };
            let Some(wire) =
                record_of(&event, original).and_then(|record| lane.would_offer(&record))
            else {
                continue;
            };
            let (through, topics) = news.entry(original).or_default();
            *through = event.id().sequence;
            topics.push(wire);
        }
        for (original, (through, topics)) in news {
            lane.announce(lane.offer(original, through), through, &topics).await?;
        }
    }
}

pub(crate) fn holdings(lane: &Lane, patterns: &[Pattern]) -> Vec<(Source, u64)> {
    let all: Vec<_> = lane
        .offered
        .0
        .lock()
        .iter()
        .map(|(source, (_, through))| (*source, *through.borrow()))
        .collect();
    let lands = || {
        lane.far
            .patterns(lane.route.landings(), false)
            .iter()
            .any(|landing| patterns.iter().any(|pattern| pattern.overlaps(landing)))
    };
    if !all.is_empty() && lands() { all } else { Vec::new() }
}

/// Calls back the readers that were turned away, once the audit trail can be written again.
pub(crate) fn recover(lane: &Lane) {
    if lane.hub.trail.failure().is_none() && lane.turned_away.swap(false, Ordering::Relaxed) {
        lane.far.port.export(Some(lane.outlet.clone()));
    }
}

pub(crate) fn open(lane: Arc<Lane>, pull: &Pull) -> Option<BoxStream<'static, Batch>> {
    let (original, through) = lane
        .offered
        .0
        .lock()
        .get(&pull.source)
        .map(|(original, through)| (*original, through.subscribe()))?;
    if lane.hub.trail.failure().is_some() {
        lane.turned_away.store(true, Ordering::Relaxed);
        return None;
    }
    let (stop, position) =
        (lane.stop.clone().cancelled_owned(), pull.wants.iter().map(|want| want.after).min()?);
    let reading = Reading {
        lane,
        original,
        pull: pull.clone(),
        through,
        position,
        held: None,
        at_end: false,
    };
    let batches =
        stream::unfold(
            reading,
            |mut reading| async move { Some((reading.next().await?, reading)) },
        );
    Some(batches.take_until(stop).boxed())
}

/// One pull of the far side.
struct Reading {
    lane: Arc<Lane>,
    original: Source,
    pull: Pull,
    through: watch::Receiver<u64>,
    /// How far the original has been read.
    position: u64,
    /// A batch of which the rate limit has held some back.
    held: Option<(Batch, Vec<Passage>)>,
    at_end: bool,
}

impl Reading {
    async fn next(&mut self) -> Option<Batch> {
        let (mut batch, mut passages) = match self.held.take() {
            Some(held) => held,
            None => self.read().await?,
        };
        let lane = &*self.lane;
        let count = lane.pace(Operation::Subscribe, passages.iter().map(Passage::entry)).await?;
        let rest = passages.split_off(count);
        if let Some(next) = rest.first().map(|passage| passage.record.sequence) {
            let holes = batch.holes.extract_if(.., |hole| hole.first < next).collect();
            self.held = Some((
                std::mem::replace(
                    &mut batch,
                    Batch { through: next - 1, holes, ..Batch::default() },
                ),
                rest,
            ));
        }
        let entries = passages.iter().map(Passage::entry);
        if lane
            .audit("crossed", Operation::Subscribe, Some(self.pull.source), entries)
            .await
            .is_err()
        {
            // The stream ends, so that the reader can ask another gateway.
            lane.turned_away.store(true, Ordering::Relaxed);
            return None;
        }
        batch.records = passages.into_iter().map(|passage| passage.record).collect();
        Some(batch)
    }

    /// The next events that are wanted and pass. There are none only at a hole or at the end.
    async fn read(&mut self) -> Option<(Batch, Vec<Passage>)> {
        let (lane, Pull { source, wants, offset, until, limit, .. }) = (&*self.lane, &self.pull);
        if self.at_end {
            self.through.wait_for(|through| *through > self.position).await.map(drop).ok()?;
        }
        let since = wants.iter().map(|want| want.since).min()?;
        loop {
            let mut pull = Pull::of(self.original, lane.wants(self.position, since));
            pull.until = *until;
            let (mut batch, keys, mut passages) =
                (lane.near.port.read(pull).await?, lane.keys(), Vec::new());
            for record in std::mem::take(&mut batch.records) {
                if passages.len() >= (*limit).max(1) as usize {
                    (batch.through, batch.end) = (record.sequence - 1, false);
                    batch.holes.retain(|hole| hole.first < record.sequence);
                    break;
                }
                let Some(way) = lane.way(&record.topic) else { continue };
                let wanted = |want: &Want| {
                    record.sequence > want.after
                        && record.timestamp > want.since
                        && want.pattern.matches(&way.wire)
                };
                if wants.iter().any(wanted)
                    && offset
                        .is_none_or(|first| way.offset(record.sequence, record.offset) >= first)
                {
                    passages.extend(lane.carry(way, record, *source, &keys));
                }
                tokio::task::coop::consume_budget().await;
            }
            let moved = batch.through > self.position;
            // A copy that ends short of what is known would otherwise be asked again without pause.
            if !moved && (self.at_end || !batch.end) {
                return None;
            }
            self.position = self.position.max(batch.through);
            if batch.end || !passages.is_empty() || !batch.holes.is_empty() {
                self.at_end = batch.end;
                return Some((batch, passages));
            }
        }
    }
}
