//! Chooses the node from which to read a source.

use std::collections::BTreeMap;

use mesh_log::Source;
use mesh_wire::NodeId;

use crate::wire::protocol::{HolderKind, Holding};

/// The most copies of one source that are remembered.
const MAX_COPIES: usize = 32;

/// What is known of the holders of one source.
#[derive(Debug, Clone)]
pub(crate) struct Holders {
    source: Source,
    /// How far the origin has said that its log goes.
    announced: u64,
    /// The origin has answered that it has another log now.
    origin_lost_it: bool,
    /// How far each copy goes. For a derived source, this includes the gateways that act as its origin.
    copies: BTreeMap<(HolderKind, NodeId), u64>,
}

impl Holders {
    /// Starts with no known copy of `source`, and assumes that its origin serves it.
    pub(crate) fn new(source: Source) -> Self {
        Self { source, announced: 0, origin_lost_it: false, copies: BTreeMap::new() }
    }

    /// Collects the holders that a survey has `found`. An origin that is not among them is taken to have
    /// lost the log.
    pub(crate) fn of(source: Source, found: &[(NodeId, Holding)]) -> Self {
        let mut holders = Self { origin_lost_it: true, ..Self::new(source) };
        found.iter().for_each(|(node, holding)| holders.add(*node, *holding));
        holders
    }

    /// Records what `node` has said that it holds.
    pub(crate) fn add(&mut self, node: NodeId, Holding { kind, through, .. }: Holding) {
        if kind == HolderKind::Origin {
            (self.announced, self.origin_lost_it) = (self.announced.max(through), false);
        }
        // A node that has lost its disk can be a replica of its own earlier log.
        if node != self.source.origin || kind != HolderKind::Origin {
            let known = self.copies.entry((kind, node)).or_default();
            *known = if kind == HolderKind::Origin { through.max(*known) } else { through };
            if self.copies.len() > MAX_COPIES {
                self.copies.pop_last();
            }
        }
    }

    /// Removes `node`, which has answered that it does not hold the source as that `kind`.
    pub(crate) fn forget(&mut self, node: NodeId, kind: HolderKind) {
        self.origin_lost_it |= node == self.source.origin && kind == HolderKind::Origin;
        self.copies.remove(&(kind, node));
    }

    /// Whether the origin, or a gateway in its place, is live and has the log.
    pub(crate) fn origin_serves(&self, is_live: impl Fn(&NodeId) -> bool) -> bool {
        self.server(0, is_live).is_some()
    }

    /// Returns the live node to follow from `position`: the origin, or for a derived source a gateway. A
    /// gateway that has more than `position` is preferred.
    pub(crate) fn server(
        &self,
        position: u64,
        is_live: impl Fn(&NodeId) -> bool,
    ) -> Option<NodeId> {
        match self.source.origin {
            origin if origin.is_derived() => self.gateways(position, is_live).first().copied(),
            origin => (!self.origin_lost_it && is_live(&origin)).then_some(origin),
        }
    }

    /// Returns the live gateways, best first. A hash, on which all readers agree, spreads the sources over
    /// them.
    fn gateways(&self, position: u64, is_live: impl Fn(&NodeId) -> bool) -> Vec<NodeId> {
        let mut live: Vec<_> = self.copies.iter().filter(|((_, node), _)| is_live(node)).collect();
        let lot = |node: &NodeId| {
            xxhash_rust::xxh3::xxh3_64(&[*node.as_bytes(), *self.source.origin.as_bytes()].concat())
        };
        live.sort_by_cached_key(|((_, node), through)| (**through <= position, lot(node)));
        live.into_iter().map(|((_, node), _)| *node).collect()
    }

    /// How far the log is known to go.
    pub(crate) fn through(&self) -> u64 {
        self.announced.max(self.copied_through())
    }

    /// How far the longest copy goes.
    pub(crate) fn copied_through(&self) -> u64 {
        self.copies.values().copied().max().unwrap_or(0)
    }

    /// How far the longest replica goes.
    pub(crate) fn replicated_through(&self) -> u64 {
        let replicas = self.copies.iter().filter(|((kind, _), _)| *kind == HolderKind::Replica);
        replicas.map(|(_, through)| *through).max().unwrap_or(0)
    }

    /// The live nodes to ask for what follows `position`, best first.
    pub(crate) fn ranked(
        &self,
        position: u64,
        is_live: impl Fn(&NodeId) -> bool,
    ) -> Vec<(NodeId, HolderKind)> {
        if self.source.origin.is_derived() {
            return self
                .gateways(position, is_live)
                .into_iter()
                .map(|node| (node, HolderKind::Origin))
                .collect();
        }
        let mut copies: Vec<_> = self
            .copies
            .iter()
            .filter(|((_, node), through)| **through > position && is_live(node))
            .collect();
        copies.sort_by_key(|((kind, _), through)| (*kind, std::cmp::Reverse(**through)));
        let origin =
            self.origin_serves(&is_live).then_some((self.source.origin, HolderKind::Origin));
        origin
            .into_iter()
            .chain(copies.into_iter().map(|((kind, node), _)| (*node, *kind)))
            .collect()
    }

    /// Returns how far the origin has said that its log goes.
    pub(crate) fn announced(&self) -> u64 {
        self.announced
    }

    /// Whether the origin has answered that it no longer has this log.
    pub(crate) fn origin_lost_it(&self) -> bool {
        self.origin_lost_it
    }
}
