//! What `mesh-queue` needs of calls: a queue is a procedure with a reserved name, and rules of its own.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use mesh_auth::Action;
use mesh_wire::scoped::{self, Scoped};
use mesh_wire::{NodeId, Pattern, Topic};

use crate::call::Call;
use crate::provide::Provider;
use crate::rpc::Rpc;
use mesh_realm::Advert;
use mesh_realm::AdvertGuard;
use mesh_realm::{Error, Handle};

/// Each queue's wire name and node, how many providers it has there, and how many offers.
pub(crate) type Queues = BTreeMap<(Topic, NodeId), [usize; 2]>;

impl Rpc {
    pub(crate) fn list_queue(&self, node: NodeId, pattern: &Pattern, present: bool) {
        self.count_queue(node, pattern, 0, present);
    }

    pub(crate) fn count_offer(&self, node: NodeId, pattern: &Pattern, present: bool) {
        self.count_queue(node, pattern, 1, present);
    }

    fn count_queue(&self, node: NodeId, pattern: &Pattern, which: usize, present: bool) {
        let Some(name) =
            Scoped::of(pattern.as_str()).queue.then(|| Topic::new(pattern.as_str()).ok()).flatten()
        else {
            return;
        };
        self.queues.send_modify(|queues| {
            let mut counts = queues.remove(&(name.clone(), node)).unwrap_or_default();
            counts[which] = counts[which].saturating_add_signed(if present { 1 } else { -1 });
            queues.extend((counts != [0, 0]).then_some(((name, node), counts)));
        });
    }
}

impl Rpc {
    /// The wire name and node of each queue that can be reached from this realm.
    /// With `offered`, only those that may be offered to other realms, as a gateway's all may.
    pub async fn queues(&self, offered: bool) -> Result<Vec<(Topic, NodeId)>, Error> {
        self.context.watch_topic(&Topic::new("$queue")?).await?;
        let is_wanted = |((name, _), [providers, offers]): &(&(Topic, NodeId), &[usize; 2])| {
            *providers > 0 && (!offered || *offers > 0 || Scoped::of(name.as_str()).is_foreign())
        };
        let mut queues: Vec<_> =
            self.queues.borrow().iter().filter(is_wanted).map(|(key, _)| key.clone()).collect();
        queues.retain(|(name, node)| self.access.node_may(node, Action::Register, name));
        Ok(queues)
    }
}

/// Lets gateways offer one of this node's queues to other realms, for as long as it lives.
pub struct QueueOffer {
    rpc: Arc<Rpc>,
    pattern: Pattern,
    _advertised: AdvertGuard,
}

impl Drop for QueueOffer {
    fn drop(&mut self) {
        self.rpc.count_offer(self.rpc.id, &self.pattern, false);
    }
}

impl fmt::Debug for QueueOffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("QueueOffer").field(&self.pattern).finish()
    }
}

/// See [`Rpc::queue_changes`].
#[derive(Debug)]
pub struct QueueChanges(tokio::sync::watch::Receiver<Queues>);

impl QueueChanges {
    /// Waits until the list of queues may have changed since the last call. Safe to cancel.
    pub async fn changed(&mut self) {
        if self.0.changed().await.is_err() {
            std::future::pending().await
        }
    }
}

impl Rpc {
    /// Rpc the node of the queue `name`, for something that needs `action`. No quota is charged for it.
    pub fn call_queue(
        self: &Arc<Self>,
        handle: &Handle,
        name: &Topic,
        action: Action,
        payload: Bytes,
    ) -> Call {
        Call::to(self, handle, scoped::topic(true, None, name), Some(action), payload)
    }

    /// Takes the calls to the queue `name`. Each says in its header `mesh-action` what its caller was checked for.
    pub async fn serve_queue(
        self: &Arc<Self>,
        handle: &Handle,
        name: &Topic,
    ) -> Result<Provider, Error> {
        self.serve_wire(handle, Pattern::new(scoped::topic(true, None, name)?.as_str())?).await
    }

    /// Lets gateways offer this node's queue `name` to other realms, for as long as the result lives.
    pub fn offer_queue(self: &Arc<Self>, name: &Topic) -> Result<QueueOffer, Error> {
        let pattern = Pattern::new(scoped::topic(true, None, name)?.as_str())?;
        let advert = Advert::new(crate::protocol::OFFERED_QUEUE, pattern.clone(), Bytes::new());
        let _advertised = self.context.advertise(advert)?;
        self.count_offer(self.id, &pattern, true);
        Ok(QueueOffer { rpc: self.clone(), pattern, _advertised })
    }

    /// The live nodes of this realm that hold the queue `name`.
    pub async fn queue_nodes(&self, name: &Topic) -> Result<Vec<NodeId>, Error> {
        let wire = scoped::topic(true, None, name)?;
        self.context.watch_topic(&wire).await?;
        let [first, last] = [0, u8::MAX].map(|byte| (wire.clone(), NodeId::from_bytes([byte; 32])));
        let mut nodes: Vec<_> = (self.queues.borrow().range(first..=last))
            .filter(|(_, [providers, _])| *providers > 0)
            .map(|((_, node), _)| *node)
            .collect();
        nodes.retain(|node| self.access.node_may(node, Action::Register, &wire));
        Ok(nodes)
    }

    /// Tells when [`queues`](Self::queues) may have changed.
    pub fn queue_changes(&self) -> QueueChanges {
        QueueChanges(self.queues.subscribe())
    }
}
