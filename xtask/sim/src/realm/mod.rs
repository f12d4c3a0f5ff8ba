//! A realm of real control planes, over a model of the link layer.

mod faults;
mod links;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use mesh_directory::{Config, DirectoryMode};
use mesh_directory::{Control, Output};
use mesh_swim::State;
use mesh_wire::{Envelope, InsecureSigner, NodeId, NodeName};
use rand::{RngExt, SeedableRng};

use self::faults::Faults;
pub(crate) use self::faults::{RECOVERY, is_within};
use self::links::{LinkStep, Links};
use crate::world::MAX_SPINS;
use crate::{Network, Queue, Rng, Trace};

/// Who dials whom first, and who can dial whom at all.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Layout {
    /// Any two nodes can link, and the first [`SEEDS`] are everyone's seeds.
    Open,
    /// Only nodes with adjacent indexes can link, and each is the seed of the next.
    Line,
}

pub(crate) const SEEDS: usize = 3;

/// What a scenario is told, in the order in which it happened.
pub(crate) enum Event {
    Started,
    Crashed,
    /// Anything but a message or a wish for links.
    Output(Output),
}

/// Totals since the start.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) delivered: u64,
    /// Of the envelopes delivered.
    pub(crate) hops: u64,
    pub(crate) most_hops: u8,
    /// Messages that their receiver called malformed or forged.
    pub(crate) refused: u64,
}

enum Step {
    Arrive { from: usize, link: u64, envelope: Envelope },
    Wake,
    Link(LinkStep),
}

/// One run of a node.
struct Process {
    control: Control,
    links: Links,
    /// The earliest wake-up in the queue. Any other is out of date.
    wake: Option<Duration>,
    /// When it was last woken, and how often at that instant.
    spins: (Duration, u32),
}

struct Host {
    id: NodeId,
    name: NodeName,
    /// The stored boot count.
    boot: u64,
    /// Counts starts, so that what was meant for one run does not reach the next.
    run: u32,
    process: Option<Box<Process>>,
}

/// Nodes are known by their index, counted from 0.
pub(crate) struct Realm {
    pub(crate) network: Network,
    /// The chance that an envelope is lost, however many hops it takes.
    pub(crate) loss: f64,
    pub(crate) rng: Rng,
    pub(crate) tally: Tally,
    pub(crate) faults: Faults,
    name: mesh_wire::Realm,
    mode: DirectoryMode,
    layout: Layout,
    /// Only ever added to, so its value cannot reach the results.
    start: Instant,
    /// Each step with its node and that node's run.
    queue: Queue<(usize, u32, Step)>,
    trace: Trace,
    hosts: Vec<Host>,
    indexes: HashMap<NodeId, usize>,
    links_made: u64,
    events: VecDeque<(usize, Event)>,
}

impl Realm {
    /// A realm of `nodes` nodes, none of which runs yet.
    pub(crate) fn new(nodes: usize, mode: DirectoryMode, layout: Layout, seed: u64) -> Self {
        let mut rng = Rng::seed_from_u64(seed);
        let name: mesh_wire::Realm = "org.example.sim".parse().expect("the name is valid");
        let host = |index| {
            let node: NodeName = format!("n{seed}-{index}").parse().expect("the name is valid");
            Host { id: NodeId::new(&name, &node), name: node, boot: 10, run: 0, process: None }
        };
        let hosts: Vec<_> = (0..nodes).map(host).collect();
        Self {
            network: Network::new(rng.random()),
            loss: 0.0,
            rng,
            tally: Tally::default(),
            faults: Faults::new(nodes),
            name,
            mode,
            layout,
            start: Instant::now(),
            queue: Queue::default(),
            trace: Trace::default(),
            indexes: hosts.iter().enumerate().map(|(index, host)| (host.id, index)).collect(),
            hosts,
            links_made: 0,
            events: VecDeque::new(),
        }
    }

    pub(crate) fn size(&self) -> usize {
        self.hosts.len()
    }

    pub(crate) fn mode(&self) -> DirectoryMode {
        self.mode
    }

    pub(crate) fn elapsed(&self) -> Duration {
        self.queue.now()
    }

    pub(crate) fn hash(&self) -> u64 {
        self.trace.hash()
    }

    pub(crate) fn index(&self, id: &NodeId) -> usize {
        self.indexes[id]
    }

    pub(crate) fn running(&self) -> impl Iterator<Item = usize> {
        (0..self.size()).filter(|node| self.control(*node).is_some())
    }

    /// A node's control plane, if it runs.
    pub(crate) fn control(&self, node: usize) -> Option<&Control> {
        self.hosts[node].process.as_ref().map(|process| &process.control)
    }

    pub(crate) fn suspects(&self, node: usize, member: usize) -> bool {
        self.state(node, &self.id(member)) == Some(State::Suspect)
    }

    /// What `node` believes of a member.
    pub(crate) fn state(&self, node: usize, member: &NodeId) -> Option<State> {
        Some(self.control(node)?.member(member)?.state())
    }

    /// Sets a node's stored boot count back, as an old backup or a lost disk would.
    pub(crate) fn lower_boot(&mut self, node: usize, by: u64) {
        self.hosts[node].boot = self.hosts[node].boot.saturating_sub(by);
    }

