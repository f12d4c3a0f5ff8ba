//! One policy, with its full names split into realm and topic.

mod aggregation;
mod rule;
pub(crate) mod warnings;

use std::collections::BTreeSet;

use mesh_wire::{Headers, Pattern, Realm};

pub(crate) use self::aggregation::{Aggregation, Contributor};
use self::rule::strip_realm;
pub(crate) use self::rule::{KnownRealms, Mapping, Rule, Scope};
use crate::settings::{AggregationSettings, PolicySettings, RateLimit};
use crate::template::{REALM, Target, capture, exact_pattern, is_literal, matches_realm};
use crate::values::Located;
use crate::{Buffering, Diagnostic, Operation};

/// The most names in one policy.
const MAX_RULES: usize = 10_000;
/// The most `fields`, and the most `group_by`, of one aggregation.
const MAX_FIELDS: usize = 64;

/// One entry of `policies`, checked.
#[derive(Debug)]
pub(crate) struct Policy {
    pub(crate) settings: PolicySettings,
    pub(crate) allowed: Vec<Rule>,
    pub(crate) denied: Vec<Rule>,
    pub(crate) translations: Vec<Mapping>,
    pub(crate) aggregations: Vec<Aggregation>,
}

impl Policy {
    pub(crate) fn new(settings: PolicySettings, known: &KnownRealms) -> Result<Self, Diagnostic> {
        let mut policy = Self {
            settings,
            allowed: Vec::new(),
            denied: Vec::new(),
            translations: Vec::new(),
            aggregations: Vec::new(),
        };
        policy.check_realms(known)?;
        policy.check_settings()?;
        let settings = policy.settings.clone();
        for name in &settings.allowed_topics {
            policy.allowed.push(policy.rule(name, known)?);
        }
        // A full name that can be split in two ways is denied under both.
        for name in &settings.denied_topics {
            for (scope, topic, _) in policy.interpretations(name, known)? {
                policy.denied.push(Rule::new(scope, topic, name)?);
            }
        }
        for pair in &settings.topic_translation {
            policy.translations.push(policy.mapping(&pair.from, &pair.to, known)?);
        }
        for aggregation in settings.aggregations {
            let aggregation = policy.aggregation(aggregation, known)?;
            if policy.aggregations.iter().any(|other| other.id == aggregation.id) {
                return Err(aggregation
                    .settings
                    .from
                    .diagnostic("this aggregation is listed twice; remove one"));
            }
            policy.aggregations.push(aggregation);
        }
        for name in &settings.transformations.anonymize_segments {
            let bare = capture(name).unwrap_or(name);
            if bare != REALM
                && policy
                    .mappings()
                    .all(|mapping| mapping.from.template.position_of(bare).is_none())
            {
                return Err(name.diagnostic(format!(
                    "no translation or aggregation captures {bare:?}, so it would cross as it is; capture it in a `from`"
                )));
            }
        }
        Ok(policy)
    }

    pub(crate) fn from(&self) -> &Pattern {
        &self.settings.from_realm.0
    }

    pub(crate) fn to(&self) -> &Realm {
        &self.settings.to_realm
    }

    pub(crate) fn line(&self) -> u64 {
        self.settings.from_realm.line
    }

    pub(crate) fn mappings(&self) -> impl Iterator<Item = &Mapping> {
        self.translations
            .iter()
            .chain(self.aggregations.iter().map(|aggregation| &aggregation.mapping))
    }

    /// The names of the captures that become pseudonyms.
    pub(crate) fn hidden_segments(&self) -> impl Iterator<Item = &str> {
        let listed = self.settings.transformations.anonymize_segments.iter();
        listed.map(|name| capture(&name.value).unwrap_or(name.value.as_str()))
    }

    /// Whether the capture called `name` becomes a pseudonym.
    pub(crate) fn hides(&self, name: &str) -> bool {
        self.hidden_segments().any(|listed| listed == name)
    }

    pub(crate) fn hides_segments(&self) -> bool {
        !self.settings.transformations.anonymize_segments.is_empty()
    }

    /// A hash of the settings that say what is anonymised. `with_names` adds all that decide which
    /// topics cross raw. Reordering a list changes the hash only if the order has a meaning.
    pub(crate) fn export_version(&self, with_names: bool) -> u64 {
        fn set(list: &[Located<String>]) -> BTreeSet<&str> {
            list.iter().map(|entry| entry.value.as_str()).collect()
        }
        let (settings, all) = (&self.settings, &self.settings.transformations);
        let segments: BTreeSet<&str> = self.hidden_segments().collect();
        let hidden = (set(&all.anonymize_fields), set(&all.anonymize_headers), segments);
        let feeds: BTreeSet<&str> =
            settings.aggregations.iter().map(|each| each.from.value.as_str()).collect();
        let names = with_names.then_some((
            set(&settings.allowed_topics),
            set(&settings.denied_topics),
            &settings.topic_translation,
            feeds,
            (settings.transit, &settings.transit_realms),
        ));
        let encoded = serde_json::to_vec(&(hidden, names)).unwrap_or_default();
        crate::pseudonym::hash_to_u64(blake3::hash(&encoded))
    }

