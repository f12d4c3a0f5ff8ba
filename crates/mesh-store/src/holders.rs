//! Which node to read a source from.

use std::collections::BTreeMap;

use mesh_log::Source;
use mesh_wire::NodeId;

use crate::protocol::{Holding, Kind};

/// The most copies of one source that are remembered.
const MAX_COPIES: usize = 32;

/// What is known of the holders of one source.
#[derive(Debug, Clone)]
pub struct Holders {
    source: Source,
    /// How far the origin has said that its log goes.
    pub announced: u64,
    /// The origin has answered that it has another log now.
    pub origin_lost_it: bool,
    /// For a derived source, the gateways that stand for its origin are among them.
    copies: BTreeMap<(Kind, NodeId), u64>,
}

impl Holders {
    pub fn new(source: Source) -> Self {
        Self { source, announced: 0, origin_lost_it: false, copies: BTreeMap::new() }
    }

    /// Those that a survey has `found`. An origin that is not among them does not serve the log.
    pub fn of(source: Source, found: &[(NodeId, Holding)]) -> Self {
        let mut holders = Self { origin_lost_it: true, ..Self::new(source) };
        found.iter().for_each(|(node, holding)| holders.note(*node, *holding));
        holders
    }

    pub fn note(&mut self, node: NodeId, Holding { kind, through, .. }: Holding) {
        if kind == Kind::Origin {
            (self.announced, self.origin_lost_it) = (self.announced.max(through), false);
        }
        // A node that has lost its disk can be a replica of its own earlier log.
        if node != self.source.origin || kind != Kind::Origin {
            let known = self.copies.entry((kind, node)).or_default();
            *known = if kind == Kind::Origin { through.max(*known) } else { through };
            if self.copies.len() > MAX_COPIES {
                self.copies.pop_last();
            }
        }
    }

    /// `node` has answered that it does not hold the source.
    pub fn forget(&mut self, node: NodeId, kind: Kind) {
        self.origin_lost_it |= node == self.source.origin && kind == Kind::Origin;
        self.copies.remove(&(kind, node));
    }

    pub fn origin_serves(&self, is_live: impl Fn(&NodeId) -> bool) -> bool {
        self.server(0, is_live).is_some()
    }

    /// The origin, or the gateway to follow from `position` in its place: one that has more, if any has.
    pub fn server(&self, position: u64, is_live: impl Fn(&NodeId) -> bool) -> Option<NodeId> {
        match self.source.origin {
            origin if origin.is_derived() => self.gateways(position, is_live).first().copied(),
            origin => (!self.origin_lost_it && is_live(&origin)).then_some(origin),
        }
    }

    /// Best first. Sources are spread over the gateways by a hash, in which every reader agrees.
    fn gateways(&self, position: u64, is_live: impl Fn(&NodeId) -> bool) -> Vec<NodeId> {
        let mut live: Vec<_> = self.copies.iter().filter(|((_, node), _)| is_live(node)).collect();
        let lot = |node: &NodeId| {
            xxhash_rust::xxh3::xxh3_64(&[*node.as_bytes(), *self.source.origin.as_bytes()].concat())
        };
        live.sort_by_cached_key(|((_, node), through)| (**through <= position, lot(node)));
        live.into_iter().map(|((_, node), _)| *node).collect()
    }

    /// How far the log is known to go.
    pub fn through(&self) -> u64 {
        self.announced.max(self.copied_through())
    }

    /// How far the longest copy goes.
    pub fn copied_through(&self) -> u64 {
        self.copies.values().copied().max().unwrap_or(0)
    }

    /// The live nodes to ask for what follows `position`, best first.
    pub fn ranked(&self, position: u64, is_live: impl Fn(&NodeId) -> bool) -> Vec<(NodeId, Kind)> {
        if self.source.origin.is_derived() {
            return self
                .gateways(position, is_live)
                .into_iter()
                .map(|node| (node, Kind::Origin))
                .collect();
        }
        let mut copies: Vec<_> = self
            .copies
            .iter()
            .filter(|((_, node), through)| **through > position && is_live(node))
            .collect();
        copies.sort_by_key(|((kind, _), through)| (*kind, std::cmp::Reverse(**through)));
        let origin = self.origin_serves(&is_live).then_some((self.source.origin, Kind::Origin));
        origin
            .into_iter()
            .chain(copies.into_iter().map(|((kind, node), _)| (*node, *kind)))
            .collect()
    }
}
