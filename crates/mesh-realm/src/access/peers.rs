//! What access control knows of the other members.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use mesh_identity::Claims;
use mesh_rt::HashMap;
use mesh_wire::{NodeId, TenantId};

use super::policy::Policy;

/// The most departed members that are remembered. Their stored events outlive them, and must still be
/// checked.
const MAX_DEPARTED: usize = 16_384;

pub(super) struct Peer {
    pub(super) claims: Claims,
    pub(super) serial: u64,
    pub(super) boot: u64,
    /// Whether it exchanges events with gateways.
    pub(super) open: bool,
    pub(super) live: bool,
    /// Whether it is within its tenant's quota of nodes. On a federation link: whether it is an approved
    /// partner.
    pub(super) admitted: bool,
}

pub(super) struct Peers {
    pub(super) known: HashMap<NodeId, Peer>,
    /// Origins that dealt with gateways when they last copied their logs to this node, in an earlier run.
    pub(super) were_open: mesh_rt::HashSet<NodeId>,
    /// This node's own boot count.
    pub(super) boot: u64,
}

impl Peers {
    pub(super) fn new(boot: u64) -> Self {
        Self { known: HashMap::default(), were_open: Default::default(), boot }
    }

    pub(super) fn forget_departed_if_full(&mut self) {
        if self.known.len() > MAX_DEPARTED
            && self.known.values().filter(|peer| !peer.live).count() >= MAX_DEPARTED
        {
            self.known.retain(|_, peer| peer.live);
        }
    }

    /// Admits the nodes of each tenant, or `only` of one, that started first, up to the tenant's quota. Nodes
    /// that know the same members agree on the outcome, in whatever order they learned of them.
    ///
    /// It sets `own_over_quota` for this node, and returns whether the outcome changed for another.
    pub(super) fn apply_node_quotas(
        &mut self,
        policy: &Policy,
        only: Option<&TenantId>,
        own_over_quota: &AtomicBool,
    ) -> bool {
        let (Peers { known, boot, .. }, mut changed) = (self, false);
        let others = known.values().filter(|peer| peer.live).map(|peer| (&peer.claims, peer.boot));
        let mut ranking: Vec<_> = (others.chain([(&policy.claims, *boot)]))
            .filter_map(|(claims, boot)| Some((claims.tenant()?.clone(), boot, claims.id())))
            .filter(|(tenant, ..)| only.is_none_or(|only| only == tenant))
            .collect();
        ranking.sort();
        for nodes in ranking.chunk_by(|a, b| a.0 == b.0) {
            let limit = policy.rules.quotas(&nodes[0].0).max_nodes.unwrap_or(u64::MAX);
            for (rank, (.., id)) in (0..).zip(nodes) {
                match known.get_mut(id) {
                    Some(peer) => {
                        changed |=
                            std::mem::replace(&mut peer.admitted, rank < limit) != (rank < limit);
                    }
                    None => own_over_quota.store(rank >= limit, Relaxed),
                }
            }
        }
        changed
    }
}

/// Whether the rules would treat the holders of the two certificates alike.
pub(super) fn same_to_rules(a: &Claims, b: &Claims) -> bool {
    a.tenant() == b.tenant() && a.roles() == b.roles()
}