    /// Starts a node that is not running, under its next boot count.
    pub(crate) fn start(&mut self, node: usize) {
        let now = self.now();
        let seeds = match self.layout {
            Layout::Open => 0..SEEDS.min(self.size()),
            Layout::Line => node.saturating_sub(1)..node,
        };
        let address = |host: &Host| format!("{}.internal:4433", host.name);
        let mut config = Config::default();
        config.seeds = self.hosts[seeds.clone()].iter().map(address).collect();
        let host = &mut self.hosts[node];
        (host.boot, host.run) = (host.boot + 1, host.run + 1);
        (config.boot, config.directory) = (Some(host.boot), self.mode);
        config.advertise = Some(address(host));
        let notary = Arc::new(InsecureSigner(host.id));
        let control = Control::new(&self.name, &host.name, &config, notary, self.rng.random(), now);
        host.process = Some(Box::new(Process {
            control: control.expect("the settings are the defaults"),
            links: Links::new(seeds.filter(|seed| *seed != node)),
            wake: None,
            spins: (Duration::ZERO, 0),
        }));
        self.events.push_back((node, Event::Started));
        self.start_links(node);
        self.pump(node);
    }

    /// Stops a node without a word.
    pub(crate) fn crash(&mut self, node: usize) {
        self.hosts[node].process = None;
        self.faults.note_stop(self.elapsed(), node);
        self.events.push_back((node, Event::Crashed));
    }

    /// Stops a node that first tells the realm.
    pub(crate) fn leave(&mut self, node: usize) {
        self.with(node, Control::leave);
        self.crash(node);
    }

    pub(crate) fn id(&self, node: usize) -> NodeId {
        self.hosts[node].id
    }

    /// Gives a running node an input, and does what follows.
    pub(crate) fn with<T>(
        &mut self,
        node: usize,
        input: impl FnOnce(&mut Control, Instant) -> T,
    ) -> T {
        let now = self.now();
        let result = input(&mut self.process(node).control, now);
        self.pump(node);
        result
    }

    /// The next event and its node. Time passes until there is one, or `elapsed` reaches `limit`.
    pub(crate) fn next_event(&mut self, limit: Duration) -> Option<(usize, Event)> {
        while self.events.is_empty() {
            let next = self.queue.pop(limit);
            self.faults.observe(self.elapsed(), self.loss, &self.network);
            let Some((node, run, step)) = next else { break };
            if self.hosts[node].run == run && self.hosts[node].process.is_some() {
                match step {
                    Step::Arrive { from, link, envelope } => {
                        self.arrive(node, from, link, envelope);
                    }
                    Step::Wake => self.wake(node),
                    Step::Link(step) => self.link_step(node, step),
                }
            } else if let Step::Arrive { envelope, .. } = step {
                self.note_dead_end(&envelope);
            }
        }
        self.events.pop_front()
    }

    /// Whether events are left of those that have happened so far.
    pub(crate) fn has_events(&self) -> bool {
        !self.events.is_empty()
    }

    /// Notes that a fault has lost or delayed an envelope.
    fn note_hit(&mut self, envelope: &Envelope) {
        let (from, to) = (self.index(&envelope.source), self.index(&envelope.destination));
        self.faults.note_hit(self.elapsed(), from, to);
    }

    /// Notes that an envelope has found no way on.
    fn note_dead_end(&mut self, envelope: &Envelope) {
        let (from, to) = (self.index(&envelope.source), self.index(&envelope.destination));
        self.faults.note_dead_end(self.elapsed(), from, to);
    }

    fn now(&self) -> Instant {
        self.start + self.elapsed()
    }

    fn process(&mut self, node: usize) -> &mut Process {
        self.hosts[node].process.as_mut().expect("the node is running")
    }

    fn schedule(&mut self, node: usize, after: Duration, step: Step) {
        self.queue.push(self.elapsed() + after, (node, self.hosts[node].run, step));
    }

    fn deliver(&mut self, node: usize, envelope: &Envelope) {
        let Envelope { source, protocol, payload, hops, .. } = envelope;
        self.trace.record(self.elapsed(), self.index(source), node, payload);
        let outcome =
            self.with(node, |control, now| control.handle(now, *protocol, *source, payload));
        self.tally.refused += u64::from(outcome.is_err());
        self.tally.delivered += 1;
        self.tally.hops += u64::from(*hops);
        self.tally.most_hops = self.tally.most_hops.max(*hops);
    }

    fn wake(&mut self, node: usize) {
        let elapsed = self.elapsed();
        let Process { wake, spins, .. } = self.process(node);
        if wake.take_if(|at| *at == elapsed).is_some() {
            *spins = (elapsed, if spins.0 == elapsed { spins.1 + 1 } else { 0 });
            assert!(spins.1 < MAX_SPINS, "node {node} has a stuck timer at {elapsed:?}");
            self.with(node, |control, now| {
                if control.next_timeout() <= now {
                    control.handle_timeout(now);
                }
            });
        }
    }

    fn pump(&mut self, node: usize) {
        let (now, start, elapsed) = (self.now(), self.start, self.elapsed());
        while let Some(output) = self.process(node).control.poll(now) {
            if let Output::BootRaised(boot) = output {
                self.hosts[node].boot = boot;
            }
            if let Some(output) = self.apply(node, output) {
                self.events.push_back((node, Event::Output(output)));
            }
        }
        let process = self.process(node);
        let due = process.control.next_timeout().duration_since(start).max(elapsed);
        if process.wake.is_none_or(|at| due < at) {
            process.wake = Some(due);
            self.schedule(node, due - elapsed, Step::Wake);
        }
    }
}
