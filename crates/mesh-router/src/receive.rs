//! The way of an event from a link to the subscribers on this node.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use mesh_link::{DeliveryFuture, EventReceiver, Incoming, IncomingEvents, RemoteNode};
use mesh_telemetry::{Histogram, Step, span};
use mesh_wire::{EventFrame, NodeId, Realm, Topic};
use parking_lot::RwLock;

use crate::mailbox::Mailbox;
use crate::table::RoutingTable;
use mesh_event::delivery::EventSubject;
use mesh_event::{Event, Gap, GapCause};
use mesh_realm::access::Access;
use mesh_realm::clock::Clock;

/// The topics whose subscribers one link remembers. Beyond it the cache starts afresh.
const MAX_TOPICS: usize = 8192;

/// What receiving needs. It does not hold the links, since they hold it.
pub(crate) struct Local {
    pub(crate) realm: Realm,
    pub(crate) access: Arc<Access>,
    pub(crate) table: RwLock<RoutingTable>,
    pub(crate) clock: Arc<Clock>,
    pub(crate) received: AtomicU64,
    /// The time from the origin's clock to this node's, for the last event of each batch that arrives.
    pub(crate) latency: Histogram,
}

impl Local {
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

/// The events of one run that go to one mailbox, so that it is locked once for all of them.
struct Tray {
    mailbox: Arc<Mailbox>,
    events: Vec<Event>,
}

#[derive(Default)]
struct Cache {
    version: u64,
    /// Each topic's subject, and where its trays are listed in `targets`.
    topics: HashMap<Topic, (Arc<EventSubject>, Range<usize>)>,
    targets: Vec<usize>,
    trays: Vec<Tray>,
    tray_of: HashMap<usize, usize>,
}

struct Receiver {
    local: Arc<Local>,
    origin: NodeId,
    claims: mesh_identity::Claims,
    epoch: u64,
    cache: Cache,
    /// The trays that hold events.
    filled: Vec<usize>,
}

impl EventReceiver for Receiver {
    fn deliver<'a>(&'a mut self, arrivals: &'a mut IncomingEvents) -> DeliveryFuture<'a> {
        Box::pin(async move {
            let run_bytes = arrivals.remaining_bytes();
            loop {
                let missed = self.sort(arrivals);
                self.hand_over(run_bytes).await;
                if missed.is_none() {
                    return;
                }
                let gap = Gap::from_parts(GapCause::Link, Some(self.origin), missed);
                let Local { access, table, .. } = &*self.local;
                table
                    .read()
                    .report_to(&gap, |listener| listener.could_receive_from(access, &self.claims));
            }
        })
    }
}

impl Receiver {
    /// Puts events in trays up to the end of the run, or up to a gap, whose size it returns.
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
        let mut put = |tray: usize, event| {
            let events = &mut self.cache.trays[tray].events;
            if events.is_empty() {
                self.filled.push(tray);
            }
            events.push(event);
        };
        others.iter().for_each(|&tray| put(tray, event.clone()));
        put(last, event);
    }

    #[cold]
    fn look_up(&mut self, topic: &Topic) -> (Arc<EventSubject>, Range<usize>) {
        let Cache { topics, targets, trays, tray_of, .. } = &mut self.cache;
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
            targets.push(*tray_of.entry(Arc::as_ptr(&mailbox).addr()).or_insert_with(|| {
                trays.push(Tray { mailbox, events: Vec::new() });
                trays.len() - 1
            }));
        }
        let subject = EventSubject::new(&self.local.realm, topic.clone(), self.origin, self.epoch);
        let entry = (Arc::new(subject), start..targets.len());
        topics.insert(topic.clone(), entry.clone());
        entry
    }

    async fn hand_over(&mut self, run_bytes: usize) {
        for tray in self.filled.drain(..) {
            let Tray { mailbox, events } = &mut self.cache.trays[tray];
            detach_if_sparse(events, run_bytes);
            mailbox.push(events).await;
        }
    }
}

/// Payloads share the buffer that they were read in. A subscriber that takes only a little of it
/// gets copies, or its queue would pin far more memory than it is charged for.
pub fn detach_if_sparse(events: &mut [Event], buffer_bytes: usize) {
    if events.iter().map(Event::weight).sum::<usize>() < buffer_bytes / 2 {
        events.iter_mut().for_each(|event| event.payload = Bytes::copy_from_slice(&event.payload));
    }
}
