//! What all routes of a gateway share.

use std::path::PathBuf;

use mesh_identity::Verifier;
use parking_lot::RwLock;
use tokio::time::Instant;

use crate::audit::Trail;

/// The parts of a gateway that do not belong to any one route.
#[derive(Debug)]
pub(crate) struct GatewayContext {
    /// The node's data folder.
    pub(crate) dir: PathBuf,
    pub(crate) trail: Trail,
    /// Checks the signatures of events. It is replaced with each new policy.
    pub(crate) verifier: RwLock<Verifier>,
    /// The instant from which rate limiters count time.
    pub(crate) started: Instant,
}
