//! Shortest paths over advertised links, worked out once for a snapshot.

use std::collections::VecDeque;

use mesh_wire::NodeId;

use super::Neighbourhood;

/// How many paths with different first steps are kept: the usual one and three for indirect probes.
const PATHS: usize = 4;

/// The start of a path from this node.
#[derive(Debug, Clone, Copy)]
pub(super) struct Step {
    pub(super) link: NodeId,
    /// The length of the whole path.
    pub(super) hops: u32,
}

/// The advertised links between other nodes, and where this node's own links enter them.
#[derive(Debug, Clone)]
pub(super) struct Graph {
    /// The nodes that any advertised link touches, in order of id.
    vertices: Vec<Vertex>,
}

#[derive(Debug, Clone)]
struct Vertex {
    id: NodeId,
    advertises: bool,
    neighbours: Vec<usize>,
    /// The first steps of the known paths to this node, shortest path first.
    steps: Vec<Step>,
    /// The nearest node that advertises no links. Such a node can be reached by XOR distance alone,
    /// so it serves as a waypoint to this one.
    entrance: Option<NodeId>,
}

impl Graph {
    pub(super) fn new(me: NodeId, links: &[NodeId], neighbourhood: &Neighbourhood) -> Self {
        let edges: Vec<_> = neighbourhood.edges().collect();
        let mut ids: Vec<_> = edges.iter().flat_map(|&(a, b)| [a, b]).collect();
        ids.sort_unstable();
        ids.dedup();
        // What others say of this node's links is left out: it knows them better.
        ids.retain(|id| *id != me);
        let vertex = |&id| Vertex {
            id,
            advertises: neighbourhood.advertises(&id),
            neighbours: Vec::new(),
            steps: Vec::new(),
            entrance: None,
        };
        let mut graph = Self { vertices: ids.iter().map(vertex).collect() };
        for (a, b) in edges {
            if let (Ok(a), Ok(b)) = (ids.binary_search(&a), ids.binary_search(&b)) {
                graph.vertices[a].neighbours.push(b);
                graph.vertices[b].neighbours.push(a);
            }
        }
        graph.find_paths(links);
        graph.find_entrances();
        graph
    }

    /// A breadth-first search from all links at once, which visits a node once for each path kept.
    fn find_paths(&mut self, links: &[NodeId]) {
        let mut queue = VecDeque::new();
        for &link in links {
            if let Some(at) = self.index(&link) {
                self.vertices[at].steps.push(Step { link, hops: 1 });
                queue.push_back((at, link, 1));
            }
        }
        while let Some((at, link, hops)) = queue.pop_front() {
            for edge in 0..self.vertices[at].neighbours.len() {
                let next = self.vertices[at].neighbours[edge];
                let steps = &mut self.vertices[next].steps;
                if steps.len() < PATHS && steps.iter().all(|step| step.link != link) {
                    steps.push(Step { link, hops: hops + 1 });
                    queue.push_back((next, link, hops + 1));
                }
            }
        }
    }

    fn find_entrances(&mut self) {
        let silent = self.vertices.iter().enumerate().filter(|(_, vertex)| !vertex.advertises);
        let mut queue: VecDeque<_> = silent.map(|(at, vertex)| (at, vertex.id)).collect();
        while let Some((at, entrance)) = queue.pop_front() {
            for edge in 0..self.vertices[at].neighbours.len() {
                let next = self.vertices[at].neighbours[edge];
                let vertex = &mut self.vertices[next];
                if vertex.advertises && vertex.entrance.is_none() {
                    vertex.entrance = Some(entrance);
                    queue.push_back((next, entrance));
                }
            }
        }
    }

    fn index(&self, id: &NodeId) -> Option<usize> {
        self.vertices.binary_search_by(|vertex| vertex.id.cmp(id)).ok()
    }

    fn vertex(&self, id: &NodeId) -> Option<&Vertex> {
        self.index(id).map(|at| &self.vertices[at])
    }

    fn neighbours(&self, vertex: &Vertex) -> impl Iterator<Item = &Vertex> {
        vertex.neighbours.iter().map(|&at| &self.vertices[at])
    }

    /// The known paths to `target`, shortest first, each with another first step.
    pub(super) fn steps(&self, target: &NodeId) -> &[Step] {
        self.vertex(target).map_or(&[], |vertex| &vertex.steps)
    }

    /// Whether `node` advertises its links, and none of them leads closer to `target`.
    pub(super) fn is_dead_end(&self, node: &NodeId, target: &NodeId) -> bool {
        self.vertex(node).is_some_and(|vertex| {
            let distance = node.distance(target);
            vertex.advertises
                && node != target
                && self.neighbours(vertex).all(|next| next.id.distance(target) > distance)
        })
    }

    /// A waypoint for a `target` that advertises its links: a node that can be reached by XOR
    /// distance, and from which advertised links lead to `target`. Of several it picks the closest
    /// to `from`, and never `failed`.
    pub(super) fn entrance(
        &self,
        target: &NodeId,
        from: &NodeId,
        failed: Option<NodeId>,
    ) -> Option<NodeId> {
        let vertex = self.vertex(target).filter(|vertex| vertex.advertises)?;
        let beside = self.neighbours(vertex).filter(|next| !next.advertises).map(|next| next.id);
        let usable = |id: &NodeId| Some(*id) != failed;
        beside.filter(usable).min_by_key(|id| id.distance(from)).or(vertex.entrance.filter(usable))
    }

    /// The advertised neighbour of `target` that is closest to `from`, other than `failed`.
    pub(super) fn neighbour(
        &self,
        target: &NodeId,
        from: &NodeId,
        failed: Option<NodeId>,
    ) -> Option<NodeId> {
        let beside = self.neighbours(self.vertex(target)?).map(|next| next.id);
        beside.filter(|id| Some(*id) != failed).min_by_key(|id| id.distance(from))
    }
}
