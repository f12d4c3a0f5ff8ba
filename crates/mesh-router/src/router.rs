//! The router, through which events are published and listeners are added.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use mesh_auth::Action;
use mesh_event::delivery::EventSubject;
use mesh_event::{EventId, Receipt};
use mesh_realm::access::Actor;
use mesh_realm::{Advert, Context, Error, Protocol};
use mesh_telemetry::{Step, Timings, span};
use mesh_wire::{Headers, Topic};
use parking_lot::RwLockReadGuard;

use crate::config::Config;
use crate::handler::Handler;
use crate::listener::Listener;
use crate::mailbox::{Mailbox, MailboxReceiver};
use crate::missed::{self, MISSED};
use crate::missed_notice::Missed;
use crate::publish::StampedEvent;
use crate::receive::LocalState;
use crate::table::{Route, RoutingTable};

/// A publisher of payloads up to this size yields only once in 1,024 events. That many still fit in a
/// queue.
const SMALL: usize = 256;

/// Whether an event has yet to be counted against its tenant's quotas.
#[derive(Clone, Copy)]
enum Charge {
    Due,
    Paid,
}

/// Sends each live event once to every node that wants it, and sorts those that arrive into mailboxes.
///
/// ```
/// use mesh_realm::{Advert, Error, Handle};
/// use mesh_router::{Listener, ListenerKind, Router};
///
/// async fn print_all(node: &Handle, router: &Router, pattern: mesh_wire::Pattern) -> Result<(), Error> {
///     let (mut events, kind) = (router.open_mailbox(), ListenerKind::Subscriber(node.actor().clone()));
///     let _listener = router.listen(Listener::new(vec![pattern.clone()], events.mailbox().clone(), kind));
///     let _advert = node.context().advertise(Advert::subscription(pattern))?;
///     while let Some(event) = events.recv().await {
///         println!("{event:?}");
///     }
///     Ok(())
/// }
/// ```
pub struct Router {
    context: Context,
    config: Config,
    /// Names this run of the node in the ids of its live events.
    epoch: u64,
    local: Arc<LocalState>,
    published: AtomicU64,
    dropped: Arc<AtomicU64>,
}

/// Counts since the router started, and sizes now.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Live events that were published through this node.
    pub published: u64,
    /// Live events that arrived from other nodes.
    pub received: u64,
    /// Events that lagging subscribers on this node missed.
    pub dropped: u64,
    /// Subscriptions on this node.
    pub subscriptions: usize,
    /// Other nodes' patterns in the routing table.
    pub remote_patterns: usize,
}

impl Router {
    /// Makes a router, and registers it with the realm.
    pub fn start(context: &Context, config: Config) -> Result<Arc<Self>, Error> {
        config.validate()?;
        let local = LocalState {
            missed: tokio::sync::broadcast::Sender::new(16),
            realm: context.realm().clone(),
            access: context.access().clone(),
            table: Default::default(),
            clock: context.clock().clone(),
            received: Default::default(),
            latency: Default::default(),
        };
        let router = Arc::new(Self {
            context: context.clone(),
            config,
            epoch: context.links().run(),
            local: Arc::new(local),
            published: AtomicU64::new(0),
            dropped: Arc::default(),
        });
        let protocol = Protocol::new(
            "router",
            Handler { context: context.clone(), local: router.local.clone() },
        );
        context.register(protocol.events().channels([MISSED]).adverts([Advert::SUBSCRIPTION]))?;
        Ok(router)
    }

    /// Gives a `link` gap to the realm's subscribers that `missed` concerns. Other nodes take it only from a
    /// gateway. It returns once they have it, or have been tried for some seconds.
    pub async fn report_missed(&self, missed: Missed) {
        missed::report(self.context(), &self.local, missed).await;
    }

    /// Follows what gateways, this node included, [report](Self::report_missed) from now on.
    pub fn missed_notices(&self) -> tokio::sync::broadcast::Receiver<Arc<Missed>> {
        self.local.missed.subscribe()
    }

