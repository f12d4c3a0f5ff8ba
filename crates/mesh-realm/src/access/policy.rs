//! The rules in force, with a cache of what they have allowed.

use std::sync::Arc;

use mesh_auth::{Action, AuthGuard, GuardName, Resource, Rules, Subject, Verdict};
use mesh_identity::Claims;
use mesh_wire::Topic;
use mesh_wire::scoped::Scoped;

use crate::error::Error;

/// The rules in force, and a cache of what they have allowed. A change of rules replaces the whole.
pub(super) struct Policy {
    pub(super) rules: Arc<Rules>,
    /// This node's own certificate.
    pub(super) claims: Claims,
    pub(super) guard: AuthGuard,
}

impl Policy {
    /// Runs `decide`, unless the cache says that the [`cache_key`] `who` is allowed `name`.
    #[inline]
    pub(super) fn check_cached<E>(
        &self,
        who: u64,
        name: &GuardName,
        decide: impl FnOnce() -> Result<(), E>,
    ) -> Result<(), E> {
        if self.guard.check(who, name) != Verdict::Allowed {
            decide()?;
            if !self.guard.authorize(who, name) {
                self.guard.clear();
            }
        }
        Ok(())
    }
}

/// A topic, prepared for the check of each event that is published on it. It holds the rules that were in
/// force when it was made, so make a new one when [they change](crate::ProtocolHandler::access_changed).
pub struct TopicGuard {
    pub(super) policy: Arc<Policy>,
    pub(super) key: GuardName,
}

impl std::fmt::Debug for TopicGuard {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("TopicGuard").finish_non_exhaustive()
    }
}

/// Packs a subject's `serial`, an action and a resource into the number under which decisions are cached.
#[inline]
pub(super) fn cache_key(serial: u64, action: Action, resource: Resource) -> u64 {
    serial | (action as u64) << 4 | resource as u64
}

/// The node with `claims`, as the rules see it.
pub fn subject_of(claims: &Claims) -> Subject {
    Subject::new(claims.realm().clone()).tenant(claims.tenant().cloned()).roles(claims.roles())
}

/// The kind of resource that `action` on the name `wire` is about. A call with streamed replies is about
/// [`Resource::Stream`] instead, which the name does not show.
pub fn resource_of(action: Action, wire: &str) -> Resource {
    match action {
        _ if wire.starts_with("$queue.") => Resource::Queue,
        Action::Call | Action::Register => Resource::Rpc,
        _ => Resource::Topic,
    }
}

/// Strips the realm from a wire name, since rules and tokens use names within a realm.
pub(super) fn relative(wire: &Topic) -> Result<Topic, Error> {
    match Scoped::of(wire.as_str()).name {
        name if name.len() == wire.as_str().len() => Ok(wire.clone()),
        name => Ok(Topic::new(name)?),
    }
}
