//! The routing table: who wants which topics, here and elsewhere. Publishing reads nothing else.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;
use mesh_link::{Links, Peer};
use mesh_log::Source;
use mesh_wire::{NodeId, Pattern, PatternTrie, Topic, scoped};
use tokio::sync::{SetOnce, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::access::{Access, Actor, Policy};
use crate::directory::Prefix;
use crate::mailbox::Mailbox;
use crate::{Cursor, Gap};
use mesh_auth::Action;
use mesh_auth::GuardName;
use mesh_event::internal::Subject;

/// The topics whose routes are remembered. Beyond it the cache starts afresh.
const MAX_ROUTES: usize = 65_536;
/// The prefixes watched in the DHT. Beyond it, those that are least sure to be in use go.
const MAX_WATCHES: usize = 16_384;

/// Which of the events that match its pattern a listener takes.
#[derive(Clone)]
pub(crate) enum Reading {
    /// Those that its owner may read.
    As(Arc<Actor>),
    /// The same for a gateway, which takes stored events and the others apart.
    Tap { actor: Arc<Actor>, stored: bool },
    /// Those published through this node, to deal them to a group.
    OwnEvents,
    /// The stored ones that gateways bring in, for the same.
    Brought,
}

/// Where the events that this node publishes on one topic go.
pub(crate) struct Route {
    pub(crate) subject: Arc<Subject>,
    /// The rules that it was worked out under, and its topic as their guard has it.
    pub(crate) policy: Arc<Policy>,
    pub(crate) key: GuardName,
    pub(crate) peers: Vec<Peer>,
    pub(crate) mailboxes: Vec<Arc<Mailbox>>,
}

/// One subscription on this node.
pub(crate) struct Listener {
    /// Later listeners have greater ids.
    pub(crate) id: u64,
    /// Only a gateway's has more than one.
    pub(crate) patterns: Vec<Pattern>,
    pub(crate) mailbox: Arc<Mailbox>,
    pub(crate) reading: Reading,
    /// Where it begins among stored events.
    pub(crate) start: Cursor,
    /// Whether that is before the moment of subscribing.
    pub(crate) replays: bool,
    /// Whether it asked for the oldest that is kept, and so misses nothing that retention has taken.
    pub(crate) seeks_oldest: bool,
    pub(crate) created: Instant,
    /// How far its history was merged in each log, once that is done. Its feeds go on from there.
    pub(crate) merged: SetOnce<HashMap<Source, u64>>,
    pub(crate) gone: CancellationToken,
}

impl Listener {
    /// Whether events of the node with `claims` could reach it, so that their loss concerns it.
    pub(crate) fn could_hear(
        &self,
        access: &crate::access::Access,
        claims: &mesh_identity::Claims,
    ) -> bool {
        self.patterns.iter().any(|pattern| access.may_report_loss(claims, self.tenant(), pattern))
    }

    pub(crate) fn allows(&self, topic: &Topic) -> bool {
        match &self.reading {
            Reading::As(actor) | Reading::Tap { actor, .. } => {
                actor.allows(Action::Subscribe, topic)
            }
            Reading::OwnEvents | Reading::Brought => true,
        }
    }

    pub(crate) fn tenant(&self) -> Option<&mesh_wire::TenantId> {
        match &self.reading {
            Reading::As(actor) => actor.tenant(),
            _ => None,
        }
    }

    /// Whether it takes other nodes' events.
    pub(crate) fn is_subscriber(&self) -> bool {
        !matches!(self.reading, Reading::OwnEvents)
    }

    /// Whether it takes the events that are `stored`, or those that are not.
    pub(crate) fn takes_kind(&self, stored: bool) -> bool {
        match self.reading {
            Reading::Tap { stored: taken, .. } => taken == stored,
            Reading::Brought => stored,
            _ => true,
        }
    }

    /// Whether it takes stored events of `origin`.
    pub(crate) fn reads(&self, origin: NodeId) -> bool {
        self.start.reads(origin)
            && self.takes_kind(true)
            && (origin.is_derived() || !matches!(self.reading, Reading::Brought))
    }

    pub(crate) fn takes_topic(&self, topic: &Topic) -> bool {
        self.patterns.iter().any(|pattern| pattern.matches(topic)) && self.allows(topic)
    }
}

#[derive(Default)]
pub(crate) struct Table {
    remote: PatternTrie<NodeId>,
    local: PatternTrie<u64>,
    listeners: BTreeMap<u64, Arc<Listener>>,
    added: watch::Sender<()>,
    next_listener: u64,
    /// Changes with the listeners, so that receivers know when their own caches are stale.
    pub(crate) local_version: u64,
    routes: HashMap<Topic, Arc<Route>>,
    /// In DHT mode: the prefixes whose subscribers are known, and whether each was used lately.
    watched: HashMap<Prefix, bool>,
    pub(crate) closed: bool,
}

impl Table {
    #[inline]
    pub(crate) fn cached(&self, topic: &str) -> Option<&Arc<Route>> {
        self.routes.get(topic)
    }

    pub(crate) fn resolve(
        &mut self,
        subject: Subject,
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
            policy: access.policy(),
            key: GuardName::new(topic.as_str()),
            mailboxes: distinct(self.listeners(&topic, false).iter().filter(|_| !access.is_link)),
        });
        if self.routes.len() >= MAX_ROUTES {
            self.routes.clear();
        }
        self.routes.insert(topic, route.clone());
        route
    }

    /// The listeners that take the events of `topic` that are `stored`, or those that are not.
    pub(crate) fn listeners(&self, topic: &Topic, stored: bool) -> Vec<Arc<Listener>> {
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

    /// The same for other nodes.
    pub(crate) fn advertisers(&self, topic: &Topic) -> BTreeSet<NodeId> {
        let mut nodes = BTreeSet::new();
        self.remote.for_each_match(topic, |node| _ = nodes.insert(*node));
        nodes
    }

    /// The mailboxes on this node that take `topic` from other nodes, each once.
    pub(crate) fn mailboxes(&self, topic: &Topic) -> Vec<Arc<Mailbox>> {
        distinct(self.listeners(topic, false).iter().filter(|listener| listener.is_subscriber()))
    }

    /// Adds the other nodes that want `topic`. Returns whether this one does.
    pub(crate) fn interested(
        &self,
        topic: &Topic,
        access: &Access,
        nodes: &mut BTreeSet<NodeId>,
    ) -> bool {
        let mut here = false;
        self.remote.for_each_match(topic, |node| {
            if !nodes.contains(node) && access.node_may(node, Action::Subscribe, topic) {
                nodes.insert(*node);
            }
        });
        self.local.for_each_match(topic, |_| here = true);
        here
    }

    pub(crate) fn listeners_after(&self, id: u64) -> impl Iterator<Item = &Arc<Listener>> {
        self.listeners.range(id + 1..).map(|(_, listener)| listener)
    }

    pub(crate) fn has_listener(&self, id: u64) -> bool {
        self.listeners.contains_key(&id)
    }

    /// Ticks when a listener is added.
    pub(crate) fn changes(&self) -> watch::Receiver<()> {
        self.added.subscribe()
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
    pub(crate) fn forget_decisions(&mut self) {
        (self.routes, self.local_version) = (HashMap::default(), self.local_version + 1);
    }

    fn forget_routes(&mut self, pattern: &Pattern) {
        if pattern.literal_prefix() == pattern.as_str() {
            self.routes.remove(pattern.as_str());
        } else if !self.routes.is_empty() {
            self.routes = HashMap::default();
        }
    }

    /// Tells the subscribers on this node whom it concerns.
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

    pub(crate) fn subscribers(&self) -> impl Iterator<Item = &Arc<Listener>> {
        self.listeners.values().filter(|listener| listener.is_subscriber())
    }

    pub(crate) fn remote_patterns(&self) -> usize {
        self.remote.len()
    }

    /// Marks the prefixes of `topic` as used. Returns those that are not watched yet.
    pub(crate) fn unwatched(&mut self, topic: &Topic) -> Vec<Prefix> {
        let mut prefixes = Prefix::all_of(topic);
        prefixes.retain(|prefix| self.watched.get_mut(prefix).map(|used| *used = true).is_none());
        prefixes
    }

    /// Records a watch. Returns the prefixes that had to make room.
    pub(crate) fn watch(&mut self, prefix: Prefix) -> Vec<Prefix> {
        let mut evicted = Vec::new();
        if self.watched.len() >= MAX_WATCHES {
            evicted = self.sweep_watches();
            let excess = self.watched.len().saturating_sub(MAX_WATCHES * 3 / 4);
            evicted.extend(
                self.watched.extract_if(|_, _| true).take(excess).map(|(prefix, _)| prefix),
            );
            evicted.retain(|other| *other != prefix);
        }
        self.watched.insert(prefix, true);
        evicted
    }

    /// Removes and returns the watches that no publish has used since the last sweep.
    pub(crate) fn sweep_watches(&mut self) -> Vec<Prefix> {
        // Readers of other realms need the gateways' adverts, which say when events may have been lost.
        let is_foreign = |pattern: &Pattern| scoped::is_reserved(pattern.as_str());
        if self.subscribers().any(|listener| listener.patterns.iter().any(is_foreign))
            && let Ok(routes) = Topic::new("$realm")
        {
            self.unwatched(&routes);
        }
        if !self.watched.is_empty() {
            // Topics in use mark their prefixes again as their routes are rebuilt.
            self.routes.clear();
        }
        self.watched.extract_if(|_, used| !std::mem::take(used)).map(|(prefix, _)| prefix).collect()
    }
}

pub(crate) fn distinct<'a>(
    listeners: impl Iterator<Item = &'a Arc<Listener>>,
) -> Vec<Arc<Mailbox>> {
    let mut mailboxes: Vec<_> = listeners.map(|listener| listener.mailbox.clone()).collect();
    mailboxes.sort_unstable_by_key(Arc::as_ptr);
    mailboxes.dedup_by_key(|mailbox| Arc::as_ptr(mailbox));
    mailboxes
}
