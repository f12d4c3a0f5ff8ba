//! What mesh-link does with its default settings: dials, heartbeats and forwarding.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use mesh_directory::Output;
use mesh_kad::{Neighbourhood, Routes};
use mesh_wire::{Envelope, NodeId};
use rand::RngExt;

use super::{Layout, Realm, Step};

const HEARTBEAT: Duration = Duration::from_secs(2);
/// These count unanswered heartbeats as they are sent, so the latest is not yet a missed one.
const UNHEALTHY_AFTER: u32 = 3 + 1;
const DISCONNECT_AFTER: u32 = 6 + 1;
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const BACKOFF_MIN: Duration = Duration::from_millis(100);
const BACKOFF_MAX: Duration = Duration::from_secs(10);
/// The waits after each unanswered first packet of a dial. They add up to the handshake's 5 s.
const DIAL_WAITS: [u64; 3] = [1, 2, 2];
const MAX_REMEMBERED: usize = 32;

pub(super) enum LinkStep {
    Beat,
    Revisit,
    /// The peer knows nothing of this link, and has said so.
    Reset {
        peer: usize,
        link: u64,
    },
    /// A back-off is over.
    Redial {
        peer: usize,
        dialler: u64,
    },
    /// A dial's first packet goes out, for the `tries`-th time.
    Knock {
        peer: usize,
        dialler: Option<u64>,
        tries: usize,
    },
    /// A dial's handshake ends.
    Connect {
        peer: usize,
        dialler: Option<u64>,
    },
}

/// One node's end of a link. The link works while the peer holds an end with the same number.
struct End {
    link: u64,
    /// The peer's run.
    run: u32,
    since: Duration,
    unanswered: u32,
}

/// Keeps dialling one peer for as long as a link to it is wanted and missing.
struct Dialler {
    /// Tells its steps from those of a dialler that it replaced.
    number: u64,
    failures: u32,
}

#[derive(Default)]
pub(super) struct Links {
    seeds: Vec<usize>,
    /// A seed is dialled until it has answered once, even if it is a member by then.
    unreached: BTreeSet<usize>,
    members: BTreeSet<usize>,
    remembered: Vec<usize>,
    revisits: usize,
    overlay: Vec<usize>,
    keep_all: bool,
    neighbourhood: Neighbourhood,
    ends: BTreeMap<usize, End>,
    diallers: BTreeMap<usize, Dialler>,
    diallers_made: u64,
    /// Built at its first use after a change.
    routes: Option<Routes>,
}

impl Links {
    pub(super) fn new(seeds: impl Iterator<Item = usize>) -> Self {
        let seeds: Vec<_> = seeds.collect();
        Self { unreached: seeds.iter().copied().collect(), seeds, ..Self::default() }
    }

    fn keeps(&self, peer: usize) -> bool {
        self.keep_all || self.overlay.contains(&peer)
    }

    fn lacks(&self, peer: usize) -> bool {
        let member = self.members.contains(&peer);
        let as_seed = !member || self.keep_all || self.unreached.contains(&peer);
        let wanted =
            member && self.overlay.contains(&peer) || as_seed && self.seeds.contains(&peer);
        wanted && !self.ends.contains_key(&peer)
    }

    fn healthy(&self) -> impl Iterator<Item = usize> {
        self.ends.iter().filter(|(_, end)| end.unanswered < UNHEALTHY_AFTER).map(|(peer, _)| *peer)
    }

    fn holds(&self, peer: usize, link: u64) -> bool {
        self.ends.get(&peer).is_some_and(|end| end.link == link)
    }
}

impl Realm {
    /// The number of a running node's healthy links.
    pub(crate) fn link_count(&self, node: usize) -> usize {
        self.links_of(node).map_or(0, |links| links.healthy().count())
    }

    fn links_of(&self, node: usize) -> Option<&Links> {
        self.hosts[node].process.as_ref().map(|process| &process.links)
    }

    fn links(&mut self, node: usize) -> &mut Links {
        &mut self.process(node).links
    }

    fn reaches(&self, node: usize, peer: usize) -> bool {
        let allowed = self.layout == Layout::Open || node.abs_diff(peer) == 1;
        allowed && self.network.connects(node, peer) && self.links_of(peer).is_some()
    }

    fn after(&mut self, node: usize, wait: Duration, step: LinkStep) {
        self.schedule(node, wait, Step::Link(step));
    }

    pub(super) fn start_links(&mut self, node: usize) {
        let phase = HEARTBEAT.mul_f64(self.rng.random());
        self.after(node, phase, LinkStep::Beat);
        self.revisit(node);
        self.dial_the_missing(node);
    }

