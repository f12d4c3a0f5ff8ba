//! Forwards live events, which are those that no log stores. Every gateway of a route receives them
//! all, and forwards those of its share of the origins.

use std::sync::Arc;

use mesh_event::Event;
use mesh_event::delivery::{EventSubject, Item};
use mesh_gateway::Content;
use mesh_pubsub::Start;
use mesh_wire::{NodeId, Pattern, Topic};
use parking_lot::{Mutex, RwLock};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};
use xxhash_rust::xxh3::xxh3_64;

use crate::realm_handle::EventReader;
use crate::worker::{BacklogGuard, Reporter, ResolvedRoute, RouteWorker, Transfer};

/// After a batch of this many events, the next batch is gathered while the audit trail syncs. With
/// fewer, it is better to wait, so that all that arrives during the sync shares the next one.
const BUSY: usize = 1024;

/// A batch that is in the audit trail.
type Audited = (Vec<Buffered>, BacklogGuard);

/// Divides the origins of live events among the gateways of a route, by rendezvous hashing.
#[derive(Debug)]
pub(crate) struct OriginShare {
    this_gateway: NodeId,
    gateways: RwLock<Vec<NodeId>>,
}

impl OriginShare {
    pub(crate) fn new(this_gateway: NodeId) -> Self {
        Self { this_gateway, gateways: RwLock::default() }
    }

    pub(crate) fn set_gateways(&self, gateways: Vec<NodeId>) {
        *self.gateways.write() = gateways;
    }

    /// Whether this gateway is the one to forward the live events of `origin`.
    fn includes(&self, origin: &NodeId) -> bool {
        let score =
            |gateway: &&NodeId| xxh3_64([*gateway.as_bytes(), *origin.as_bytes()].as_flattened());
        self.gateways.read().iter().max_by_key(score).is_none_or(|best| *best == self.this_gateway)
    }
}

/// Keeps a route's reader between one worker and the next, so that a restart loses no event.
///
/// The next worker goes on with the reader even if it must read other names.
#[derive(Debug, Default)]
pub(crate) struct ParkedReader(Mutex<Option<Reader>>);

impl ParkedReader {
    /// Drops the reader, if there is one, and reports the events that it had buffered as dropped.
    pub(crate) fn discard(&self, reporter: &Reporter, reason: &'static str) {
        let reader = self.0.lock().take();
        if let Some(reader) = reader.filter(|reader| !reader.buffered.is_empty()) {
            reporter.dropped(reason, reader.buffered.len() as u64);
        }
    }
}

/// A subscription to a route's live events, and the events that wait to cross.
#[derive(Debug)]
struct Reader {
    patterns: Vec<Pattern>,
    reader: EventReader,
    buffered: Vec<Buffered>,
}

/// An event that has been charged to the rate limit, in the form in which it crosses.
#[derive(Debug)]
struct Buffered {
    resolved: Arc<ResolvedRoute>,
    content: Content,
    /// On a route with `buffering`: the event's wire topic, content and time as it arrived, so that
    /// the next policy can judge it again.
    original: Option<(Topic, Content, u64)>,
}

