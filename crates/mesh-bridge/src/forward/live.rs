//! Events that are not stored. Every gateway of a route gets them, and one forwards each.

use std::sync::Arc;

use mesh_event::Event;
use mesh_event::delivery::{EventSubject, Item};
use mesh_gateway::Content;
use mesh_pubsub::Start;
use mesh_pubsub::port::Tap;
use mesh_wire::{Pattern, Topic};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

use crate::lane::{Entry, Lane, Way};
use crate::post::Post;
use crate::status::Stay;

/// After a batch of this many, the next is gathered while the trail syncs. Below it, what arrives
/// during a sync is better off waiting, to share the next one.
const BUSY: usize = 1024;

/// A batch that is on the record.
type Audited = (Vec<Held>, Stay);

/// The tap of a route that is restarting, for a new policy or a new way through partners. The next lane
/// goes on with it even if it reads other names, so that the events in it are not lost.
#[derive(Debug)]
pub(crate) struct Parked {
    patterns: Vec<Pattern>,
    tap: Tap,
    held: Vec<Held>,
}

/// An event that has been charged to the rate limit, in the form in which it crosses.
#[derive(Debug)]
struct Held {
    way: Arc<Way>,
    content: Content,
    /// Where it is buffered: its wire name, content and time as it came, for the next policy to judge.
    original: Option<(Topic, Content, u64)>,
}

pub(crate) async fn start(lane: &Arc<Lane>) -> Option<()> {
    let patterns = lane.near.patterns(lane.route.raw_reads(), false);
    let is_same = lane.standing.parked.lock().as_ref().map(|parked| parked.patterns == patterns);
    let mut parked = match is_same {
        None => {
            let open = || lane.near.port.tap(patterns.clone(), false, Start::Now);
            let tap = lane.persist("read events", open).await?;
            Parked { patterns, tap, held: Vec::new() }
        }
        Some(true) => lane.standing.parked.lock().take()?,
        Some(false) => {
            // The tap stays parked during the wait, in case this lane is stopped in its turn.
            let listen = || {
                let parked = lane.standing.parked.lock();
                let listening = parked.as_ref().map(|it| it.tap.also_listen(patterns.clone()));
                async { listening.ok_or(mesh_pubsub::Error::Closed)?.await }
            };
            let interest = lane.persist("read events", listen).await?;
            let mut parked = lane.standing.parked.lock().take()?;
            parked.tap.switch_to(interest);
            Parked { patterns, ..parked }
        }
    };
    let own = lane.clone();
    lane.spawn(async move {
        parked.review(&own);
        let (sender, audited) = mpsc::channel(1);
        tokio::join!(parked.take_in(&own, sender), pass_on(&own, audited));
        *own.standing.parked.lock() = Some(parked);
    });
    Some(())
}

/// Gives up the tap of a route that has stopped, and counts what it had buffered as dropped.
pub(crate) fn discard(post: &Post, reason: &'static str) {
    let parked = post.standing.parked.lock().take();
    if let Some(parked) = parked.filter(|parked| !parked.held.is_empty()) {
        post.lose(reason, parked.held.len() as u64);
    }
}

impl Parked {
    /// Puts what an earlier policy held under this one. It is not charged again.
    fn review(&mut self, lane: &Lane) {
        let keys = lane.keys();
        for Held { original, .. } in std::mem::take(&mut self.held) {
            let Some((wire, raw, time)) = original else { continue };
            let Some(way) = lane.way(&wire) else { continue };
            if let Some(content) = lane.transform(&way, raw.clone(), time, &keys) {
                self.held.push(Held { way, content, original: Some((wire, raw, time)) });
            }
        }
    }

    /// Puts batches on the record and hands them on, until the lane stops.
    async fn take_in(&mut self, lane: &Lane, audited: mpsc::Sender<Audited>) {
        let mut next = self.gather(lane).await;
        while let Some(stay) = next {
            let is_busy = self.held.len() >= BUSY;
            let recording = record(lane, std::mem::take(&mut self.held), stay, &audited);
            next = if is_busy {
                tokio::join!(recording, self.gather(lane)).1
            } else {
                recording.await;
                self.gather(lane).await
            };
        }
    }

