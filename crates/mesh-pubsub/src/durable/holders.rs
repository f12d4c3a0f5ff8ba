//! Which node to read a source from.

use std::collections::BTreeMap;

use mesh_log::Source;
use mesh_wire::NodeId;

use super::protocol::{Holding, Kind};

/// The most copies of one source that are remembered.
const MAX_COPIES: usize = 32;

/// What is known of the holders of one source.
#[derive(Debug, Clone)]
pub(super) struct Holders {
    source: Source,
    /// How far the origin has said that its log goes.
    pub(super) announced: u64,
    /// The origin has answered that it has another log now.
    pub(super) origin_lost_it: bool,
    copies: BTreeMap<(Kind, NodeId), u64>,
}

impl Holders {
    pub(super) fn new(source: Source) -> Self {
        Self { source, announced: 0, origin_lost_it: false, copies: BTreeMap::new() }
    }

    pub(super) fn note(&mut self, node: NodeId, Holding { kind, through, .. }: Holding) {
        if kind == Kind::Origin {
            (self.announced, self.origin_lost_it) = (self.announced.max(through), false);
        } else {
            self.copies.insert((kind, node), through);
            if self.copies.len() > MAX_COPIES {
                self.copies.pop_last();
            }
        }
    }

    /// `node` has answered that it does not hold the source.
    pub(super) fn forget(&mut self, node: NodeId, kind: Kind) {
        self.origin_lost_it |= kind == Kind::Origin;
        self.copies.remove(&(kind, node));
    }

    pub(super) fn origin_serves(&self, is_live: impl Fn(&NodeId) -> bool) -> bool {
        !self.origin_lost_it && is_live(&self.source.origin)
    }

    /// How far the longest copy goes.
    pub(super) fn copied_through(&self) -> u64 {
        self.copies.values().copied().max().unwrap_or(0)
    }

    /// The live nodes to ask for what follows `position`, best first.
    pub(super) fn ranked(
        &self,
        position: u64,
        is_live: impl Fn(&NodeId) -> bool,
    ) -> Vec<(NodeId, Kind)> {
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
