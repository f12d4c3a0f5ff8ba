//! Who provides which procedure, and whose turn it is.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use mesh_auth::Action;
use mesh_link::Channel;
use mesh_realm::access::{Access, Actor};
use mesh_realm::{Advert, Context, Error, Protocol, ProtocolHandler, ServeError, Serving};
use mesh_wire::{NodeId, Pattern, PatternTrie, Topic};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc, watch};

use crate::protocol::{OFFER, OFFERED_QUEUE, Offer, PROCEDURE};
use crate::provide::Queued;
use crate::queues::Queues;
use crate::unresponsive::Unresponsive;

/// The bytes of calls that wait for this node's providers.
const MAX_WAITING: usize = 128 << 20;

/// A provider on this node.
pub(crate) struct Desk {
    pub(crate) actor: Arc<Actor>,
    pub(crate) queue: mpsc::Sender<Queued>,
    /// The number of the last call that it got.
    pub(crate) turn: u64,
    pub(crate) paused: bool,
}

#[derive(Default)]
pub(crate) struct Registry {
    remote: PatternTrie<NodeId>,
    pub(crate) local: PatternTrie<u64>,
    pub(crate) desks: BTreeMap<u64, Desk>,
    /// Numbers desks and turns.
    pub(crate) counter: u64,
    /// The next turn among the nodes that provide a procedure.
    turns: HashMap<Topic, usize>,
    pub(crate) unresponsive: Unresponsive,
}

impl Registry {
    /// The desk with the shortest queue, and of those the one that has waited longest.
    pub(crate) fn desk_for(&self, offer: &Offer) -> Option<u64> {
        let procedure = &offer.procedure;
        let mut found = Vec::new();
        self.local.for_each_match(procedure, |id| found.extend(self.desks.get_key_value(id)));
        found.retain(|(_, desk)| {
            !desk.paused
                && desk.queue.capacity() > 0
                && desk.actor.allows_as(Action::Register, offer.resource(), procedure)
        });
        let best = found
            .into_iter()
            .min_by_key(|(_, desk)| (usize::MAX - desk.queue.capacity(), desk.turn));
        best.map(|(id, _)| *id)
    }
}

/// One realm's calls on this node: its own providers, and those of the other nodes.
pub struct Rpc {
    pub(crate) id: NodeId,
    pub(crate) context: Context,
    pub(crate) access: Arc<Access>,
    pub(crate) registry: Mutex<Registry>,
    /// Is notified when a provider appears.
    pub(crate) appeared: watch::Sender<()>,
    pub(crate) queues: watch::Sender<Queues>,
    pub(crate) room: Arc<Semaphore>,
}

impl Rpc {
    /// Registers calls with the realm.
    pub fn start(context: &Context) -> Result<Arc<Self>, Error> {
        let (registry, appeared, queues) = Default::default();
        let rpc = Arc::new(Self {
            id: context.id(),
            context: context.clone(),
            access: context.access().clone(),
            registry,
            appeared,
            queues,
            room: Arc::new(Semaphore::new(MAX_WAITING)),
        });
        let protocol = Protocol::new("calls", Handler(rpc.clone()));
        context.register(protocol.channels([OFFER]).adverts([PROCEDURE, OFFERED_QUEUE]))?;
        Ok(rpc)
    }

    pub(crate) fn set_remote(&self, node: NodeId, pattern: &Pattern, present: bool) {
        self.list_queue(node, pattern, present);
        let mut registry = self.registry.lock();
        if present {
            registry.remote.insert(pattern, node);
            self.appeared.send_replace(());
        } else {
            registry.remote.remove(pattern, &node);
            registry.unresponsive.forget(&node);
        }
    }

    /// Ends the providers' streams.
    pub(crate) fn close(&self) {
        self.registry.lock().desks.clear();
    }

    /// The nodes that provide the procedure and may, in the order in which to try them.
    pub(crate) fn candidates(&self, offer: &Offer) -> Vec<NodeId> {
        let (procedure, here) = (&offer.procedure, self.id);
        let registry = &mut *self.registry.lock();
        let mut nodes = Vec::from_iter(registry.desk_for(offer).map(|_| here));
        registry.remote.for_each_match(procedure, |node| nodes.push(*node));
        nodes.sort_unstable();
        nodes.dedup();
        nodes.retain(|node| {
            self.access.node_may_as(node, Action::Register, offer.resource(), procedure)
        });
        if nodes.len() > 1 {
            if registry.turns.len() >= 4096 {
                registry.turns.clear();
            }
            let turn = registry
                .turns
                .entry(procedure.clone())
                .or_insert_with(|| rand::random_range(..4096));
            *turn = turn.wrapping_add(1);
            let first = *turn % nodes.len();
            nodes.rotate_left(first);
            nodes.sort_by_key(|node| registry.unresponsive.contains(node));
        }
        nodes
    }
}

impl std::fmt::Debug for Rpc {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Rpc").field(&self.context).finish()
    }
}

struct Handler(Arc<Rpc>);

impl ProtocolHandler for Handler {
    fn accept<'a>(&'a self, _frame: u8, body: Bytes, channel: &'a mut Channel) -> Serving<'a> {
        Box::pin(async move {
            self.0.serve_call(channel, &body).await.ok_or_else(ServeError::no_answer)
        })
    }

    fn advert(&self, node: NodeId, advert: &Advert, present: bool) {
        match advert.kind() {
            PROCEDURE => self.0.set_remote(node, advert.pattern(), present),
            _ => self.0.count_offer(node, advert.pattern(), present),
        }
    }

    fn close(&self) {
        self.0.close();
    }
}
