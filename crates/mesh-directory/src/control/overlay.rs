//! Which links this node wants, and when it tells the realm which it has.
//!
//! Routing by distance works while every node gets the links that it wants. One that does not is
//! *constrained*: it keeps whatever links it has and advertises them, so that others can route to
//! it and through it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use mesh_kad::{Neighbourhood, overlay_peers};
use mesh_wire::NodeId;

use crate::output::Output;

/// Up to this size, adverts cost next to nothing and reviews are quick.
const SMALL_REALM: usize = 32;
/// The most links in one advert.
const MAX_ADVERTISED: usize = 64;

pub(super) struct Overlay {
    me: NodeId,
    members: BTreeSet<NodeId>,
    neighbours: Vec<NodeId>,
    wanted: Vec<NodeId>,
    /// Since when each wanted link has been missing.
    missing: BTreeMap<NodeId, Instant>,
    constrained: bool,
    advertised: Vec<NodeId>,
    /// What the others advertise.
    adverts: BTreeMap<NodeId, Vec<NodeId>>,
    adverts_changed: bool,
    next_review: Option<Instant>,
}

impl Overlay {
    pub(super) fn new(me: NodeId) -> Self {
        Self {
            me,
            members: BTreeSet::new(),
            neighbours: Vec::new(),
            wanted: Vec::new(),
            missing: BTreeMap::new(),
            constrained: false,
            advertised: Vec::new(),
            adverts: BTreeMap::new(),
            adverts_changed: false,
            next_review: None,
        }
    }

    pub(super) fn neighbours(&self) -> &[NodeId] {
        &self.neighbours
    }

    pub(super) fn is_member(&self, id: &NodeId) -> bool {
        self.members.contains(id)
    }

    /// Returns the neighbours that are new.
    pub(super) fn set_neighbours(&mut self, now: Instant, neighbours: &[NodeId]) -> Vec<NodeId> {
        let before = std::mem::replace(&mut self.neighbours, neighbours.to_vec());
        self.review_soon(now);
        neighbours.iter().filter(|id| before.binary_search(id).is_err()).copied().collect()
    }

    pub(super) fn member_up(&mut self, now: Instant, id: NodeId, mut advert: Vec<NodeId>) {
        self.members.insert(id);
        advert.truncate(MAX_ADVERTISED);
        self.set_advert(now, id, advert);
    }

    pub(super) fn member_down(&mut self, now: Instant, id: NodeId) {
        self.members.remove(&id);
        self.set_advert(now, id, Vec::new());
    }

    fn set_advert(&mut self, now: Instant, id: NodeId, advert: Vec<NodeId>) {
        self.adverts_changed |= self.adverts.remove(&id).unwrap_or_default() != advert;
        if !advert.is_empty() {
            self.adverts.insert(id, advert);
        }
        self.review_soon(now);
    }

    fn is_small(&self) -> bool {
        self.members.len() < SMALL_REALM
    }

    /// Changes come in bursts, and one review serves a whole burst.
    fn review_soon(&mut self, now: Instant) {
        let quick = self.is_small() || self.wanted.is_empty();
        let due = now + Duration::from_millis(if quick { 5 } else { 250 });
        self.next_review = Some(self.next_review.map_or(due, |next| next.min(due)));
    }

    pub(super) fn next_timeout(&self) -> Option<Instant> {
        self.next_review
    }

    /// Brings the wanted links up to date, if that is due. Returns this node's advert if it changed.
    pub(super) fn review(
        &mut self,
        now: Instant,
        outputs: &mut VecDeque<Output>,
    ) -> Option<Vec<NodeId>> {
        self.next_review.take_if(|due| *due <= now)?;
        if std::mem::take(&mut self.adverts_changed) {
            let mut neighbourhood = Neighbourhood::default();
            self.adverts.iter().for_each(|(id, advert)| neighbourhood.set(*id, advert.clone()));
            outputs.push_back(Output::Neighbourhood(neighbourhood));
        }

        let wanted = overlay_peers(self.me, &self.members);
        let lacking = wanted.iter().filter(|id| self.neighbours.binary_search(id).is_err());
        self.missing = lacking.map(|id| (*id, *self.missing.get(id).unwrap_or(&now))).collect();
        // In a large realm the wait outlasts the detection of a death, so a crash makes no adverts.
        let patience = Duration::from_millis(if self.is_small() { 300 } else { 20_000 });
        let constrained_at = self.missing.values().min().map(|since| *since + patience);
        let constrained = constrained_at.is_some_and(|at| at <= now);
        self.next_review = constrained_at.filter(|_| !constrained);

        if wanted != self.wanted || constrained != self.constrained {
            (self.wanted, self.constrained) = (wanted.clone(), constrained);
            outputs.push_back(Output::Overlay { peers: wanted, keep_all: constrained });
        }
        let mut advert = if constrained { self.neighbours.clone() } else { Vec::new() };
        advert.sort_by_key(|id| id.distance(&self.me));
        advert.truncate(MAX_ADVERTISED);
        (advert != self.advertised).then(|| {
            self.advertised.clone_from(&advert);
            advert
        })
    }
}
