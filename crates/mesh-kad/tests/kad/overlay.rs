//! The choice of links, and routes over them.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use mesh_kad::{Neighbourhood, Routes, closest_members, overlay_peers};
use mesh_wire::{Envelope, NodeId, Protocol};

use crate::net::id;

fn members(count: usize) -> BTreeSet<NodeId> {
    (0..count).map(id).collect()
}

fn envelope(from: NodeId, to: NodeId) -> Envelope {
    Envelope::new(from, to, Protocol::SWIM, Bytes::new())
}

#[derive(Default)]
struct Realm {
    links: BTreeMap<NodeId, BTreeSet<NodeId>>,
    adverts: Neighbourhood,
    routes: BTreeMap<NodeId, Routes>,
}

impl Realm {
    /// A small realm with just these links, all advertised.
    fn shaped(edges: impl IntoIterator<Item = (usize, usize)>) -> Self {
        let mut realm = Self::default();
        edges.into_iter().for_each(|(a, b)| realm.link(id(a), id(b)));
        realm.advertise(realm.links.keys().copied().collect());
        realm
    }

    /// A large realm in which each node gets those of its overlay links that it `can_dial`, has the
    /// `extra` ones, and advertises if it lacks one.
    fn overlay(
        count: usize,
        extra: &[(usize, usize)],
        can_dial: impl Fn(NodeId, NodeId) -> bool,
    ) -> Self {
        let (mut realm, members) = (Self::default(), members(count));
        let wishes =
            |&node| overlay_peers(node, &members).into_iter().map(move |peer| (node, peer));
        let (met, mut unmet): (Vec<_>, _) =
            members.iter().flat_map(wishes).partition(|&(node, peer)| can_dial(node, peer));
        met.into_iter().for_each(|(node, peer)| realm.link(node, peer));
        extra.iter().for_each(|&(a, b)| realm.link(id(a), id(b)));
        unmet.retain(|(node, peer)| !realm.links[node].contains(peer));
        realm.advertise(unmet.into_iter().map(|(node, _)| node).collect());
        realm
    }

    fn link(&mut self, a: NodeId, b: NodeId) {
        self.links.entry(a).or_default().insert(b);
        self.links.entry(b).or_default().insert(a);
    }

    fn advertise(&mut self, nodes: BTreeSet<NodeId>) {
        for node in nodes {
            self.adverts.set(node, self.links[&node].iter().copied().collect());
        }
        self.routes.clear();
    }

    fn routes(&mut self, at: NodeId) -> &Routes {
        let new = || Routes::new(at, self.links[&at].iter().copied(), &self.adverts);
        self.routes.entry(at).or_insert_with(new)
    }

    /// The nodes that an envelope visits after its source, if it arrives.
    fn travel(&mut self, from: usize, to: usize, path: u8) -> Option<Vec<NodeId>> {
        let (mut envelope, mut at, mut visited) =
            (envelope(id(from), id(to)), id(from), Vec::new());
        let mut next = self.routes(at).first_hop(&mut envelope, path)?;
        while envelope.take_hop() {
            assert!(self.links[&at].contains(&next));
            visited.push(next);
            if next == id(to) {
                return Some(visited);
            }
            (at, next) = (next, self.routes(next).next_hop(&mut envelope, Some(at))?);
        }
        None
    }

    fn hops(&mut self, from: usize, to: usize) -> usize {
        self.travel(from, to, 0).unwrap_or_else(|| panic!("{from} cannot reach {to}")).len()
    }
}

#[test]
fn up_to_sixteen_nodes_all_link_whether_or_not_the_members_include_this_one() {
    for count in [1, 2, 16, 17] {
        let mut members = members(count);
        let peers = overlay_peers(id(0), &members);
        members.remove(&id(0));
        assert_eq!(peers, overlay_peers(id(0), &members));
        assert_eq!(peers.len() == count - 1, count <= 16);
    }
}

#[test]
fn overlay_peers_are_the_closest_member_of_each_half_bucket() {
    let last_byte = |n| NodeId::from_bytes(std::array::from_fn(|at| if at == 31 { n } else { 0 }));
    let bit = |id: &NodeId, at: u32| id.as_bytes().get(at as usize / 8).map(|b| b << (at % 8) >> 7);
    for members in [members(300), (0..=255).map(last_byte).collect()] {
        for me in members.iter().step_by(7) {
            let mut others: Vec<_> = members.iter().filter(|id| *id != me).collect();
            others.sort_by_key(|id| id.distance(me));
            let mut halves = BTreeSet::new();
            others.retain(|id| {
                let bucket = id.distance(me).shared_bits();
                halves.insert((bucket, bit(id, bucket + 1)))
            });
            others.sort();
            assert_eq!(overlay_peers(*me, &members).iter().collect::<Vec<_>>(), others);
        }
    }
}