    /// Whether the field at this dotted path is, or is inside, one that becomes a pseudonym.
    pub(crate) fn hides_field(&self, path: &str) -> bool {
        let hidden = &self.settings.transformations.anonymize_fields;
        hidden
            .iter()
            .any(|field| field.value == path || path.split('.').any(|part| part == field.value))
    }

    pub(crate) fn anonymises(&self) -> bool {
        let all = &self.settings.transformations;
        [&all.anonymize_fields, &all.anonymize_headers, &all.anonymize_segments]
            .iter()
            .any(|list| !list.is_empty())
    }

    fn check_realms(&self, known: &KnownRealms) -> Result<(), Diagnostic> {
        let (from, to) = (self.from(), self.to());
        if known.all().all(|realm| realm != to) {
            return Err(self.settings.to_realm.diagnostic(format!(
                "to_realm {to} is not among the gateway's `realms`; add it there"
            )));
        }
        let problem = if !is_literal(from)
            || known.sources(to).any(|realm| matches_realm(from, realm))
        {
            return Ok(());
        } else if matches_realm(from, to) {
            "from_realm and to_realm are the same; a policy leads from one realm to another".into()
        } else if known.all().any(|realm| matches_realm(from, realm)) {
            "both realms are partners; lead from one into your own realm, and from there with `transit: true`".into()
        } else {
            format!("from_realm {from} is not among the gateway's `realms`; add it there")
        };
        Err(Diagnostic::new(self.line(), problem))
    }

    fn check_settings(&self) -> Result<(), Diagnostic> {
        let settings = &self.settings;
        for header in &settings.transformations.anonymize_headers {
            Headers::new()
                .insert(header, "")
                .map_err(|error| header.diagnostic(error.to_string()))?;
            if mesh_signature::is_unsigned_header(&header.to_ascii_lowercase()) {
                return Err(header
                    .diagnostic("gateways write this header themselves; remove it from the list"));
            }
        }
        let names = settings.allowed_topics.len()
            + settings.denied_topics.len()
            + settings.topic_translation.len()
            + settings.aggregations.len();
        let tenant = settings.rate_limit.per_tenant.as_deref();
        let idle_burst = |limit: &RateLimit| {
            limit.burst_size.is_some() && limit.max_msg_per_sec.is_none()
                || limit.burst_bytes.is_some() && limit.max_bytes_per_sec.is_none()
        };
        let problem = if names > MAX_RULES {
            "a policy has at most 10,000 names; use wildcards"
        } else if settings.require_aggregation && settings.aggregations.is_empty() {
            "`require_aggregation` lets only aggregates cross, and there are none; add `aggregations`"
        } else if !settings.aggregations.is_empty()
            && !settings.allowed_operations.contains(&Operation::Publish)
        {
            "aggregates are a standing export; add `publish` to `allowed_operations`"
        } else if !settings.transit && !settings.transit_realms.is_empty() {
            "`transit_realms` needs `transit: true`"
        } else if settings.audit.log_payloads && !settings.audit.log_all {
            "`log_payloads` needs `log_all: true`"
        } else if tenant.is_some_and(|tenant| tenant.per_tenant.is_some()) {
            "`per_tenant` cannot hold another `per_tenant`; remove the inner one"
        } else if idle_burst(&settings.rate_limit) || tenant.is_some_and(idle_burst) {
            "a burst limits nothing without its rate; add `max_msg_per_sec` for `burst_size`, `max_bytes_per_sec` for `burst_bytes`"
        } else if settings
            .buffering
            .is_some_and(|buffering| buffering.max_bytes() > Buffering::MAX_BYTES)
        {
            "`max_bytes` of `buffering` can be at most 64 MiB"
        } else {
            return Ok(());
        };
        Err(Diagnostic::new(self.line(), problem))
    }

