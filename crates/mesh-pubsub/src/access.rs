//! Who is acting, and what they may do.

use mesh_auth::{Action, Principal};
use mesh_wire::{Pattern, Topic};

use crate::Error;

/// The program that runs the node, or one of the node's clients.
#[derive(Debug)]
pub(crate) struct Actor {
    /// Unique in the realm. Empty for the program.
    pub(crate) name: String,
    principal: Option<Principal>,
    key: [u8; 32],
}

impl Actor {
    pub(crate) fn new(principal: Option<Principal>) -> Self {
        // Two tenants may each have a client of one id.
        let name = |client: &Principal| {
            format!("{}/{}", client.tenant().map_or("", |tenant| tenant.as_str()), client.client())
        };
        let name = principal.as_ref().map(name).unwrap_or_default();
        Self {
            key: blake3::derive_key("mesh 2026 idempotency client", name.as_bytes()),
            name,
            principal,
        }
    }

    /// A hash of `id` that no other actor can arrive at, so that none can pass for this one's retry.
    pub(crate) fn own<const N: usize>(&self, id: &[u8]) -> [u8; N] {
        blake3::keyed_hash(&self.key, id).as_bytes().as_chunks().0[0]
    }

    #[inline]
    pub(crate) fn check(&self, action: Action, name: &Topic) -> Result<(), Error> {
        self.principal.as_ref().map_or(Ok(()), |client| Ok(client.authorize(action, name)?))
    }

    pub(crate) fn allows(&self, action: Action, name: &Topic) -> bool {
        self.check(action, name).is_ok()
    }

    /// Whether any name under `pattern` is open to it.
    pub(crate) fn reach(&self, _action: Action, pattern: &Pattern) -> Result<(), Error> {
        self.principal.as_ref().map_or(Ok(()), |client| Ok(client.may_subscribe(pattern)?))
    }

    /// Equal for actors that may read the same part of `pattern`.
    pub(crate) fn scope(&self, _pattern: &Pattern) -> Vec<u8> {
        Vec::new()
    }
}