    /// Does what the driver asks of the links. Returns the output if a scenario may care.
    pub(super) fn apply(&mut self, node: usize, output: Output) -> Option<Output> {
        match output {
            Output::Send { to, protocol, payload, path } => {
                let mut envelope = Envelope::new(self.hosts[node].id, to, protocol, payload);
                if self.rng.random_bool(self.loss) {
                    self.note_hit(&envelope);
                } else {
                    let next = self.routes(node).first_hop(&mut envelope, path);
                    self.pass_on(node, next, envelope);
                }
            }
            Output::Overlay { peers, keep_all } => {
                let overlay = peers.iter().map(|id| self.index(id)).collect();
                let links = self.links(node);
                (links.overlay, links.keep_all) = (overlay, keep_all);
                self.dial_the_missing(node);
            }
            Output::Seek(id) => {
                let (peer, links) = (self.index(&id), self.links(node));
                if !links.ends.contains_key(&peer) && !links.diallers.contains_key(&peer) {
                    self.knock(node, peer, None, 0);
                }
            }
            Output::Neighbourhood(neighbourhood) => {
                let links = self.links(node);
                (links.neighbourhood, links.routes) = (neighbourhood, None);
            }
            Output::MemberUp { id, .. } => {
                let peer = self.index(&id);
                let links = self.links(node);
                links.members.insert(peer);
                links.remembered.retain(|dead| *dead != peer);
                links.diallers.remove(&peer);
                self.dial_if_missing(node, peer);
                return Some(output);
            }
            Output::MemberDown { id, died } => {
                let (peer, evicted) = (self.index(&id), self.rng.random_range(..MAX_REMEMBERED));
                let links = self.links(node);
                if links.members.remove(&peer) && died {
                    if links.remembered.len() == MAX_REMEMBERED {
                        links.remembered.swap_remove(evicted);
                    }
                    links.remembered.push(peer);
                }
                self.dial_if_missing(node, peer);
                return Some(output);
            }
            other => return Some(other),
        }
        None
    }

    fn routes(&mut self, node: usize) -> &Routes {
        let neighbours = self.links(node).routes.is_none().then(|| self.neighbours(node));
        let me = self.hosts[node].id;
        let Links { routes, neighbourhood, .. } = self.links(node);
        routes.get_or_insert_with(|| Routes::new(me, neighbours.unwrap_or_default(), neighbourhood))
    }

    fn neighbours(&self, node: usize) -> Vec<NodeId> {
        let healthy = self.links_of(node).into_iter().flat_map(Links::healthy);
        let mut ids: Vec<_> = healthy.map(|peer| self.hosts[peer].id).collect();
        ids.sort_unstable();
        ids
    }

    fn pass_on(&mut self, node: usize, next: Option<NodeId>, mut envelope: Envelope) {
        let Some(peer) = next.map(|id| self.index(&id)).filter(|_| envelope.take_hop()) else {
            return self.note_dead_end(&envelope);
        };
        let Some(delay) = self.network.carry(node, peer, envelope.body_len()) else {
            return self.note_hit(&envelope);
        };
        if self.network.slow.is_some_and(|(slow, _)| [node, peer].contains(&slow)) {
            // It is late for as long as it is on its way.
            let (from, to) = (self.index(&envelope.source), self.index(&envelope.destination));
            self.faults.note_hit(self.elapsed() + delay, from, to);
        }
        let link = self.links(node).ends[&peer].link;
        self.schedule(peer, delay, Step::Arrive { from: node, link, envelope });
    }

    pub(super) fn arrive(&mut self, node: usize, from: usize, link: u64, mut envelope: Envelope) {
        if !self.links(node).holds(from, link) {
            self.note_dead_end(&envelope);
            if let Some(delay) = self.network.carry(node, from, 0) {
                self.after(from, delay, LinkStep::Reset { peer: node, link });
            }
            return;
        }
        if envelope.destination == self.hosts[node].id {
            return self.deliver(node, &envelope);
        }
        let came_from = Some(self.hosts[from].id);
        let next = self.routes(node).next_hop(&mut envelope, came_from);
        self.pass_on(node, next, envelope);
    }

    fn links_changed(&mut self, node: usize) {
        self.links(node).routes = None;
        let neighbours = self.neighbours(node);
        self.with(node, |control, now| control.set_neighbours(now, &neighbours));
        self.dial_the_missing(node);
    }

    fn dial_the_missing(&mut self, node: usize) {
        let links = self.links(node);
        for peer in [links.seeds.as_slice(), &links.overlay].concat() {
            self.dial_if_missing(node, peer);
        }
    }

    fn dial_if_missing(&mut self, node: usize, peer: usize) {
        let links = self.links(node);
        if links.lacks(peer) && !links.diallers.contains_key(&peer) {
            links.diallers_made += 1;
            let dialler = links.diallers_made;
            links.diallers.insert(peer, Dialler { number: dialler, failures: 0 });
            let jitter = BACKOFF_MIN.mul_f64(self.rng.random_range(0.0..0.25));
            self.after(node, jitter, LinkStep::Redial { peer, dialler });
        }
    }

