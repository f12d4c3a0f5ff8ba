//! The protocol's entry point, which assembles the parts and registers them with the realm.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use mesh_auth::{Action, Resource};
use mesh_link::Channel;
use mesh_realm::access::resource_of;
use mesh_realm::{
    Advert, Context, CrossingError, CrossingFault, Error, Handle, Protocol, ProtocolHandler,
    ServeError, Serving,
};
use mesh_wire::{NodeId, Pattern, Topic, scoped};

use crate::call::Call;
use crate::protocol::{OFFER, OFFERED_QUEUE, PROCEDURE};
use crate::provider::Provider;
use crate::queues::{QueueChanges, QueueOffer, QueueTable};
use crate::registry::ProviderRegistry;
use crate::server::serve_call;

/// One realm's calls on this node. The [crate's documentation](crate) has an example.
///
/// A method that takes a [`Handle`] acts with the rights of that handle, which must be of the same node and realm.
pub struct Rpc {
    context: Context,
    registry: Arc<ProviderRegistry>,
    queues: Arc<QueueTable>,
}

impl Rpc {
    /// Registers calls with the realm. Call it before the node [joins](Handle::join).
    pub fn start(context: &Context) -> Result<Arc<Self>, Error> {
        let queues = Arc::<QueueTable>::default();
        let registry =
            Arc::new(ProviderRegistry::new(context.id(), context.access().clone(), queues.clone()));
        let rpc = Arc::new(Self { context: context.clone(), registry, queues });
        let protocol = Protocol::new("calls", Handler(rpc.clone()));
        context.register(protocol.channels([OFFER]).adverts([PROCEDURE, OFFERED_QUEUE]))?;
        Ok(rpc)
    }

    /// Calls a procedure at one of its providers, on any node of the realm. The providers' nodes take
    /// turns. If there is no provider, the call waits for one until its deadline.
    pub fn call(&self, handle: &Handle, procedure: &str, payload: Bytes) -> Call {
        Call::new(
            &self.registry,
            handle,
            Topic::new(procedure).and_then(scoped::plain),
            None,
            payload,
        )
    }

    /// Like [`call`](Self::call), for a gateway. The [wire name](scoped) may be that of another realm's
    /// procedure, or of a queue. A call to a queue sends to it.
    pub fn call_wire(&self, handle: &Handle, name: Topic, payload: Bytes) -> Call {
        let is_queue = resource_of(Action::Call, name.as_str()) == Resource::Queue;
        Call::new(&self.registry, handle, Ok(name), is_queue.then_some(Action::Publish), payload)
    }

    /// Provides the procedures whose names match `pattern`. It returns once the other nodes have
    /// confirmed, or after [`confirm_timeout`](mesh_realm::Config::confirm_timeout).
    pub async fn serve(&self, handle: &Handle, pattern: &str) -> Result<Provider, Error> {
        if let Some(other) = handle.target() {
            let detail = format!(
                "a procedure is served in its own realm, not in {other:?}; a gateway's policy can export it"
            );
            return Err(CrossingError::new(CrossingFault::Forbidden, detail).into());
        }
        self.serve_wire(handle, scoped::plain(Pattern::new(pattern)?)?).await
    }

    /// Like [`serve`](Self::serve), for a gateway. The [wire pattern](scoped) may match another realm's
    /// procedures, or queues.
    pub async fn serve_wire(&self, handle: &Handle, pattern: Pattern) -> Result<Provider, Error> {
        Provider::register(self.registry.clone(), handle.clone(), pattern).await
    }

    /// Calls the node that holds the queue `name`. The caller must be allowed `action` on the queue, and
    /// no quota is charged.
    pub fn call_queue(
        &self,
        handle: &Handle,
        name: &Topic,
        action: Action,
        payload: Bytes,
    ) -> Call {
        Call::new(&self.registry, handle, scoped::topic(true, None, name), Some(action), payload)
    }

    /// Receives the calls to the queue `name`. The header `mesh-action` of each names the action that its
    /// caller was found to be allowed.
    pub async fn serve_queue(&self, handle: &Handle, name: &Topic) -> Result<Provider, Error> {
        self.serve_wire(handle, queue_pattern(name)?).await
    }

    /// Lets gateways offer this node's queue `name` to other realms, until the result is dropped.
    pub fn offer_queue(&self, name: &Topic) -> Result<QueueOffer, Error> {
        let pattern = queue_pattern(name)?;
        let advert =
            self.context.advertise(Advert::new(OFFERED_QUEUE, pattern.clone(), Bytes::new()))?;
        Ok(QueueOffer::new(self.queues.clone(), self.context.id(), pattern, advert))
    }

    /// The wire name and node of each queue that can be reached from this realm.
    ///
    /// `only_offered` leaves out this realm's queues that are not [offered](Self::offer_queue) to other realms.
    pub async fn queues(&self, only_offered: bool) -> Result<Vec<(Topic, NodeId)>, Error> {
        self.context.watch_topic(&Topic::new("$queue")?).await?;
        let mut queues = self.queues.list(only_offered);
        queues.retain(|(name, node)| self.context.access().node_may(node, Action::Register, name));
        Ok(queues)
    }

    /// The live nodes of this realm that hold the queue `name`.
    pub async fn queue_nodes(&self, name: &Topic) -> Result<Vec<NodeId>, Error> {
        let wire = scoped::topic(true, None, name)?;
        self.context.watch_topic(&wire).await?;
        let mut nodes = self.queues.nodes_of(&wire);
        nodes.retain(|node| self.context.access().node_may(node, Action::Register, &wire));
        Ok(nodes)
    }

    /// Returns a watcher that tells when [`queues`](Self::queues) may have changed.
    pub fn queue_changes(&self) -> QueueChanges {
        self.queues.changes()
    }
}

/// The pattern that matches only the wire name of this realm's queue `name`.
fn queue_pattern(name: &Topic) -> Result<Pattern, Error> {
    Ok(Pattern::new(scoped::topic(true, None, name)?.as_str())?)
}

impl fmt::Debug for Rpc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Rpc").field(&self.context).finish()
    }
}

struct Handler(Arc<Rpc>);

impl ProtocolHandler for Handler {
    fn accept<'a>(&'a self, _frame: u8, body: Bytes, channel: &'a mut Channel) -> Serving<'a> {
        let Rpc { context, registry, .. } = &*self.0;
        Box::pin(async move {
            serve_call(context, registry, channel, &body).await.ok_or_else(ServeError::no_answer)
        })
    }

    fn advert(&self, node: NodeId, advert: &Advert, present: bool) {
        match advert.kind() {
            PROCEDURE => self.0.registry.set_remote(node, advert.pattern(), present),
            _ => self.0.queues.count_offer(node, advert.pattern(), present),
        }
    }

    fn close(&self) {
        self.0.registry.close();
    }
}
