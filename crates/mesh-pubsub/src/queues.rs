//! What `mesh-queue` needs of a realm.

use bytes::Bytes;
use mesh_auth::{Action, Resource};
use mesh_realm::Operations;
use mesh_wire::scoped::{self, Scoped};
use mesh_wire::{NodeId, Pattern, Realm, Topic};

use crate::{Call, Error, Isolation, Provider, PubSub, QueueOffer};

#[doc(hidden)]
impl PubSub {
    pub fn call_queue(&self, name: &Topic, action: Action, payload: Bytes) -> Call {
        self.rpc().call_queue(self.handle(), name, action, payload)
    }

    pub async fn serve_queue(&self, name: &Topic) -> Result<Provider, Error> {
        self.rpc().serve_queue(self.handle(), name).await
    }

    pub fn offer_queue(&self, name: &Topic) -> Result<QueueOffer, Error> {
        self.rpc().offer_queue(name)
    }

    pub async fn queue_nodes(&self, name: &Topic) -> Result<Vec<NodeId>, Error> {
        self.rpc().queue_nodes(name).await
    }

    pub fn boot(&self) -> tokio::sync::watch::Receiver<u64> {
        self.context().boot()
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
        let routed = self.context().check_route(realm, &wire, Operations::ENQUEUE).await;
        routed
            .inspect_err(|error| self.actor().record_denial(Action::Publish, wire.as_str(), error))
    }

    /// The queues that match and that this handle may use, each with its node or a gateway to it.
    pub async fn queues(&self, pattern: &Pattern) -> Result<Vec<(Realm, Topic, NodeId)>, Error> {
        let open = self.context().access().isolation() != Isolation::Strict;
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
        Ok(self.rpc().queues(false).await?.into_iter().filter_map(shown).collect())
    }
}
