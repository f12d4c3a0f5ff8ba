//! The standing export of stored events: every source is followed into the far realm's export log.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use mesh_gateway::Operation;
use mesh_log::{Record, Source};
use mesh_pubsub::Start;
use mesh_pubsub::port::{Loss, Pull, Tap, Want, cursor_at, record_of};
use mesh_wire::{NodeId, Pattern};
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, timeout_at};

use crate::lane::{Lane, Passage};
use crate::outlet::Provenance;
use crate::status::Stay;

/// The bytes that wait on one route, without and with `buffering`.
const ROOM: [usize; 2] = [16 << 20, 96 << 20];
/// Where tenants are limited, a source with more than this waiting reads the rest later by itself.
const SHARE: usize = 1 << 20;
/// The most records that are audited and stored with one sync each.
const MAX_COMMIT: usize = 16_384;
/// How many seconds a source that reads by itself waits for events that only their origin has.
const PATIENCE: u32 = 30;

#[derive(Default)]
struct Waiting {
    records: Vec<Record>,
    bytes: usize,
    room: Option<OwnedSemaphorePermit>,
    stay: Option<Stay>,
    /// Up to this sequence, events were passed over after `records`.
    passed_over: u64,
    /// Up to this sequence, the origin had lost some.
    lost: u64,
}

/// The events of one source, between the tap and the source's own task.
#[derive(Default)]
struct Inbox {
    waiting: Mutex<Waiting>,
    arrived: Notify,
}

pub(crate) async fn start(lane: &Arc<Lane>) -> Option<()> {
    let patterns = lane.near.patterns(lane.route.raw_reads(), false);
    let positions =
        lane.outlet.stored().filter_map(|(source, provenance, through)| match provenance {
            Provenance::Copied(id, original)
                if (id == lane.id || original == source) && lane.derive(original) == source =>
            {
                Some((original, through))
            }
            _ => None,
        });
    let start = Start::Cursor(cursor_at(positions));
    let tap = lane
        .persist("read stored events", || lane.near.port.tap(patterns.clone(), true, start.clone()))
        .await?;
    lane.spawn(lane.stop.clone().run_until_cancelled_owned(deal(
        lane.clone(),
        tap,
        patterns.into(),
    )));
    Some(())
}

/// Hands each event to the task of its source.
async fn deal(lane: Arc<Lane>, mut tap: Tap, patterns: Arc<[Pattern]>) -> Option<()> {
    let capacity = ROOM[usize::from(lane.route.buffering().is_some())];
    let room = Arc::new(Semaphore::new(capacity));
    let (mut inboxes, mut holed) =
        (HashMap::<Source, Arc<Inbox>>::default(), foldhash::HashSet::<NodeId>::default());
    loop {
        for item in Some(tap.recv_many(4096).await).filter(|items| !items.is_empty())? {
            let event = match item {
                Ok(event) => event,
                Err(gap) => {
                    lane.lose(gap.cause().as_str(), gap.missed().unwrap_or(1));
                    holed.extend(gap.origin());
                    continue;
                }
            };
            let original = Source { origin: event.origin(), epoch: event.id().epoch };
            let Some(record) = record_of(&event, original) else { continue };
            let inbox = match inboxes.entry(original) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(place) => {
                    let inbox = place.insert(Arc::default());
                    let (source, patterns) = (lane.derive(original), patterns.clone());
                    lane.spawn(
                        Exporter { lane: lane.clone(), original, source, patterns, position: 0 }
                            .run(inbox.clone()),
                    );
                    inbox
                }
            };
            let weight = (event.weight() + 128).min(capacity) as u32;
            // One tenant's backlog must not hold up the tap, which all share.
            let permit = match room.clone().try_acquire_many_owned(weight) {
                Err(_) if !lane.limits_tenants => {
                    Some(room.clone().acquire_many_owned(weight).await.ok()?)
                }
                tried => tried.ok(),
            };
            let waiting = &mut *inbox.waiting.lock();
            if !holed.is_empty() && holed.remove(&original.origin) {
                waiting.lost = record.sequence - 1;
            }
            match permit.filter(|_| {
                waiting.passed_over == 0 && (!lane.limits_tenants || waiting.bytes < SHARE)
            }) {
                None => waiting.passed_over = record.sequence,
                Some(permit) => {
                    waiting.bytes += record.payload.len();
                    waiting.records.push(record);
                    waiting.stay.get_or_insert_with(|| lane.stay()).add(1);
                    match &mut waiting.room {
                        Some(held) => held.merge(permit),
                        none => *none = Some(permit),
                    }
                }
            }
            inbox.arrived.notify_one();
        }
    }
}

