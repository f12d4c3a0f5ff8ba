//! A client whose token has been verified.

use std::sync::Arc;
use std::time::SystemTime;

use mesh_wire::{Pattern, Realm, TenantId, Topic};

use crate::Action;
use crate::grant::Rights;

/// Why a client may not do something.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message explains its fields")]
pub enum Denied {
    /// The token does not grant it.
    #[error("the token does not grant {action} on {name}; issue one with --{action}")]
    #[non_exhaustive]
    NotGranted { action: Action, name: String },
    /// The name is outside the client's tenant.
    #[error("{name} is outside tenant {tenant}, whose names start with \"{tenant}.\"")]
    #[non_exhaustive]
    OutsideTenant { tenant: TenantId, name: String },
}

impl Denied {
    /// A stable name for the kind of refusal.
    pub fn code(&self) -> &'static str {
        match self {
            Self::NotGranted { .. } => "forbidden",
            Self::OutsideTenant { .. } => "tenant_violation",
        }
    }
}

/// A client that has proved who it is. Clones share it.
#[derive(Debug, Clone)]
pub struct Principal {
    pub(crate) realm: Realm,
    pub(crate) expires: SystemTime,
    pub(crate) rights: Arc<Rights>,
}

impl Principal {
    /// The client's id. Two tenants may each have a client of one id.
    pub fn client(&self) -> &str {
        &self.rights.sub
    }

    /// The realm that it is in.
    pub fn realm(&self) -> &Realm {
        &self.realm
    }

    /// The tenant that it is confined to.
    pub fn tenant(&self) -> Option<&TenantId> {
        self.rights.tenant.as_ref()
    }

    /// When its token ends.
    pub fn expires(&self) -> SystemTime {
        self.expires
    }

    /// Whether it may do everything in its realm, or in its tenant if it has one.
    pub fn is_admin(&self) -> bool {
        self.rights.admin
    }

    /// Decides whether the client may do `action` on `topic`.
    pub fn authorize(&self, action: Action, topic: &Topic) -> Result<(), Denied> {
        let in_tenant = |tenant: &TenantId| topic.segments().next() == Some(tenant.as_str());
        self.decide(action, topic.as_str(), in_tenant, |granted| granted.matches(topic))
    }

    /// Decides whether any part of `pattern` is open to the client. Each event must still pass
    /// [`authorize`](Self::authorize) on its own topic.
    pub fn may_subscribe(&self, pattern: &Pattern) -> Result<(), Denied> {
        let reaches = |pattern: &Pattern, tenant: &TenantId| {
            pattern
                .segments()
                .next()
                .is_some_and(|first| first == tenant.as_str() || first.starts_with('*'))
        };
        let granted = |granted: &Pattern| {
            granted.overlaps(pattern) && self.tenant().is_none_or(|tenant| reaches(granted, tenant))
        };
        self.decide(Action::Subscribe, pattern.as_str(), |tenant| reaches(pattern, tenant), granted)
    }

    fn decide(
        &self,
        action: Action,
        name: &str,
        in_tenant: impl Fn(&TenantId) -> bool,
        granted: impl Fn(&Pattern) -> bool,
    ) -> Result<(), Denied> {
        match self.tenant() {
            Some(tenant) if !in_tenant(tenant) => {
                Err(Denied::OutsideTenant { tenant: tenant.clone(), name: name.into() })
            }
            _ if self.is_admin() || self.rights.patterns(action).iter().any(granted) => Ok(()),
            _ => Err(Denied::NotGranted { action, name: name.into() }),
        }
    }
}
