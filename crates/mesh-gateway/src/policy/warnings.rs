//! What is valid in a policy, but probably not meant.

use mesh_wire::Pattern;

use crate::Remark;
use crate::file::keys::Function;
use crate::policy::{Known, Policy, Rule, Scope, within};
use crate::template::{covers, holds};

impl Rule {
    fn pattern(&self) -> &Pattern {
        &self.template.pattern
    }

    /// Whether it applies to every name that `other` applies to.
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

    fn warn(&self, text: impl std::fmt::Display) -> Remark {
        self.written.remark(format!("{:?} {text}", self.written.value))
    }
}

pub(crate) fn of(policy: &Policy, known: &Known, shared_key: bool) -> Vec<Remark> {
    let mut found = Vec::new();
    settings(policy, known, shared_key, &mut found);
    exports(policy, &mut found);
    denials(policy, &mut found);
    // The realm that is named beside a rule decides how it is split, which may surprise.
    for rule in policy.allowed.iter().chain(policy.mappings().map(|mapping| &mapping.from)) {
        let longer = |realm: &&mesh_wire::Realm| {
            within(realm.as_str(), policy.from().as_str()).is_some()
                && within(&rule.written, realm.as_str()).is_some()
        };
        if let Some(other) = known.all().find(longer).filter(|_| rule.scope == Scope::Own) {
            found.push(rule.warn(format!(
                "means topic {} of {}, and no name of realm {other}",
                rule.pattern(),
                policy.from()
            )));
        }
    }
    found
}

fn settings(policy: &Policy, known: &Known, shared_key: bool, found: &mut Vec<Remark>) {
    let keys = &policy.keys;
    let mut warn = |text: &str| found.push(Remark::new(policy.line(), text));
    if !known.sources(policy.to()).any(|realm| holds(policy.from(), realm)) {
        warn("from_realm matches none of the gateway's other realms, so this policy never applies");
    }
    if keys.allowed_operations.is_empty()
        || policy.allowed.is_empty() && policy.aggregations.is_empty()
    {
        warn("this policy lets nothing cross; it needs `allowed_topics` and `allowed_operations`");
    }
    if policy.anonymises() && !shared_key {
        warn(
            "the pseudonym key is not shared, so no second gateway can serve this route; set `pseudonym_key_file`",
        );
    }
    if let Some(setting) = keys.require_encryption.as_ref().filter(|required| !required.value) {
        found.push(
            setting.remark("`require_encryption: false` changes nothing; every link is encrypted"),
        );
    }
    for field in keys.transformations.anonymize_fields.iter().filter(|field| field.contains('.')) {
        found.push(field.remark(format!("{:?} is one key with a dot in it, not a path; name the last key alone, which is found at any depth", field.value)));
    }
    for aggregation in
        policy.aggregations.iter().filter(|aggregation| aggregation.min_group_size() > 1)
    {
        if aggregation
            .keys
            .functions
            .iter()
            .any(|function| matches!(function, Function::Min | Function::Max))
        {
            found.push(aggregation.keys.from.remark(
                "`min` and `max` are one contributor's raw reading, whatever `min_group_size` is",
            ));
        }
    }
}

fn exports(policy: &Policy, found: &mut Vec<Remark>) {
    let denied = |rule: &Rule| {
        let deny = policy.denied.iter().find(|deny| deny.covers(rule))?;
        Some(rule.warn(format!("can never match: line {} denies all of it", deny.written.line)))
    };
    let feeds = || policy.aggregations.iter().map(|aggregation| &aggregation.mapping.from);
    found.extend(feeds().filter_map(denied));
    for rule in &policy.allowed {
        let translated = policy.mappings().any(|mapping| mapping.from.covers(rule));
        if let Some(remark) = denied(rule) {
            found.push(remark);
        } else if policy.keys.require_aggregation && !feeds().any(|feed| feed.overlaps(rule)) {
            found.push(rule.warn("can never match: only aggregates cross, and it feeds none"));
        } else if policy.keys.require_aggregation || translated {
        } else if policy.hides_segments() {
            found.push(rule.warn("has topics that no translation covers; they do not cross, since their name could reveal what `anonymize_segments` hides"));
        }
    }
    for (index, mapping) in policy.translations.iter().enumerate() {
        let rule = &mapping.from;
        let earlier = policy.translations[..index].iter().map(|earlier| &earlier.from);
        if let Some(first) = earlier.chain(feeds()).find(|first| first.covers(rule)) {
            found.push(rule.warn(format!(
                "can never match: line {} takes all of it first",
                first.written.line
            )));
        } else if !policy.allowed.iter().any(|allowed| allowed.overlaps(rule)) {
            found.push(rule.warn("can never match: nothing of it is in `allowed_topics`"));
        } else {
            found.extend(denied(rule));
        }
    }
}

fn denials(policy: &Policy, found: &mut Vec<Remark>) {
    let read = || {
        policy
            .allowed
            .iter()
            .chain(policy.aggregations.iter().map(|aggregation| &aggregation.mapping.from))
    };
    // One entry of the file may have become several rules.
    for rules in policy.denied.chunk_by(|a, b| a.written.value == b.written.value) {
        let leaks_below = |deny: &Rule| {
            let Ok(pattern) = Pattern::new(&format!("{}.*.**", deny.pattern())) else {
                return false;
            };
            let mut below = deny.clone();
            below.template.pattern = pattern;
            read().any(|rule| rule.overlaps(&below))
                && !policy.denied.iter().any(|other| other.covers(&below))
        };
        let deny = &rules[0];
        let matches = rules.iter().any(|deny| read().any(|rule| rule.overlaps(deny)));
        if (!matches || deny.pattern().as_str().ends_with('*')) && rules.iter().any(leaks_below) {
            found.push(deny.warn("does not cover the longer topics below it, which still cross; end it in ** to deny those too"));
        } else if !matches {
            found.push(deny.warn("can never match: nothing of it is allowed"));
        }
    }
}
