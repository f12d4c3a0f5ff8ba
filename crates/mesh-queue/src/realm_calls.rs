//! Queues as the realm sees them: a queue is a procedure with a reserved name, and has access rules of its own.

use bytes::Bytes;
use mesh_auth::{Action, Resource};
use mesh_pubsub::{Call, Error, Isolation, Provider, PubSub};
use mesh_realm::Operations;
use mesh_wire::scoped::{self, Scoped};
use mesh_wire::{NodeId, Pattern, Realm, Topic};

/// Calls the node of the queue `name`, for something that needs `action`.
pub(crate) fn call_queue(pubsub: &PubSub, name: &Topic, action: Action, payload: Bytes) -> Call {
    pubsub.rpc().call_queue(pubsub.handle(), name, action, payload)
}

/// Takes the calls to the queue `name`.
pub(crate) async fn serve_queue(pubsub: &PubSub, name: &Topic) -> Result<Provider, Error> {
    pubsub.rpc().serve_queue(pubsub.handle(), name).await
}

/// Fails unless `pubsub` may do `action` on the queue `name`, of its own or another `realm`.
pub(crate) fn authorize_queue(
    pubsub: &PubSub,
    realm: Option<&Realm>,
    name: &Topic,
    action: Action,
) -> Result<(), Error> {
    pubsub.handle().actor().check_as(action, Resource::Queue, &scoped::topic(true, realm, name)?)
}

/// Counts messages of these sizes for the queue `name` against the tenant's quotas, all or none.
pub(crate) fn charge_queue(pubsub: &PubSub, name: &Topic, sizes: &[usize]) -> Result<(), Error> {
    let wire = scoped::topic(true, None, name)?;
    pubsub.handle().actor().charge_all(&sizes.iter().map(|size| (&wire, *size)).collect::<Vec<_>>())
}

/// Fails unless a gateway would take a send to the queue `name` of another `realm`.
pub(crate) async fn check_queue_route(
    pubsub: &PubSub,
    realm: &Realm,
    name: &Topic,
) -> Result<(), Error> {
    let wire = Pattern::new(scoped::topic(true, Some(realm), name)?.as_str())?;
    let routed = pubsub.handle().context().check_route(realm, &wire, Operations::ENQUEUE).await;
    routed.inspect_err(|error| {
        pubsub.handle().actor().record_denial(Action::Publish, wire.as_str(), error);
    })
}

/// The queues that match and that `pubsub` may use, each with its node or a gateway to it.
pub(crate) async fn list_queues(
    pubsub: &PubSub,
    pattern: &Pattern,
) -> Result<Vec<(Realm, Topic, NodeId)>, Error> {
    let open = pubsub.handle().context().access().isolation() != Isolation::Strict;
    let shown = |(wire, node): (Topic, NodeId)| {
        let scoped = Scoped::of(wire.as_str());
        let name = Topic::new(scoped.name)
            .ok()
            .filter(|name| pattern.matches(name) && (open || !scoped.is_foreign()))?;
        let usable = [Action::Publish, Action::Subscribe, Action::Register]
            .into_iter()
            .any(|action| pubsub.handle().actor().allows(action, &wire));
        usable.then(|| (scoped.realm().unwrap_or(pubsub.realm().clone()), name, node))
    };
    Ok(pubsub.rpc().queues(false).await?.into_iter().filter_map(shown).collect())
}
