//! A client whose token has been verified.

use std::sync::Arc;
use std::time::SystemTime;

use mesh_wire::{Pattern, Realm, TenantId, Topic};

use crate::grant::Rights;
use crate::name_set::NameSet;
use crate::{Action, Grant};

/// Why a node or a client may not do something.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message explains its fields")]
pub enum Denied {
    /// The token does not grant it.
    #[error("the token does not grant {action} on {name}; issue one with --{action}")]
    #[non_exhaustive]
    NotGranted { action: Action, name: String },
    /// The name is outside the client's tenant.
    #[error("{name} is outside tenant {tenant}, whose names start with \"{prefix}.\"")]
    #[non_exhaustive]
    OutsideTenant { tenant: TenantId, prefix: String, name: String },
    /// The tenant is not listed, and its id cannot be its prefix because that overlaps a listed
    /// tenant's.
    #[error(
        "tenant {tenant} cannot have its id as its prefix; give it a topic_prefix in the rules"
    )]
    #[non_exhaustive]
    NoPrefix { tenant: TenantId },
    /// The ACL does not allow it.
    #[error("the access rules do not allow {action} on {name}; `mesh policy explain` says why")]
    #[non_exhaustive]
    ByRules { action: Action, name: String },
    /// A channel's settings do not allow it.
    #[error("to {action} on channel {name} needs {needs}")]
    #[non_exhaustive]
    Channel { action: Action, name: String, needs: String },
}

impl Denied {
    /// A stable name for the kind of refusal.
    pub fn code(&self) -> &'static str {
        match self {
            Self::NotGranted { .. } | Self::ByRules { .. } | Self::Channel { .. } => "forbidden",
            Self::OutsideTenant { .. } | Self::NoPrefix { .. } => "tenant_violation",
        }
    }
}

/// An authenticated client and its rights. Clones are cheap.
#[derive(Debug, Clone)]
pub struct Principal {
    pub(crate) realm: Realm,
    pub(crate) expires: SystemTime,
    pub(crate) rights: Arc<Rights>,
    /// The id of the API key that it authenticated with, if it used one.
    pub(crate) key: Option<Arc<str>>,
}

impl Principal {
    /// Creates a client that the caller has authenticated by other means, such as a certificate.
    pub fn new(realm: Realm, grant: Grant, expires: SystemTime) -> Self {
        Self { realm, expires, rights: Arc::new(grant.0), key: None }
    }

    /// The public id of the API key that it came from, if it came from one.
    pub fn key_id(&self) -> Option<&str> {
        self.key.as_deref()
    }

    /// The client's id. Clients of different tenants may have the same id.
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

    /// When its credential expires.
    pub fn expires(&self) -> SystemTime {
        self.expires
    }

    /// Whether it may do everything in its realm, or in its tenant if it has one.
    pub fn is_admin(&self) -> bool {
        self.rights.admin
    }

    /// Decides whether the token grants `action` on `name`. Tenants are left to [`Rules`](crate::Rules).
    pub fn grants(&self, action: Action, name: &Topic) -> Result<(), Denied> {
        self.granted(action, name.as_str(), |granted| granted.matches(name))
    }

    /// Decides whether the token grants `action` on any name of `pattern`.
    pub fn grants_some(&self, action: Action, pattern: &Pattern) -> Result<(), Denied> {
        self.granted(action, pattern.as_str(), |granted| granted.overlaps(pattern))
    }

    /// Whether the token grants `action` on every name of `pattern`. The result is `false` if the
    /// pattern is covered only by several grants together.
    pub fn grants_all(&self, action: Action, pattern: &Pattern) -> bool {
        let wanted = NameSet::of(pattern.as_str());
        let includes = |granted: &Pattern| NameSet::of(granted.as_str()).includes(&wanted);
        self.is_admin() || self.rights.patterns(action).iter().any(includes)
    }

    fn granted(
        &self,
        action: Action,
        name: &str,
        fits: impl Fn(&Pattern) -> bool,
    ) -> Result<(), Denied> {
        match self.is_admin() || self.rights.patterns(action).iter().any(fits) {
            true => Ok(()),
            false => Err(Denied::NotGranted { action, name: name.into() }),
        }
    }

    /// A hash that is equal for clients with the same grants for `action`, in any order. The realm's
    /// rules may still treat such clients differently.
    pub fn fingerprint(&self, action: Action) -> [u8; 16] {
        let mut patterns: Vec<_> =
            self.rights.patterns(action).iter().map(Pattern::as_str).collect();
        if self.is_admin() {
            patterns.clear();
        }
        patterns.sort_unstable();
        patterns.dedup();
        let mut hasher = blake3::Hasher::new();
        hasher.update(&[u8::from(self.is_admin())]);
        // No name holds a line break, so the parts cannot run together.
        for part in patterns {
            hasher.update(part.as_bytes()).update(b"\n");
        }
        let mut fingerprint = [0; 16];
        hasher.finalize_xof().fill(&mut fingerprint);
        fingerprint
    }
}
