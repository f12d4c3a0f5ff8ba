//! Sends, forwards and receives envelopes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use foldhash::HashMap;
use mesh_kad::{Neighbourhood, Routes};
use mesh_wire::{Envelope, NodeId, Protocol};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::Features;
use crate::link::Link;
use crate::links::Shared;

/// The healthy direct links and the routes over them. Replaced whole, so reading takes no lock.
pub(crate) struct Table {
    routes: Routes,
    /// The routes without the neighbours that do not relay, if there are any.
    relay_routes: Option<Routes>,
    links: HashMap<NodeId, Arc<Link>>,
}

impl Table {
    pub(crate) fn new<'a>(
        me: NodeId,
        links: impl Iterator<Item = (&'a NodeId, &'a Arc<Link>)>,
        neighbourhood: &Neighbourhood,
    ) -> Self {
        let usable = links.filter(|(_, link)| !link.relayed && link.is_healthy());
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

    pub(crate) fn neighbours(&self) -> impl Iterator<Item = NodeId> {
        self.links.keys().copied()
    }
}

/// The envelopes addressed to this node. It holds up to 8 MiB; more are dropped and counted.
#[derive(Debug)]
pub struct Inbox(mpsc::Receiver<(Envelope, OwnedSemaphorePermit)>);

impl Inbox {
    /// The next envelope, or `None` once the links are gone.
    pub async fn next(&mut self) -> Option<Envelope> {
        self.0.recv().await.map(|(envelope, _)| envelope)
    }
}

pub(crate) struct InboxSender {
    envelopes: mpsc::Sender<(Envelope, OwnedSemaphorePermit)>,
    room: Arc<Semaphore>,
}

impl InboxSender {
    const BYTES: usize = 8 << 20;
    /// What an envelope is charged beyond its payload.
    const OVERHEAD: usize = 256;

    pub(crate) fn new() -> (Self, Inbox) {
        let (envelopes, receiver) = mpsc::channel(Self::BYTES / Self::OVERHEAD);
        (Self { envelopes, room: Arc::new(Semaphore::new(Self::BYTES)) }, Inbox(receiver))
    }

    fn push(&self, envelope: Envelope) -> bool {
        let cost = (envelope.payload.len() + Self::OVERHEAD) as u32;
        let room = self.room.clone().try_acquire_many_owned(cost);
        room.is_ok_and(|permit| self.envelopes.try_send((envelope, permit)).is_ok())
    }
}

impl Shared {
    pub(crate) fn send(&self, to: NodeId, protocol: Protocol, payload: Bytes, path: u8) -> bool {
        let mut envelope = Envelope::new(self.id, to, protocol, payload);
        envelope.hop_limit = self.config.hop_limit;
        let table = self.table.load();
        let fits = envelope.payload.len() <= Envelope::MAX_PAYLOAD;
        let next = table.routes_for(&envelope).first_hop(&mut envelope, path).filter(|_| fits);
        self.pass_on(&table, next, envelope)
    }

    /// Takes an envelope that arrived over the link to `from`.
    pub(crate) fn receive(self: &Arc<Self>, from: NodeId, mut envelope: Envelope) {
        if envelope.destination != self.id {
            let relayed = (envelope.protocol == Protocol::RELAY).then(|| envelope.body_len());
            if relayed.is_some_and(|bytes| !self.allowance.lock().take(bytes)) {
                self.tally.relay_refused.fetch_add(1, Relaxed);
                return;
            }
            envelope.hop_limit = envelope.hop_limit.min(self.config.hop_limit);
            let table = self.table.load();
            let next = table.routes_for(&envelope).next_hop(&mut envelope, Some(from));
            if self.pass_on(&table, next, envelope) {
                self.tally.envelopes_forwarded.fetch_add(1, Relaxed);
                self.tally.relayed_bytes.fetch_add(relayed.unwrap_or(0) as u64, Relaxed);
            }
            return;
        }
        // It is charged for its own size, so it must not keep the buffer that it was read in alive.
        envelope.payload = Bytes::copy_from_slice(&envelope.payload);
        let taken = match envelope.protocol {
            Protocol::RELAY => self.relay().is_ok_and(|relay| relay.receive(envelope)),
            _ => self.inbox.push(envelope),
        };
        if !taken {
            self.tally.envelopes_dropped.fetch_add(1, Relaxed);
        }
    }

    fn pass_on(&self, table: &Table, next: Option<NodeId>, mut envelope: Envelope) -> bool {
        if !envelope.take_hop() {
            self.tally.envelopes_expired.fetch_add(1, Relaxed);
            return false;
        }
        let link = next.and_then(|id| table.links.get(&id));
        let queued = link.is_some_and(|link| link.send_envelope(&envelope));
        if !queued {
            self.tally.envelopes_dropped.fetch_add(1, Relaxed);
        }
        queued
    }
}
