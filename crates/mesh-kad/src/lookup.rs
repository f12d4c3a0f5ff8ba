//! One iterative look-up: whom to ask next, and when to stop. It knows of no messages or time.

use mesh_wire::NodeId;

/// The most peers that a look-up remembers. Beyond that, the farthest are dropped.
const MAX_PEERS: usize = 192;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    Fresh,
    Asked,
    /// Its request timed out and is being repeated. Meanwhile other peers are asked in its place.
    Slow,
    Answered,
    Failed,
}

#[derive(Debug)]
pub(crate) struct Candidate {
    pub(crate) id: NodeId,
    /// The length of the chain of referrals that led to it.
    pub(crate) hops: u32,
    pub(crate) state: State,
}

/// A look-up. It ends when the `wanted` closest peers that it has heard of, not counting failed
/// ones, have all answered.
#[derive(Debug)]
pub(crate) struct Lookup {
    me: NodeId,
    target: NodeId,
    wanted: usize,
    parallelism: usize,
    /// Every peer that the look-up has heard of, closest first.
    peers: Vec<Candidate>,
    /// How many requests in a row brought no peer that is closer than all before.
    without_progress: usize,
}

impl Lookup {
    pub(crate) fn new(me: NodeId, target: NodeId, wanted: usize, parallelism: usize) -> Self {
        Self { me, target, wanted, parallelism, peers: Vec::new(), without_progress: 0 }
    }

    pub(crate) fn target(&self) -> NodeId {
        self.target
    }

    /// Every peer that it has heard of, closest first.
    pub(crate) fn peers(&self) -> &[Candidate] {
        &self.peers
    }

    /// The peers that have answered, closest first.
    pub(crate) fn responders(&self) -> impl Iterator<Item = &Candidate> {
        self.peers.iter().filter(|peer| peer.state == State::Answered)
    }

    /// Adds peers from this node's own table, rather than from a referral.
    pub(crate) fn seed(&mut self, ids: impl IntoIterator<Item = NodeId>) {
        for id in ids {
            self.add(id, 1);
        }
    }

    fn position(&self, id: &NodeId) -> Result<usize, usize> {
        let distance = |id: &NodeId| id.distance(&self.target);
        self.peers.binary_search_by_key(&distance(id), |peer| distance(&peer.id))
    }

    /// Returns whether `id` is new and the closest yet.
    fn add(&mut self, id: NodeId, hops: u32) -> bool {
        match self.position(&id) {
            Err(at) if id != self.me && at < MAX_PEERS => {
                self.peers.truncate(MAX_PEERS - 1);
                self.peers.insert(at, Candidate { id, hops, state: State::Fresh });
                at == 0
            }
            _ => false,
        }
    }

    /// The next peer to ask, if one may be asked now.
    pub(crate) fn next(&mut self) -> Option<NodeId> {
        // Once a whole round has come no closer, the rest of the closest are asked all at once.
        let stalled = self.without_progress >= self.parallelism;
        let width = if stalled { self.wanted.max(self.parallelism) } else { self.parallelism };
        if self.peers.iter().filter(|peer| peer.state == State::Asked).count() >= width {
            return None;
        }
        let hopeful = |peer: &&mut Candidate| !matches!(peer.state, State::Slow | State::Failed);
        let mut closest = self.peers.iter_mut().filter(hopeful).take(self.wanted);
        let peer = closest.find(|peer| peer.state == State::Fresh)?;
        peer.state = State::Asked;
        Some(peer.id)
    }

    pub(crate) fn answered(&mut self, id: &NodeId, referrals: impl Iterator<Item = NodeId>) {
        if let Some(hops) = self.settle(id, State::Answered) {
            for referral in referrals {
                if self.add(referral, hops.saturating_add(1)) {
                    self.without_progress = 0;
                }
            }
        }
    }

    pub(crate) fn slow(&mut self, id: &NodeId) {
        self.settle(id, State::Slow);
    }

    pub(crate) fn failed(&mut self, id: &NodeId) {
        self.settle(id, State::Failed);
    }

