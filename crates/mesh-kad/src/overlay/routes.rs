//! The choice of the next hop.

use mesh_wire::{Envelope, NodeId};

use super::Neighbourhood;
use super::graph::Graph;

/// Where one node sends envelopes: a snapshot of its links and of those that others advertise.
///
/// Build a new one when either changes. That takes time in proportion to the advertised links.
///
/// ```
/// use mesh_kad::{Neighbourhood, Routes};
/// use mesh_wire::{Envelope, NodeId, Protocol};
///
/// let id = |byte| NodeId::from_bytes([byte; 32]);
/// let routes = Routes::new(id(0x00), [id(0x10), id(0x80)], &Neighbourhood::default());
/// let mut envelope = Envelope::new(id(0x00), id(0x81), Protocol(200), "hello".into());
/// assert_eq!(routes.next_hop(&mut envelope, None), Some(id(0x80)));
/// ```
#[derive(Debug, Clone)]
pub struct Routes {
    me: NodeId,
    /// The nodes that this one has links to, sorted.
    links: Vec<NodeId>,
    graph: Graph,
}

impl Routes {
    /// The routes of `me`, which has working links to `links`.
    pub fn new(
        me: NodeId,
        links: impl IntoIterator<Item = NodeId>,
        neighbourhood: &Neighbourhood,
    ) -> Self {
        let mut links: Vec<_> = links.into_iter().filter(|link| *link != me).collect();
        links.sort_unstable();
        links.dedup();
        let graph = Graph::new(me, &links, neighbourhood);
        Self { me, links, graph }
    }

    /// Whether there is a link to `node`.
    pub fn is_linked(&self, node: &NodeId) -> bool {
        self.links.binary_search(node).is_ok()
    }

    /// The link that `envelope` takes next, given the one that it `came_from` (`None` at its
    /// source). It may set or clear [`Envelope::via`]; it neither counts hops nor allocates.
    ///
    /// The first of these that exists is taken:
    ///
    /// 1. a link to the destination;
    /// 2. the first step of a shortest path over advertised links;
    /// 3. the link closest to the waypoint or else the destination, if it is closer than this node;
    /// 4. the way to a new waypoint, from which advertised links lead to the destination;
    /// 5. the closest link other than `came_from`.
    ///
    /// If the destination advertises, its source sets the waypoint at once: going to the dead end
    /// first would use up half of the hop limit. An envelope for this node has no next hop.
    pub fn next_hop(&self, envelope: &mut Envelope, came_from: Option<NodeId>) -> Option<NodeId> {
        let (me, destination) = (self.me, envelope.destination);
        if destination == me {
            return None;
        }
        let reached = envelope.via.take_if(|via| *via == me);
        let hops_left = envelope.hop_limit.saturating_sub(envelope.hops);
        if let Some(link) = self.known_path(&destination, came_from, hops_left) {
            return Some(link);
        }

        if came_from.is_none() && envelope.via.is_none() && reached.is_none() {
            envelope.via = self.graph.entrance(&destination, &me, None);
        }
        let toward = |target: &NodeId, avoid| {
            self.known_path(target, avoid, hops_left).or_else(|| self.closer_link(target, avoid))
        };
        if let Some(link) = toward(&envelope.via.unwrap_or(destination), came_from) {
            return Some(link);
        }

        let waypoint = (self.graph.entrance(&destination, &me, envelope.via))
            .or_else(|| self.graph.neighbour(&destination, &me, envelope.via));
        // Towards a new waypoint, the link that the envelope came from may well be the right one.
        if let Some(link) = waypoint.and_then(|waypoint| toward(&waypoint, None)) {
            envelope.via = waypoint;
            return Some(link);
        }

        let target = envelope.via.unwrap_or(destination);
        let others = self.links.iter().copied().filter(|link| Some(*link) != came_from);
        others.min_by_key(|link| (self.graph.is_dead_end(link, &target), link.distance(&target)))
    }

    /// The link that `envelope` takes from its source on its `path`-th choice of route.
    ///
    /// Path 0 is [`next_hop`](Self::next_hop). Paths 1, 2, 3 and so on take the other links, best
    /// first, and start over once every link has had its turn.
    pub fn first_hop(&self, envelope: &mut Envelope, path: u8) -> Option<NodeId> {
        let usual = self.next_hop(envelope, None)?;
        let Some(rank) = (usize::from(path) % self.links.len()).checked_sub(1) else {
            return Some(usual);
        };
        let steps = self.graph.steps(&envelope.destination);
        let target = envelope.via.unwrap_or(envelope.destination);
        let mut others: Vec<_> = self.links.iter().copied().filter(|link| *link != usual).collect();
        others.sort_by_cached_key(|link| {
            let hops = steps.iter().find(|step| step.link == *link).map(|step| step.hops);
            (
                hops.unwrap_or(u32::MAX),
                self.graph.is_dead_end(link, &target),
                link.distance(&target),
            )
        });
        others.get(rank).copied()
    }

    /// The first step of a path to `target` that is known to its end.
    ///
    /// The link `avoid` is where the envelope came from. That node passed it on although the
    /// shortest path leads back through it, so it may doubt a link. Another path is therefore
    /// preferred, if it fits in `hops_left`.
    fn known_path(&self, target: &NodeId, avoid: Option<NodeId>, hops_left: u8) -> Option<NodeId> {
        if self.is_linked(target) {
            return Some(*target);
        }
        let steps = self.graph.steps(target);
        let onward = steps.iter().find(|step| Some(step.link) != avoid);
        let onward = onward.filter(|step| step.hops <= u32::from(hops_left));
        onward.or(steps.first()).map(|step| step.link)
    }

    /// The link closest to `target`, among those that are closer than this node and are not known
    /// dead ends.
    fn closer_link(&self, target: &NodeId, avoid: Option<NodeId>) -> Option<NodeId> {
        let mut best = (self.me.distance(target), None);
        for link in &self.links {
            let distance = link.distance(target);
            if distance < best.0 && Some(*link) != avoid && !self.graph.is_dead_end(link, target) {
                best = (distance, Some(*link));
            }
        }
        best.1
    }
}
