//! What `mesh-queue` needs of calls: a queue is a procedure with a reserved name, and rules of its own.

use std::collections::BTreeMap;

use bytes::Bytes;
use mesh_auth::{Action, Resource};
use mesh_wire::scoped::{self, Scoped};
use mesh_wire::{NodeId, Pattern, Realm, Topic};

use super::Calls;
use crate::handle::Shared;
use crate::port::Operations;
use crate::{Call, Error, Isolation, Provider, PubSub};

/// Each queue's wire name and node, and how many providers it has there.
pub(crate) type Queues = BTreeMap<(Topic, NodeId), usize>;

impl Calls {
    pub(super) fn list_queue(&self, node: NodeId, pattern: &Pattern, present: bool) {
        let Some(name) =
            Scoped::of(pattern.as_str()).queue.then(|| Topic::new(pattern.as_str()).ok()).flatten()
        else {
            return;
        };
        self.queues.send_modify(|queues| {
            let count = queues.remove(&(name.clone(), node)).unwrap_or(0);
            let count = if present { count + 1 } else { count.saturating_sub(1) };
            queues.extend((count > 0).then_some(((name, node), count)));
        });
    }
}

impl Shared {
    pub(crate) async fn queues(&self) -> Result<Vec<(Topic, NodeId)>, Error> {
        self.ensure_route(&Topic::new("$queue")?).await?;
        let mut queues: Vec<_> = self.calls.queues.borrow().keys().cloned().collect();
        queues.retain(|(name, node)| self.access.node_may(node, Action::Register, name));
        Ok(queues)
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

    /// Whether this handle may do `action` on the queue `name`.
    pub fn authorize_queue(&self, name: &Topic, action: Action) -> Result<(), Error> {
        self.actor().check_as(action, Resource::Queue, &scoped::topic(true, None, name)?)
    }

    /// Counts messages of these sizes for the queue `name` against the tenant's quotas, all or none.
    pub fn charge_queue(&self, name: &Topic, sizes: &[usize]) -> Result<(), Error> {
        let wire = scoped::topic(true, None, name)?;
        self.actor().charge_all(&sizes.iter().map(|size| (&wire, *size)).collect::<Vec<_>>())
    }

    /// Says why no gateway would take a send to the queue `name` of another `realm`.
    pub async fn check_queue_route(&self, realm: &Realm, name: &Topic) -> Result<(), Error> {
        let wire = Pattern::new(scoped::topic(true, Some(realm), name)?.as_str())?;
        self.shared().check_route(realm, &wire, Operations::ENQUEUE).await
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
        Ok(self.shared().queues().await?.into_iter().filter_map(shown).collect())
    }
}