    /// Waits for events that pass, and then for as long as they are to be buffered. `None` once stopped.
    async fn gather(&mut self, lane: &Lane) -> Option<Stay> {
        let mut stay = lane.stay();
        while self.held.is_empty() {
            let items = lane.unless_stopped(self.tap.recv_many(4096)).await?;
            if items.is_empty() {
                return None;
            }
            stay = lane.stay();
            self.held = admit(lane, items).await;
        }
        stay.add(self.held.len());
        let Some(buffering) = lane.route.buffering() else { return Some(stay) };
        let (deadline, mut bytes) = (Instant::now() + buffering.flush_interval(), size(&self.held));
        while !buffering.is_full(self.held.len(), bytes) && Instant::now() < deadline {
            let waited = lane.unless_stopped(timeout_at(deadline, self.tap.recv_many(256))).await?;
            let items = waited.unwrap_or_default();
            if items.is_empty() {
                break;
            }
            let more = admit(lane, items).await;
            bytes += size(&more);
            stay.add(more.len());
            self.held.extend(more);
        }
        Some(stay)
    }
}

fn size(held: &[Held]) -> usize {
    held.iter().map(|held| held.content.payload.len()).sum()
}

/// The events that may cross. They are charged now, since a whole buffer would look like a burst.
async fn admit(lane: &Lane, items: Vec<Item>) -> Vec<Held> {
    let (keys, buffered) = (lane.keys(), lane.route.buffering().is_some());
    let (mut passing, mut last) =
        (Vec::with_capacity(items.len()), None::<(Arc<EventSubject>, Arc<Way>)>);
    for item in items {
        let event: Event = match item {
            Ok(event) => event,
            Err(gap) => {
                lane.lose(gap.cause().as_str(), gap.missed().unwrap_or(1));
                continue;
            }
        };
        // Events of one topic and origin come in runs. Only a way is kept, since each denial is counted.
        if last.as_ref().is_none_or(|(subject, _)| !Arc::ptr_eq(subject, &event.subject)) {
            last = wanted_way(lane, &event).await.map(|way| (event.subject.clone(), way));
        }
        let Some(way) = last.as_ref().map(|(_, way)| way.clone()) else { continue };
        let (wire, time) = (buffered.then(|| Topic::clone(event.wire())), event.timestamp);
        let raw = Content::new(event.headers, event.payload, None);
        let original = wire.map(|wire| (wire, raw.clone(), time));
        let Some(content) = lane.transform(&way, raw, time, &keys) else { continue };
        match lane.acquire(way.crossing.original(), content.size()) {
            Ok(()) => passing.push(Held { way, content, original }),
            Err(_) => lane.limited(lane.operation(), "dropped", way.crossing.original()),
        }
        tokio::task::coop::consume_budget().await;
    }
    passing
}

/// The way of `event`, if it has one, this gateway is the one to carry it, and somebody wants it.
async fn wanted_way(lane: &Lane, event: &Event) -> Option<Arc<Way>> {
    let way = lane.is_mine(&event.origin()).then(|| lane.way(event.wire()))??;
    lane.target.is_wanted(&way.wire).await.unwrap_or(true).then_some(way)
}

async fn record(lane: &Lane, passing: Vec<Held>, stay: Stay, audited: &mpsc::Sender<Audited>) {
    let entries = passing.iter().map(|held| Entry::new(&held.way.crossing, &held.content.payload));
    match lane.audit("crossed", lane.operation(), None, entries).await {
        // The receiver lives as long as the sender.
        Ok(()) => drop(audited.send((passing, stay)).await),
        Err(_) => lane.lose("audit_failed", passing.len() as u64),
    }
}

async fn pass_on(lane: &Lane, mut audited: mpsc::Receiver<Audited>) {
    while let Some((passing, stay)) = audited.recv().await {
        for Held { way, content, .. } in passing {
            if lane.target.publish(&way.wire, &content.headers, &content.payload).await.is_err() {
                lane.lose("refused", 1);
            }
        }
        stay.end();
    }
}
