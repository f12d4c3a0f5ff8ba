//! A realm whose messages arrive at once, unless a test says otherwise.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use mesh_kad::{Config, Event, Kad, Key, QueryId, Record};
use mesh_wire::{InsecureSigner, NodeId};

pub(crate) const SECOND: Duration = Duration::from_secs(1);

pub(crate) fn id(n: usize) -> NodeId {
    Key::new("node", &(n as u64).to_le_bytes()).point()
}

pub(crate) fn key(n: usize) -> Key {
    Key::new("test", &(n as u64).to_le_bytes())
}

pub(crate) fn config(change: impl FnOnce(&mut Config)) -> Config {
    let mut config = Config::default();
    change(&mut config);
    config
}

pub(crate) fn kad(config: Config, n: usize, boot: u64, now: Instant) -> Kad {
    Kad::new(config, id(n), boot, Arc::new(InsecureSigner(id(n))), 1, now).unwrap()
}

#[derive(Clone)]
pub(crate) struct Sent {
    pub(crate) from: usize,
    pub(crate) to: usize,
    pub(crate) payload: Bytes,
}

impl Sent {
    pub(crate) fn is_store(&self) -> bool {
        self.payload[0] == 0 && self.payload[9] == 2
    }

    pub(crate) fn is_fetched(&self) -> bool {
        self.payload[0] == 1 && self.payload[9] == 4
    }
}

pub(crate) struct Net {
    pub(crate) now: Instant,
    pub(crate) nodes: Vec<Kad>,
    /// Nodes that nothing reaches and nothing leaves.
    pub(crate) cut: BTreeSet<usize>,
    /// May change a message, and says whether it arrives.
    pub(crate) filter: Box<dyn FnMut(&mut Sent) -> bool>,
    pub(crate) log: Vec<Sent>,
    pub(crate) events: Vec<(usize, Event)>,
    ids: Vec<NodeId>,
    flying: VecDeque<Sent>,
}

impl Net {
    /// Nodes that do not know each other.
    pub(crate) fn strangers(count: usize, config: Config) -> Self {
        let now = Instant::now();
        let nodes = (0..count).map(|n| kad(config.clone(), n, 1, now)).collect();
        let ids = (0..count).map(id).collect();
        let (cut, log, events, flying) = Default::default();
        Self { now, nodes, cut, filter: Box::new(|_| true), log, events, ids, flying }
    }

    /// Nodes that have joined one after the other.
    pub(crate) fn joined(count: usize, config: Config) -> Self {
        let mut net = Self::strangers(count, config);
        for n in 1..count {
            net.ask(n, |kad, now| kad.bootstrap(now, &[id(n / 2)]));
        }
        net.run_for(20 * SECOND);
        net.log.clear();
        net
    }

    /// Every node, closest to `key` first.
    pub(crate) fn by_distance(&self, key: Key) -> Vec<usize> {
        let mut nodes: Vec<_> = (0..self.nodes.len()).collect();
        nodes.sort_by_key(|&n| self.ids[n].distance(&key.point()));
        nodes
    }

    pub(crate) fn with<T>(&mut self, n: usize, call: impl FnOnce(&mut Kad, Instant) -> T) -> T {
        let result = call(&mut self.nodes[n], self.now);
        while let Some(transmit) = self.nodes[n].poll_transmit() {
            assert!(transmit.payload.len() <= 64 << 10);
            if let Some(to) = self.ids.iter().position(|id| *id == transmit.to) {
                self.flying.push_back(Sent { from: n, to, payload: transmit.payload });
            }
        }
        self.events.extend(std::iter::from_fn(|| self.nodes[n].poll_event()).map(|e| (n, e)));
        result
    }

    /// Delivers one message or fires one timer. Returns `false` if there is none by `limit`.
    fn step(&mut self, limit: Instant) -> bool {
        if let Some(mut sent) = self.flying.pop_front() {
            let cut = self.cut.contains(&sent.from) || self.cut.contains(&sent.to);
            if !cut && (self.filter)(&mut sent) {
                let from = self.ids[sent.from];
                self.with(sent.to, |kad, now| kad.handle(now, from, &sent.payload).unwrap());
            }
            self.log.push(sent);
            return true;
        }
        let (due, n) = self.nodes.iter().map(Kad::next_timeout).zip(0..).min().unwrap();
        self.now = self.now.max(due.min(limit));
        if due <= limit {
            self.with(n, Kad::handle_timeout);
        }
        due <= limit
    }

    pub(crate) fn run_for(&mut self, duration: Duration) {
        let limit = self.now + duration;
        while self.step(limit) {}
    }

    pub(crate) fn wait(&mut self, n: usize, query: QueryId) -> Event {
        let limit = self.now + 600 * SECOND;
        loop {
            let found = self.events.iter().position(|(at, e)| (*at, e.query()) == (n, query));
            if let Some(at) = found {
                return self.events.remove(at).1;
            }
            assert!(self.step(limit), "the query never ended");
        }
    }

    pub(crate) fn ask(
        &mut self,
        n: usize,
        call: impl FnOnce(&mut Kad, Instant) -> QueryId,
    ) -> Event {
        let query = self.with(n, call);
        self.wait(n, query)
    }

    pub(crate) fn closest(&mut self, n: usize, key: Key) -> Vec<NodeId> {
        match self.ask(n, |kad, now| kad.find_closest(now, key)) {
            Event::Closest { nodes, .. } => nodes,
            other => panic!("{other:?}"),
        }
    }

    /// Returns the holders.
    pub(crate) fn provide(&mut self, n: usize, key: Key, value: &[u8]) -> Vec<NodeId> {
        match self.ask(n, |kad, now| kad.provide(now, key, Bytes::copy_from_slice(value))) {
            Event::Provided { holders, .. } => holders,
            other => panic!("{other:?}"),
        }
    }

    pub(crate) fn search(&mut self, n: usize, key: Key) -> (Vec<Record>, bool) {
        match self.ask(n, |kad, now| kad.find_providers(now, key)) {
            Event::Providers { records, complete, .. } => (records, complete),
            other => panic!("{other:?}"),
        }
    }

    /// The providers that a search finds. It must be complete.
    pub(crate) fn providers(&mut self, n: usize, key: Key) -> Vec<NodeId> {
        let (records, complete) = self.search(n, key);
        assert!(complete);
        records.iter().map(Record::provider).collect()
    }

    /// Has node `n`, which is no part of the realm, store a record at each of `holders`.
    pub(crate) fn plant(&mut self, n: usize, key: Key, holders: &[usize]) {
        let now = self.now;
        let mut outsider = kad(Config::default(), n, 1, now);
        outsider.suggest(now, id(holders[0]));
        outsider.provide(now, key, Bytes::new());
        let request = outsider.poll_transmit().unwrap().payload;
        let nobody_else = [&[1], &request[1..9], &[1, 0]].concat();
        outsider.handle(now, id(holders[0]), &nobody_else).unwrap();
        let store = outsider.poll_transmit().unwrap().payload;
        for &holder in holders {
            // In the name of a known peer, so that the holder does not take up with the outsider.
            let relay = id((holder + 1) % self.nodes.len());
            self.with(holder, |kad, now| kad.handle(now, relay, &store).unwrap());
        }
    }
}
