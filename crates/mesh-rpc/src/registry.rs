//! Which providers there are, on this node and on others, and which one gets the next call.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use mesh_auth::Action;
use mesh_event::Request;
use mesh_event::call::ReplyReceiver;
use mesh_realm::access::{Access, Actor};
use mesh_rt::HashMap;
use mesh_wire::{NodeId, Pattern, PatternTrie, Topic};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::Instant;

use crate::protocol::Offer;
use crate::queues::QueueTable;
use crate::unresponsive::Unresponsive;

/// The most bytes of calls that may wait for this node's providers.
const MEMORY_BUDGET: usize = 128 << 20;
/// The most procedures whose round-robin position is remembered.
const MAX_ROTATIONS: usize = 4096;

/// A call, with its share of the memory budget, which it holds until a provider has it.
pub(crate) type QueuedCall = (Request, OwnedSemaphorePermit);

/// A provider on this node.
struct LocalProvider {
    actor: Arc<Actor>,
    inbox: mpsc::Sender<QueuedCall>,
    /// The value of [`State::counter`] when the provider last got a call.
    last_call: u64,
    paused: bool,
}

#[derive(Default)]
struct State {
    remote_patterns: PatternTrie<NodeId>,
    /// The values are keys of `providers`.
    local_patterns: PatternTrie<u64>,
    providers: BTreeMap<u64, LocalProvider>,
    /// Numbers both the providers and the calls to them.
    counter: u64,
    /// For each procedure, the round-robin position among the nodes that provide it.
    rotations: HashMap<Topic, usize>,
    unresponsive: Unresponsive,
}

impl State {
    /// Of the local providers that can take the call, the one with the shortest inbox. A tie goes to the
    /// one that has been idle longest.
    fn best_provider(&self, offer: &Offer) -> Option<u64> {
        let procedure = &offer.procedure;
        let mut found = Vec::new();
        self.local_patterns
            .for_each_match(procedure, |id| found.extend(self.providers.get_key_value(id)));
        found.retain(|(_, provider)| {
            !provider.paused
                && provider.inbox.capacity() > 0
                && provider.actor.allows_as(Action::Register, offer.resource(), procedure)
        });
        let best = found.into_iter().min_by_key(|(_, provider)| {
            (usize::MAX - provider.inbox.capacity(), provider.last_call)
        });
        best.map(|(id, _)| *id)
    }
}

/// The providers that this node knows of.
pub(crate) struct ProviderRegistry {
    id: NodeId,
    access: Arc<Access>,
    queues: Arc<QueueTable>,
    state: Mutex<State>,
    /// Wakes the calls that wait for a provider.
    appeared: watch::Sender<()>,
    /// Has one permit for each byte of [`MEMORY_BUDGET`].
    memory: Arc<Semaphore>,
}

impl ProviderRegistry {
    /// The registry tells `queues` of every provider, since some of them serve queues.
    pub(crate) fn new(id: NodeId, access: Arc<Access>, queues: Arc<QueueTable>) -> Self {
        let (state, appeared) = Default::default();
        Self {
            id,
            access,
            queues,
            state,
            appeared,
            memory: Arc::new(Semaphore::new(MEMORY_BUDGET)),
        }
    }

    /// Adds a provider on this node, which begins paused, and returns its id.
    pub(crate) fn add_local(
        &self,
        pattern: &Pattern,
        actor: Arc<Actor>,
        inbox: mpsc::Sender<QueuedCall>,
    ) -> u64 {
        let id = {
            let state = &mut *self.state.lock();
            state.counter += 1;
            state.local_patterns.insert(pattern, state.counter);
            state
                .providers
                .insert(state.counter, LocalProvider { actor, inbox, last_call: 0, paused: true });
            state.counter
        };
        self.queues.count_provider(self.id, pattern, true);
        id
    }

