//! How far the news of a subscription or a provider has spread.

use mesh_wire::NodeId;

/// Says whether the other nodes knew of a new subscription or provider when the call that made it
/// returned.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Confirmation {
    /// See [`is_complete`](Self::is_complete).
    pub complete: bool,
    /// The nodes that did not confirm in time.
    pub missing: Vec<NodeId>,
}

impl Confirmation {
    /// Creates a confirmation from its fields.
    pub fn new(complete: bool, missing: Vec<NodeId>) -> Self {
        Self { complete, missing }
    }

    /// Whether every live node that could send to it confirmed. Whatever such a node sends
    /// afterwards arrives.
    pub fn is_complete(&self) -> bool {
        self.complete
    }

    /// The nodes that did not confirm in time. This node keeps telling them until they confirm or die.
    pub fn missing(&self) -> &[NodeId] {
        &self.missing
    }
}