#[test]
fn a_thousand_nodes_have_few_links_and_short_routes() {
    let mut realm = Realm::overlay(1000, &[], |_, _| true);
    let mut links: Vec<_> = realm.links.values().map(BTreeSet::len).collect();
    links.sort_unstable();
    // The mean and the 99th percentile. A node alone in a wide gap of the id space has more.
    assert!(links.iter().sum::<usize>() <= 30_000 && links[990] <= 60, "{:?}", &links[990..]);
    let hops: usize = (0..1000).map(|n| realm.hops(n, (n + 500) % 1000)).sum();
    assert!(hops <= 4000, "{hops}");
}

#[test]
fn ten_thousand_nodes_route_within_the_hop_limit_on_outbound_links_alone() {
    let (members, nobody) = (members(10_000), Neighbourhood::default());
    for n in 0..200 {
        let (mut envelope, mut at, mut came_from) = (envelope(id(n), id(n + 200)), id(n), None);
        while at != envelope.destination {
            let routes = Routes::new(at, overlay_peers(at, &members), &nobody);
            (at, came_from) = (routes.next_hop(&mut envelope, came_from).unwrap(), Some(at));
            assert!(envelope.take_hop());
        }
    }
}

#[test]
fn lines_rings_and_stars_route_by_the_shortest_path() {
    let mut line = Realm::shaped((0..10).map(|n| (n, n + 1)));
    let mut ring = Realm::shaped((0..11).map(|n| (n, (n + 1) % 11)));
    let mut star = Realm::shaped((1..11).map(|n| (0, n)));
    for (a, b) in (0..11).flat_map(|a| (0..11).map(move |b| (a, b))).filter(|(a, b)| a != b) {
        assert_eq!(line.hops(a, b), a.abs_diff(b));
        assert_eq!(ring.hops(a, b), a.abs_diff(b).min(11 - a.abs_diff(b)));
        assert_eq!(star.hops(a, b), if a.min(b) == 0 { 1 } else { 2 });
    }
}

#[test]
fn the_first_advert_from_either_end_retires_a_link() {
    for first in [1, 2] {
        let mut ring = Realm::shaped((0..7).map(|n| (n, (n + 1) % 7)));
        assert_eq!(ring.hops(0, 2), 2);
        ring.links.get_mut(&id(1)).unwrap().remove(&id(2));
        ring.links.get_mut(&id(2)).unwrap().remove(&id(1));
        ring.advertise([id(first)].into());
        assert_eq!(ring.hops(0, 2), 5);
    }
}

#[test]
fn one_advert_is_enough_for_a_link_and_an_empty_one_is_none() {
    let mut line = Realm::shaped((0..6).map(|n| (n, n + 1)));
    [0, 2].iter().for_each(|&n| line.adverts.remove(&id(n)));
    [4, 6].iter().for_each(|&n| line.adverts.set(id(n), vec![]));
    assert_eq!([line.hops(3, 0), line.hops(3, 6), line.hops(0, 6)], [3, 3, 6]);
}

#[test]
fn adverts_are_bounded() {
    let (mut long, mut cut) = (Neighbourhood::default(), Neighbourhood::default());
    long.set(id(0), (1..1000).map(id).collect());
    cut.set(id(0), (1..=Neighbourhood::MAX_NEIGHBOURS).map(id).collect());
    assert_eq!(long, cut);
    (1..Neighbourhood::MAX_NODES).for_each(|n| long.set(id(n), vec![id(0)]));
    let full = long.clone();
    long.set(id(Neighbourhood::MAX_NODES), vec![id(0)]);
    assert!(long == full);
    long.set(id(1), vec![id(2)]);
    assert!(long != full);
}

#[test]
fn nodes_that_can_only_dial_out_reach_all_and_are_reached_by_all() {
    for hidden in [1, 30] {
        let unreachable = members(hidden);
        let mut realm = Realm::overlay(150, &[], |_, peer| !unreachable.contains(&peer));
        for (a, b) in
            (0..hidden).flat_map(|a| (a + 1..150).step_by(hidden / 4 + 1).map(move |b| (a, b)))
        {
            assert!(realm.hops(a, b) <= 6 && realm.hops(b, a) <= 6);
        }
    }
}

