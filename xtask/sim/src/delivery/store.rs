//! One log, and how far each of its holders has synced it.

use mesh_log::Source;
use mesh_store::tracking::{HolderKind, Holding};
use mesh_wire::NodeId;
use rand::RngExt;

use super::HOLDERS;
use crate::realm::Realm;

pub(super) const TOPICS: usize = 3;

pub(super) struct Store {
    pub(super) source: Source,
    /// The topic of each event that the origin has synced, from sequence 1.
    pub(super) topics: Vec<usize>,
    /// What each holder has synced, and what it has written beyond that.
    copies: [(u64, u64); HOLDERS],
    /// The last sequence that a publisher was told is safe.
    pub(super) acknowledged: u64,
}

impl Store {
    /// Behind gateways the origin is in another realm, and always up.
    pub(super) fn new(realm: &Realm, through_gateways: bool) -> Self {
        let origin = if through_gateways { NodeId::derived([7; 32]) } else { realm.id(0) };
        let source = Source { origin, epoch: 1 };
        Self { source, topics: Vec::new(), copies: [(0, 0); HOLDERS], acknowledged: 0 }
    }

    pub(super) fn holding(&self, node: usize) -> Holding {
        let stands_for_origin = node == 0 || self.source.origin.is_derived();
        let kind = if stands_for_origin { HolderKind::Origin } else { HolderKind::Replica };
        Holding { source: self.source, kind, through: self.copies[node].0 }
    }

    pub(super) fn crashed(&mut self, node: usize) {
        self.copies.get_mut(node).into_iter().for_each(|copy| copy.1 = 0);
    }

    pub(super) fn tick(&mut self, realm: &mut Realm, publishing: bool) {
        let remote = self.source.origin.is_derived();
        for node in (0..HOLDERS).filter(|node| realm.control(*node).is_some()).collect::<Vec<_>>() {
            if realm.rng.random_bool(0.3) {
                continue;
            }
            let (synced, written) = self.copies[node];
            let fed = remote || realm.control(0).is_some() && realm.network.connects(0, node);
            let more = match node {
                0 if !remote => u64::from(publishing) * realm.rng.random_range(0..4),
                _ if fed => {
                    (self.topics.len() as u64 - synced - written).min(realm.rng.random_range(0..40))
                }
                _ => 0,
            };
            self.copies[node] = (synced + written, more);
        }
        let count = match remote {
            true => self.topics.len() + usize::from(publishing) * realm.rng.random_range(..3_usize),
            false => self.copies[0].0 as usize,
        };
        self.topics.resize_with(count, || realm.rng.random_range(..TOPICS));
        // With two copies: the origin's, and the longer of its replicas'.
        let replicated = self.copies[1..].iter().map(|copy| copy.0).max().unwrap_or(0);
        self.acknowledged = if remote { count as u64 } else { replicated };
    }
}
