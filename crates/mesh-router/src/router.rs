//! The router's state, and what it does when the realm changes.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use mesh_event::{Gap, GapCause};
use mesh_link::{EventReceiver, RemoteNode};
use mesh_realm::{Advert, Context, Error, Protocol, ProtocolHandler};
use mesh_telemetry::Timings;
use mesh_wire::{NodeId, Pattern, Realm, Topic, scoped};
use parking_lot::RwLockReadGuard;

use crate::config::Config;
use crate::listener::{Listener, ListenerKind};
use crate::mailbox::{Mailbox, MailboxReceiver};
use crate::receive::Local;
use crate::table::{RoutingTable, distinct};

/// Sends each live event once to every node that wants it, and sorts those that arrive into mailboxes.
pub struct Router {
    pub(crate) context: Context,
    config: Config,
    /// Names this run of the node in the ids of its live events.
    pub(crate) epoch: u64,
    pub(crate) local: Arc<Local>,
    pub(crate) published: AtomicU64,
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
        let local = Local {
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
        let protocol = Protocol::new("router", Handler(router.clone()));
        context.register(protocol.events().adverts([Advert::SUBSCRIPTION]))?;
        Ok(router)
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
}

impl fmt::Debug for Router {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Router").field(&self.context).finish()
    }
}

/// Keeps a [`Listener`] in the routing table.
#[must_use = "the listener is removed when this is dropped"]
pub struct ListenerGuard {
    local: Arc<Local>,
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

struct Handler(Arc<Router>);

impl ProtocolHandler for Handler {
    fn receiver(&self, from: &RemoteNode) -> Option<Box<dyn EventReceiver>> {
        Some(self.0.local.receiver(from))
    }

    fn advert(&self, node: NodeId, advert: &Advert, present: bool) {
        self.0.local.table.write().set_remote(node, advert.pattern(), present);
    }

    fn access_changed(&self) {
        self.0.local.table.write().forget_decisions();
    }

    fn adverts_missed(&self, origin: Option<NodeId>) {
        let (gap, access) =
            (Gap::from_parts(GapCause::Partition, origin, None), &self.0.local.access);
        let claims = origin.and_then(|id| access.claims_of(&id));
        self.0.table().report_to(&gap, |listener| {
            claims.as_ref().is_none_or(|claims| listener.could_receive_from(access, claims))
        });
    }

    fn route_interrupted(&self, gateway: NodeId, realm: &Realm) {
        let Some(names) = all_names_of(realm) else { return };
        let gap = Gap::from_parts(GapCause::Partition, Some(gateway), None);
        let is_concerned = |listener: &&Arc<Listener>| {
            let takes_gap = match &listener.kind {
                ListenerKind::Subscriber(actor) => actor.reads_realm(realm),
                // A gateway dispatches the live events that it brings in to groups, as its own.
                ListenerKind::OwnEvents => gateway == self.0.context.id(),
                // A gateway's routes would count the gap as a dropped event.
                ListenerKind::Gateway { .. } | ListenerKind::Imported => false,
            };
            takes_gap && listener.patterns.iter().any(|pattern| pattern.overlaps(&names))
        };
        let table = self.0.table();
        let mailboxes = distinct(table.all_listeners().filter(is_concerned));
        mailboxes.iter().for_each(|mailbox| mailbox.push_gap(gap.clone()));
    }

    fn watches_swept(&self) {
        let mut table = self.0.local.table.write();
        // Topics that are in use renew their watches as their routes are rebuilt.
        table.forget_all_routes();
        // Readers of other realms need the gateways' adverts, which say when events may have been lost.
        let is_foreign = |pattern: &Pattern| scoped::is_reserved(pattern.as_str());
        if table.subscribers().any(|listener| listener.patterns.iter().any(is_foreign))
            && let Ok(routes) = Topic::new("$realm")
            && !self.0.context.is_watching(&routes)
        {
            let context = self.0.context.clone();
            self.0.context.spawn(async move { _ = context.watch_routes().await });
        }
    }

    fn close(&self) {
        self.0.close();
    }
}

/// The wire pattern that covers every topic of another `realm`.
fn all_names_of(realm: &Realm) -> Option<Pattern> {
    scoped::pattern(false, Some(realm.as_str()), &Pattern::new("**").ok()?).ok()
}
