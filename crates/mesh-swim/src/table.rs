//! The members, with the indexes that probing, expiry and state exchange need.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};
use std::time::Instant;

use mesh_wire::{NodeId, codec};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::member::{Member, State};

/// The most buckets that digests are kept for: one for each value of an id's first byte.
pub(crate) const LEAVES: usize = 256;
pub(crate) const FIRST_ID: NodeId = NodeId::from_bytes([0; 32]);

/// A member's place in the probe order: a seeded hash of its id, and the id.
pub(crate) type ProbePosition = (u64, NodeId);

/// Every member, including this node. The caller keeps it within `max_members`.
pub(crate) struct Table {
    local: NodeId,
    /// Boxed, because a B-tree's nodes are about a third empty.
    members: BTreeMap<NodeId, Box<Member>>,
    /// The other live members, in an order shuffled by `shuffle`.
    round: BTreeSet<ProbePosition>,
    shuffle: u64,
    departed_at: BTreeMap<NodeId, Instant>,
    departures: BTreeSet<(Instant, NodeId)>,
    /// For each bucket, the XOR of its live members' hashes. Departed members are left out, since
    /// nodes forget them at different times.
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
                self.round.insert(self.position(id));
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
            self.round.remove(&self.position(id));
        } else if let Some(at) = self.departed_at.remove(&id) {
            self.departures.remove(&(at, id));
        }
    }

    pub(crate) fn longest_departed(&self) -> Option<(Instant, NodeId)> {
        self.departures.first().copied()
    }

    /// The first dead member whose id is `id` or higher, wrapping round to the lowest id.
    pub(crate) fn dead_from(&self, id: NodeId) -> Option<NodeId> {
        let ids = self.departed_at.range(id..).chain(self.departed_at.range(..id));
        ids.map(|(id, _)| *id).find(|id| self.members[id].state == State::Dead)
    }

    /// Each other live member once, in probe order, starting after `position`.
    pub(crate) fn round_after(
        &self,
        position: ProbePosition,
    ) -> impl Iterator<Item = ProbePosition> {
        self.round
            .range((Excluded(position), Unbounded))
            .chain(self.round.range(..=position))
            .copied()
    }

    /// One digest for each of `buckets` equal parts of the id space. `buckets` must be a power of
    /// two, and at most [`LEAVES`].
    pub(crate) fn digests(&self, buckets: usize) -> Vec<u64> {
        let fold = |leaves: &[u64]| leaves.iter().fold(0, |sum, leaf| sum ^ leaf);
        self.leaves.chunks(LEAVES / buckets).map(fold).collect()
    }

    fn position(&self, id: NodeId) -> ProbePosition {
        (xxh3_64_with_seed(id.as_bytes(), self.shuffle), id)
    }

    fn toggle_digest(&mut self, member: &Member) {
        let hash = xxh3_64(&codec::encode(&(member.id(), member.claim.version)));
        self.leaves[usize::from(member.id().as_bytes()[0])] ^= hash;
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use bytes::Bytes;
    use mesh_wire::InsecureSigner;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::record::{Claim, Profile, Version};

    fn member(number: u8, incarnation: u64, state: State) -> Member {
        let id = NodeId::from_bytes([number.wrapping_mul(37); 32]);
        let profile = Profile {
            name: "n".parse().unwrap(),
            address: "".into(),
            metadata: Bytes::new(),
            extension: Bytes::new(),
            credential: Bytes::new(),
        };
        let version = Version { boot: 1, incarnation, run: 0 };
        let claim = Claim::sign(&InsecureSigner(id), id, version, false, &profile);
        Member { state, ..Member::new(claim, profile.into()) }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 64,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        /// Each step stores a member in some state, or with `None` removes it.
        #[test]
        fn the_indexes_depend_only_on_the_members_and_not_on_their_history(
            steps in prop::collection::vec((1..12u8, 0..3u64, prop::option::of(
                prop::sample::select(vec![State::Alive, State::Suspect, State::Dead, State::Left]),
            )), 0..60),
        ) {
            let start = Instant::now();
            let new = || Table::new(member(0, 0, State::Alive), 7, start);
            let (mut table, mut model) = (new(), BTreeMap::new());
            for (second, (number, incarnation, state)) in (0..).zip(steps) {
                let member = member(number, incarnation, state.unwrap_or(State::Alive));
                let now = start + Duration::from_secs(second);
                if state.is_some() {
                    table.put(member.clone(), now);
                    model.insert(member.id(), (member, now));
                } else {
                    table.remove(member.id());
                    model.remove(&member.id());
                }
            }
            let (live, departed): (Vec<_>, Vec<_>) =
                model.values().partition(|(member, _)| member.state.is_live());
            let mut round: Vec<_> = table.round_after((0, FIRST_ID)).map(|(_, id)| id).collect();
            round.sort_unstable();
            prop_assert_eq!(round, live.iter().map(|(member, _)| member.id()).collect::<Vec<_>>());
            let oldest = departed.iter().map(|(member, at)| (*at, member.id())).min();
            prop_assert_eq!(table.longest_departed(), oldest);

            let mut fresh = new();
            live.iter().for_each(|(member, at)| fresh.put(member.clone(), *at));
            prop_assert_eq!(table.digests(16), fresh.digests(16));
        }
    }
}
