//! Kademlia alone: no membership protocol suggests peers or reports deaths, and messages go
//! straight to their destination, so loss and delay stand for those of a whole route.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use mesh_kad::{Config, Event, Kad, Key, QueryId};
use mesh_wire::{InsecureSigner, NodeId};
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::{Node, Report, World, node_id};

const LOSS: f64 = 0.05;
/// Far less than a join takes, so many overlap and some seeds are themselves still joining.
const JOIN_INTERVAL: Duration = Duration::from_millis(10);
const QUERY_INTERVAL: Duration = Duration::from_millis(1);
const SETTLE: Duration = Duration::from_secs(30);
const MAX_KEYS: usize = 200;

impl Node for Kad {
    type Event = Event;

    fn handle(&mut self, now: Instant, from: NodeId, message: Bytes) {
        Kad::handle(self, now, from, &message).expect("a node can decode what another sent");
    }

    fn handle_timeout(&mut self, now: Instant) {
        Kad::handle_timeout(self, now);
    }

    fn next_timeout(&self) -> Instant {
        Kad::next_timeout(self)
    }

    fn poll_transmit(&mut self) -> Option<(NodeId, Bytes)> {
        Kad::poll_transmit(self).map(|transmit| (transmit.to, transmit.payload))
    }

    fn poll_event(&mut self) -> Option<Event> {
        Kad::poll_event(self)
    }
}

pub(crate) fn run(nodes: usize, seed: u64, report: &mut Report) -> u64 {
    let mut realm = Realm { world: World::new(seed), started: 0, ended: 0, strays: 0 };
    realm.world.network.loss = LOSS;
    realm.join(nodes, report);
    realm.look_up("5% loss", report);
    realm.world.network.loss = 0.0;
    realm.look_up("no loss", report);
    realm.world.network.loss = LOSS;
    realm.keep_records(report);

    let (started, ended) = (realm.started + realm.strays, realm.ended);
    report.check_all("queries that ended, once", ended, started);
    report.note("messages", realm.world.network.traffic().messages);
    report.note("virtual seconds", realm.world.elapsed().as_secs());
    realm.world.hash()
}

struct Realm {
    world: World<Kad>,
    started: usize,
    ended: usize,
    /// Events that no query was waiting for.
    strays: usize,
}

/// A record, and where its provider was told that it is.
struct Placed {
    key: Key,
    provider: usize,
    holders: Vec<usize>,
}

impl Realm {
    fn nodes(&self) -> usize {
        self.world.ids().len()
    }

    fn any_node(&mut self) -> usize {
        let nodes = self.nodes();
        self.world.rng.random_range(0..nodes)
    }

    /// Starts a query for each case, and returns the event of each.
    fn queries<T>(
        &mut self,
        cases: &[T],
        interval: Duration,
        mut start: impl FnMut(&mut World<Kad>, &T) -> (usize, QueryId),
    ) -> Vec<Option<Event>> {
        let mut open = BTreeMap::new();
        for (at, case) in cases.iter().enumerate() {
            open.insert(start(&mut self.world, case), at);
            self.world.run_for(interval);
        }
        self.started += cases.len();
        let mut events = vec![None; cases.len()];
        let limit = self.world.elapsed() + Config::default().query_timeout * 4;
        while !open.is_empty()
            && let Some((node, event)) = self.world.next_event(limit)
        {
            match open.remove(&(node, event.query())) {
                Some(at) => events[at] = Some(event),
                None => self.strays += 1,
            }
        }
        self.ended += events.iter().flatten().count();
        events
    }

    fn join(&mut self, nodes: usize, report: &mut Report) {
        let ids: Vec<_> = (0..nodes).map(|_| node_id(&mut self.world.rng)).collect();
        self.queries(&ids, JOIN_INTERVAL, |world, &id| {
            let seed = ids[..world.ids().len()].choose(&mut world.rng).copied();
            let notary = Arc::new(InsecureSigner(id));
            let kad = Kad::new(Config::default(), id, 1, notary, world.rng.random(), world.now());
            let node = world.start(id, kad.expect("the defaults are valid"));
            (node, world.with(node, |kad, now| kad.bootstrap(now, seed.as_slice())))
        });
        self.world.run_for(SETTLE);
        let contacts: usize =
            (0..nodes).filter_map(|n| self.world.node(n)).map(Kad::contacts).sum();
        report.note("contacts per node", contacts / nodes);
        report.note("messages per join", self.world.network.traffic().messages / nodes as u64);
    }