    pub(super) fn link_step(&mut self, node: usize, step: LinkStep) {
        match step {
            LinkStep::Beat => self.beat(node),
            LinkStep::Revisit => self.revisit(node),
            LinkStep::Reset { peer, link } => {
                if self.links(node).holds(peer, link) {
                    self.links(node).ends.remove(&peer);
                    self.links_changed(node);
                }
            }
            LinkStep::Redial { peer, dialler } => {
                let links = self.links(node);
                if links.diallers.get(&peer).is_some_and(|held| held.number == dialler) {
                    if links.lacks(peer) {
                        self.knock(node, peer, Some(dialler), 0);
                    } else {
                        links.diallers.remove(&peer);
                    }
                }
            }
            LinkStep::Knock { peer, dialler, tries } => self.knock(node, peer, dialler, tries),
            LinkStep::Connect { peer, dialler } => {
                if self.reaches(node, peer) {
                    self.connect(node, peer);
                }
                self.back_off(node, peer, dialler);
            }
        }
    }

    fn knock(&mut self, node: usize, peer: usize, dialler: Option<u64>, tries: usize) {
        let Some(wait) = DIAL_WAITS.get(tries) else { return self.back_off(node, peer, dialler) };
        if self.reaches(node, peer) {
            // Two round trips: QUIC's handshake, then the link's own.
            let trips = (0..4).map(|_| self.rng.random_range(self.network.delay.clone())).sum();
            self.after(node, trips, LinkStep::Connect { peer, dialler });
        } else {
            let step = LinkStep::Knock { peer, dialler, tries: tries + 1 };
            self.after(node, Duration::from_secs(*wait), step);
        }
    }

    fn back_off(&mut self, node: usize, peer: usize, dialler: Option<u64>) {
        let held = self.links(node).diallers.get_mut(&peer);
        let Some(held) = held.filter(|held| Some(held.number) == dialler) else { return };
        let (top, dialler) = (BACKOFF_MIN * (1 << held.failures.min(8)), held.number);
        held.failures += 1;
        let wait = top.min(BACKOFF_MAX).mul_f64(self.rng.random_range(0.5..1.0));
        self.after(node, wait, LinkStep::Redial { peer, dialler });
    }

    /// A link that still works stays. Any other is replaced.
    fn connect(&mut self, node: usize, peer: usize) {
        let old = self.links(node).ends.get(&peer).map(|end| end.link);
        if old.is_some_and(|link| self.links(peer).holds(node, link)) {
            return;
        }
        self.links_made += 1;
        let (link, since) = (self.links_made, self.elapsed());
        for (here, there) in [(node, peer), (peer, node)] {
            let run = self.hosts[there].run;
            self.links(here).ends.insert(there, End { link, run, since, unanswered: 0 });
            self.links(here).unreached.remove(&there);
        }
        self.links_changed(node);
        self.links_changed(peer);
    }

    fn beat(&mut self, node: usize) {
        self.after(node, HEARTBEAT, LinkStep::Beat);
        let (mut changed, mut idle) = (false, Vec::new());
        let mut ends = std::mem::take(&mut self.links(node).ends);
        ends.retain(|&peer, end| {
            let late =
                |(slow, by): (usize, Duration)| [node, peer].contains(&slow) && by > HEARTBEAT;
            if !self.reaches(node, peer) || self.network.slow.is_some_and(late) {
                end.unanswered += 1;
                changed |= matches!(end.unanswered, UNHEALTHY_AFTER | DISCONNECT_AFTER);
                return end.unanswered < DISCONNECT_AFTER;
            }
            let far = self.links_of(peer);
            let given_up = end.unanswered > 0 && !far.is_some_and(|far| far.holds(node, end.link));
            if given_up || end.run != self.hosts[peer].run {
                changed = true;
                return false;
            }
            changed |= std::mem::take(&mut end.unanswered) >= UNHEALTHY_AFTER;
            // Only events count as use, and there are none here.
            let stays = self.elapsed() < end.since + IDLE_TIMEOUT
                || self.links_of(node).is_some_and(|near| near.keeps(peer))
                || far.is_some_and(|far| far.keeps(node));
            idle.extend((!stays).then_some(peer));
            stays
        });
        self.links(node).ends = ends;
        if changed || !idle.is_empty() {
            self.links_changed(node);
        }
        for peer in idle {
            self.links(peer).ends.remove(&node);
            self.links_changed(peer);
        }
    }

    fn revisit(&mut self, node: usize) {
        let mut wait = BACKOFF_MAX.mul_f64(self.rng.random_range(0.25..0.5));
        let links = self.links(node);
        links.revisits += 1;
        let next = links.revisits.checked_rem(links.remembered.len());
        let next = next.map(|at| links.remembered[at]).filter(|id| !links.ends.contains_key(id));
        if let Some(peer) = next {
            if !self.reaches(node, peer) {
                wait += Duration::from_secs(DIAL_WAITS.iter().sum());
            }
            self.knock(node, peer, None, 0);
        }
        self.after(node, wait, LinkStep::Revisit);
    }
}
