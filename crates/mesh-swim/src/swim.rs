//! The state machine's surface: inputs, timers and sending. Each concern has its own module.

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use mesh_wire::{NodeId, Realm, Signer, WireError, codec};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::exchange::Exchanges;
use crate::fetch::{Fetches, MAX_WANTS};
use crate::message::{Draft, Item, Message};
use crate::output::Output;
use crate::own::Standing;
use crate::probe::Probes;
use crate::record::{Claim, Profile, Version};
use crate::rumours::Rumours;
use crate::suspicion::Suspicions;
use crate::table::{FIRST_ID, Table};
use crate::{Config, ConfigError, Event, Local, Member, Stats, Transmit};

/// One node's view of its realm's membership.
///
/// After each input, drain [`poll_transmit`](Self::poll_transmit) and
/// [`poll_event`](Self::poll_event), and read [`next_timeout`](Self::next_timeout) again.
pub struct Swim {
    pub(crate) config: Config,
    pub(crate) realm: Realm,
    pub(crate) id: NodeId,
    pub(crate) notary: Arc<dyn Signer>,
    pub(crate) rng: Xoshiro256PlusPlus,
    /// The latest time that any input gave.
    pub(crate) now: Instant,
    pub(crate) table: Table,
    pub(crate) standing: Standing,
    pub(crate) probes: Probes,
    pub(crate) suspicions: Suspicions,
    pub(crate) rumours: Rumours,
    pub(crate) fetches: Fetches,
    pub(crate) exchanges: Exchanges,
    pub(crate) output: Output,
    /// Shuffled, and at most `max_members`.
    pub(crate) neighbours: Vec<NodeId>,
    next_neighbour: usize,
    next_gossip: Instant,
}

/// What kind of message to send.
#[derive(Clone, Copy, Default)]
pub(crate) struct Mode {
    pub answer: bool,
    /// The most bytes of rumours to add.
    pub rumour_bytes: usize,
    pub path: u8,
}

impl Mode {
    pub(crate) const PLAIN: Self = Self { answer: false, rumour_bytes: 0, path: 0 };
    pub(crate) const ANSWER: Self = Self { answer: true, ..Self::PLAIN };
}

impl Swim {
    /// A realm of one. `seed` should differ between nodes, and between runs of one node.
    pub fn new(
        config: Config,
        local: Local,
        notary: Arc<dyn Signer>,
        seed: u64,
        now: Instant,
    ) -> Result<Self, ConfigError> {
        config.validate()?;
        let Local { realm, name, boot, address, metadata } = local;
        let id = NodeId::new(&realm, &name);
        let (address, credential) = (address.into(), notary.credential());
        let profile = Profile { name, address, metadata, extension: Bytes::new(), credential };
        profile.check()?;

        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let version = Version { boot, incarnation: 0, run: rng.random() };
        let claim = Claim::sign(&*notary, id, version, false, &profile);
        let mut rumours = Rumours::default();
        rumours.spread(id, &Item::Claim(claim.clone()));
        Ok(Self {
            table: Table::new(Member::new(claim, Arc::new(profile)), rng.random(), now),
            standing: Standing::default(),
            // Random phases keep nodes that start together from acting together.
            probes: Probes::new(now + config.probe_interval.mul_f64(rng.random())),
            exchanges: Exchanges::new(now + config.sync_interval.mul_f64(rng.random())),
            suspicions: Suspicions::default(),
            fetches: Fetches::default(),
            output: Output::new(config.max_members),
            neighbours: Vec::new(),
            next_neighbour: 0,
            next_gossip: now,
            config,
            realm,
            id,
            notary,
            rng,
            now,
            rumours,
        })
    }

    /// Takes in a message that claims to come from `from`.
    ///
    /// A malformed message is an error and changes nothing. A record that fails its checks is
    /// only counted in [`stats`](Self::stats), as an honest peer may pass on one that has expired.
    pub fn handle(&mut self, now: Instant, from: NodeId, message: &[u8]) -> Result<(), WireError> {
        let Message { is_answer, items } = Message::decode(message)?;
        self.advance(now);
        if from == self.id {
            return Ok(());
        }
        let mut answer = Vec::new();
        let (mut pinged, mut compared, mut fetched, mut wants) = (false, false, false, 0);
        for item in items {
            match item {
                Item::Ping { token } if !pinged => {
                    pinged = true;
                    answer.push(Item::Ack { token });
                }
                Item::PingFor { token, target } => self.on_ping_for(from, token, target),
                Item::Ack { token } => self.on_ack(token),
                Item::Nack { token } => self.on_nack(token),
                Item::Claim(claim) => answer.extend(self.on_claim(from, claim)),
                Item::Accusation { status, accusers } => {
                    answer.extend(self.on_accusation(from, &status, &accusers));
                }
                Item::Want { id, credential } if wants < MAX_WANTS => {
                    wants += 1;
                    answer.push(self.on_want(id, credential));
                }
                Item::Record { claim, profile, state } => {
                    fetched = true;
                    self.settle_fetch(from, claim.id, Some(claim.version));
                    self.on_record(from, claim, profile, state);
                }
                Item::Unknown { id } => {
                    fetched = true;
                    self.settle_fetch(from, id, None);
                }
                Item::Compare { token, start, mutual, digests } if !compared => {
                    compared = true;
                    answer.extend(self.on_compare(from, token, start, mutual, &digests));
                }
                Item::Page { token, statuses, next } => self.on_page(from, token, statuses, next),
                // More than an honest message holds, and each would cost a larger answer.
                Item::Ping { .. } | Item::Want { .. } | Item::Compare { .. } => {}
            }
        }
        if pinged && self.table.get(&from).is_none() {
            answer.extend(self.want_stranger(from));
        }
        if !is_answer {
            answer.extend(self.accusation(from));
        }
        let rumour_bytes = if pinged { self.config.piggyback_bytes } else { 0 };
        self.send(from, &answer, Mode { rumour_bytes, ..Mode::ANSWER });
        if fetched {
            self.continue_exchange(from);
        }
        Ok(())
    }

