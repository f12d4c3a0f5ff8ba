//! Joining, and refilling the buckets.

use mesh_wire::NodeId;

use super::step::{NextRequest, find_nodes};
use crate::bits;
use crate::context::Context;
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
    pub(crate) fn new(cx: &Context, seeds: Vec<NodeId>, refill: bool) -> Self {
        let mut own = cx.lookup(cx.me, cx.config.bucket_size);
        own.seed(seeds);
        let known = cx.table.closest(&cx.me, cx.config.bucket_size);
        Self { lookups: vec![own], known, refill, spread: false }
    }

    pub(super) fn next(&mut self, cx: &mut Context) -> Option<NextRequest> {
        if !self.spread && self.lookups[0].is_done() {
            self.spread = true;
            if !self.refill && !self.found_new_neighbour(cx) {
                return None;
            }
            // With less than a bucket's worth of neighbours, every node has been met already.
            let farthest = self.lookups[0].responders().nth(cx.config.bucket_size - 1);
            let buckets = farthest.map_or(0, |peer| bits::shared(&cx.me, &peer.id) + 1);
            for bucket in 0..buckets.min(MAX_BUCKETS) {
                let prefix = bits::flip(&cx.me, bucket);
                let target = bits::splice(&prefix, bucket + 1, cx.random.bytes());
                // These look-ups want few nodes, because the nodes right around one point add
                // little variety to a bucket.
                self.lookups.push(cx.lookup(target, cx.config.parallelism));
            }
        }
        let mut open = self.lookups.iter_mut().enumerate().filter(|(_, lookup)| !lookup.is_done());
        open.find_map(|(part, lookup)| find_nodes(lookup, part))
    }

    pub(super) fn is_done(&self) -> bool {
        self.lookups.iter().all(Lookup::is_done)
    }

    /// Whether it met a new neighbour, which suggests that there are more to meet.
    pub(crate) fn found_new_neighbour(&self, cx: &Context) -> bool {
        let neighbours = cx.table.closest(&cx.me, cx.config.bucket_size);
        let mut met = self.lookups[0].responders();
        met.any(|peer| neighbours.contains(&peer.id) && !self.known.contains(&peer.id))
    }
}
