//! A seeded network that loses, delays and reorders, with one hop between any two nodes or routed
//! along a line.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use mesh_swim::{Config, Event, Local, State, Swim};
use mesh_wire::{InsecureSigner, NodeId, NodeName, Realm, Signer};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

pub(crate) fn secs(secs: u64) -> Duration {
    Duration::from_secs(secs)
}

fn names(n: usize) -> (Realm, NodeName) {
    (Realm::new("com.acme").unwrap(), NodeName::new(&format!("n{n}")).unwrap())
}

pub(crate) fn id(n: usize) -> NodeId {
    let (realm, name) = names(n);
    NodeId::new(&realm, &name)
}

pub(crate) fn local(n: usize, boot: u64) -> Local {
    let (realm, name) = names(n);
    Local::new(realm, name, boot).address(format!("n{n}.test:4433"))
}

/// Counts checks, and can renew its credential.
pub(crate) struct TestNotary {
    inner: InsecureSigner,
    pub checks: AtomicUsize,
    pub renewals: AtomicUsize,
}

impl TestNotary {
    pub(crate) fn new(n: usize) -> Arc<Self> {
        Arc::new(Self { inner: InsecureSigner(id(n)), checks: 0.into(), renewals: 0.into() })
    }
}

impl Signer for TestNotary {
    fn credential(&self) -> Bytes {
        let renewals = vec![0; self.renewals.load(Ordering::Relaxed)];
        [&self.inner.credential()[..], &renewals].concat().into()
    }

    fn sign(&self, purpose: &str, message: &[u8]) -> Bytes {
        self.inner.sign(purpose, message)
    }

    fn verify(
        &self,
        id: NodeId,
        credential: &[u8],
        purpose: &str,
        text: &[u8],
        sig: &[u8],
    ) -> bool {
        self.checks.fetch_add(1, Ordering::Relaxed);
        self.inner.verify(id, credential, purpose, text, sig)
    }
}

pub(crate) struct Node {
    pub swim: Swim,
    pub notary: Arc<TestNotary>,
    pub events: Vec<Event>,
    pub links: Vec<usize>,
    pub up: bool,
    /// Only nodes on the same side hear each other.
    pub side: u8,
    /// How long a message waits before this node reads it.
    pub lag: Duration,
    /// The node does nothing until then, and then runs its timers before it reads what has queued.
    pub frozen_until: Instant,
    id: NodeId,
    timer: Instant,
}

pub(crate) struct Net {
    pub nodes: Vec<Node>,
    pub config: Config,
    pub now: Instant,
    pub rng: Xoshiro256PlusPlus,
    pub loss: f64,
    /// The longest delay of one hop, in milliseconds.
    pub max_delay: u64,
    /// Whether messages pass through every node between sender and receiver.
    pub routed_in_line: bool,
    /// Pairs that cannot reach each other.
    pub cuts: BTreeSet<(usize, usize)>,
    pub bytes_sent: usize,
    pub paths: BTreeSet<u8>,
    /// Every message sent, while this is `Some`.
    pub tape: Option<Vec<(usize, usize, Bytes)>>,
    pub routes: BTreeMap<NodeId, usize>,
    timers: BTreeSet<(Instant, usize)>,
    in_flight: BTreeMap<(Instant, u64), (usize, usize, Bytes)>,
    sent: u64,
}

impl Net {
    /// `size` nodes without links.
    pub(crate) fn new(size: usize, seed: u64, config: Config) -> Self {
        let mut net = Self {
            nodes: Vec::new(),
            config,
            now: Instant::now(),
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
            loss: 0.0,
            max_delay: 40,
            routed_in_line: false,
            cuts: BTreeSet::new(),
            bytes_sent: 0,
            paths: BTreeSet::new(),
            tape: None,
            routes: BTreeMap::new(),
            timers: BTreeSet::new(),
            in_flight: BTreeMap::new(),
            sent: 0,
        };
        (0..size).for_each(|n| net.start(n, n, local(n, 1)));
        net
    }

