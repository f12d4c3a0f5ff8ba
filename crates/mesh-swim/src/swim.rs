//! The state machine's public surface. It passes each input to the part that deals with it.

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use mesh_wire::{NodeId, Signer, WireError};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::config::{Config, ConfigError, Local};
use crate::context::{Context, SendOptions};
use crate::exchange::{self, Exchanges, Page};
use crate::fetch::{self, Fetches, MAX_WANTS};
use crate::inbound::{self, RecordVerifier};
use crate::member::Member;
use crate::message::{Item, Message};
use crate::output::{Event, Stats, Transmit};
use crate::own_record::OwnRecord;
use crate::probe::Probes;
use crate::record::{Claim, Profile, Version};
use crate::suspicion;
use crate::table::{FIRST_ID, Table};

/// One node's view of its realm's membership.
///
/// After each input, drain [`poll_transmit`](Self::poll_transmit) and
/// [`poll_event`](Self::poll_event), and read [`next_timeout`](Self::next_timeout) again.
///
/// ```
/// use std::time::Instant;
///
/// use mesh_swim::{Swim, Transmit};
///
/// /// Runs the timers, and returns what to send and when to call this again.
/// fn tick(swim: &mut Swim, now: Instant) -> (Vec<Transmit>, Instant) {
///     swim.handle_timeout(now);
///     while let Some(event) = swim.poll_event() {
///         println!("{event:?}");
///     }
///     (std::iter::from_fn(|| swim.poll_transmit()).collect(), swim.next_timeout())
/// }
/// ```
pub struct Swim {
    cx: Context,
    own: OwnRecord,
    verifier: RecordVerifier,
    probes: Probes,
    fetches: Fetches,
    exchanges: Exchanges,
    next_gossip: Instant,
}

impl Swim {
    /// Starts a node that knows only itself. `seed` should differ between nodes, and between runs
    /// of one node.
    pub fn new(
        config: Config,
        local: Local,
        signer: Arc<dyn Signer>,
        seed: u64,
        now: Instant,
    ) -> Result<Self, ConfigError> {
        config.validate()?;
        let Local { realm, name, boot, address, metadata } = local;
        let id = NodeId::new(&realm, &name);
        let (address, credential) = (address.into(), signer.credential());
        let profile = Profile { name, address, metadata, extension: Bytes::new(), credential };
        profile.check()?;

        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let version = Version { boot, incarnation: 0, run: rng.random() };
        let claim = Claim::sign(&*signer, id, version, false, &profile);
        let rumour = Item::Claim(claim.clone());
        let table = Table::new(Member::new(claim, Arc::new(profile)), rng.random(), now);
        // Random phases keep nodes that start together from acting together.
        let probes = Probes::new(now + config.probe_interval.mul_f64(rng.random()));
        let exchanges = Exchanges::new(now + config.sync_interval.mul_f64(rng.random()));
        let mut cx = Context::new(config, table, rng, now);
        cx.rumours.spread(id, &rumour);
        Ok(Self {
            cx,
            own: OwnRecord::new(signer.clone()),
            verifier: RecordVerifier { realm, signer },
            probes,
            fetches: Fetches::default(),
            exchanges,
            next_gossip: now,
        })
    }

