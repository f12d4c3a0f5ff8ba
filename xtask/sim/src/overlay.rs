//! Routing over the overlay of a settled realm.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use mesh_kad::{Neighbourhood, Routes, overlay_peers};
use mesh_wire::{Envelope, NodeId, Protocol};
use rand::{RngExt, SeedableRng};

use crate::{Report, Rng, Trace, node_id};

const ROUTES_PER_NODE: usize = 100;

pub(crate) fn run(nodes: usize, seed: u64, report: &mut Report) -> u64 {
    let mut rng = Rng::seed_from_u64(seed);
    let members: BTreeSet<_> = (0..nodes).map(|_| node_id(&mut rng)).collect();
    let mut links: BTreeMap<NodeId, BTreeSet<NodeId>> = BTreeMap::new();
    for &node in &members {
        for peer in overlay_peers(node, &members) {
            links.entry(node).or_default().insert(peer);
            links.entry(peer).or_default().insert(node);
        }
    }
    let counts = links.values().map(BTreeSet::len);
    let mean = counts.clone().sum::<usize>() as f64 / nodes as f64;
    report.note("links per node, mean", format!("{mean:.1}"));
    report.note("links per node, most", counts.max().unwrap_or(0));

    let ids: Vec<_> = members.into_iter().collect();
    let nobody = Neighbourhood::default();
    let routes: Vec<_> =
        links.into_iter().map(|(me, links)| Routes::new(me, links, &nobody)).collect();
    let (mut trace, mut hops) = (Trace::default(), Vec::new());
    for source in (0..nodes).cycle().take(nodes * ROUTES_PER_NODE) {
        let destination = (source + rng.random_range(1..nodes)) % nodes;
        let mut envelope =
            Envelope::new(ids[source], ids[destination], Protocol::KAD, Bytes::new());
        let (mut at, mut came_from) = (source, None);
        while let Some(next) = routes[at].next_hop(&mut envelope, came_from)
            && let Ok(next) = ids.binary_search(&next)
            && envelope.take_hop()
        {
            trace.record(Duration::ZERO, at, next, &[]);
            (at, came_from) = (next, Some(ids[at]));
        }
        hops.extend((at == destination).then_some(u32::from(envelope.hops)));
    }
    report.check_all("arrived within the hop limit", hops.len(), nodes * ROUTES_PER_NODE);
    let mean = f64::from(hops.iter().sum::<u32>()) / hops.len() as f64;
    report.note("hops, mean", format!("{mean:.2}"));
    report.note("hops, most", hops.iter().max().unwrap_or(&0));
    trace.hash()
}