    /// The realm that it runs in.
    #[inline]
    pub fn context(&self) -> &Context {
        &self.context
    }

    /// Its settings.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The routing table. Listeners can neither come nor go while the guard is held, so hold it briefly, and
    /// never ask for a second one meanwhile.
    #[inline]
    pub fn table(&self) -> impl std::ops::Deref<Target = RoutingTable> + '_ {
        let table: RwLockReadGuard<'_, _> = self.local.table.read();
        table
    }

    /// Makes a subscriber's queue.
    pub fn open_mailbox(&self) -> MailboxReceiver {
        Mailbox::open(&self.config, self.dropped.clone(), None)
    }

    /// Makes a queue that holds no more than twice `share` bytes. The caller may change `share` at any time, and
    /// so divide one budget among many mailboxes.
    pub fn open_limited_mailbox(&self, share: Arc<AtomicUsize>) -> MailboxReceiver {
        Mailbox::open(&self.config, self.dropped.clone(), Some(share))
    }

    /// Puts `listener` in the table, for as long as the guard lives. Other nodes send their events only once
    /// its patterns are also [advertised](Advert::subscription).
    pub fn listen(&self, listener: Listener) -> ListenerGuard {
        let listener = self.local.table.write().listen(listener);
        ListenerGuard { local: self.local.clone(), listener }
    }

    /// Takes no more events, and ends each subscriber's stream after what is queued.
    pub fn close(&self) {
        self.local.table.write().close();
    }

    /// Counts and sizes.
    pub fn stats(&self) -> Stats {
        let table = self.table();
        Stats {
            published: self.published.load(Relaxed),
            received: self.local.received.load(Relaxed),
            dropped: self.dropped.load(Relaxed),
            subscriptions: table.subscribers().count(),
            remote_patterns: table.remote_patterns(),
        }
    }

    /// How long events took from being published on another node to arriving here.
    pub fn latency(&self) -> Timings {
        self.local.latency.read()
    }

    /// Adds to the [latency](Self::latency) a batch of stored events whose last was stamped at `timestamp`.
    pub fn record_arrival(&self, timestamp: u64) {
        self.local.time_arrival(timestamp);
    }

    /// The span of publishing `message`, if it carries a trace.
    #[inline]
    pub fn publish_span(&self, message: &mesh_event::Message) -> Option<Box<tracing::Span>> {
        span(Step::Publish, &message.headers, self.context.realm(), &message.topic)
    }

    /// Signs `message`, if it asks for that and `actor` may publish it.
    #[inline]
    pub fn sign(&self, actor: &Actor, message: &mut mesh_event::Message) -> Result<(), Error> {
        if std::mem::take(&mut message.sign) {
            actor.check(Action::Publish, &message.topic)?;
            let (notary, mesh_event::Message { topic, headers, payload, .. }) =
                (self.context.identity().notary(), message);
            *headers =
                mesh_signature::sign(&*notary, self.context.realm(), topic, headers, payload)?;
        }
        Ok(())
    }

    /// Publishes a live event (QoS 0), and charges it to the quotas of the actor's tenant. If the topic's route is
    /// cached and its queues have room, this neither allocates nor waits.
    #[inline]
    pub fn publish(
        &self,
        actor: &Actor,
        topic: &str,
        headers: &Headers,
        payload: &Bytes,
    ) -> impl Future<Output = Result<Receipt, Error>> {
        self.send(actor, topic, headers, payload, Charge::Due)
    }

    /// Like [`publish`](Self::publish), for an event that the caller has already [charged](Actor::charge_all).
    #[inline]
    pub fn publish_prepaid(
        &self,
        actor: &Actor,
        topic: &str,
        headers: &Headers,
        payload: &Bytes,
    ) -> impl Future<Output = Result<Receipt, Error>> {
        self.send(actor, topic, headers, payload, Charge::Paid)
    }

    async fn send(
        &self,
        actor: &Actor,
        topic: &str,
        headers: &Headers,
        payload: &Bytes,
        charge: Charge,
    ) -> Result<Receipt, Error> {
        self.context.check_size(payload)?;
        let charge = |topic: &Topic| match charge {
            Charge::Due => actor.charge(Some(topic), payload.len()),
            Charge::Paid => Ok(()),
        };
        let stamp = || StampedEvent {
            sequence: self.published.fetch_add(1, Relaxed) + 1,
            timestamp: self.local.clock.now(),
            headers,
            payload,
        };
        let offered = self.table().cached(topic).map(|route| {
            actor.check_publish(&route.guard, &route.subject.wire)?;
            charge(&route.subject.wire)?;
            let event = stamp();
            let done = event.offer(route);
            let rest = done < route.peers.len() + route.mailboxes.len();
            Ok::<_, Error>((event, rest.then(|| (route.clone(), done))))
        });
        // The slow paths are boxed, to keep this future small for the fast one.
        let (event, rest) = match offered {
            Some(offered) => offered?,
            None => {
                let topic = Topic::new(topic)?;
                actor.check(Action::Publish, &topic)?;
                let route = Box::pin(self.route(topic)).await?;
                charge(&route.subject.wire)?;
                (stamp(), Some((route, 0)))
            }
        };
        if let Some((route, done)) = rest {
            Box::pin(event.finish(&route, done)).await;
        }
        // A publisher in a loop must let the tasks that carry its events run. With small events it
        // does so less often, so that each turn fills a write.
        if payload.len() > SMALL || event.sequence.is_multiple_of(8) {
            tokio::task::coop::consume_budget().await;
        }
        let id = EventId::new(self.context.id(), self.epoch, event.sequence);
        Ok(Receipt::new(id, event.timestamp, None, false, false))
    }

    /// Makes sure that the subscribers of `topic` are known, and that the node is not closed.
    pub async fn ensure_route(&self, topic: &Topic) -> Result<(), Error> {
        if self.table().cached(topic.as_str()).is_none() {
            Box::pin(self.route(topic.clone())).await?;
        }
        Ok(())
    }

    /// Whether any subscriber wants the live events of `topic`, here or on another node.
    pub async fn is_wanted(&self, topic: &Topic) -> Result<bool, Error> {
        self.ensure_route(topic).await?;
        let table = self.table();
        let route = table.cached(topic.as_str());
        Ok(route.is_none_or(|route| !route.peers.is_empty() || !route.mailboxes.is_empty()))
    }

    /// Finds the route of `topic`. In DHT mode, a prefix that is new here takes a look-up.
    async fn route(&self, topic: Topic) -> Result<Arc<Route>, Error> {
        let context = &self.context;
        loop {
            context.watch_topic(&topic).await?;
            let mut table = self.local.table.write();
            if table.closed {
                return Err(Error::Closed);
            }
            // A sweep may have dropped the watch since. One that comes after this check also drops the route.
            if context.is_watching(&topic) {
                let subject = EventSubject::new(context.realm(), topic, context.id(), self.epoch);
                return Ok(table.resolve(subject, context.links(), context.access()));
            }
        }
    }
}

impl fmt::Debug for Router {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Router").field(&self.context).finish()
    }
}

/// Keeps a [`Listener`] in the routing table.
#[must_use = "the listener is removed when this is dropped"]
pub struct ListenerGuard {
    local: Arc<LocalState>,
    listener: Arc<Listener>,
}

impl ListenerGuard {
    /// The listener, with its id set.
    pub fn listener(&self) -> &Arc<Listener> {
        &self.listener
    }
}

impl Drop for ListenerGuard {
    fn drop(&mut self) {
        self.local.table.write().unlisten(&self.listener);
    }
}

impl fmt::Debug for ListenerGuard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ListenerGuard").field(&self.listener.patterns).finish()
    }
}
