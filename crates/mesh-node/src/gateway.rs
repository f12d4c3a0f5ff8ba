//! Gateways between realms, and signatures that other realms can check.

pub use mesh_bridge::{Error, Gateway, Policy, RouteState, RouteStatus, audit};
pub use mesh_gateway::signature::{SignatureError, Signed};

use crate::Event;
use crate::identity::Verifier;

/// Checks the signature of an event that was published as [`signed`](crate::Message::signed).
pub fn verify(verifier: &Verifier, event: &Event) -> Result<Signed, SignatureError> {
    mesh_gateway::signature::verify(
        verifier,
        event.realm(),
        event.topic(),
        event.headers(),
        event.payload(),
        event.timestamp(),
    )
}
