//! The routing table: who wants which topics, here and elsewhere. Publishing reads nothing else.

use std::sync::Arc;

use foldhash::HashMap;
use mesh_link::{Links, Peer};
use mesh_wire::{NodeId, Pattern, PatternTrie, Topic};

use crate::Gap;
use crate::directory::Prefix;
use crate::event::Subject;
use crate::mailbox::Mailbox;

/// The topics whose routes are remembered. Beyond it the cache starts afresh.
const MAX_ROUTES: usize = 65_536;
/// The prefixes watched in the DHT. Beyond it, those that are least sure to be in use go.
const MAX_WATCHES: usize = 16_384;

/// Narrows a subscription to the topics that its owner may see.
pub(crate) type Filter = Arc<dyn Fn(&Topic) -> bool + Send + Sync>;

/// Where the events that this node publishes on one topic go.
pub(crate) struct Route {
    pub(crate) subject: Arc<Subject>,
    pub(crate) peers: Vec<Peer>,
    pub(crate) mailboxes: Vec<Arc<Mailbox>>,
}

struct Listener {
    pattern: Pattern,
    mailbox: Arc<Mailbox>,
    filter: Option<Filter>,
}

#[derive(Default)]
pub(crate) struct Table {
    remote: PatternTrie<NodeId>,
    local: PatternTrie<u64>,
    listeners: HashMap<u64, Listener>,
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

    pub(crate) fn resolve(&mut self, subject: Subject, links: &Links) -> Arc<Route> {
        let topic = subject.topic.clone();
        let mut nodes = Vec::new();
        self.remote.for_each_match(&topic, |node| nodes.push(*node));
        // One copy for a node, however many of its patterns match.
        nodes.sort_unstable();
        nodes.dedup();
        let peers = nodes.into_iter().map(|node| links.peer(node)).collect();
        let route = Arc::new(Route {
            subject: Arc::new(subject),
            peers,
            mailboxes: self.mailboxes(&topic),
        });
        if self.routes.len() >= MAX_ROUTES {
            self.routes.clear();
        }
        self.routes.insert(topic, route.clone());
        route
    }

    /// The mailboxes on this node that take `topic`, each once.
    pub(crate) fn mailboxes(&self, topic: &Topic) -> Vec<Arc<Mailbox>> {
        let mut found = Vec::new();
        self.local.for_each_match(topic, |id| found.extend(self.listeners.get(id)));
        found.retain(|listener| listener.filter.as_ref().is_none_or(|allows| allows(topic)));
        distinct(found.into_iter())
    }

    pub(crate) fn set_remote(&mut self, node: NodeId, pattern: &Pattern, present: bool) {
        match present {
            true => self.remote.insert(pattern, node),
            false => self.remote.remove(pattern, &node),
        };
        self.forget_routes(pattern);
    }

    pub(crate) fn listen(
        &mut self,
        pattern: Pattern,
        mailbox: Arc<Mailbox>,
        filter: Option<Filter>,
    ) -> u64 {
        self.next_listener += 1;
        self.local.insert(&pattern, self.next_listener);
        self.local_version += 1;
        self.forget_routes(&pattern);
        if self.closed {
            mailbox.close();
        }
        self.listeners.insert(self.next_listener, Listener { pattern, mailbox, filter });
        self.next_listener
    }

    pub(crate) fn unlisten(&mut self, id: u64) {
        if let Some(Listener { pattern, .. }) = self.listeners.remove(&id) {
            self.local.remove(&pattern, &id);
            self.local_version += 1;
            self.forget_routes(&pattern);
        }
    }

    fn forget_routes(&mut self, pattern: &Pattern) {
        if pattern.literal_prefix() == pattern.as_str() {
            self.routes.remove(pattern.as_str());
        } else if !self.routes.is_empty() {
            self.routes = HashMap::default();
        }
    }

    /// Tells every subscriber on this node.
    pub(crate) fn report(&self, gap: &Gap) {
        distinct(self.listeners.values()).iter().for_each(|mailbox| mailbox.push_gap(gap.clone()));
    }

    pub(crate) fn close(&mut self) {
        self.closed = true;
        self.routes.clear();
        self.listeners.values().for_each(|listener| listener.mailbox.close());
    }

    pub(crate) fn subscriptions(&self) -> usize {
        self.listeners.len()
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
        if !self.watched.is_empty() {
            // Topics in use mark their prefixes again as their routes are rebuilt.
            self.routes.clear();
        }
        self.watched.extract_if(|_, used| !std::mem::take(used)).map(|(prefix, _)| prefix).collect()
    }
}

fn distinct<'a>(listeners: impl Iterator<Item = &'a Listener>) -> Vec<Arc<Mailbox>> {
    let mut mailboxes: Vec<_> = listeners.map(|listener| listener.mailbox.clone()).collect();
    mailboxes.sort_unstable_by_key(Arc::as_ptr);
    mailboxes.dedup_by_key(|mailbox| Arc::as_ptr(mailbox));
    mailboxes
}
