//! What `mesh-queue` needs of calls: a queue is a procedure with a reserved name, and rules of its own.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use mesh_auth::{Action, Resource};
use mesh_wire::scoped::{self, Scoped};
use mesh_wire::{NodeId, Pattern, Realm, Topic};

use super::Calls;
use crate::directory::Advert;
use crate::handle::Shared;
use crate::port::Operations;
use crate::subscription::Advertised;
use crate::{Call, Error, Isolation, Provider, PubSub};

/// Each queue's wire name and node, how many providers it has there, and how many offers.
pub(crate) type Queues = BTreeMap<(Topic, NodeId), [usize; 2]>;

impl Calls {
    pub(super) fn list_queue(&self, node: NodeId, pattern: &Pattern, present: bool) {
        self.count_queue(node, pattern, 0, present);
    }

    pub(crate) fn offer_queue(&self, node: NodeId, pattern: &Pattern, present: bool) {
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

impl Shared {
    /// With `offered`, only those that may be offered to other realms, as a gateway's all may.
    pub(crate) async fn queues(&self, offered: bool) -> Result<Vec<(Topic, NodeId)>, Error> {
        self.ensure_route(&Topic::new("$queue")?).await?;
        let is_wanted = |((name, _), [providers, offers]): &(&(Topic, NodeId), &[usize; 2])| {
            *providers > 0 && (!offered || *offers > 0 || Scoped::of(name.as_str()).is_foreign())
        };
        let mut queues: Vec<_> = self
            .calls
            .queues
            .borrow()
            .iter()
            .filter(is_wanted)
            .map(|(key, _)| key.clone())
            .collect();
        queues.retain(|(name, node)| self.access.node_may(node, Action::Register, name));
        Ok(queues)
    }
}

/// Lets gateways offer one of this node's queues to other realms, for as long as it lives.
#[doc(hidden)]
pub struct QueueOffer {
    shared: Arc<Shared>,
    pattern: Pattern,
    _advertised: Advertised,
}

impl Drop for QueueOffer {
    fn drop(&mut self) {
        self.shared.calls.offer_queue(self.shared.id, &self.pattern, false);
    }
}

impl fmt::Debug for QueueOffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("QueueOffer").field(&self.pattern).finish()
    }
}

#[doc(hidden)]
impl PubSub {
    /// Calls the node of the queue `name`, for something that needs `action`. It is not charged.
    pub fn call_queue(&self, name: &Topic, action: Action, payload: Bytes) -> Call {
        Call::to(self.clone(), scoped::topic(true, None, name), Some(action), payload)
    }

    /// Takes the calls to the queue `name`. Each says in its header `mesh-action` what was checked.
    pub async fn serve_queue(&self, name: &Topic) -> Result<Provider, Error> {
        Provider::register(self.clone(), Pattern::new(scoped::topic(true, None, name)?.as_str())?)
            .await
    }

    /// See [`QueueOffer`].
    pub fn offer_queue(&self, name: &Topic) -> Result<QueueOffer, Error> {
        let (shared, pattern) =
            (self.shared().clone(), Pattern::new(scoped::topic(true, None, name)?.as_str())?);
        let _advertised = Advertised::new(&shared, Advert::offered(pattern.clone()))?;
        shared.calls.offer_queue(shared.id, &pattern, true);
        Ok(QueueOffer { shared, pattern, _advertised })
    }

    /// The live nodes of this realm that hold the queue `name`.
    pub async fn queue_nodes(&self, name: &Topic) -> Result<Vec<NodeId>, Error> {
        let (shared, wire) = (self.shared(), scoped::topic(true, None, name)?);
        shared.ensure_route(&wire).await?;
        let [first, last] = [0, u8::MAX].map(|byte| (wire.clone(), NodeId::from_bytes([byte; 32])));
        let mut nodes: Vec<_> = shared
            .calls
            .queues
            .borrow()
            .range(first..=last)
            .filter(|(_, [providers, _])| *providers > 0)
            .map(|((_, node), _)| *node)
            .collect();
        nodes.retain(|node| shared.access.node_may(node, Action::Register, &wire));
        Ok(nodes)
    }

    /// Whether this handle may do `action` on the queue `name`, of its own or another `realm`.
    pub fn authorize_queue(
        &self,
        realm: Option<&Realm>,
        name: &Topic,
        action: Action,
    ) -> Result<(), Error> {
        self.actor().check_as(action, Resource::Queue, &scoped::topic(true, realm, name)?)
    }

    /// Counts messages of these sizes for the queue `name` against the tenant's quotas, all or none.
    pub fn charge_queue(&self, name: &Topic, sizes: &[usize]) -> Result<(), Error> {
        let wire = scoped::topic(true, None, name)?;
        self.actor().charge_all(&sizes.iter().map(|size| (&wire, *size)).collect::<Vec<_>>())
    }

    /// What the names of this handle's tenant start with, unless the node is that tenant's own.
    pub fn guest_prefix(&self) -> Option<String> {
        self.actor().guest_prefix()
    }

    /// Says why no gateway would take a send to the queue `name` of another `realm`.
    pub async fn check_queue_route(&self, realm: &Realm, name: &Topic) -> Result<(), Error> {
        let wire = Pattern::new(scoped::topic(true, Some(realm), name)?.as_str())?;
        let routed = self.shared().check_route(realm, &wire, Operations::ENQUEUE).await;
        routed.inspect_err(|error| self.actor().refused(Action::Publish, wire.as_str(), error))
    }

    /// The queues that match and that this handle may use, each with its node or a gateway to it.
    pub async fn queues(&self, pattern: &Pattern) -> Result<Vec<(Realm, Topic, NodeId)>, Error> {
        let open = self.shared().access.isolation != Isolation::Strict;
        let shown = |(wire, node): (Topic, NodeId)| {
            let scoped = Scoped::of(wire.as_str());
            let name = Topic::new(scoped.name)
                .ok()
                .filter(|name| pattern.matches(name) && (open || !scoped.is_foreign()))?;
            let usable = [Action::Publish, Action::Subscribe, Action::Register]
                .into_iter()
                .any(|action| self.actor().allows(action, &wire));
            usable.then(|| (scoped.realm().unwrap_or(self.realm().clone()), name, node))
        };
        Ok(self.shared().queues(false).await?.into_iter().filter_map(shown).collect())
    }
}
