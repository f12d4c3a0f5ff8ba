//! The access rules, indexed by pattern, and the decision on one name.

use mesh_rt::HashMap;

use super::rule::{BoundRule, CLIENT, Rule, TENANT};
use super::subject::{ResolvedSubject, Resource};
use crate::Action;
use crate::list::Checked;
use crate::name_set::after;

const MAX_RULES: usize = 10_000;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Acl {
    rules: Vec<Rule>,
    root: Branch,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
struct Branch {
    literal: HashMap<Box<str>, Branch>,
    any: Option<Box<Branch>>,
    tenant: Option<Box<Branch>>,
    client: Option<Box<Branch>>,
    /// Rules whose pattern ends here.
    exact: Vec<usize>,
    /// Rules whose pattern ends here with `**`.
    rest: Vec<usize>,
}

impl Branch {
    fn search(
        &self,
        name: &str,
        prefix: Option<&str>,
        is_client: &impl Fn(&str) -> bool,
        visit: &mut impl FnMut(usize),
    ) {
        self.rest.iter().for_each(|&rule| visit(rule));
        if name.is_empty() {
            return self.exact.iter().for_each(|&rule| visit(rule));
        }
        let (segment, tail) = name.split_once('.').unwrap_or((name, ""));
        let client = self.client.as_deref().filter(|_| is_client(segment));
        for next in [self.literal.get(segment), self.any.as_deref(), client].into_iter().flatten() {
            next.search(tail, prefix, is_client, visit);
        }
        if let Some(next) = &self.tenant
            && let Some(tail) = prefix.and_then(|prefix| after(name, prefix))
        {
            next.search(tail, prefix, is_client, visit);
        }
    }
}

impl Checked for Acl {
    type Item = Rule;

    fn add(&mut self, rule: Rule) -> Result<(), String> {
        if self.rules.len() == MAX_RULES {
            return Err("there are over 10,000 rules; merge some with {tenant} or {client}".into());
        }
        let (mut branch, mut open) = (&mut self.root, false);
        for segment in rule.pattern.segments() {
            match segment {
                "**" => open = true,
                "*" => branch = branch.any.get_or_insert_default(),
                TENANT => branch = branch.tenant.get_or_insert_default(),
                CLIENT => branch = branch.client.get_or_insert_default(),
                text => branch = branch.literal.entry(text.into()).or_default(),
            }
        }
        if open { &mut branch.rest } else { &mut branch.exact }.push(self.rules.len());
        self.rules.push(rule);
        Ok(())
    }
}

impl Acl {
    pub(super) fn rules(&self) -> &[Rule] {
        &self.rules
    }

    fn each_match(
        &self,
        who: ResolvedSubject<'_>,
        action: Action,
        resource: Resource,
        name: &str,
        mut visit: impl FnMut(usize),
    ) {
        self.root.search(name, who.prefix, &|segment| who.client == Some(segment), &mut |at| {
            if self.rules[at].is_for(action, resource) && self.rules[at].selects(who) {
                visit(at);
            }
        });
    }

    fn bind<'a>(&'a self, at: usize, who: ResolvedSubject<'a>) -> Option<BoundRule<'a>> {
        let rule = &self.rules[at];
        Some(BoundRule { number: at + 1, rule, names: rule.pattern.bind(who.prefix, who.client)? })
    }

    /// The rules that match this subject, action, resource and name, in the order of the file.
    pub(super) fn matching<'a>(
        &'a self,
        who: ResolvedSubject<'a>,
        action: Action,
        resource: Resource,
        name: &str,
    ) -> Vec<BoundRule<'a>> {
        let mut found = Vec::new();
        self.each_match(who, action, resource, name, |at| found.extend(self.bind(at, who)));
        found.sort_unstable_by_key(|bound| bound.number);
        found
    }

    /// The rules that apply to this subject, action and resource, whatever the name.
    pub(super) fn applying<'a>(
        &'a self,
        who: ResolvedSubject<'a>,
        action: Action,
        resource: Resource,
    ) -> impl Iterator<Item = BoundRule<'a>> {
        let applies = move |&at: &usize| {
            self.rules[at].is_for(action, resource) && self.rules[at].selects(who)
        };
        (0..self.rules.len()).filter(applies).filter_map(move |at| self.bind(at, who))
    }

    pub(super) fn allows(
        &self,
        who: ResolvedSubject<'_>,
        action: Action,
        resource: Resource,
        name: &str,
    ) -> bool {
        let (mut allowed, mut denied) = (false, false);
        self.each_match(who, action, resource, name, |at| match self.rules[at].allow {
            true => allowed = true,
            false => denied = true,
        });
        allowed && (!denied || winning_deny(&self.matching(who, action, resource, name)).is_none())
    }

    /// Whether the ACL allows `who` under some client id or none and, if `any_realm` is set, in some
    /// realm.
    pub(super) fn allows_anyone(
        &self,
        who: ResolvedSubject<'_>,
        any_realm: bool,
        action: Action,
        resource: Resource,
        name: &str,
    ) -> bool {
        // Only the ids and realms that a matching allow rule names need to be tried. Any other is
        // allowed no more than a subject without one.
        let (mut clients, mut realms) = (vec![None], vec![who.realm]);
        let (mut any_allow, mut by_segment) = (false, false);
        self.root.search(name, who.prefix, &|_| true, &mut |at| {
            let rule = &self.rules[at];
            if rule.allow && rule.is_for(action, resource) {
                let [realm, _, _, client] = rule.selectors();
                any_allow = true;
                by_segment |= rule.pattern.segments().any(|segment| segment == CLIENT);
                clients.push(client);
                if any_realm {
                    realms.push(realm.unwrap_or(""));
                }
            }
        });
        if by_segment {
            clients.extend(name.split('.').filter(|id| crate::word::is_word(id)).map(Some));
        }
        clients.sort_unstable();
        clients.dedup();
        realms.sort_unstable();
        realms.dedup();
        any_allow
            && realms.iter().any(|&realm| {
                clients.iter().any(|&client| {
                    self.allows(ResolvedSubject { realm, client, ..who }, action, resource, name)
                })
            })
    }
}

/// The first deny rule among `rules` that no allow rule among them overrides.
pub(super) fn winning_deny<'a, 'b>(rules: &'b [BoundRule<'a>]) -> Option<&'b BoundRule<'a>> {
    rules.iter().find(|deny| !deny.rule.allow && !rules.iter().any(|allow| allow.overrides(deny)))
}
