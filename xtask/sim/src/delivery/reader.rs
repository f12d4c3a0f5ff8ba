//! A node with subscribers. It takes the steps of a node's feed and its catch-up tasks, on the same tables.

use std::collections::BTreeMap;

use mesh_store::Want;
use mesh_store::tracking::{HolderKind, Holders, Mode, Tracks};
use mesh_wire::NodeId;
use rand::RngExt;

use super::HOLDERS;
use super::store::{Store, TOPICS};
use crate::realm::Realm;

const MAX_SUBSCRIBERS: usize = 8;

struct Subscriber {
    topic: usize,
    /// The last sequence that it was given. It outlives the node, as a client's cursor does.
    cursor: u64,
    /// How far its catch-up task has come, while it has one.
    behind: Option<u64>,
}

fn want(topic: usize, after: u64) -> Want {
    Want { pattern: format!("t{topic}").parse().expect("the pattern is valid"), after, since: 0 }
}

struct Pull {
    server: usize,
    /// After which sequence it asks for each topic.
    wants: BTreeMap<usize, u64>,
    position: u64,
}

pub(super) struct Reader {
    node: usize,
    source: mesh_log::Source,
    holders: Holders,
    tracks: Tracks,
    pull: Option<Pull>,
    subscribers: Vec<Subscriber>,
    last_read: Option<usize>,
    pub(super) switches: usize,
    pub(super) delivered: usize,
    /// Deliveries that were not the subscriber's very next event.
    pub(super) wrong: usize,
}

impl Reader {
    pub(super) fn new(node: usize, store: &Store) -> Self {
        let (tracks, pull, subscribers, last_read) = Default::default();
        let holders = Holders::new(store.source);
        Self {
            node,
            source: store.source,
            holders,
            tracks,
            pull,
            subscribers,
            last_read,
            switches: 0,
            delivered: 0,
            wrong: 0,
        }
    }

    pub(super) fn crashed(&mut self, node: usize) {
        self.pull.take_if(|pull| pull.server == node || self.node == node);
        if self.pull.is_none() {
            self.tracks.pull_closed();
        }
        if self.node == node {
            (self.holders, self.tracks) = (Holders::new(self.source), Tracks::default());
            (0..self.subscribers.len())
                .for_each(|id| self.send_away(id, self.subscribers[id].cursor));
        }
    }

    pub(super) fn has_all(&self, store: &Store) -> bool {
        let lacks =
            |it: &Subscriber| next(store, it).is_some_and(|next| next <= store.acknowledged);
        !self.subscribers.iter().any(lacks)
    }

    fn send_away(&mut self, id: usize, at: u64) {
        self.tracks.set(id as u64, Mode::Fetching, at);
        self.subscribers[id].behind = Some(at);
    }

    fn give(&mut self, store: &Store, id: usize, sequence: u64) {
        let subscriber = &mut self.subscribers[id];
        self.wrong += usize::from(next(store, subscriber) != Some(sequence));
        (subscriber.cursor, self.delivered) = (sequence, self.delivered + 1);
    }

    fn reaches(&self, realm: &Realm, holder: usize) -> bool {
        realm.control(holder).is_some() && realm.network.connects(self.node, holder)
    }

    /// The end of the next batch from `holder` after `position`, unless it is out of reach.
    fn fetch(
        &mut self,
        realm: &mut Realm,
        store: &Store,
        holder: usize,
        position: u64,
    ) -> Option<u64> {
        self.reaches(realm, holder).then_some(())?;
        self.switches +=
            usize::from(self.last_read.replace(holder).is_some_and(|last| last != holder));
        Some(store.holding(holder).through.min(position + realm.rng.random_range(1..60)))
    }

    pub(super) fn tick(&mut self, realm: &mut Realm, store: &Store, changing: bool) {
        if realm.control(self.node).is_none() {
            return;
        }
        for holder in 0..HOLDERS {
            if self.reaches(realm, holder) && realm.rng.random_bool(0.3) {
                self.holders.add(realm.id(holder), store.holding(holder));
            }
        }
        let joins =
            self.subscribers.len() < MAX_SUBSCRIBERS && changing && realm.rng.random_bool(0.01);
        if joins || self.subscribers.is_empty() {
            let topic = realm.rng.random_range(..TOPICS);
            self.subscribers.push(Subscriber { topic, cursor: 0, behind: None });
            self.send_away(self.subscribers.len() - 1, 0);
        }
        let believed = |holder: &usize| {
            realm.state(self.node, &realm.id(*holder)).is_some_and(|it| it.is_live())
        };
        let live: Vec<_> = (0..HOLDERS).filter(believed).map(|holder| realm.id(holder)).collect();
        self.follow(realm, store, &live);
        (0..self.subscribers.len()).for_each(|id| _ = self.catch_up(realm, store, &live, id));
    }

