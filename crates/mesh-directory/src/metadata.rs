//! What a member says about itself in its membership record.

use std::collections::BTreeMap;

use mesh_swim::Member;
use mesh_wire::{NodeId, TenantId, codec};
use serde::{Deserialize, Serialize};

/// What a member's record says beside its name and address. It is the member's own word, which no CA
/// has checked.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Metadata {
    /// Text from its settings.
    pub labels: BTreeMap<String, String>,
    /// Its links, if it lacks some that it wants. Other nodes need them to route to it.
    pub(crate) neighbours: Vec<NodeId>,
    /// Whether it has storage.
    pub stores: bool,
    /// Its tenant. Its certificate decides instead whenever it is given anything.
    pub tenant: Option<TenantId>,
    /// Whether it exchanges events with gateways.
    pub open: bool,
    /// Whether it renews members' certificates.
    pub renews: bool,
}

impl Metadata {
    /// Reads the record of `member`. A record that cannot be read gives the defaults.
    pub fn of(member: &Member) -> Self {
        codec::decode(member.metadata()).unwrap_or_default()
    }
}
