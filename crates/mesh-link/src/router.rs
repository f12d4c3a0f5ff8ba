//! Holds a realm's current links, and sends and forwards envelopes over them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;
use bytes::Bytes;
use mesh_kad::{Neighbourhood, Routes};
use mesh_rt::{HashMap, Throttle};
use mesh_wire::{Envelope, NodeId, Protocol};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::config::Config;
use crate::hello::Features;
use crate::inbox::InboxSender;
use crate::link::Link;
use crate::monitor::Monitor;

/// The current link to each peer, and the routes over those links.
pub(crate) struct Router {
    id: NodeId,
    hop_limit: u8,
    topology: Mutex<Topology>,
    /// Computed from `topology` and replaced whole, so that routing an envelope takes no lock.
    table: ArcSwap<RoutingTable>,
    /// Signalled whenever `table` is replaced.
    changes: watch::Sender<()>,
    relay_limit: Mutex<RelayLimit>,
    inbox: InboxSender,
    monitor: Arc<Monitor>,
}

#[derive(Default)]
struct Topology {
    links: BTreeMap<NodeId, Arc<Link>>,
    /// The links that other nodes advertise.
    neighbourhood: Neighbourhood,
}

impl Router {
    pub(crate) fn new(
        id: NodeId,
        config: &Config,
        inbox: InboxSender,
        monitor: Arc<Monitor>,
        changes: watch::Sender<()>,
    ) -> Self {
        Self {
            id,
            hop_limit: config.hop_limit,
            topology: Mutex::default(),
            table: ArcSwap::from_pointee(RoutingTable::new(id, &Topology::default())),
            changes,
            relay_limit: Mutex::new(RelayLimit::new(config)),
            inbox,
            monitor,
        }
    }

    /// Makes `link` the current link to its peer.
    pub(crate) fn insert(&self, link: Arc<Link>) {
        self.update(|topology| drop(topology.links.insert(link.traffic.id, link)));
    }

    pub(crate) fn remove(&self, id: &NodeId) {
        self.update(|topology| drop(topology.links.remove(id)));
    }

    pub(crate) fn set_neighbourhood(&self, neighbourhood: Neighbourhood) {
        self.update(|topology| topology.neighbourhood = neighbourhood);
    }

    /// Computes the routes again, because a link's health has changed.
    pub(crate) fn reroute(&self) {
        self.update(|_| ());
    }

    fn update(&self, change: impl FnOnce(&mut Topology)) {
        let mut topology = self.topology.lock();
        change(&mut topology);
        self.table.store(Arc::new(RoutingTable::new(self.id, &topology)));
        self.changes.send_replace(());
    }

    pub(crate) fn link(&self, id: &NodeId) -> Option<Arc<Link>> {
        self.topology.lock().links.get(id).cloned()
    }

    /// Every current link, in order of the peer's id.
    pub(crate) fn links(&self) -> Vec<Arc<Link>> {
        self.topology.lock().links.values().cloned().collect()
    }

    pub(crate) fn has_links(&self) -> bool {
        !self.topology.lock().links.is_empty()
    }

    /// The nodes at the end of a healthy direct link, in no particular order.
    pub(crate) fn neighbours(&self) -> Vec<NodeId> {
        self.table.load().links.keys().copied().collect()
    }

    /// Waits until no link is relayed.
    pub(crate) async fn relayed_links_closed(&self) {
        let mut changes = self.changes.subscribe();
        while self.topology.lock().links.values().any(|link| link.relayed) {
            // The sender is in `self`, so this cannot fail.
            let _ = changes.changed().await;
        }
    }

    /// Sends an envelope from this node. Returns whether it was queued for its first hop.
    pub(crate) fn send(&self, to: NodeId, protocol: Protocol, payload: Bytes, path: u8) -> bool {
        let mut envelope = Envelope::new(self.id, to, protocol, payload);
        envelope.hop_limit = self.hop_limit;
        let table = self.table.load();
        let fits = envelope.payload.len() <= Envelope::MAX_PAYLOAD;
        let next = table.routes_for(&envelope).first_hop(&mut envelope, path).filter(|_| fits);
        self.enqueue(&table, next, envelope)
    }