    fn open_pull(&mut self, realm: &Realm, live: &[NodeId]) -> Option<Pull> {
        self.tracks.pull_closed();
        let through =
            self.holders.announced().max(self.holders.copied_through()).max(self.tracks.head());
        self.tracks.lacks(through).then_some(())?;
        let here = (0..self.subscribers.len()).map(|id| (id, self.tracks.of(id as u64)));
        let here: Vec<_> = here.filter(|(_, track)| track.mode != Mode::Fetching).collect();
        if !self.holders.origin_serves(|node| live.contains(node)) {
            here.into_iter().for_each(|(id, track)| self.send_away(id, track.at));
            self.tracks.advance(through);
            return None;
        }
        let mut wants = BTreeMap::new();
        for (id, track) in here {
            let after = wants.entry(self.subscribers[id].topic).or_insert(track.at);
            *after = track.at.min(*after);
        }
        let position = *wants.values().min()?;
        let server = realm.index(&self.holders.server(position, |node| live.contains(node))?);
        self.tracks
            .pull_opened(&Vec::from_iter(wants.iter().map(|(topic, after)| want(*topic, *after))));
        Some(Pull { server, wants, position })
    }

    fn follow(&mut self, realm: &mut Realm, store: &Store, live: &[NodeId]) {
        // A pull also ends when it has been idle, and when its server is taken for dead.
        let current = self.pull.take().filter(|pull| {
            live.contains(&realm.id(pull.server))
                && !self.tracks.any_waiting()
                && realm.rng.random_bool(0.95)
        });
        let Some(mut pull) = current.or_else(|| self.open_pull(realm, live)) else { return };
        let through = self.fetch(realm, store, pull.server, pull.position).unwrap_or(0);
        for id in 0..self.subscribers.len() {
            let (track, topic) = (self.tracks.of(id as u64), self.subscribers[id].topic);
            let Some(after) = pull.wants.get(&topic).filter(|_| track.mode == Mode::Live) else {
                continue;
            };
            if realm.rng.random_bool(0.01) {
                // Its mailbox is full.
                self.send_away(id, track.at);
                continue;
            }
            let sequences = pull.position.max(*after).max(track.at) + 1..=through;
            sequences
                .filter(|n| store.topics[*n as usize - 1] == topic)
                .for_each(|n| self.give(store, id, n));
        }
        pull.position = pull.position.max(through);
        self.tracks.advance(through);
        self.pull = Some(pull);
    }

    fn catch_up(
        &mut self,
        realm: &mut Realm,
        store: &Store,
        live: &[NodeId],
        id: usize,
    ) -> Option<()> {
        let (position, topic) = (self.subscribers[id].behind?, self.subscribers[id].topic);
        let (holder, kind) = *self.holders.ranked(position, |node| live.contains(node)).first()?;
        let holder = realm.index(&holder);
        let through = self.fetch(realm, store, holder, position)?;
        let sequences = (position + 1..=through).filter(|n| store.topics[*n as usize - 1] == topic);
        sequences.for_each(|n| self.give(store, id, n));
        let position = *self.subscribers[id].behind.insert(position.max(through));
        if kind == HolderKind::Origin && through == store.holding(holder).through {
            let pulled = self.pull.as_ref().map_or(0, |pull| pull.position);
            self.tracks.join(id as u64, position, [want(topic, position)].into_iter(), pulled);
            self.subscribers[id].behind = None;
        }
        Some(())
    }
}

/// The sequence that `subscriber` must be given next, if the log has it yet.
fn next(store: &Store, subscriber: &Subscriber) -> Option<u64> {
    let mut rest = (subscriber.cursor + 1..).zip(&store.topics[subscriber.cursor as usize..]);
    rest.find(|(_, topic)| **topic == subscriber.topic).map(|(sequence, _)| sequence)
}