    /// Does what is due. Calling it early is harmless; calling it very late counts against
    /// local health.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.advance(now);
        self.refresh_credential();
        self.run_boot_raise();
        self.run_probes();
        self.run_suspicions();
        self.run_expiry();
        self.run_fetches();
        self.run_exchanges();
        if self.gossip_due().is_some_and(|due| due <= self.now) {
            self.next_gossip = self.now + self.config.gossip_interval;
            let mode = Mode { rumour_bytes: self.config.gossip_bytes, ..Mode::PLAIN };
            for peer in self.next_peers(self.config.gossip_fanout) {
                self.send(peer, &[], mode);
            }
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due: never before the latest input.
    pub fn next_timeout(&self) -> Instant {
        let others = [
            self.standing.due(),
            self.suspicions.due(),
            self.expiry_due(),
            self.fetches.due(),
            Some(self.exchanges.due()),
            self.gossip_due(),
        ];
        others.into_iter().flatten().fold(self.probes.due(), Instant::min).max(self.now)
    }

    /// Says which nodes are one hop away, members or not. Gossip and the periodic exchange go to
    /// them, or to any live members while there are none.
    pub fn set_neighbours(&mut self, neighbours: &[NodeId]) {
        self.neighbours.clear();
        self.neighbours.extend(neighbours.iter().filter(|&&id| id != self.id));
        self.neighbours.sort_unstable();
        self.neighbours.dedup();
        self.neighbours.shuffle(&mut self.rng);
        self.neighbours.truncate(self.config.max_members);
    }

    /// Exchanges state with `peer`, which need not be a member yet: the way to join and to heal.
    ///
    /// [`Event::Synced`] follows, unless the peer is silent for 12 probe time-outs, or 1,024
    /// exchanges are already under way. Neither is reported: call again while it matters.
    pub fn sync_with(&mut self, now: Instant, peer: NodeId) {
        self.advance(now);
        self.request_exchange(peer);
    }

    /// Replaces this node's metadata, of at most [`Local::MAX_METADATA`] bytes.
    pub fn set_metadata(&mut self, now: Instant, metadata: Bytes) -> Result<(), ConfigError> {
        self.advance(now);
        self.change_metadata(metadata)
    }

    /// Publishes the notary's credential now if it is new, and not at the next time-out.
    pub fn check_credential(&mut self, now: Instant) {
        self.advance(now);
        self.refresh_credential();
    }

    /// Tells every neighbour at once that this node is leaving. From then on it answers and
    /// gossips, but neither probes nor refutes.
    pub fn leave(&mut self, now: Instant) {
        self.advance(now);
        self.announce_leave();
    }

    /// The next message to send.
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.output.poll_transmit()
    }

    /// The next change to report.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.output.poll_event()
    }

    /// The member with this id, in whatever state.
    pub fn member(&self, id: &NodeId) -> Option<&Member> {
        self.table.get(id)
    }

    /// All members in order of id, this node and the departed included.
    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.table.starting_at(FIRST_ID)
    }

    /// This node.
    pub fn local(&self) -> &Member {
        self.table.local()
    }

    /// How many members are alive or suspect, this node included until it leaves.
    pub fn live_count(&self) -> usize {
        self.table.live_others() + usize::from(!self.standing.left)
    }

    /// What this node's time-outs are multiplied by: 1, or more while it doubts its own health.
    pub fn health_multiplier(&self) -> u32 {
        self.probes.multiplier()
    }

    /// What was turned away or lost.
    pub fn stats(&self) -> Stats {
        self.output.stats
    }

    fn advance(&mut self, now: Instant) {
        self.now = self.now.max(now);
    }

    fn gossip_due(&self) -> Option<Instant> {
        let heard = !self.neighbours.is_empty() || self.table.live_others() > 0;
        (heard && !self.rumours.is_empty()).then_some(self.next_gossip)
    }

    /// The next `count` neighbours in turn or, without any, live members at random.
    pub(crate) fn next_peers(&mut self, count: usize) -> Vec<NodeId> {
        let len = self.neighbours.len();
        if len == 0 {
            let start = (self.rng.random(), FIRST_ID);
            return self.table.round_after(start).take(count).map(|(_, id)| id).collect();
        }
        let (first, count) = (self.next_neighbour, count.min(len));
        self.next_neighbour = (first + count) % len;
        (first..first + count).map(|index| self.neighbours[index % len]).collect()
    }

    /// Sends `items` in as many messages as they need, which may be none. Unless it is an answer,
    /// the first tells the receiver of any accusation against it.
    pub(crate) fn send(&mut self, to: NodeId, items: &[Item], mode: Mode) {
        let accusation = if mode.answer { None } else { self.accusation(to) };
        let mut draft = Draft::new(mode.answer);
        for item in accusation.iter().chain(items).map(codec::encode) {
            if !draft.push(&item) {
                let full = std::mem::replace(&mut draft, Draft::new(mode.answer));
                self.output.transmit(to, mode.path, full.finish());
                draft.push(&item);
            }
        }
        let limit = self.config.transmissions(self.live_count());
        self.rumours.fill(&mut draft, mode.rumour_bytes, limit);
        if !draft.is_empty() {
            self.output.transmit(to, mode.path, draft.finish());
        }
    }
}

impl fmt::Debug for Swim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Swim")
            .field("realm", &self.realm)
            .field("local", self.local())
            .field("live", &self.live_count())
            .finish_non_exhaustive()
    }
}