#[test]
fn a_chain_behind_one_link_is_reached_by_a_waypoint_and_traps_no_other_traffic() {
    let chain = members(2);
    let open = |node, peer| !chain.contains(&node) && !chain.contains(&peer);
    let mut realm = Realm::overlay(300, &[(0, 1), (1, 2)], open);
    for n in 3..300 {
        assert!(realm.travel(n, 0, 0).unwrap().ends_with(&[id(2), id(1), id(0)]));
        assert_eq!(realm.travel(0, n, 0).unwrap()[..2], [id(1), id(2)]);
        assert!(!realm.travel(2, n, 0).unwrap().contains(&id(1)));
    }
}

#[test]
fn a_waypoint_is_set_at_a_dead_end_and_cleared_on_arrival() {
    let [destination, me, back, entrance] = [0, 1, 0x40, 0x41].map(|b| NodeId::from_bytes([b; 32]));
    let mut adverts = Neighbourhood::default();
    adverts.set(destination, vec![entrance]);
    let mut envelope = envelope(back, destination);

    assert_eq!(Routes::new(me, [back], &adverts).next_hop(&mut envelope, Some(back)), Some(back));
    assert_eq!(envelope.via, Some(entrance));
    let last = Routes::new(entrance, [back, destination], &adverts);
    assert_eq!(last.next_hop(&mut envelope, Some(back)), Some(destination));
    assert_eq!((envelope.via, envelope.hops), (None, 0));
}

#[test]
fn the_last_resort_is_the_closest_link_that_does_not_lead_back() {
    let [destination, me, near, far] = [0, 1, 2, 3].map(|b| NodeId::from_bytes([b; 32]));
    let next = |links: &[NodeId], to, came_from| {
        let routes = Routes::new(me, links.iter().copied(), &Neighbourhood::default());
        assert_eq!(routes.is_linked(&near), links.contains(&near));
        routes.next_hop(&mut envelope(me, to), came_from)
    };
    assert_eq!(next(&[near, far], destination, None), Some(near));
    assert_eq!(next(&[near, far], destination, Some(near)), Some(far));
    assert_eq!(next(&[near], destination, Some(near)), None);
    assert_eq!(next(&[], destination, None), None);
    assert_eq!(next(&[me, near], me, None), None);
}

#[test]
fn other_paths_take_distinct_first_hops_and_arrive() {
    let mut realm = Realm::overlay(200, &[], |_, _| true);
    for n in 1..200 {
        let first: BTreeSet<_> = (0..4).map(|path| realm.travel(0, n, path).unwrap()[0]).collect();
        assert_eq!(first.len(), 4);
    }
    let mut line = Realm::shaped((0..4).map(|n| (n, n + 1)));
    assert_eq!([0, 1, 2, 3].map(|path| line.travel(0, 4, path).unwrap().len()), [4; 4]);
    assert_eq!([0, 1, 2, 3].map(|path| line.travel(2, 4, path).unwrap().len()), [2, 4, 2, 4]);
}

#[test]
fn a_second_path_goes_the_other_way_round_a_ring_if_the_hop_limit_allows() {
    let ring = |count| Realm::shaped((0..count).map(move |n| (n, (n + 1) % count)));
    assert_eq!(ring(6).travel(0, 1, 1).unwrap(), [5, 4, 3, 2, 1].map(id));
    assert_eq!(ring(12).travel(0, 1, 1).unwrap(), [11, 0, 1].map(id));
}

#[test]
fn choosing_the_next_hop_allocates_nothing() {
    let mut realm = Realm::overlay(100, &[(0, 1)], |node, peer| node != id(0) && peer != id(0));
    for at in 1..100 {
        let routes = realm.routes(id(at));
        // Some of these are no members, and so meet dead ends.
        let mut envelopes: Vec<_> = (0..120).map(|n| envelope(id(at), id(n))).collect();
        let counted = allocation_counter::measure(|| {
            assert_eq!(envelopes.iter_mut().filter_map(|e| routes.next_hop(e, None)).count(), 119);
        });
        assert_eq!(counted.count_total, 0);
    }
}

#[test]
fn the_closest_members_are_those_that_sorting_by_distance_finds() {
    for size in [0, 1, 2, 7, 8, 9, 300] {
        let members = members(size);
        // The first few targets are members themselves.
        for target in (0..5).chain(1000..1040).map(id) {
            let mut sorted: Vec<_> = members.iter().copied().collect();
            sorted.sort_by_key(|member| member.distance(&target));
            sorted.truncate(8);
            assert_eq!(closest_members(&members, target, 8), sorted);
        }
    }
}