    /// Each way to split a full name into realm and topic, with whether the policy itself names
    /// that realm. It fails if there is none.
    fn interpretations<'a>(
        &self,
        name: &'a Located<String>,
        known: &KnownRealms,
    ) -> Result<Vec<(Scope, &'a str, bool)>, Diagnostic> {
        let (from, to, settings) = (self.from(), self.to(), &self.settings);
        let mut found = Vec::new();
        let mut try_realm = |realm: &str, scope: &dyn Fn() -> Scope, named: bool| {
            found.extend(strip_realm(name, realm).map(|topic| (scope(), topic, named)));
        };
        try_realm("{realm}", &|| Scope::Own, true);
        try_realm(from.as_str(), &|| Scope::Own, true);
        if known.partners.iter().any(|partner| matches_realm(from, partner)) {
            try_realm(to.as_str(), &|| Scope::Translated, true);
        }
        for realms in &settings.transit_realms {
            try_realm(realms.0.as_str(), &|| Scope::Transit(realms.0.clone()), true);
        }
        for realm in known.all().filter(|realm| *realm != to && realm.as_str() != from.as_str()) {
            if matches_realm(from, realm) {
                try_realm(realm.as_str(), &|| Scope::Only(realm.clone()), false);
            } else if settings.transit && settings.transit_realms.is_empty() {
                try_realm(realm.as_str(), &|| Scope::Transit(exact_pattern(realm)), false);
            }
        }
        if found.is_empty() {
            let start = if is_literal(from) { from.as_str() } else { "{realm}" };
            let remedy =
                if settings.transit { ", or list its realm in `transit_realms`" } else { "" };
            return Err(name.diagnostic(format!(
                "{:?} is not a name of from_realm; write the realm and then the topic, as in \"{start}.a.b\"{remedy}", name.value
            )));
        }
        Ok(found)
    }

    /// Parses a full name. A realm that the policy names wins over others, and then the longest realm.
    fn rule(&self, name: &Located<String>, known: &KnownRealms) -> Result<Rule, Diagnostic> {
        let interpretations = self.interpretations(name, known)?;
        let named = interpretations
            .iter()
            .filter(|(_, _, named)| *named)
            .min_by_key(|(_, topic, _)| topic.len());
        match (named, &interpretations[..]) {
            (Some((scope, topic, _)), _) | (None, [(scope, topic, _)]) => Rule::new(scope.clone(), topic, name),
            _ => Err(name.diagnostic(format!(
                "{:?} fits several realms; give the one that you mean a policy of its own, or list it in `transit_realms`", name.value
            ))),
        }
    }

    fn mapping(
        &self,
        from: &Located<String>,
        to: &Located<String>,
        known: &KnownRealms,
    ) -> Result<Mapping, Diagnostic> {
        let (from, realm) = (self.rule(from, known)?, self.to());
        let topic = strip_realm(to, realm.as_str()).ok_or_else(|| {
            to.diagnostic(format!(
                "{:?} does not land in to_realm; start it with \"{realm}.\"",
                to.value
            ))
        })?;
        let to = Target::parse(topic, &from.template, |name| self.hides(name))
            .map_err(|text| to.diagnostic(text))?;
        Ok(Mapping { from, to })
    }

    fn aggregation(
        &self,
        settings: AggregationSettings,
        known: &KnownRealms,
    ) -> Result<Aggregation, Diagnostic> {
        let mapping = self.mapping(&settings.from, &settings.to, known)?;
        if settings.window.0.is_zero() {
            return Err(settings.window.diagnostic("a window must be at least 1ms"));
        }
        if settings.fields.len().max(settings.group_by.len()) > MAX_FIELDS {
            return Err(settings
                .from
                .diagnostic("an aggregation has at most 64 `fields` and 64 `group_by`"));
        }
        if let Some(field) = settings.fields.iter().find(|field| self.hides_field(field)) {
            return Err(field.diagnostic(format!(
                "{:?} is in `anonymize_fields`, and a sum would reveal it; use it in `group_by`",
                field.value
            )));
        }
        let contributor = match settings.contributor.as_ref().map(|who| (who, capture(who))) {
            None => Contributor::Topic,
            Some((who, None)) => Contributor::Field(who.value.clone()),
            Some((who, Some(name))) => {
                Contributor::Segment(mapping.from.template.position_of(name).ok_or_else(|| {
                    who.diagnostic(format!(
                        "{:?} is not a segment that `from` captures; capture it there",
                        who.value
                    ))
                })?)
            }
        };
        let hidden: Vec<bool> = (settings.to.value.split('.').filter_map(capture))
            .map(|name| self.hides(name))
            .chain(settings.group_by.iter().map(|path| self.hides_field(path)))
            .collect();
        // Contributors are told apart by keyed hashes, so after a change of key the same one would
        // count twice. That matters only for a minimum group size.
        let keyed =
            hidden.contains(&true) || settings.min_group_size.is_some_and(|size| size.0 > 1);
        let encoded = serde_json::to_vec(&(&settings, &hidden)).unwrap_or_default();
        let id = crate::pseudonym::hash_to_u64(blake3::hash(&encoded));
        Ok(Aggregation { mapping, settings, contributor, id, keyed })
    }
}
