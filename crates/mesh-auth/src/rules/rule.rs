//! One access rule.

use std::fmt;

use mesh_wire::{Pattern, Realm, TenantId};
use serde::Deserialize;

use super::subject::{ResolvedSubject, Resource};
use crate::Action;
use crate::list::{given, words};
use crate::name_set::NameSet;
use crate::word::Word;

pub(super) const TENANT: &str = "{tenant}";
pub(super) const CLIENT: &str = "{client}";

#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Rule {
    pub(super) pattern: Template,
    #[serde(deserialize_with = "words")]
    pub(super) action: Vec<Action>,
    pub(super) allow: bool,
    #[serde(default, deserialize_with = "words")]
    pub(super) resource: Vec<Resource>,
    #[serde(default, deserialize_with = "given")]
    pub(super) realm: Option<Realm>,
    #[serde(default, deserialize_with = "given")]
    pub(super) tenant: Option<TenantId>,
    #[serde(default, deserialize_with = "given")]
    pub(super) role: Option<Word>,
    #[serde(default, deserialize_with = "given")]
    pub(super) client: Option<Word>,
}

/// A pattern that may have `{tenant}` and `{client}` as segments.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Template(String);

impl TryFrom<String> for Template {
    type Error = String;
    fn try_from(text: String) -> Result<Self, String> {
        let plain =
            text.split('.').map(|part| if [TENANT, CLIENT].contains(&part) { "*" } else { part });
        let plain = plain.collect::<Vec<_>>().join(".");
        if plain.contains(['{', '}']) {
            return Err(format!(
                "the only placeholders are {TENANT} and {CLIENT}, each as a whole segment"
            ));
        }
        Pattern::new(&plain).map(|_| Self(text)).map_err(|error| error.to_string())
    }
}

impl Template {
    pub(super) fn segments(&self) -> impl Iterator<Item = &str> {
        self.0.split('.')
    }

    /// Fills in the placeholders, and returns the names that the pattern then matches. Returns `None`
    /// if a placeholder has no value.
    pub(super) fn bind<'a>(
        &'a self,
        prefix: Option<&'a str>,
        client: Option<&'a str>,
    ) -> Option<NameSet<'a>> {
        let mut parts = Vec::new();
        for segment in self.segments() {
            match segment {
                "**" => {}
                "*" => parts.push(None),
                TENANT => parts.extend(prefix?.split('.').map(Some)),
                // An id with a dot gets no names. If it counted as several segments, client `a.b` could
                // use names of client `a`.
                CLIENT => parts.push(Some(client.filter(|id| !id.contains(['.', '*']))?)),
                text => parts.push(Some(text)),
            }
        }
        Some(NameSet::new(parts, self.0.ends_with("**")))
    }
}

impl Rule {
    pub(super) fn selectors(&self) -> [Option<&str>; 4] {
        [
            self.realm.as_ref().map(Realm::as_str),
            self.tenant.as_ref().map(TenantId::as_str),
            self.role.as_ref().map(|role| &*role.0),
            self.client.as_ref().map(|client| &*client.0),
        ]
    }

    pub(super) fn is_for(&self, action: Action, resource: Resource) -> bool {
        let covers = |&own: &Resource| {
            own == resource || (own, resource) == (Resource::Rpc, Resource::Stream)
        };
        self.action.contains(&action)
            && (self.resource.is_empty() || self.resource.iter().any(covers))
    }

    pub(super) fn selects(&self, who: ResolvedSubject<'_>) -> bool {
        let [realm, tenant, role, client] = self.selectors();
        realm.is_none_or(|realm| realm == who.realm)
            && (tenant.is_none() || tenant == who.tenant)
            && role.is_none_or(|role| who.roles.iter().any(|held| held == role))
            && (client.is_none() || client == who.client)
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", if self.allow { "allow" } else { "deny" }, self.pattern.0)?;
        for (key, value) in ["realm", "tenant", "role", "client"].into_iter().zip(self.selectors())
        {
            value.map_or(Ok(()), |value| write!(f, ", {key} {value}"))?;
        }
        Ok(())
    }
}

/// A rule with its placeholders filled in for one subject.
pub(super) struct BoundRule<'a> {
    /// The rule's position in the file, counted from 1.
    pub(super) number: usize,
    pub(super) rule: &'a Rule,
    pub(super) names: NameSet<'a>,
}

impl BoundRule<'_> {
    /// Whether this is an allow rule that is strictly narrower than `deny`.
    pub(super) fn overrides(&self, deny: &Self) -> bool {
        let (own, other) = (self.rule.selectors(), deny.rule.selectors());
        self.rule.allow
            && deny.names.includes(&self.names)
            && own.iter().zip(&other).all(|(own, other)| other.is_none() || own == other)
            && (own != other || self.names != deny.names)
    }
}

impl fmt::Display for BoundRule<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "rule {} ({})", self.number, self.rule)
    }
}
