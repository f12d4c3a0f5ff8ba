//! The parts of the node that the server was given.

use mesh_bridge::{Gateway, RouteStatus};
use mesh_pubsub::PubSub;
use mesh_queue::Queues;

/// The node's realms, their queues, and its gateway. These handles act for the node and check no
/// access, so a handler must use its caller's own for anything that a client asks for.
pub(crate) struct Services {
    pub(crate) realms: Vec<PubSub>,
    pub(crate) queues: Vec<Queues>,
    pub(crate) gateway: Option<Gateway>,
}

impl Services {
    /// Why the node should get no traffic, or `None` if it is ready.
    pub(crate) fn why_not_ready(&self) -> Option<&'static str> {
        let of_realms = self.realms.iter().find_map(PubSub::why_not_ready);
        of_realms.or_else(|| self.queues.iter().find_map(Queues::why_not_ready))
    }

    /// The routes of the node's gateway, if it has one.
    pub(crate) fn routes(&self) -> Vec<RouteStatus> {
        self.gateway.iter().flat_map(Gateway::routes).collect()
    }
}