    /// A converged realm on a random graph.
    pub(crate) fn mesh(size: usize, seed: u64) -> Self {
        let mut net = Self::new(size, seed, Config::lan());
        net.link_at_random(2);
        net.settle();
        net
    }

    /// A converged realm in which only neighbours have links.
    pub(crate) fn line(size: usize, seed: u64) -> Self {
        let mut net = Self::new(size, seed, Config::lan());
        net.routed_in_line = true;
        (1..size).for_each(|n| net.link(n - 1, n));
        net.settle();
        net
    }

    /// Links the nodes in a ring, and each to up to `extra` others.
    pub(crate) fn link_at_random(&mut self, extra: usize) {
        let size = self.nodes.len();
        for n in 0..size {
            self.link(n, (n + 1) % size);
            for _ in 0..extra {
                let other = self.rng.random_range(0..size);
                self.link(n, other);
            }
        }
    }

    /// Waits for convergence and for gossip to end, and forgets the events so far.
    pub(crate) fn settle(&mut self) {
        self.until(secs(60), Self::converged);
        self.run(secs(3));
        self.nodes.iter_mut().for_each(|node| node.events.clear());
    }

    /// Starts a run of the node called `name` in place `n`, which keeps its links.
    pub(crate) fn start(&mut self, n: usize, name: usize, local: Local) {
        let (notary, now) = (TestNotary::new(name), self.now);
        let swim = Swim::new(self.config.clone(), local, notary.clone(), self.rng.random(), now);
        let mut node = Node {
            swim: swim.unwrap(),
            notary,
            events: Vec::new(),
            links: Vec::new(),
            up: true,
            side: 0,
            lag: Duration::ZERO,
            frozen_until: now,
            id: id(name),
            timer: now,
        };
        if let Some(old) = self.nodes.get_mut(n) {
            (node.links, node.timer) = (std::mem::take(&mut old.links), old.timer);
            *old = node;
        } else {
            self.nodes.push(node);
        }
        self.routes.insert(id(name), n);
        self.tell_links(n);
        for peer in self.nodes[n].links.clone() {
            self.sync(n, peer);
        }
    }

    pub(crate) fn link(&mut self, a: usize, b: usize) {
        if a != b && !self.nodes[a].links.contains(&b) {
            for (n, peer) in [(a, b), (b, a)] {
                self.nodes[n].links.push(peer);
                self.tell_links(n);
                self.sync(n, peer);
            }
        }
    }

    fn tell_links(&mut self, n: usize) {
        let ids: Vec<_> = self.nodes[n].links.iter().map(|&peer| self.id_of(peer)).collect();
        self.with(n, |swim, _| swim.set_neighbours(&ids));
    }

    fn id_of(&self, n: usize) -> NodeId {
        self.nodes[n].id
    }

    pub(crate) fn sync(&mut self, n: usize, peer: usize) {
        let peer = self.id_of(peer);
        self.with(n, |swim, now| swim.sync_with(now, peer));
    }

    /// Gives node `n` an input, and carries out what it asks for.
    pub(crate) fn with<T>(&mut self, n: usize, input: impl FnOnce(&mut Swim, Instant) -> T) -> T {
        let result = input(&mut self.nodes[n].swim, self.now);
        while let Some(transmit) = self.nodes[n].swim.poll_transmit() {
            assert!(transmit.payload.len() <= 64 << 10);
            assert_ne!(transmit.to, self.id_of(n));
            self.bytes_sent += transmit.payload.len();
            self.paths.insert(transmit.path);
            // A link goes to one run of a node, whatever the routes say.
            let linked = self.nodes[n].links.iter().find(|&&peer| self.id_of(peer) == transmit.to);
            if let Some(&to) = linked.or(self.routes.get(&transmit.to)) {
                self.post(n, to, transmit.payload);
            }
        }
        let node = &mut self.nodes[n];
        node.events.extend(std::iter::from_fn(|| node.swim.poll_event()));
        self.timers.remove(&(node.timer, n));
        node.timer = node.swim.next_timeout().max(node.frozen_until);
        self.timers.insert((node.timer, n));
        result
    }

