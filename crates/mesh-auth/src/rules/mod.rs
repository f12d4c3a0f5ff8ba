//! A realm's rules: tenants, their quotas, the ACL, and channels.

mod acl;
mod explain;
mod patterns;
mod rule;
mod subject;
mod tenants;

use mesh_wire::{TenantId, Topic};
use serde::{Deserialize, Deserializer};

use self::acl::Acl;
pub use self::explain::Explanation;
use self::subject::ResolvedSubject;
pub use self::subject::{Resource, Subject};
use self::tenants::Tenants;
use crate::list::checked;
use crate::name_set::after;
use crate::{Action, ChannelRegistry, Denied, Quotas};

/// The contents of a rules file, read with serde. The default has no ACL and no quotas.
///
/// A tenant is confined to its prefix. If there is an ACL, an action also needs a matching allow rule.
/// A matching deny rule wins, unless a strictly narrower allow rule matches too.
///
/// ```
/// use mesh_auth::{Action, Resource, Rules, Subject};
///
/// let acl = r#"{"acl": [{"pattern": "orders.*", "action": "publish", "allow": true}]}"#;
/// let rules: Rules = serde_json::from_str(acl)?;
/// let (node, topic) = (Subject::new("com.example".parse()?), "orders.new".parse()?);
/// assert!(rules.authorize(&node, Action::Publish, Resource::Topic, &topic).is_ok());
/// assert!(rules.authorize(&node, Action::Subscribe, Resource::Topic, &topic).is_err());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Rules {
    #[serde(deserialize_with = "checked")]
    tenants: Tenants,
    #[serde(deserialize_with = "present")]
    acl: Option<Acl>,
    #[serde(deserialize_with = "checked")]
    channels: ChannelRegistry,
}

fn present<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Acl>, D::Error> {
    checked(from).map(Some)
}

impl Rules {
    /// Whether there is no ACL, so that only tenants' prefixes limit anyone.
    pub fn is_open(&self) -> bool {
        self.acl.is_none()
    }

    /// The prefix of the tenant's names. An unlisted tenant's prefix is its id. If a listed tenant's
    /// prefix starts with that id, the result is `None`, and the unlisted tenant may use no names.
    pub fn prefix_of<'a>(&'a self, tenant: &'a TenantId) -> Option<&'a str> {
        self.tenants.own_prefix(tenant.as_str())
    }

    /// The tenants that are listed, in order.
    pub fn tenants(&self) -> impl Iterator<Item = &TenantId> {
        self.tenants.ids()
    }

    /// The tenant's quotas. An unlisted tenant has none.
    pub fn quotas(&self, tenant: &TenantId) -> Quotas {
        self.tenants.quotas(tenant)
    }

    /// The only tenant, listed or not, that could use `name`.
    pub fn owner_of(&self, name: &Topic) -> Option<TenantId> {
        self.tenants.owner(name.as_str())?.parse().ok()
    }

    /// The channels that have settings.
    pub fn channels(&self) -> &ChannelRegistry {
        &self.channels
    }

    /// Decides whether `subject` may do `action` on `name`.
    pub fn authorize(
        &self,
        subject: &Subject,
        action: Action,
        resource: Resource,
        name: &Topic,
    ) -> Result<(), Denied> {
        let name = name.as_str();
        let who = self.confine(subject, name, |prefix| after(name, prefix).is_some())?;
        match self.acl.as_ref().is_none_or(|acl| acl.allows(who, action, resource, name)) {
            true => Ok(()),
            false => Err(Denied::ByRules { action, name: name.into() }),
        }
    }

    /// Decides whether `node`, or any client that could be attached to it, may do `action` on
    /// `name`. Such a client has any id, any tenant if the node has none, and any realm if the
    /// node has the role `gateway`.
    pub fn may_carry(
        &self,
        node: &Subject,
        action: Action,
        resource: Resource,
        name: &Topic,
    ) -> Result<(), Denied> {
        let name = name.as_str();
        let who = self.confine(node, name, |prefix| after(name, prefix).is_some())?;
        let Some(acl) = &self.acl else { return Ok(()) };
        let gateway = who.roles.iter().any(|role| role == "gateway");
        let anyone = |who| acl.allows_anyone(who, gateway, action, resource, name);
        let owner = |id| {
            anyone(ResolvedSubject {
                tenant: Some(id),
                prefix: Some(self.tenants.prefix(id)),
                ..who
            })
        };
        let allowed = acl.allows(who, action, resource, name)
            || anyone(who)
            || (who.tenant.is_none() && self.tenants.owner(name).is_some_and(owner));
        if allowed { Ok(()) } else { Err(Denied::ByRules { action, name: name.into() }) }
    }

    /// Looks up the subject's prefix, if it has a tenant, and refuses unless `name` is `inside`.
    fn confine<'a>(
        &'a self,
        subject: &'a Subject,
        name: &str,
        inside: impl Fn(&str) -> bool,
    ) -> Result<ResolvedSubject<'a>, Denied> {
        let prefix = |tenant: &'a TenantId| match self.tenants.own_prefix(tenant.as_str()) {
            Some(prefix) if inside(prefix) => Ok(prefix),
            Some(prefix) => Err(Denied::OutsideTenant {
                tenant: tenant.clone(),
                prefix: prefix.into(),
                name: name.into(),
            }),
            None => Err(Denied::NoPrefix { tenant: tenant.clone() }),
        };
        Ok(ResolvedSubject {
            realm: subject.realm.as_str(),
            tenant: subject.tenant.as_ref().map(TenantId::as_str),
            prefix: subject.tenant.as_ref().map(prefix).transpose()?,
            roles: &subject.roles,
            client: subject.client.as_deref(),
        })
    }
}