/// Starts forwarding, and returns once the near realm sends its events here.
pub(crate) async fn start(
    worker: &Arc<RouteWorker>,
    share: &Arc<OriginShare>,
    parked: &Arc<ParkedReader>,
) -> Option<()> {
    let patterns = worker.near.patterns(worker.route.raw_inputs(), false);
    let is_same = parked.0.lock().as_ref().map(|reader| reader.patterns == patterns);
    let mut reader = match is_same {
        None => {
            let open = || worker.near.handle.subscribe(patterns.clone(), false, Start::Now);
            let reader = worker.retry("read events", open).await?;
            Reader { patterns, reader, buffered: Vec::new() }
        }
        Some(true) => parked.0.lock().take()?,
        Some(false) => {
            // The reader stays parked during the wait, in case this worker is stopped too.
            let listen = || {
                let reader = parked.0.lock();
                let listening = reader.as_ref().map(|it| it.reader.also_listen(patterns.clone()));
                async { listening.ok_or(mesh_pubsub::Error::Closed)?.await }
            };
            let interest = worker.retry("read events", listen).await?;
            let mut reader = parked.0.lock().take()?;
            reader.reader.switch_to(interest);
            Reader { patterns, ..reader }
        }
    };
    super::missed::start(worker);
    let (own, share, parked) = (worker.clone(), share.clone(), parked.clone());
    worker.spawn(async move {
        reader.rejudge(&own);
        let (sender, audited) = mpsc::channel(1);
        tokio::join!(reader.read_and_audit(&own, &share, sender), publish(&own, audited));
        *parked.0.lock() = Some(reader);
    });
    Some(())
}

impl Reader {
    /// Judges the events that were buffered under an earlier policy by the current one. They are
    /// not charged to the rate limit again.
    fn rejudge(&mut self, worker: &RouteWorker) {
        let keys = worker.keys();
        for Buffered { original, .. } in std::mem::take(&mut self.buffered) {
            let Some((wire, raw, time)) = original else { continue };
            let Some(resolved) = worker.resolve(&wire) else { continue };
            if let Some(content) = worker.transform(&resolved, raw.clone(), time, &keys) {
                self.buffered.push(Buffered {
                    resolved,
                    content,
                    original: Some((wire, raw, time)),
                });
            }
        }
    }

    /// Writes batches to the audit trail and hands them on, until the worker is stopped.
    async fn read_and_audit(
        &mut self,
        worker: &RouteWorker,
        share: &OriginShare,
        audited: mpsc::Sender<Audited>,
    ) {
        let mut next = self.gather(worker, share).await;
        while let Some(backlog) = next {
            let is_busy = self.buffered.len() >= BUSY;
            let auditing = audit(worker, std::mem::take(&mut self.buffered), backlog, &audited);
            next = if is_busy {
                tokio::join!(auditing, self.gather(worker, share)).1
            } else {
                auditing.await;
                self.gather(worker, share).await
            };
        }
    }

    /// Waits for events that may cross, and then for as long as the route buffers them.
    async fn gather(&mut self, worker: &RouteWorker, share: &OriginShare) -> Option<BacklogGuard> {
        let mut backlog = worker.reporter.backlog();
        while self.buffered.is_empty() {
            let items = worker.unless_stopped(self.reader.recv_many(4096)).await?;
            if items.is_empty() {
                return None;
            }
            backlog = worker.reporter.backlog();
            self.buffered = admit(worker, share, items).await;
        }
        backlog.add(self.buffered.len());
        let Some(buffering) = worker.route.buffering() else { return Some(backlog) };
        let (deadline, mut bytes) =
            (Instant::now() + buffering.flush_interval(), size(&self.buffered));
        while !buffering.is_full(self.buffered.len(), bytes) && Instant::now() < deadline {
            let waited =
                worker.unless_stopped(timeout_at(deadline, self.reader.recv_many(256))).await?;
            let items = waited.unwrap_or_default();
            if items.is_empty() {
                break;
            }
            let more = admit(worker, share, items).await;
            bytes += size(&more);
            backlog.add(more.len());
            self.buffered.extend(more);
        }
        Some(backlog)
    }
}

fn size(buffered: &[Buffered]) -> usize {
    buffered.iter().map(|buffered| buffered.content.payload.len()).sum()
}