    /// Takes an envelope that arrived over the link to `from`, and forwards or delivers it.
    ///
    /// A relayed packet for this node goes to `relay`, which returns whether it took the packet.
    pub(crate) fn receive(
        &self,
        from: NodeId,
        mut envelope: Envelope,
        relay: impl FnOnce(Envelope) -> bool,
    ) {
        if envelope.destination != self.id {
            return self.forward(from, envelope);
        }
        // Queues charge an envelope for its own size, so it must not keep the read buffer alive.
        envelope.payload = Bytes::copy_from_slice(&envelope.payload);
        let taken = match envelope.protocol {
            Protocol::RELAY => relay(envelope),
            _ => self.inbox.push(envelope),
        };
        if !taken {
            self.monitor.envelopes_dropped.fetch_add(1, Relaxed);
        }
    }

    fn forward(&self, from: NodeId, mut envelope: Envelope) {
        let relayed = (envelope.protocol == Protocol::RELAY).then(|| envelope.body_len());
        if relayed.is_some_and(|bytes| !self.relay_limit.lock().take(bytes)) {
            self.monitor.relay_refused.fetch_add(1, Relaxed);
            return;
        }
        envelope.hop_limit = envelope.hop_limit.min(self.hop_limit);
        let table = self.table.load();
        let next = table.routes_for(&envelope).next_hop(&mut envelope, Some(from));
        if self.enqueue(&table, next, envelope) {
            self.monitor.envelopes_forwarded.fetch_add(1, Relaxed);
            self.monitor.relayed_bytes.fetch_add(relayed.unwrap_or(0) as u64, Relaxed);
        }
    }

    /// Queues `envelope` on the link to `next`, or counts why it could not.
    fn enqueue(&self, table: &RoutingTable, next: Option<NodeId>, mut envelope: Envelope) -> bool {
        if !envelope.take_hop() {
            self.monitor.envelopes_expired.fetch_add(1, Relaxed);
            return false;
        }
        let link = next.and_then(|id| table.links.get(&id));
        let queued = link.is_some_and(|link| link.send_envelope(&envelope));
        if !queued {
            self.monitor.envelopes_dropped.fetch_add(1, Relaxed);
        }
        queued
    }
}

/// The healthy direct links, and the routes over them.
struct RoutingTable {
    routes: Routes,
    /// The routes for relayed packets, if some neighbours refuse to relay and must be avoided.
    relay_routes: Option<Routes>,
    links: HashMap<NodeId, Arc<Link>>,
}

impl RoutingTable {
    fn new(me: NodeId, Topology { links, neighbourhood }: &Topology) -> Self {
        let usable = links.iter().filter(|(_, link)| !link.relayed && link.is_healthy());
        let links: HashMap<_, _> = usable.map(|(id, link)| (*id, link.clone())).collect();
        let relays =
            links.iter().filter(|(_, link)| !link.remote.features().contains(Features::NO_RELAY));
        let relay_routes = (relays.clone().count() < links.len())
            .then(|| Routes::new(me, relays.map(|(id, _)| *id), neighbourhood));
        Self { routes: Routes::new(me, links.keys().copied(), neighbourhood), relay_routes, links }
    }

    fn routes_for(&self, envelope: &Envelope) -> &Routes {
        let needs_relay =
            envelope.protocol == Protocol::RELAY && !self.routes.is_linked(&envelope.destination);
        self.relay_routes.as_ref().filter(|_| needs_relay).unwrap_or(&self.routes)
    }
}

/// Limits the bytes a second that this node relays for others, with a burst of one second's worth.
/// Packets over the limit are dropped, so the relayed links slow down as on any congested path.
struct RelayLimit {
    per_second: u64,
    throttle: Throttle,
}

impl RelayLimit {
    fn new(config: &Config) -> Self {
        let per_second = if config.relay { config.relay_rate as u64 } else { 0 };
        Self { per_second, throttle: Throttle::default() }
    }

    fn take(&mut self, bytes: usize) -> bool {
        self.throttle.take(bytes as u64, self.per_second, Instant::now().into_std())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_relay_limit_follows_the_rate_and_saves_up_one_second() {
        let mut limit = RelayLimit::new(&Config { relay_rate: 100_000, ..Config::default() });
        for (wait, packets) in [(0, 100), (250, 25), (60_000, 100)] {
            tokio::time::advance(Duration::from_millis(wait)).await;
            assert_eq!((0..1000).filter(|_| limit.take(1000)).count(), packets);
        }
    }
}
