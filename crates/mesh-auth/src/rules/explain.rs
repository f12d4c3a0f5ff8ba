//! Explanations of decisions, and warnings, for the author of the rules.

use std::collections::BTreeMap;
use std::fmt;

use mesh_wire::Topic;

use super::acl::winning_deny;
use super::rule::CLIENT;
use super::{Resource, Rules, Subject};
use crate::Action;
use crate::name_set::{NameSet, after};

/// Says which rule decides a request. Its text gives the reason and quotes rules, so do not show it to
/// clients.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Explanation {
    allowed: bool,
    rule: Option<usize>,
    reason: String,
}

impl Explanation {
    /// Whether the request is allowed.
    pub fn is_allowed(&self) -> bool {
        self.allowed
    }

    /// The position in `acl` of the deciding rule, counted from 1. `None` if no rule decides.
    pub fn rule(&self) -> Option<usize> {
        self.rule
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.reason)
    }
}

impl Rules {
    /// Says why [`authorize`](Self::authorize) decides as it does.
    pub fn explain(
        &self,
        subject: &Subject,
        action: Action,
        resource: Resource,
        name: &Topic,
    ) -> Explanation {
        let explanation = |allowed, rule, reason| Explanation { allowed, rule, reason };
        let name = name.as_str();
        let who = match self.confine(subject, name, |prefix| after(name, prefix).is_some()) {
            Ok(who) => who,
            Err(denied) => return explanation(false, None, denied.to_string()),
        };
        let Some(acl) = &self.acl else {
            return explanation(
                true,
                None,
                "there is no acl, so all is allowed within realm and tenant".into(),
            );
        };
        let rules = acl.matching(who, action, resource, name);
        let allow = rules.iter().find(|bound| bound.rule.allow);
        let exception = rules
            .iter()
            .filter(|bound| !bound.rule.allow)
            .find_map(|deny| Some((rules.iter().find(|allow| allow.overrides(deny))?, deny)));
        match (winning_deny(&rules), allow, exception) {
            (Some(deny), Some(allow), _) => explanation(
                false,
                Some(deny.number),
                format!(
                    "{deny} matches, and neither {allow} nor any other matching allow is strictly narrower"
                ),
            ),
            (Some(deny), None, _) => {
                explanation(false, Some(deny.number), format!("{deny} matches, and no allow does"))
            }
            (None, _, Some((allow, deny))) => explanation(
                true,
                Some(allow.number),
                format!("{allow} matches, and is strictly narrower than {deny}"),
            ),
            (None, Some(allow), None) => {
                explanation(true, Some(allow.number), format!("{allow} matches, and no deny does"))
            }
            (None, None, None) => explanation(
                false,
                None,
                "no rule matches, and with an acl the default is deny".into(),
            ),
        }
    }

    /// Lists what is valid in the rules but probably a mistake, with one line for each.
    pub fn warnings(&self) -> Vec<String> {
        let Some(acl) = &self.acl else { return Vec::new() };
        let mut warnings = Vec::new();
        if !acl.rules().iter().any(|rule| rule.allow) {
            warnings.push(
                "the acl has no allow, so everything is denied; add one, or remove acl".into(),
            );
        }
        let key = |at: usize| {
            (acl.rules()[at].pattern.segments().collect::<Vec<_>>(), acl.rules()[at].selectors())
        };
        let mut denies = BTreeMap::<_, Vec<_>>::new();
        for (at, rule) in acl.rules().iter().enumerate().filter(|(_, rule)| !rule.allow) {
            denies.entry(key(at)).or_default().push(rule);
        }
        for (at, rule) in acl.rules().iter().enumerate() {
            let mut warn =
                |problem: &str| warnings.push(format!("rule {} ({rule}) {problem}", at + 1));
            let cases: Vec<_> = CASES
                .into_iter()
                .filter(|&(action, resource)| rule.is_for(action, resource))
                .collect();
            let [_, tenant, role, client] = rule.selectors();
            let is_denied = |&(action, resource): &_| {
                denies.get(&key(at)).is_some_and(|duplicates| {
                    duplicates.iter().any(|deny| deny.is_for(action, resource))
                })
            };
            if cases.is_empty() {
                warn("never applies: its resource has none of its actions");
            } else if rule.allow && cases.iter().all(is_denied) {
                warn("has no effect: a deny with the same pattern and selectors wins");
            }
            if [role, client].contains(&Some("*")) {
                warn("takes * as a literal name; leave the key out to select everyone");
            }
            if let Some(prefix) = tenant.map(|id| self.tenants.prefix(id))
                && !rule.pattern.segments().any(|segment| segment == CLIENT)
                && rule
                    .pattern
                    .bind(Some(prefix), None)
                    .is_some_and(|names| names.intersection(&NameSet::under(prefix)).is_none())
            {
                warn(&format!("never applies: its tenant's names start with {prefix}"));
            }
        }
        warnings
    }
}

/// The actions that make sense for each resource.
const CASES: [(Action, Resource); 9] = [
    (Action::Publish, Resource::Topic),
    (Action::Subscribe, Resource::Topic),
    (Action::Call, Resource::Rpc),
    (Action::Register, Resource::Rpc),
    (Action::Call, Resource::Stream),
    (Action::Register, Resource::Stream),
    (Action::Publish, Resource::Queue),
    (Action::Subscribe, Resource::Queue),
    (Action::Register, Resource::Queue),
];