    pub(crate) fn remove_local(&self, pattern: &Pattern, id: u64) {
        let mut state = self.state.lock();
        state.local_patterns.remove(pattern, &id);
        state.providers.remove(&id);
        self.queues.count_provider(self.id, pattern, false);
    }

    pub(crate) fn set_paused(&self, id: u64, paused: bool) {
        if let Some(provider) = self.state.lock().providers.get_mut(&id) {
            provider.paused = paused;
        }
        if !paused {
            self.appeared.send_replace(());
        }
    }

    /// Records that another node has a new provider, or that one is no longer `present`.
    pub(crate) fn set_remote(&self, node: NodeId, pattern: &Pattern, present: bool) {
        self.queues.count_provider(node, pattern, present);
        let mut state = self.state.lock();
        if present {
            state.remote_patterns.insert(pattern, node);
            self.appeared.send_replace(());
        } else {
            state.remote_patterns.remove(pattern, &node);
            state.unresponsive.forget(&node);
        }
    }

    /// Returns a receiver that is notified whenever a provider appears or resumes.
    pub(crate) fn appearances(&self) -> watch::Receiver<()> {
        self.appeared.subscribe()
    }

    /// See [`Unresponsive::insert`].
    pub(crate) fn mark_unresponsive(&self, node: NodeId, probe: impl FnOnce() -> JoinHandle<()>) {
        self.state.lock().unresponsive.insert(node, probe);
    }

    /// Ends the streams of the local providers.
    pub(crate) fn close(&self) {
        self.state.lock().providers.clear();
    }

    /// The nodes that provide the procedure and are allowed to, in the order in which to try them. The
    /// order rotates with each call, and unresponsive nodes come last.
    pub(crate) fn candidates(&self, offer: &Offer) -> Vec<NodeId> {
        let procedure = &offer.procedure;
        let state = &mut *self.state.lock();
        let mut nodes = Vec::from_iter(state.best_provider(offer).map(|_| self.id));
        state.remote_patterns.for_each_match(procedure, |node| nodes.push(*node));
        nodes.sort_unstable();
        nodes.dedup();
        nodes.retain(|node| {
            self.access.node_may_as(node, Action::Register, offer.resource(), procedure)
        });
        if nodes.len() > 1 {
            if state.rotations.len() >= MAX_ROTATIONS {
                state.rotations.clear();
            }
            let rotation = state
                .rotations
                .entry(procedure.clone())
                .or_insert_with(|| rand::random_range(..4096));
            *rotation = rotation.wrapping_add(1);
            let first = *rotation % nodes.len();
            nodes.rotate_left(first);
            nodes.sort_by_key(|node| state.unresponsive.contains(node));
        }
        nodes
    }

    /// Reserves memory for the call. Returns `None` if the budget is used up, or no local provider can take it.
    pub(crate) fn reserve(&self, offer: &Offer) -> Option<OwnedSemaphorePermit> {
        self.state.lock().best_provider(offer)?;
        let size = offer.size.saturating_add(offer.headers.encoded_len() as u32 + 1024);
        self.memory.clone().try_acquire_many_owned(size).ok()
    }

    /// Puts the call in a local provider's inbox. If the last provider has gone since `memory` was
    /// [reserved](Self::reserve), the reply says that the call was not delivered.
    pub(crate) fn enqueue(
        &self,
        offer: Offer,
        payload: Bytes,
        deadline: Instant,
        memory: OwnedSemaphorePermit,
    ) -> ReplyReceiver {
        let state = &mut *self.state.lock();
        let provider = state.best_provider(&offer).and_then(|id| state.providers.get_mut(&id));
        let (request, replies) = Request::new(
            offer.procedure,
            offer.headers,
            payload,
            deadline.into_std(),
            offer.streamed,
        );
        if let Some(provider) = provider {
            state.counter += 1;
            provider.last_call = state.counter;
            let _ = provider.inbox.try_send((request, memory));
        }
        replies
    }
}