    fn post(&mut self, from: usize, to: usize, payload: Bytes) {
        if let Some(tape) = &mut self.tape {
            tape.push((from, to, payload.clone()));
        }
        let (low, high) = (from.min(to), from.max(to));
        let blocked = self.nodes[from].side != self.nodes[to].side
            || self.cuts.contains(&(low, high))
            || (self.routed_in_line && (low + 1..high).any(|n| !self.nodes[n].up));
        if blocked || self.rng.random_bool(self.loss) {
            return;
        }
        let hops = if self.routed_in_line { high - low } else { 1 };
        let delay = (0..hops).map(|_| self.rng.random_range(1..=self.max_delay)).sum();
        let at = self.now + Duration::from_millis(delay) + self.nodes[to].lag;
        self.sent += 1;
        self.in_flight.insert((at, self.sent), (from, to, payload));
    }

    pub(crate) fn run(&mut self, duration: Duration) {
        let end = self.now + duration;
        loop {
            let timer = self.timers.first().copied().filter(|&(at, _)| at <= end);
            let limit = timer.map_or(end, |(at, _)| at);
            if let Some(first) = self.in_flight.first_entry().filter(|e| e.key().0 < limit) {
                let ((at, order), (from, to, payload)) = first.remove_entry();
                self.now = self.now.max(at);
                let (sender, thaw) = (self.id_of(from), self.nodes[to].frozen_until);
                if thaw > self.now {
                    self.in_flight.insert((thaw, order), (from, to, payload));
                } else if self.nodes[to].up {
                    self.with(to, |swim, now| swim.handle(now, sender, &payload)).unwrap();
                }
            } else if let Some((at, n)) = timer {
                self.now = self.now.max(at);
                if !self.nodes[n].up {
                    self.timers.remove(&(at, n));
                } else if self.nodes[n].frozen_until > self.now {
                    self.with(n, |_, _| ());
                } else {
                    self.with(n, Swim::handle_timeout);
                }
            } else {
                self.now = end;
                return;
            }
        }
    }

    /// Runs until `done`, and returns how long that took. Fails if it takes longer than `limit`.
    #[track_caller]
    pub(crate) fn until(&mut self, limit: Duration, done: impl Fn(&Self) -> bool) -> Duration {
        let start = self.now;
        while !done(self) {
            assert!(self.now < start + limit, "still waiting after {limit:?}");
            self.run(Duration::from_millis(100));
        }
        self.now - start
    }

    pub(crate) fn running(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| node.up)
    }

    /// Whether the live members at each running node are just the running nodes, as they are now.
    pub(crate) fn converged(&self) -> bool {
        let count = self.running().count();
        self.running().all(|node| node.swim.live_count() == count)
            && self
                .running()
                .map(|node| node.swim.local())
                .all(|own| self.running().all(|node| node.swim.member(&own.id()) == Some(own)))
    }

    /// What the other running nodes make of node `n`.
    pub(crate) fn views(&self, n: usize) -> impl Iterator<Item = Option<State>> {
        let id = id(n);
        let others = self.running().filter(move |node| node.id != id);
        others.map(move |node| node.swim.member(&id).map(|member| member.state()))
    }

    pub(crate) fn all_see(&self, n: usize, state: State) -> bool {
        self.views(n).all(|view| view == Some(state))
    }

    pub(crate) fn count(&self, wanted: impl Fn(&Event) -> bool) -> usize {
        self.nodes.iter().flat_map(|node| &node.events).filter(|event| wanted(event)).count()
    }

    pub(crate) fn deaths(&self) -> usize {
        self.count(|event| matches!(event, Event::Died(_)))
    }

    pub(crate) fn signature_checks(&self) -> usize {
        self.nodes.iter().map(|node| node.notary.checks.load(Ordering::Relaxed)).sum()
    }
}