struct Exporter {
    lane: Arc<Lane>,
    original: Source,
    source: Source,
    patterns: Arc<[Pattern]>,
    /// The last sequence that it has dealt with.
    position: u64,
}

impl Exporter {
    async fn run(mut self, inbox: Arc<Inbox>) -> Option<()> {
        let lane = self.lane.clone();
        loop {
            lane.unless_stopped(self.gather(&inbox)).await?;
            let Waiting { records, room, stay, passed_over, lost, .. } =
                std::mem::take(&mut *inbox.waiting.lock());
            let mut records = records.into_iter();
            while records.len() > 0 {
                self.export(records.by_ref().take(MAX_COMMIT).collect(), lost).await?;
            }
            drop(room);
            stay.into_iter().for_each(Stay::end);
            self.catch_up(passed_over).await?;
        }
    }

    /// Waits for events, and then for as long as they are to be buffered.
    async fn gather(&self, inbox: &Inbox) {
        let waiting = || {
            let waiting = inbox.waiting.lock();
            (waiting.records.len(), waiting.bytes, waiting.passed_over > 0)
        };
        while let (0, _, false) = waiting() {
            inbox.arrived.notified().await;
        }
        let Some(buffering) = self.lane.route.buffering() else { return };
        let deadline = Instant::now() + buffering.flush_interval();
        while let (events, bytes, false) = waiting()
            && !buffering.is_full(events, bytes)
            && timeout_at(deadline, inbox.arrived.notified()).await.is_ok()
        {}
    }

    /// Reads by itself what was passed over.
    async fn catch_up(&mut self, until: u64) -> Option<()> {
        let (lane, mut waited) = (self.lane.clone(), 0);
        self.position = self.position.max(lane.outlet.through(self.source));
        while self.position < until {
            let wants = self.patterns.iter().map(|pattern| Want {
                pattern: pattern.clone(),
                after: self.position,
                since: 0,
            });
            let mut pull = Pull::of(self.original, wants.collect());
            pull.until = until;
            let batch = lane.unless_stopped(lane.near.port.read(pull)).await?.filter(|batch| {
                batch.through > self.position
                    && (waited >= PATIENCE
                        || batch.holes.iter().all(|hole| hole.loss != Loss::Elsewhere))
            });
            let Some(batch) = batch else {
                waited += 1;
                lane.unless_stopped(sleep(Duration::from_secs(1))).await?;
                continue;
            };
            batch.holes.iter().for_each(|hole| {
                lane.lose("unavailable", hole.size().unwrap_or(1));
            });
            self.export(batch.records, batch.holes.iter().map(|hole| hole.last).max().unwrap_or(0))
                .await?;
            self.position = batch.through;
        }
        Some(())
    }

    async fn export(&mut self, records: Vec<Record>, lost: u64) -> Option<()> {
        let (lane, source) = (&*self.lane, self.source);
        let Some(last) = records.last().map(|record| record.sequence) else { return Some(()) };
        let (keys, done, mut passages) =
            (lane.keys(), lane.outlet.through(source), Vec::with_capacity(records.len()));
        for record in records.into_iter().filter(|record| record.sequence > done) {
            passages.extend(
                lane.way(&record.topic).and_then(|way| lane.carry(way, record, source, &keys)),
            );
            tokio::task::coop::consume_budget().await;
        }
        self.position = last;
        // A source that keeps its name may come by another route too, which may let these through.
        let last = if source == self.original {
            passages.last().map_or(0, |passage| passage.record.sequence)
        } else {
            last
        };
        loop {
            let count = lane.pace(Operation::Publish, passages.iter().map(Passage::entry)).await?;
            let through = passages.get(count).map_or(last, |next| next.record.sequence - 1);
            self.commit(passages.drain(..count).collect(), through, lost.min(through)).await?;
            if passages.is_empty() {
                return Some(());
            }
        }
    }

    async fn commit(&self, mut passages: Vec<Passage>, through: u64, lost: u64) -> Option<()> {
        let (lane, source) = (&*self.lane, self.source);
        let turn = lane.outlet.turn(source).await;
        let done = lane.outlet.through(source);
        if through <= done {
            return Some(());
        }
        passages.retain(|passage| passage.record.sequence > done);
        let audit = || {
            lane.audit(
                "crossed",
                Operation::Publish,
                Some(source),
                passages.iter().map(Passage::entry),
            )
        };
        lane.persist("export", audit).await?;
        let (topics, records): (Vec<_>, Vec<_>) =
            passages.into_iter().map(|passage| (passage.way.wire.clone(), passage.record)).unzip();
        lane.store(
            source,
            Provenance::Copied(lane.id, self.original),
            &records,
            through,
            if lost > done { lost } else { 0 },
        )
        .await?;
        drop(turn);
        lane.announce(source, through, &topics).await
    }
}