/// Returns the events that may cross. They are charged to the rate limit as they arrive, since a
/// whole buffer would look like one burst.
async fn admit(worker: &RouteWorker, share: &OriginShare, items: Vec<Item>) -> Vec<Buffered> {
    let (keys, is_buffering) = (worker.keys(), worker.route.buffering().is_some());
    let (mut passing, mut last) =
        (Vec::with_capacity(items.len()), None::<(Arc<EventSubject>, Arc<ResolvedRoute>)>);
    for item in items {
        let event: Event = match item {
            Ok(event) => event,
            Err(gap) => {
                worker.reporter.dropped(gap.cause().as_str(), gap.missed().unwrap_or(1));
                if gap.origin().is_none_or(|origin| share.includes(&origin)) {
                    worker.live_losses.note(0);
                }
                continue;
            }
        };
        // Events of one topic and origin come in runs, so the last result is reused. A denial is
        // not, since each must be counted.
        if last.as_ref().is_none_or(|(subject, _)| !Arc::ptr_eq(subject, &event.subject)) {
            last = resolve_if_wanted(worker, share, &event)
                .await
                .map(|resolved| (event.subject.clone(), resolved));
        }
        let Some(resolved) = last.as_ref().map(|(_, resolved)| resolved.clone()) else { continue };
        let (wire, time) = (is_buffering.then(|| Topic::clone(event.wire())), event.timestamp);
        let raw = Content::new(event.headers, event.payload, None);
        let original = wire.map(|wire| (wire, raw.clone(), time));
        let Some(content) = worker.transform(&resolved, raw, time, &keys) else { continue };
        match worker.limiter.acquire_one(resolved.crossing.original(), content.size()) {
            Ok(()) => passing.push(Buffered { resolved, content, original }),
            Err(_) => worker.reporter.rate_limited(
                worker.operation(),
                "dropped",
                resolved.crossing.original(),
            ),
        }
        tokio::task::coop::consume_budget().await;
    }
    passing
}

/// How `event` crosses, if it does, is in this gateway's share, and has a subscriber on the far
/// side.
async fn resolve_if_wanted(
    worker: &RouteWorker,
    share: &OriginShare,
    event: &Event,
) -> Option<Arc<ResolvedRoute>> {
    let resolved = share.includes(&event.origin()).then(|| worker.resolve(event.wire()))??;
    worker.target.is_wanted(&resolved.wire).await.unwrap_or(true).then_some(resolved)
}

async fn audit(
    worker: &RouteWorker,
    passing: Vec<Buffered>,
    backlog: BacklogGuard,
    audited: &mpsc::Sender<Audited>,
) {
    let transfers = passing
        .iter()
        .map(|buffered| Transfer::new(&buffered.resolved.crossing, &buffered.content.payload));
    match worker.reporter.crossed("crossed", worker.operation(), None, transfers).await {
        // The receiver lives as long as the sender.
        Ok(()) => drop(audited.send((passing, backlog)).await),
        Err(_) => {
            worker.reporter.dropped("audit_failed", passing.len() as u64);
            worker.live_losses.note(0);
        }
    }
}

async fn publish(worker: &RouteWorker, mut audited: mpsc::Receiver<Audited>) {
    while let Some((passing, backlog)) = audited.recv().await {
        for Buffered { resolved, content, .. } in passing {
            if worker
                .target
                .publish(&resolved.wire, &content.headers, &content.payload)
                .await
                .is_err()
            {
                worker.reporter.dropped("refused", 1);
                worker.live_losses.note(0);
            }
        }
        backlog.finish();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_origin_has_one_gateway_and_keeps_it_when_another_gateway_leaves() {
        let id = |byte| NodeId::from_bytes([byte; 32]);
        let forwarders = |gateways: &[u8], origin: u8| -> Vec<u8> {
            let forwards = |gateway: &u8| {
                let share = OriginShare::new(id(*gateway));
                share.set_gateways(gateways.iter().copied().map(id).collect());
                share.includes(&id(origin))
            };
            gateways.iter().copied().filter(forwards).collect()
        };
        for origin in 10..100 {
            let (before, after) = (forwarders(&[1, 2, 3], origin), forwarders(&[1, 2], origin));
            assert_eq!((before.len(), after.len()), (1, 1));
            assert!(before == after || before == [3]);
        }
    }
}
