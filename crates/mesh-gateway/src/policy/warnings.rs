//! Warnings about settings that are valid, but probably a mistake.

use mesh_wire::Pattern;

use super::Policy;
use super::rule::{KnownRealms, Rule, Scope, strip_realm};
use crate::Diagnostic;
use crate::settings::Function;
use crate::template::matches_realm;

impl Rule {
    /// A warning that quotes the rule as it was written.
    fn warn(&self, text: impl std::fmt::Display) -> Diagnostic {
        self.written.diagnostic(format!("{:?} {text}", self.written.value))
    }
}

/// All warnings about `policy`. `shared_key` says whether the file names a `pseudonym_key_file`.
pub(crate) fn find(policy: &Policy, known: &KnownRealms, shared_key: bool) -> Vec<Diagnostic> {
    let mut found = Vec::new();
    check_settings(policy, known, shared_key, &mut found);
    check_exports(policy, &mut found);
    check_denials(policy, &mut found);
    // With the realms `a` and `a.b`, the rule `a.b.c` in a policy from `a` means the topic `b.c` of
    // `a`. Its author may have meant the topic `c` of `a.b`.
    for rule in policy.allowed.iter().chain(policy.mappings().map(|mapping| &mapping.from)) {
        let longer = |realm: &&mesh_wire::Realm| {
            strip_realm(realm.as_str(), policy.from().as_str()).is_some()
                && strip_realm(&rule.written, realm.as_str()).is_some()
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

fn check_settings(
    policy: &Policy,
    known: &KnownRealms,
    shared_key: bool,
    found: &mut Vec<Diagnostic>,
) {
    let settings = &policy.settings;
    let mut warn = |text: &str| found.push(Diagnostic::new(policy.line(), text));
    if !known.sources(policy.to()).any(|realm| matches_realm(policy.from(), realm)) {
        warn("from_realm matches none of the gateway's other realms, so this policy never applies");
    }
    if settings.allowed_operations.is_empty()
        || policy.allowed.is_empty() && policy.aggregations.is_empty()
    {
        warn("this policy lets nothing cross; it needs `allowed_topics` and `allowed_operations`");
    }
    if policy.anonymises() && !shared_key {
        warn(
            "the pseudonym key is not shared, so no second gateway can serve this route; set `pseudonym_key_file`",
        );
    }
    if let Some(setting) = settings.require_encryption.as_ref().filter(|required| !required.value) {
        found
            .push(setting.diagnostic(
                "`require_encryption: false` changes nothing; every link is encrypted",
            ));
    }
    for field in
        settings.transformations.anonymize_fields.iter().filter(|field| field.contains('.'))
    {
        found.push(field.diagnostic(format!("{:?} is one key with a dot in it, not a path; name the last key alone, which is found at any depth", field.value)));
    }
    for aggregation in
        policy.aggregations.iter().filter(|aggregation| aggregation.min_group_size() > 1)
    {
        if aggregation
            .settings
            .functions
            .iter()
            .any(|function| matches!(function, Function::Min | Function::Max))
        {
            found.push(aggregation.settings.from.diagnostic(
                "`min` and `max` are one contributor's raw reading, whatever `min_group_size` is",
            ));
        }
    }
}

fn check_exports(policy: &Policy, found: &mut Vec<Diagnostic>) {
    let denied = |rule: &Rule| {
        let deny = policy.denied.iter().find(|deny| deny.covers(rule))?;
        Some(rule.warn(format!("can never match: line {} denies all of it", deny.written.line)))
    };
    let feeds = || policy.aggregations.iter().map(|aggregation| &aggregation.mapping.from);
    found.extend(feeds().filter_map(denied));
    for rule in &policy.allowed {
        let translated = policy.mappings().any(|mapping| mapping.from.covers(rule));
        if let Some(diagnostic) = denied(rule) {
            found.push(diagnostic);
        } else if policy.settings.require_aggregation && !feeds().any(|feed| feed.overlaps(rule)) {
            found.push(rule.warn("can never match: only aggregates cross, and it feeds none"));
        } else if policy.settings.require_aggregation || translated {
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

fn check_denials(policy: &Policy, found: &mut Vec<Diagnostic>) {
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
