//! Calls: who provides which procedure, and whose turn it is.
//!
//! A call runs at most once. The caller first *offers* it to a node, and sends the payload only when
//! that node has accepted. So a node that is silent is known not to have the call, and the caller
//! can move on long before the realm has agreed that the node is dead.

mod call;
mod line;
mod protocol;
mod provide;
mod queues;
mod unresponsive;

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use mesh_auth::Action;
use mesh_wire::{NodeId, Pattern, PatternTrie, Topic};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc, watch};

pub use self::call::{Call, Replies};
pub(crate) use self::protocol::OFFER;
use self::protocol::Offer;
pub use self::provide::Provider;
use self::provide::Queued;
pub use self::queues::QueueOffer;
pub(crate) use self::queues::Queues;
use self::unresponsive::Unresponsive;
use crate::access::Actor;

/// The bytes of calls that wait for this node's providers.
const MAX_WAITING: usize = 128 << 20;

/// A provider on this node.
struct Desk {
    actor: Arc<Actor>,
    queue: mpsc::Sender<Queued>,
    /// The number of the last call that it got.
    turn: u64,
    paused: bool,
}

#[derive(Default)]
struct Registry {
    remote: PatternTrie<NodeId>,
    local: PatternTrie<u64>,
    desks: BTreeMap<u64, Desk>,
    /// Numbers desks and turns.
    counter: u64,
    /// The next turn among the nodes that provide a procedure.
    turns: HashMap<Topic, usize>,
    unresponsive: Unresponsive,
}

impl Registry {
    /// The desk with the shortest queue, and of those the one that has waited longest.
    fn desk_for(&self, offer: &Offer) -> Option<u64> {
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

pub(crate) struct Calls {
    registry: Mutex<Registry>,
    /// Ticks when a provider appears.
    appeared: watch::Sender<()>,
    pub(crate) queues: watch::Sender<Queues>,
    room: Arc<Semaphore>,
}

impl Default for Calls {
    fn default() -> Self {
        let (registry, appeared, queues) = Default::default();
        Self { registry, appeared, queues, room: Arc::new(Semaphore::new(MAX_WAITING)) }
    }
}

impl Calls {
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
    fn candidates(&self, offer: &Offer, shared: &crate::handle::Shared) -> Vec<NodeId> {
        let (procedure, here) = (&offer.procedure, shared.id);
        let registry = &mut *self.registry.lock();
        let mut nodes = Vec::from_iter(registry.desk_for(offer).map(|_| here));
        registry.remote.for_each_match(procedure, |node| nodes.push(*node));
        nodes.sort_unstable();
        nodes.dedup();
        nodes.retain(|node| {
            shared.access.node_may_as(node, Action::Register, offer.resource(), procedure)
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
