use mesh_wire::NodeId;

/// Whether the other nodes had a subscription or a provider by the time that the call returned.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Confirmation {
    #[doc(hidden)]
    pub complete: bool,
    #[doc(hidden)]
    pub missing: Vec<NodeId>,
}

impl Confirmation {
    /// Whether every live node that could send to it confirmed. Whatever such a node sends
    /// afterwards arrives.
    pub fn is_complete(&self) -> bool {
        self.complete
    }

    /// The nodes that did not confirm in time. They are still told, until they do or die.
    pub fn missing(&self) -> &[NodeId] {
        &self.missing
    }
}
