//! Sorts the events that a link brings into the mailboxes of this node's subscribers.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use mesh_event::delivery::EventSubject;
use mesh_event::{Event, Gap, GapCause};
use mesh_link::{DeliveryFuture, EventReceiver, Incoming, IncomingEvents, RemoteNode};
use mesh_realm::access::Access;
use mesh_realm::clock::Clock;
use mesh_rt::HashMap;
use mesh_telemetry::{Histogram, Step, span};
use mesh_wire::{EventFrame, NodeId, Realm, Topic};
use parking_lot::RwLock;

use crate::mailbox::Mailbox;
use crate::table::RoutingTable;

/// The most topics whose mailboxes one link caches. A full cache is emptied.
const MAX_TOPICS: usize = 8192;

/// The part of the router that receivers use. It must not hold the links, since they hold it.
pub(crate) struct LocalState {
    /// Passes the notices of lost events on to a gateway that runs on this node.
    pub(crate) missed: tokio::sync::broadcast::Sender<Arc<crate::missed_notice::Missed>>,
    pub(crate) realm: Realm,
    pub(crate) access: Arc<Access>,
    pub(crate) table: RwLock<RoutingTable>,
    pub(crate) clock: Arc<Clock>,
    pub(crate) received: AtomicU64,
    /// The time from the origin's clock to this node's, for the last event of each batch that arrives.
    pub(crate) latency: Histogram,
}

impl LocalState {
    pub(crate) fn time_arrival(&self, timestamp: u64) {
        self.latency
            .observe(Duration::from_micros(mesh_realm::clock::wall().saturating_sub(timestamp)));
    }

    pub(crate) fn receiver(self: &Arc<Self>, from: &RemoteNode) -> Box<dyn EventReceiver> {
        Box::new(Receiver {
            local: self.clone(),
            origin: from.claims().id(),
            claims: from.claims().clone(),
            epoch: from.run(),
            cache: Cache::default(),
            filled: Vec::new(),
        })
    }
}

/// The events of one read from the link that go to one mailbox, which is then locked once for all of them.
struct Batch {
    mailbox: Arc<Mailbox>,
    events: Vec<Event>,
}

#[derive(Default)]
struct Cache {
    version: u64,
    /// Each topic's subject, and the range of `targets` that lists its batches.
    topics: HashMap<Topic, (Arc<EventSubject>, Range<usize>)>,
    targets: Vec<usize>,
    batches: Vec<Batch>,
    batch_of: HashMap<u64, usize>,
}

struct Receiver {
    local: Arc<LocalState>,
    origin: NodeId,
    claims: mesh_identity::Claims,
    epoch: u64,
    cache: Cache,
    /// The indices of the batches that hold events.
    filled: Vec<usize>,
}

impl EventReceiver for Receiver {
    fn deliver<'a>(&'a mut self, arrivals: &'a mut IncomingEvents) -> DeliveryFuture<'a> {
        Box::pin(async move {
            let run_bytes = arrivals.remaining_bytes();
            loop {
                let missed = self.sort(arrivals);
                self.flush_batches(run_bytes).await;
                if missed.is_none() {
                    return;
                }
                let gap = Gap::from_parts(GapCause::Link, Some(self.origin), missed);
                let LocalState { access, table, .. } = &*self.local;
                table
                    .read()
                    .report_to(&gap, |listener| listener.could_receive_from(access, &self.claims));
            }
        })
    }
}

impl Receiver {
    /// Sorts events into batches until there are no more, or until a gap. Returns the gap's size.
    fn sort(&mut self, arrivals: &mut IncomingEvents) -> Option<u64> {
        let version = self.local.table.read().version();
        if self.cache.version != version || self.cache.topics.len() >= MAX_TOPICS {
            self.cache = Cache { version, ..Cache::default() };
        }
        let (mut count, mut latest) = (0, 0);
        let missed = loop {
            match arrivals.take() {
                Some(Incoming::Event(topic, frame)) => {
                    (count, latest) = (count + 1, latest.max(frame.timestamp));
                    self.place(topic, frame);
                }
                Some(Incoming::Gap(missed)) => break Some(missed),
                Some(_) => {}
                None => break None,
            }
        };
        self.local.received.fetch_add(count, Relaxed);
        self.local.clock.observe(latest);
        if count > 0 {
            self.local.time_arrival(latest);
        }
        missed
    }

    #[inline]
    fn place(&mut self, topic: &Topic, frame: EventFrame) {
        let (subject, targets) = match self.cache.topics.get(topic) {
            Some(known) => known.clone(),
            None => self.look_up(topic),
        };
        let Some((&last, others)) = self.cache.targets[targets].split_last() else { return };
        let EventFrame { sequence, timestamp, headers, payload, .. } = frame;
        let _span = span(Step::Receive, &headers, &subject.realm, &subject.topic);
        let event = Event::new(subject, sequence, timestamp, headers, payload);
        let mut put = |batch: usize, event| {
            let events = &mut self.cache.batches[batch].events;
            if events.is_empty() {
                self.filled.push(batch);
            }
            events.push(event);
        };
        others.iter().for_each(|&batch| put(batch, event.clone()));
        put(last, event);
    }

    #[cold]
    fn look_up(&mut self, topic: &Topic) -> (Arc<EventSubject>, Range<usize>) {
        let Cache { topics, targets, batches, batch_of, .. } = &mut self.cache;
        let start = targets.len();
        let allowed = self.local.access.peer_may(&self.claims, mesh_auth::Action::Publish, topic);
        if !allowed {
            let action = mesh_auth::Action::Publish;
            self.local.access.record_peer_denial(&self.claims, action, topic.as_str());
        }
        if !allowed && self.local.access.count_denials(1).is_multiple_of(1024) {
            tracing::warn!(
                "{} may not publish on {topic}, so its events there are dropped",
                self.claims.name()
            );
        }
        for mailbox in self.local.table.read().mailboxes(topic).into_iter().filter(|_| allowed) {
            targets.push(*batch_of.entry(mailbox.id()).or_insert_with(|| {
                batches.push(Batch { mailbox, events: Vec::new() });
                batches.len() - 1
            }));
        }
        let subject = EventSubject::new(&self.local.realm, topic.clone(), self.origin, self.epoch);
        let entry = (Arc::new(subject), start..targets.len());
        topics.insert(topic.clone(), entry.clone());
        entry
    }

    async fn flush_batches(&mut self, run_bytes: usize) {
        for batch in self.filled.drain(..) {
            let Batch { mailbox, events } = &mut self.cache.batches[batch];
            detach_if_sparse(events, run_bytes);
            mailbox.push(events).await;
        }
    }
}

/// Copies the payloads of `events` if they fill less than half of the buffer that they were read into. They
/// would otherwise keep all of it alive, and a queue would hold far more memory than it is charged for.
pub fn detach_if_sparse(events: &mut [Event], buffer_bytes: usize) {
    if events.iter().map(Event::weight).sum::<usize>() < buffer_bytes / 2 {
        events.iter_mut().for_each(|event| event.payload = Bytes::copy_from_slice(&event.payload));
    }
}
