//! The rules of a policy: the names that it allows, denies and translates.

use mesh_wire::{Pattern, Realm};

use crate::Diagnostic;
use crate::template::{Target, Template, covers};
use crate::values::Located;

/// The realms that a file lists.
#[derive(Debug, Clone)]
pub(crate) struct KnownRealms {
    pub(crate) realms: Vec<Realm>,
    pub(crate) partners: Vec<Realm>,
}

impl KnownRealms {
    pub(crate) fn all(&self) -> impl Iterator<Item = &Realm> {
        self.realms.iter().chain(&self.partners)
    }

    /// The realms from which a route can lead to `to`. No route leads from one partner straight to
    /// another.
    pub(crate) fn sources<'a>(&'a self, to: &'a Realm) -> impl Iterator<Item = &'a Realm> {
        let partners = if self.partners.contains(to) { &[][..] } else { &self.partners };
        self.realms.iter().chain(partners).filter(move |from| *from != to)
    }
}

/// Which realm's names a rule is about.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Scope {
    /// The names of the realm that the route comes from.
    Own,
    /// Like `Own`, but the rule applies only on the route from this realm.
    Only(Realm),
    /// The names that a partner's gateway has already translated into `to_realm`.
    Translated,
    /// The names of third realms, whose events pass through.
    Transit(Pattern),
}

/// A set of names, from one entry in a policy.
#[derive(Debug, Clone)]
pub(crate) struct Rule {
    pub(crate) scope: Scope,
    pub(crate) template: Template,
    pub(crate) written: Located<String>,
}

/// The `from` and `to` of a translation or an aggregation.
#[derive(Debug)]
pub(crate) struct Mapping {
    pub(crate) from: Rule,
    pub(crate) to: Target,
}

impl Rule {
    /// Parses `topic`, which is what follows the realm in the full name `written`.
    pub(super) fn new(
        scope: Scope,
        topic: &str,
        written: &Located<String>,
    ) -> Result<Self, Diagnostic> {
        let template = Template::parse(topic).map_err(|text| written.diagnostic(text))?;
        Ok(Self { scope, template, written: written.clone() })
    }

    pub(super) fn pattern(&self) -> &Pattern {
        &self.template.pattern
    }

    /// Whether this rule applies to every name that `other` applies to.
    pub(crate) fn covers(&self, other: &Rule) -> bool {
        let realms = match (&self.scope, &other.scope) {
            (Scope::Own, Scope::Only(_)) => true,
            (Scope::Transit(a), Scope::Transit(b)) => covers(a, b),
            (a, b) => a == b,
        };
        realms && covers(self.pattern(), other.pattern())
    }

    pub(crate) fn overlaps(&self, other: &Rule) -> bool {
        self.shares_realms(other) && self.pattern().overlaps(other.pattern())
    }

    fn shares_realms(&self, other: &Rule) -> bool {
        match (&self.scope, &other.scope) {
            (Scope::Own, Scope::Only(_)) | (Scope::Only(_), Scope::Own) => true,
            (Scope::Transit(a), Scope::Transit(b)) => a.overlaps(b),
            (a, b) => a == b,
        }
    }
}

/// Returns what follows `realm` and a dot in a full name.
pub(super) fn strip_realm<'a>(name: &'a str, realm: &str) -> Option<&'a str> {
    name.strip_prefix(realm)?.strip_prefix('.')
}
