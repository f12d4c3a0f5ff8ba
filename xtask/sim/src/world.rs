//! Nodes, a network and a clock, put together.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use mesh_wire::NodeId;
use rand::{RngExt, SeedableRng};

use crate::{Network, Queue, Trace};

/// The generator of every simulation. Unlike `SmallRng`, it is the same on every platform.
pub type Rng = rand::rngs::Xoshiro256PlusPlus;

/// More wake-ups of one node at one instant mean that its timer is stuck.
pub(crate) const MAX_SPINS: u32 = 10_000;

/// A random id.
pub fn node_id(rng: &mut Rng) -> NodeId {
    NodeId::from_bytes(rng.random())
}

/// A state machine, or several that make up a node, as a [`World`] drives it.
pub trait Node {
    /// What it tells the scenario.
    type Event;

    /// Takes a message.
    fn handle(&mut self, now: Instant, from: NodeId, message: Bytes);
    /// Does what is due.
    fn handle_timeout(&mut self, now: Instant);
    /// When something is next due.
    fn next_timeout(&self) -> Instant;
    /// The next message to send, and to whom.
    fn poll_transmit(&mut self) -> Option<(NodeId, Bytes)>;
    /// The next thing to tell the scenario.
    fn poll_event(&mut self) -> Option<Self::Event>;
}

#[derive(Debug)]
enum Step {
    Deliver { from: usize, to: usize, message: Bytes },
    Wake(usize),
}

#[derive(Debug)]
struct Slot<N> {
    node: Option<N>,
    /// The earliest wake-up in the queue. Any other is out of date.
    wake: Option<Duration>,
    /// When it was last woken, and how often at that instant.
    spins: (Duration, u32),
}

/// Nodes that exchange messages in virtual time. Each is known by its index, counted from 0.
#[derive(Debug)]
pub struct World<N: Node> {
    /// The faults.
    pub network: Network,
    /// For the scenario's own choices.
    pub rng: Rng,
    /// Only ever added to, so its value cannot reach the results.
    start: Instant,
    queue: Queue<Step>,
    trace: Trace,
    slots: Vec<Slot<N>>,
    ids: Vec<NodeId>,
    indexes: HashMap<NodeId, usize>,
    events: VecDeque<(usize, N::Event)>,
    /// The messages lost between each two nodes, by their indexes in rising order.
    losses: HashMap<(usize, usize), usize>,
}

impl<N: Node> World<N> {
    /// A world without nodes.
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::seed_from_u64(seed);
        Self {
            network: Network::new(rng.random()),
            rng,
            start: Instant::now(),
            queue: Queue::default(),
            trace: Trace::default(),
            slots: Vec::new(),
            ids: Vec::new(),
            indexes: HashMap::default(),
            events: VecDeque::new(),
            losses: HashMap::default(),
        }
    }

    /// The virtual time, as nodes see it.
    pub fn now(&self) -> Instant {
        self.start + self.queue.now()
    }

    /// The virtual time since the start.
    pub fn elapsed(&self) -> Duration {
        self.queue.now()
    }

    /// The hash of every delivery so far.
    pub fn hash(&self) -> u64 {
        self.trace.hash()
    }

    /// How many messages between the two nodes have been lost, in either direction.
    pub fn lost_between(&self, a: usize, b: usize) -> usize {
        self.losses.get(&(a.min(b), a.max(b))).copied().unwrap_or(0)
    }

    /// Counts lost messages afresh.
    pub fn forget_losses(&mut self) {
        self.losses.clear();
    }

    /// The ids of all nodes, stopped ones included, by index.
    pub fn ids(&self) -> &[NodeId] {
        &self.ids
    }

    /// The index of the node with this id.
    pub fn index(&self, id: &NodeId) -> Option<usize> {
        self.indexes.get(id).copied()
    }

    /// A node, unless it is stopped.
    pub fn node(&self, index: usize) -> Option<&N> {
        self.slots.get(index)?.node.as_ref()
    }

    /// Starts a node, or restarts the one with this id, and returns its index.
    pub fn start(&mut self, id: NodeId, node: N) -> usize {
        let index = *self.indexes.entry(id).or_insert(self.slots.len());
        if index == self.slots.len() {
            self.slots.push(Slot { node: None, wake: None, spins: (Duration::ZERO, 0) });
            self.ids.push(id);
        }
        self.slots[index].node = Some(node);
        self.flush(index);
        index
    }

    /// Stops a node without a word. Messages to it are lost.
    pub fn stop(&mut self, index: usize) -> Option<N> {
        self.slots.get_mut(index)?.node.take()
    }

    /// Calls a node, and sends what that makes it send.
    ///
    /// # Panics
    ///
    /// If the node is not running.
    pub fn with<T>(&mut self, index: usize, call: impl FnOnce(&mut N, Instant) -> T) -> T {
        let now = self.now();
        let result = call(self.slots[index].node.as_mut().expect("the node is running"), now);
        self.flush(index);
        result
    }

    /// Lets time pass. Events pile up until they are taken.
    pub fn run_for(&mut self, duration: Duration) {
        let limit = self.elapsed() + duration;
        while self.step(limit) {}
    }

    /// The next event and its node. Time passes until there is one, or `elapsed` reaches `limit`.
    pub fn next_event(&mut self, limit: Duration) -> Option<(usize, N::Event)> {
        while self.events.is_empty() && self.step(limit) {}
        self.events.pop_front()
    }

    fn step(&mut self, limit: Duration) -> bool {
        let Some(step) = self.queue.pop(limit) else { return false };
        let (now, elapsed) = (self.now(), self.elapsed());
        match step {
            Step::Deliver { from, to, message } => {
                if let Some(node) = &mut self.slots[to].node {
                    self.trace.record(elapsed, from, to, &message);
                    node.handle(now, self.ids[from], message);
                    self.flush(to);
                }
            }
            Step::Wake(index) => {
                let Slot { node, wake, spins } = &mut self.slots[index];
                if wake.take_if(|at| *at == elapsed).is_some()
                    && let Some(node) = node
                {
                    *spins = (elapsed, if spins.0 == elapsed { spins.1 + 1 } else { 0 });
                    assert!(spins.1 < MAX_SPINS, "node {index} has a stuck timer at {elapsed:?}");
                    if node.next_timeout() <= now {
                        node.handle_timeout(now);
                    }
                    self.flush(index);
                }
            }
        }
        true
    }

    fn flush(&mut self, from: usize) {
        let elapsed = self.elapsed();
        let Slot { node: Some(node), wake, .. } = &mut self.slots[from] else { return };
        while let Some((to, message)) = node.poll_transmit() {
            let Some(&to) = self.indexes.get(&to) else { continue };
            match self.network.carry(from, to, message.len()) {
                Some(delay) => {
                    self.queue.push(elapsed + delay, Step::Deliver { from, to, message });
                }
                None => *self.losses.entry((from.min(to), from.max(to))).or_default() += 1,
            }
        }
        self.events.extend(std::iter::from_fn(|| node.poll_event()).map(|event| (from, event)));
        let due = node.next_timeout().duration_since(self.start).max(elapsed);
        if wake.is_none_or(|at| due < at) {
            *wake = Some(due);
            self.queue.push(due, Step::Wake(from));
        }
    }
}
