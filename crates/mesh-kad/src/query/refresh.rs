//! Joining, and refilling the buckets.

use mesh_wire::NodeId;

use super::{Ask, find_nodes};
use crate::bits;
use crate::local::Local;
use crate::lookup::Lookup;

/// The most buckets that get a look-up of their own: enough for billions of nodes.
const MAX_BUCKETS: usize = 32;

/// Looks up this node's own id, which introduces it to its neighbours, and then a random id in
/// each bucket that lies beyond them.
pub(crate) struct Refresh {
    pub(super) lookups: Vec<Lookup>,
    /// The neighbours that were contacts at the start.
    known: Vec<NodeId>,
    /// Whether to go on to the other buckets even if no new neighbour turns up.
    refill: bool,
    spread: bool,
}

impl Refresh {
    pub(crate) fn new(local: &Local, seeds: Vec<NodeId>, refill: bool) -> Self {
        let mut own = local.lookup(local.me, local.config.bucket_size);
        own.seed(seeds);
        let known = local.table.closest(&local.me, local.config.bucket_size);
        Self { lookups: vec![own], known, refill, spread: false }
    }

    pub(super) fn next(&mut self, local: &mut Local) -> Option<Ask> {
        if !self.spread && self.lookups[0].is_done() {
            self.spread = true;
            if !self.refill && !self.found_news(local) {
                return None;
            }
            // With less than a bucket's worth of neighbours, every node has been met already.
            let farthest = self.lookups[0].responders().nth(local.config.bucket_size - 1);
            let buckets = farthest.map_or(0, |peer| bits::shared(&local.me, &peer.id) + 1);
            for bucket in 0..buckets.min(MAX_BUCKETS) {
                let prefix = bits::flip(&local.me, bucket);
                let target = bits::splice(&prefix, bucket + 1, local.random.bytes());
                // Narrow, because the nodes right around one point add little to each other.
                self.lookups.push(local.lookup(target, local.config.parallelism));
            }
        }
        let mut open = self.lookups.iter_mut().enumerate().filter(|(_, lookup)| !lookup.is_done());
        open.find_map(|(part, lookup)| find_nodes(lookup, part))
    }

    pub(super) fn is_done(&self) -> bool {
        self.lookups.iter().all(Lookup::is_done)
    }

    /// Whether it met a new neighbour, which suggests that there are more to meet.
    pub(crate) fn found_news(&self, local: &Local) -> bool {
        let neighbours = local.table.closest(&local.me, local.config.bucket_size);
        let mut met = self.lookups[0].responders();
        met.any(|peer| neighbours.contains(&peer.id) && !self.known.contains(&peer.id))
    }
}
