//! The routing table: who wants which topics, here and elsewhere. Publishing reads nothing else.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mesh_auth::Action;
use mesh_event::Gap;
use mesh_event::delivery::EventSubject;
use mesh_link::{Links, Peer};
use mesh_realm::access::{Access, TopicGuard};
use mesh_rt::HashMap;
use mesh_wire::{NodeId, Pattern, PatternTrie, Topic};
use tokio::sync::watch;

use crate::listener::Listener;
use crate::mailbox::Mailbox;

/// The most topics whose routes are cached. A full cache is emptied.
const MAX_ROUTES: usize = 65_536;

/// Where the events that this node publishes on one topic go.
pub(crate) struct Route {
    pub(crate) subject: Arc<EventSubject>,
    pub(crate) guard: TopicGuard,
    pub(crate) peers: Vec<Peer>,
    pub(crate) mailboxes: Vec<Arc<Mailbox>>,
}

/// Which subscribers on this node, and which other nodes, want which topics.
#[derive(Default)]
pub struct RoutingTable {
    remote: PatternTrie<NodeId>,
    local: PatternTrie<u64>,
    listeners: BTreeMap<u64, Arc<Listener>>,
    added: watch::Sender<()>,
    next_listener: u64,
    /// Changes with the listeners, so that receivers know when their own caches are stale.
    local_version: u64,
    routes: HashMap<Topic, Arc<Route>>,
    pub(crate) closed: bool,
}

impl RoutingTable {
    #[inline]
    pub(crate) fn cached(&self, topic: &str) -> Option<&Arc<Route>> {
        self.routes.get(topic)
    }

    pub(crate) fn resolve(
        &mut self,
        subject: EventSubject,
        links: &Links,
        access: &Access,
    ) -> Arc<Route> {
        let topic = subject.wire.clone();
        let mut nodes = Vec::new();
        self.remote.for_each_match(&topic, |node| nodes.push(*node));
        // One copy for a node, however many of its patterns match.
        nodes.sort_unstable();
        nodes.dedup();
        nodes.retain(|node| access.node_may(node, Action::Subscribe, &topic));
        let peers = nodes.into_iter().map(|node| links.peer(node)).collect();
        let route = Arc::new(Route {
            subject: Arc::new(subject),
            peers,
            guard: access.topic_guard(&topic),
            mailboxes: distinct(
                self.listeners(&topic, false).iter().filter(|_| !access.is_federation_link()),
            ),
        });
        if self.routes.len() >= MAX_ROUTES {
            self.routes.clear();
        }
        self.routes.insert(topic, route.clone());
        route
    }

    /// The listeners that take the events of `topic` that are `stored`, or those that are not.
    pub fn listeners(&self, topic: &Topic, stored: bool) -> Vec<Arc<Listener>> {
        let mut found = self.matching(topic);
        found.retain(|listener| listener.takes_kind(stored) && listener.allows(topic));
        found
    }

    /// The listeners with a pattern that matches, whatever the rules say.
    pub(crate) fn matching(&self, topic: &Topic) -> Vec<Arc<Listener>> {
        let mut found = Vec::new();
        self.local.for_each_match(topic, |id| found.extend(self.listeners.get(id).cloned()));
        found.sort_unstable_by_key(|listener: &Arc<Listener>| listener.id);
        found.dedup_by_key(|listener| listener.id);
        found
    }

    /// The other nodes with a pattern that matches, whatever the rules say.
    pub(crate) fn advertisers(&self, topic: &Topic) -> BTreeSet<NodeId> {
        let mut nodes = BTreeSet::new();
        self.remote.for_each_match(topic, |node| _ = nodes.insert(*node));
        nodes
    }

    /// The mailboxes on this node that take `topic` from other nodes, each once.
    pub(crate) fn mailboxes(&self, topic: &Topic) -> Vec<Arc<Mailbox>> {
        distinct(self.listeners(topic, false).iter().filter(|listener| listener.is_subscriber()))
    }

    /// Adds to `nodes` the other nodes that want `topic` and may have it. Returns whether a listener here
    /// matches it.
    pub fn interested(&self, topic: &Topic, access: &Access, nodes: &mut BTreeSet<NodeId>) -> bool {
        let mut here = false;
        self.remote.for_each_match(topic, |node| {
            if !nodes.contains(node) && access.node_may(node, Action::Subscribe, topic) {
                nodes.insert(*node);
            }
        });
        self.local.for_each_match(topic, |_| here = true);
        here
    }

