//! What identifies a group.

use mesh_identity::Claims;
use mesh_realm::access::Actor;
use mesh_wire::{Pattern, TenantId, Topic};
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct GroupKey {
    pub(crate) pattern: Pattern,
    /// A hash of the group's name, and of which part of the pattern its members may read. Members with
    /// different rights are thus in different groups, and none can use up events that it may not see.
    pub(crate) group: [u8; 16],
    /// The tenant that owns the group. A tenant's node can have members only in that tenant's groups.
    pub(crate) tenant: Option<TenantId>,
}

impl GroupKey {
    /// The group that `actor` gets under the present rules, if it joins `name` on the wire `pattern`.
    pub(crate) fn new(actor: &Actor, pattern: &Pattern, name: &str) -> Self {
        let mut hash = blake3::Hasher::new_derive_key("mesh 2026 subscription group");
        hash.update(name.as_bytes()).update(&[0]).update(&actor.read_scope(pattern));
        Self {
            pattern: pattern.clone(),
            group: hash.finalize().as_bytes().as_chunks().0[0],
            tenant: actor.tenant().cloned(),
        }
    }

    /// Whether the node with `claims` can have members in this group.
    pub(crate) fn is_open_to(&self, claims: &Claims) -> bool {
        claims.tenant().is_none_or(|own| self.tenant.as_ref() == Some(own))
    }
}

/// Makes up a topic that `pattern` matches.
pub(crate) fn sample_topic(pattern: &Pattern) -> Option<Topic> {
    let segments = pattern.segments().map(|it| if it.starts_with('*') { "_" } else { it });
    Topic::new(&segments.collect::<Vec<_>>().join(".")).ok()
}
