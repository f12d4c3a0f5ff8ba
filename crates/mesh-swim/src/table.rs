//! The members, with the indexes that probing, expiry and state exchange need.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};
use std::time::Instant;

use mesh_wire::{NodeId, codec};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::{Member, State};

/// The finest split of the id space for digests: by an id's first byte.
pub(crate) const LEAVES: usize = 256;
pub(crate) const FIRST_ID: NodeId = NodeId::from_bytes([0; 32]);

/// A place in the probe order.
pub(crate) type Turn = (u64, NodeId);

/// Every member, the local one included. The caller holds it to `max_members`.
pub(crate) struct Table {
    local: NodeId,
    /// Boxed, because a B-tree's nodes are about a third empty.
    members: BTreeMap<NodeId, Box<Member>>,
    /// The other live members, in an order shuffled by `shuffle`.
    round: BTreeSet<Turn>,
    shuffle: u64,
    departed_at: BTreeMap<NodeId, Instant>,
    departures: BTreeSet<(Instant, NodeId)>,
    /// The XOR of the live members' hashes. The departed are left out, since nodes forget them
    /// at different times.
    leaves: Box<[u64; LEAVES]>,
}

impl Table {
    pub(crate) fn new(local: Member, shuffle: u64, now: Instant) -> Self {
        let mut table = Self {
            local: local.id(),
            members: BTreeMap::new(),
            round: BTreeSet::new(),
            shuffle,
            departed_at: BTreeMap::new(),
            departures: BTreeSet::new(),
            leaves: Box::new([0; LEAVES]),
        };
        table.put(local, now);
        table
    }

    pub(crate) fn get(&self, id: &NodeId) -> Option<&Member> {
        self.members.get(id).map(|member| &**member)
    }

    pub(crate) fn local(&self) -> &Member {
        &self.members[&self.local]
    }

    pub(crate) fn starting_at(&self, id: NodeId) -> impl Iterator<Item = &Member> {
        self.members.range(id..).map(|(_, member)| &**member)
    }

    pub(crate) fn len(&self) -> usize {
        self.members.len()
    }

    pub(crate) fn live_others(&self) -> usize {
        self.round.len()
    }

    /// Adds a member, or replaces what was held of it.
    pub(crate) fn put(&mut self, member: Member, now: Instant) {
        let id = member.id();
        self.remove(id);
        if member.state.is_live() {
            self.toggle_digest(&member);
            if id != self.local {
                self.round.insert(self.turn(id));
            }
        } else if id != self.local {
            self.departed_at.insert(id, now);
            self.departures.insert((now, id));
        }
        self.members.insert(id, Box::new(member));
    }

    pub(crate) fn set_state(&mut self, id: NodeId, state: State, now: Instant) {
        if let Some(member) = self.get(&id) {
            self.put(Member { state, ..member.clone() }, now);
        }
    }

    pub(crate) fn remove(&mut self, id: NodeId) {
        let Some(member) = self.members.remove(&id) else { return };
        if member.state.is_live() {
            self.toggle_digest(&member);
            self.round.remove(&self.turn(id));
        } else if let Some(at) = self.departed_at.remove(&id) {
            self.departures.remove(&(at, id));
        }
    }

    pub(crate) fn longest_departed(&self) -> Option<(Instant, NodeId)> {
        self.departures.first().copied()
    }

    /// The first dead member from `id` on, going round.
    pub(crate) fn dead_from(&self, id: NodeId) -> Option<NodeId> {
        let ids = self.departed_at.range(id..).chain(self.departed_at.range(..id));
        ids.map(|(id, _)| *id).find(|id| self.members[id].state == State::Dead)
    }

    /// Each other live member once, in probe order, starting after `turn`.
    pub(crate) fn round_after(&self, turn: Turn) -> impl Iterator<Item = Turn> {
        self.round.range((Excluded(turn), Unbounded)).chain(self.round.range(..=turn)).copied()
    }

    /// One digest for each of `buckets` equal parts of the id space: a power of two up to
    /// [`LEAVES`].
    pub(crate) fn digests(&self, buckets: usize) -> Vec<u64> {
        let fold = |leaves: &[u64]| leaves.iter().fold(0, |sum, leaf| sum ^ leaf);
        self.leaves.chunks(LEAVES / buckets).map(fold).collect()
    }

    fn turn(&self, id: NodeId) -> Turn {
        (xxh3_64_with_seed(id.as_bytes(), self.shuffle), id)
    }

    fn toggle_digest(&mut self, member: &Member) {
        let hash = xxh3_64(&codec::encode(&(member.id(), member.claim.version)));
        self.leaves[usize::from(member.id().as_bytes()[0])] ^= hash;
    }
}