    /// Sets the state of a peer whose answer is awaited, and returns its hops. Any other peer is
    /// left as it is.
    fn settle(&mut self, id: &NodeId, state: State) -> Option<u32> {
        let at = self.position(id).ok()?;
        let peer = &mut self.peers[at];
        match peer.state {
            State::Asked => self.without_progress += 1,
            State::Slow => {}
            _ => return None,
        }
        peer.state = state;
        Some(peer.hops)
    }

    pub(crate) fn is_done(&self) -> bool {
        let not_failed = self.peers.iter().filter(|peer| peer.state != State::Failed);
        not_failed.take(self.wanted).all(|peer| peer.state == State::Answered)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;
    use proptest::sample::Index;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn id(byte: u8) -> NodeId {
        NodeId::from_bytes([byte; 32])
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        /// Each of 48 peers is dead (`None`) or refers to arbitrary others, and answers come in
        /// any order, some of them late.
        #[test]
        fn it_ends_with_the_closest_live_peers_that_it_heard_of(
            world in prop::collection::vec(
                prop::option::weighted(0.7, prop::collection::vec(0..48u8, 0..8)), 48),
            seeds in prop::collection::vec(0..48u8, 0..6),
            order in prop::collection::vec((any::<Index>(), prop::bool::weighted(0.2)), 96),
            target: u8,
            wanted in 1..10usize,
            parallelism in 1..5usize,
        ) {
            let mut lookup = Lookup::new(id(0), id(target), wanted, parallelism);
            lookup.seed(seeds.iter().copied().map(id));
            let mut heard: BTreeSet<u8> = seeds.into_iter().collect();
            let (mut asked, mut pending) = (BTreeSet::from([id(0)]), Vec::new());
            let mut order = order.into_iter();
            while !lookup.is_done() {
                while let Some(peer) = lookup.next() {
                    prop_assert!(asked.insert(peer), "asked twice, or asked itself");
                    pending.push((peer, false));
                    let prompt = pending.iter().filter(|(_, slow)| !slow).count();
                    let width = if lookup.without_progress < parallelism { 0 } else { wanted };
                    prop_assert!(prompt <= parallelism.max(width));
                }
                prop_assert!(!pending.is_empty(), "stuck");
                let (pick, late) = order.next().unwrap();
                let (peer, slow) = pending.swap_remove(pick.index(pending.len()));
                match &world[usize::from(peer.as_bytes()[0])] {
                    _ if late && !slow => {
                        lookup.slow(&peer);
                        pending.push((peer, true));
                    }
                    Some(referrals) => {
                        heard.extend(referrals);
                        lookup.answered(&peer, referrals.iter().copied().map(id));
                    }
                    None => lookup.failed(&peer),
                }
            }
            let live = heard.into_iter().filter(|&n| n != 0 && world[usize::from(n)].is_some());
            let mut expected: Vec<_> = live.map(id).collect();
            expected.sort_by_key(|peer| peer.distance(&id(target)));
            expected.truncate(wanted);
            let found: Vec<_> = lookup.responders().take(wanted).map(|peer| peer.id).collect();
            prop_assert_eq!(found, expected);
        }
    }

    #[test]
    fn hops_count_the_chain_of_referrals() {
        let mut lookup = Lookup::new(id(255), id(0), 1, 1);
        lookup.seed([id(3)]);
        for n in [3, 2, 1] {
            assert_eq!(lookup.next(), Some(id(n)));
            lookup.answered(&id(n), [id((n - 1).max(1))].into_iter());
        }
        assert!(lookup.is_done());
        assert_eq!(lookup.responders().map(|peer| peer.hops).collect::<Vec<_>>(), [3, 2, 1]);
    }

    #[test]
    fn it_remembers_a_bounded_number_of_peers() {
        let mut lookup = Lookup::new(id(255), id(0), 20, 3);
        lookup.seed((0..255).rev().map(id));
        assert_eq!((lookup.peers().len(), lookup.peers()[0].id), (MAX_PEERS, id(0)));
    }
}
