//! The links that other nodes say they have.

use std::collections::BTreeMap;
use std::sync::Arc;

use mesh_wire::NodeId;

/// The links that nodes advertise, because routing by distance alone may not reach them.
///
/// A link counts if one end lists it and the other end either lists it too or advertises nothing.
/// Adverts arrive late and in any order, and the two possible mistakes differ in cost: a link that
/// is wrongly believed in swallows messages, while one that is overlooked costs a detour. Under
/// this rule the first advert to arrive from either end retires a link, and a dead node's last
/// advert is overruled by those of its neighbours.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Neighbourhood {
    /// The neighbours that each node advertises, sorted.
    adverts: BTreeMap<NodeId, Arc<[NodeId]>>,
}

impl Neighbourhood {
    /// The most nodes whose adverts are kept. Those of further nodes are ignored.
    pub const MAX_NODES: usize = 16_384;
    /// The most neighbours kept for one node. The rest of a longer list is ignored.
    pub const MAX_NEIGHBOURS: usize = 256;

    /// Replaces what `node` advertises. An empty list removes its advert.
    pub fn set(&mut self, node: NodeId, mut neighbours: Vec<NodeId>) {
        neighbours.retain(|neighbour| *neighbour != node);
        neighbours.truncate(Self::MAX_NEIGHBOURS);
        neighbours.sort_unstable();
        neighbours.dedup();
        if neighbours.is_empty() {
            self.remove(&node);
        } else if self.adverts.len() < Self::MAX_NODES || self.advertises(&node) {
            self.adverts.insert(node, neighbours.into());
        }
    }

    /// Removes what `node` advertises.
    pub fn remove(&mut self, node: &NodeId) {
        self.adverts.remove(node);
    }

    pub(super) fn advertises(&self, node: &NodeId) -> bool {
        self.adverts.contains_key(node)
    }

    /// Every link that counts, once.
    pub(super) fn edges(&self) -> impl Iterator<Item = (NodeId, NodeId)> {
        self.adverts.iter().flat_map(move |(node, neighbours)| {
            let counts = move |other: &&NodeId| {
                let theirs = self.adverts.get(other);
                theirs.is_none_or(|theirs| node < *other && theirs.binary_search(node).is_ok())
            };
            neighbours.iter().filter(counts).map(|other| (*node, *other))
        })
    }
}