    /// The listeners that were added after the one with `id`, oldest first.
    pub fn listeners_after(&self, id: u64) -> impl Iterator<Item = &Arc<Listener>> {
        self.listeners.range(id + 1..).map(|(_, listener)| listener)
    }

    /// Whether the listener with `id` is still in the table.
    pub fn has_listener(&self, id: u64) -> bool {
        self.listeners.contains_key(&id)
    }

    /// Returns a receiver that is notified when a listener is added.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.added.subscribe()
    }

    /// Adds to `nodes` those that may want a topic which begins with `prefix`.
    pub(crate) fn advertisers_under(&self, prefix: &str, nodes: &mut BTreeSet<NodeId>) {
        self.remote.for_each_under(prefix, |node| _ = nodes.insert(*node));
    }

    pub(crate) fn set_remote(&mut self, node: NodeId, pattern: &Pattern, present: bool) {
        match present {
            true => self.remote.insert(pattern, node),
            false => self.remote.remove(pattern, &node),
        };
        self.forget_routes(pattern);
    }

    /// Adds `listener`, under a new id.
    pub(crate) fn listen(&mut self, listener: Listener) -> Arc<Listener> {
        self.next_listener += 1;
        let listener = Arc::new(Listener { id: self.next_listener, ..listener });
        for pattern in &listener.patterns {
            self.local.insert(pattern, listener.id);
            self.forget_routes(pattern);
        }
        self.listeners.insert(listener.id, listener.clone());
        self.local_version += 1;
        self.added.send_replace(());
        if self.closed {
            listener.mailbox.close();
        }
        listener
    }

    pub(crate) fn unlisten(&mut self, listener: &Listener) {
        self.listeners.remove(&listener.id);
        for pattern in &listener.patterns {
            self.local.remove(pattern, &listener.id);
            self.forget_routes(pattern);
        }
        self.local_version += 1;
        listener.gone.cancel();
    }

    /// Makes every route and every receiver's cache be worked out again.
    pub(crate) fn invalidate_caches(&mut self) {
        (self.routes, self.local_version) = (HashMap::default(), self.local_version + 1);
    }

    fn forget_routes(&mut self, pattern: &Pattern) {
        if pattern.literal_prefix() == pattern.as_str() {
            self.routes.remove(pattern.as_str());
        } else if !self.routes.is_empty() {
            self.routes = HashMap::default();
        }
    }

    /// Gives `gap` to the subscribers of live events that are `concerned`.
    pub(crate) fn report_to(&self, gap: &Gap, concerned: impl Fn(&Listener) -> bool) {
        distinct(self.subscribers().filter(|it| it.takes_kind(false) && concerned(it)))
            .iter()
            .for_each(|mailbox| mailbox.push_gap(gap.clone()));
    }

    pub(crate) fn close(&mut self) {
        self.closed = true;
        self.routes.clear();
        self.listeners.values().for_each(|listener| listener.mailbox.close());
    }

    /// The listeners that take other nodes' events.
    pub fn subscribers(&self) -> impl Iterator<Item = &Arc<Listener>> {
        self.listeners.values().filter(|listener| listener.is_subscriber())
    }

    pub(crate) fn remote_patterns(&self) -> usize {
        self.remote.len()
    }

    /// Makes every route be worked out again at its next use.
    pub(crate) fn forget_all_routes(&mut self) {
        self.routes.clear();
    }

    /// All listeners, oldest first.
    pub fn all_listeners(&self) -> impl Iterator<Item = &Arc<Listener>> {
        self.listeners.values()
    }

    /// A number that changes whenever a listener comes or goes, or the rules change. A cache of
    /// [`listeners`](Self::listeners) is valid while it stays the same.
    #[inline]
    pub fn version(&self) -> u64 {
        self.local_version
    }
}

impl std::fmt::Debug for RoutingTable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("RoutingTable")
            .field("listeners", &self.listeners.len())
            .finish_non_exhaustive()
    }
}

/// The mailboxes of `listeners`, each once.
pub(crate) fn distinct<'a>(
    listeners: impl Iterator<Item = &'a Arc<Listener>>,
) -> Vec<Arc<Mailbox>> {
    let mut mailboxes: Vec<_> = listeners.map(|listener| listener.mailbox.clone()).collect();
    mailboxes.sort_unstable_by_key(|mailbox| mailbox.id());
    mailboxes.dedup_by_key(|mailbox| mailbox.id());
    mailboxes
}