    /// A look-up may miss the closest node only if the loss took every attempt at a request to it. See
    /// "Subscribing" in docs/guarantees.md.
    fn look_up(&mut self, label: &str, report: &mut Report) {
        self.world.forget_losses();
        let count = (self.nodes() * 60).min(10_000);
        let cases: Vec<_> =
            (0..count).map(|_| (self.any_node(), node_id(&mut self.world.rng))).collect();
        let events = self.queries(&cases, QUERY_INTERVAL, |world, &(node, target)| {
            (node, world.with(node, |kad, now| kad.find_closest(now, target.into())))
        });
        let (mut hits, mut excused, mut all_hops) = (0, 0, 0);
        for ((node, target), event) in cases.iter().zip(events) {
            let Some(Event::Closest { nodes, hops, .. }) = event else { continue };
            let ids = self.world.ids();
            let Some(truth) = (0..ids.len()).min_by_key(|it| ids[*it].distance(target)) else {
                continue;
            };
            if nodes.first() == Some(&ids[truth]) {
                hits += 1;
            } else if self.world.lost_between(*node, truth) >= Config::default().request_attempts {
                excused += 1;
            }
            all_hops += hops;
        }
        report.check_none(
            &format!("{label}: missed the closest, not excused"),
            count - hits - excused,
        );
        let (shown, is_rare) = (format!("{excused} of {count}"), excused * 1000 <= count);
        report.check(
            &format!("{label}: excused, every attempt was lost"),
            shown,
            "0.1% at most",
            is_rare,
        );
        let hops = f64::from(all_hops) / count as f64;
        report.check(
            &format!("{label}: mean hops"),
            format!("{hops:.2}"),
            "5 or fewer",
            hops <= 5.0,
        );
    }

    fn keep_records(&mut self, report: &mut Report) {
        let mut records = self.provide("before");
        let (found, searched) = self.search(&records, |_, _, _| true);
        report.check_all("records found", found, searched);

        let sides: Vec<_> = (0..self.nodes() as u32).map(|node| node % 2).collect();
        self.world.network.partition(sides);
        records.extend(self.provide("during"));
        let beside_a_holder = |world: &World<Kad>, record: &Placed, node| {
            record.holders.iter().any(|&holder| world.network.connects(holder, node))
        };
        let (found, searched) = self.search(&records, beside_a_holder);
        report.check_all("partitioned: found beside a holder", found, searched);

        self.world.network.heal();
        self.world.run_for(SETTLE * 2);
        let (found, searched) = self.search(&records, |_, _, _| true);
        report.check_all("healed: found from either side", found, searched);

        let withdrawn: Vec<_> = records.drain(..records.len() / 4).collect();
        for record in &withdrawn {
            self.world.with(record.provider, |kad, now| kad.withdraw(now, record.key));
        }
        self.world.run_for(Config::default().ttl + Duration::from_secs(5));
        let (found, searched) = self.search(&records, |_, _, _| true);
        report.check_all("a TTL later: still found", found, searched);
        let (found, searched) = self.search(&withdrawn, |_, _, _| true);
        report.check_all("a TTL later: withdrawn ones gone", searched - found, searched);
    }

    /// Has random nodes provide new keys, two to a key.
    fn provide(&mut self, namespace: &str) -> Vec<Placed> {
        let mut cases = Vec::new();
        for n in 0..self.nodes().clamp(4, MAX_KEYS) as u64 / 2 {
            let (key, first) = (Key::new(namespace, &n.to_le_bytes()), self.any_node());
            cases.extend([(first, key), ((first + 1) % self.nodes(), key)]);
        }
        let events = self.queries(&cases, QUERY_INTERVAL, |world, &(node, key)| {
            (node, world.with(node, |kad, now| kad.provide(now, key, Bytes::new())))
        });
        let place = |((provider, key), event)| {
            let holders = match event {
                Some(Event::Provided { holders, .. }) => holders,
                _ => Vec::new(),
            };
            let holders = holders.iter().filter_map(|id| self.world.index(id)).collect();
            Placed { key, provider, holders }
        };
        cases.into_iter().zip(events).map(place).collect()
    }

    /// Searches for each record from a random node among those that `should_find` it. Returns the
    /// number found and the number of searches.
    fn search(
        &mut self,
        records: &[Placed],
        should_find: impl Fn(&World<Kad>, &Placed, usize) -> bool,
    ) -> (usize, usize) {
        let mut cases = Vec::new();
        for record in records {
            let mut nodes = (self.any_node()..self.nodes()).chain(0..self.nodes());
            let node = nodes.find(|&node| should_find(&self.world, record, node));
            cases.extend(node.map(|node| (node, record)));
        }
        let events = self.queries(&cases, QUERY_INTERVAL, |world, &(node, record)| {
            (node, world.with(node, |kad, now| kad.find_providers(now, record.key)))
        });
        let found = cases.iter().zip(events).filter(|((_, record), event)| {
            let provider = self.world.ids()[record.provider];
            matches!(event, Some(Event::Providers { records, .. })
                if records.iter().any(|found| found.provider() == provider))
        });
        (found.count(), records.len())
    }
}