    /// Takes in a message that claims to come from `from`.
    ///
    /// A malformed message is an error and changes nothing. A record that fails its checks is
    /// only counted in [`stats`](Self::stats), as an honest peer may pass on one that has expired.
    pub fn handle(&mut self, now: Instant, from: NodeId, message: &[u8]) -> Result<(), WireError> {
        let Message { is_answer, items } = Message::decode(message)?;
        let Self { cx, own, verifier, probes, fetches, exchanges, .. } = self;
        cx.advance(now);
        if from == cx.id {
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
                Item::PingFor { token, target } => probes.on_ping_for(cx, from, token, target),
                Item::Ack { token } => probes.on_ack(cx, token),
                Item::Nack { token } => probes.on_nack(token),
                Item::Claim(claim) => {
                    answer.extend(inbound::on_claim(cx, own, fetches, verifier, from, claim));
                }
                Item::Accusation { status, accusers } => {
                    answer
                        .extend(inbound::on_accusation(cx, own, fetches, from, &status, &accusers));
                }
                Item::Want { id, credential } if wants < MAX_WANTS => {
                    wants += 1;
                    answer.push(fetch::on_want(cx, id, credential));
                }
                Item::Record { claim, profile, state } => {
                    fetched = true;
                    exchanges.served(from, claim.id, Some(claim.version));
                    fetches.on_answer(from, claim.id, Some(claim.version));
                    inbound::on_record(cx, own, verifier, from, claim, profile, state);
                }
                Item::Unknown { id } => {
                    fetched = true;
                    exchanges.served(from, id, None);
                    fetches.on_answer(from, id, None);
                }
                Item::Compare { token, start, mutual, digests } if !compared => {
                    compared = true;
                    if let Some((page, differs)) = exchange::on_compare(cx, token, start, &digests)
                    {
                        if mutual && differs && !cx.left {
                            exchanges.reciprocate(cx, own, fetches, from);
                        }
                        answer.push(page);
                    }
                }
                Item::Page { token, statuses, next } => {
                    exchanges.on_page(cx, own, fetches, from, Page { token, statuses, next });
                }
                // An honest message has no more of these items, and each extra one would make the
                // answer larger.
                Item::Ping { .. } | Item::Want { .. } | Item::Compare { .. } => {}
            }
        }
        if pinged && cx.table.get(&from).is_none() {
            answer.extend(fetches.want_stranger(cx, from));
        }
        if !is_answer {
            answer.extend(cx.accusation(from));
        }
        let rumour_bytes = if pinged { cx.config.piggyback_bytes } else { 0 };
        cx.send(from, &answer, SendOptions { rumour_bytes, ..SendOptions::ANSWER });
        if fetched {
            exchanges.resume(cx, own, fetches, from);
        }
        Ok(())
    }

    /// Runs the timers that are due. Calling it early is harmless. Calling it very late counts
    /// against this node's health, which stretches its time-outs.
    pub fn handle_timeout(&mut self, now: Instant) {
        let Self { cx, own, probes, fetches, exchanges, .. } = self;
        cx.advance(now);
        own.refresh_credential(cx);
        own.run_boot_raise(cx);
        probes.run(cx);
        suspicion::run(cx);
        suspicion::run_expiry(cx);
        fetches.run(cx, own);
        exchanges.run(cx, own, fetches);
        if self.gossip_due().is_some_and(|due| due <= self.cx.now) {
            self.next_gossip = self.cx.now + self.cx.config.gossip_interval;
            let options =
                SendOptions { rumour_bytes: self.cx.config.gossip_bytes, ..SendOptions::PLAIN };
            for peer in self.cx.next_peers(self.cx.config.gossip_fanout) {
                self.cx.send(peer, &[], options);
            }
        }
    }

    /// When to call [`handle_timeout`](Self::handle_timeout) next. It is never before the time of
    /// the latest input.
    pub fn next_timeout(&self) -> Instant {
        let others = [
            self.own.due(),
            self.cx.suspects.due(),
            suspicion::expiry_due(&self.cx),
            self.fetches.due(),
            Some(self.exchanges.due()),
            self.gossip_due(),
        ];
        others.into_iter().flatten().fold(self.probes.due(), Instant::min).max(self.cx.now)
    }

    /// Says which nodes are one hop away, members or not. Gossip and the periodic exchange go to
    /// them, or to any live members while there are none.
    pub fn set_neighbours(&mut self, neighbours: &[NodeId]) {
        self.cx.set_neighbours(neighbours);
    }

    /// Exchanges state with `peer`, which need not be a member yet: the way to join and to heal.
    ///
    /// [`Event::Synced`] follows, unless the peer is silent for 12 probe time-outs, or 1,024
    /// exchanges are already under way. Neither is reported: call again while it matters.
    pub fn sync_with(&mut self, now: Instant, peer: NodeId) {
        self.cx.advance(now);
        self.exchanges.request(&mut self.cx, &self.own, &mut self.fetches, peer);
    }

    /// Asks `peer` for its own record, which is quicker than waiting for gossip to bring it. Does
    /// nothing if `peer` is a live member already, or there is no room for it.
    ///
    /// The request is sent once, and a node that is joining may not be in reach yet. Call again
    /// while it matters.
    pub fn fetch_record(&mut self, now: Instant, peer: NodeId) {
        let cx = &mut self.cx;
        cx.advance(now);
        if cx.table.get(&peer).map_or(cx.has_room(), |member| !member.state.is_live()) {
            cx.send(peer, &[fetch::request_for(cx, peer)], SendOptions::ANSWER);
        }
    }

    /// Replaces this node's metadata, of at most [`Local::MAX_METADATA`] bytes.
    pub fn set_metadata(&mut self, now: Instant, metadata: Bytes) -> Result<(), ConfigError> {
        self.cx.advance(now);
        self.own.change_metadata(&mut self.cx, metadata)
    }

    /// Publishes this node's credential now if it has changed, instead of at the next time-out.
    pub fn check_credential(&mut self, now: Instant) {
        self.cx.advance(now);
        self.own.refresh_credential(&mut self.cx);
    }

    /// Tells every neighbour at once that this node is leaving. From then on it answers and
    /// gossips, but neither probes nor refutes.
    pub fn leave(&mut self, now: Instant) {
        self.cx.advance(now);
        self.own.announce_leave(&mut self.cx);
    }

    /// The next message to send.
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.cx.output.poll_transmit()
    }

    /// The next change to report.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.cx.output.poll_event()
    }

    /// The member with this id, in whatever state.
    pub fn member(&self, id: &NodeId) -> Option<&Member> {
        self.cx.table.get(id)
    }

    /// All members in order of id, this node and the departed included.
    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.cx.table.starting_at(FIRST_ID)
    }

    /// This node's own entry among the members.
    pub fn local(&self) -> &Member {
        self.cx.table.local()
    }

    /// How many members are alive or suspect, this node included until it leaves.
    pub fn live_count(&self) -> usize {
        self.cx.live_count()
    }

    /// Lifeguard's local health multiplier, by which this node stretches its time-outs. It is 1
    /// while the node is healthy, and grows with signs that the node itself is slow, up to
    /// [`Config::max_health_multiplier`].
    pub fn health_multiplier(&self) -> u32 {
        self.cx.health_multiplier()
    }

    /// Counts of what was rejected or dropped since the start.
    pub fn stats(&self) -> Stats {
        self.cx.output.stats
    }

    fn gossip_due(&self) -> Option<Instant> {
        let has_peers = self.cx.neighbour_count() > 0 || self.cx.table.live_others() > 0;
        (has_peers && !self.cx.rumours.is_empty()).then_some(self.next_gossip)
    }
}

impl fmt::Debug for Swim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Swim")
            .field("realm", &self.verifier.realm)
            .field("local", self.local())
            .field("live", &self.live_count())
            .finish_non_exhaustive()
    }
}
