//! The members of a realm, as users see them.

use std::collections::BTreeMap;

use mesh_directory::Metadata;
use mesh_swim::State;
use mesh_wire::{NodeId, NodeName};

/// What this node knows of one node of the realm.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// Its id.
    pub id: NodeId,
    /// Its name.
    pub name: NodeName,
    /// Where it says that it can be dialled.
    pub address: String,
    /// Whether it is alive.
    pub state: State,
    /// What its settings say of it. This is its own word, not the CA's.
    pub metadata: BTreeMap<String, String>,
    /// Whether it says that it stores events.
    pub has_storage: bool,
}

impl Member {
    pub(crate) fn new(member: &mesh_swim::Member) -> Self {
        let metadata = Metadata::of(member);
        Self {
            id: member.id(),
            name: member.name().clone(),
            address: member.address().into(),
            state: member.state(),
            metadata: metadata.labels,
            has_storage: metadata.stores,
        }
    }
}
