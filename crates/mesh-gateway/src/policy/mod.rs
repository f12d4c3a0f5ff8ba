//! One policy, with its full names split into realm and topic.

use std::collections::BTreeSet;
use std::time::Duration;

use mesh_wire::{Headers, Pattern, Realm};

use crate::file::keys::{AggregationKeys, PolicyKeys, RateLimit};
use crate::file::values::At;
use crate::template::{REALM, Target, Template, capture, holds, is_literal, only};
use crate::{Buffering, Operation, Remark};

/// The most names in one policy.
const MAX_RULES: usize = 10_000;
/// The most `fields`, and the most `group_by`, of one aggregation.
const MAX_FIELDS: usize = 64;

/// The realms that a file lists.
#[derive(Debug, Clone)]
pub(crate) struct Known {
    pub(crate) realms: Vec<Realm>,
    pub(crate) partners: Vec<Realm>,
}

impl Known {
    pub(crate) fn all(&self) -> impl Iterator<Item = &Realm> {
        self.realms.iter().chain(&self.partners)
    }

    /// Those from which a route can lead to `to`. None leads from one partner straight to another.
    pub(crate) fn sources<'a>(&'a self, to: &'a Realm) -> impl Iterator<Item = &'a Realm> {
        let partners = if self.partners.contains(to) { &[][..] } else { &self.partners };
        self.realms.iter().chain(partners).filter(move |from| *from != to)
    }
}

/// Whose names a rule is about.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Scope {
    /// Those of the realm that the route comes from.
    Own,
    /// The same, on the route from this realm alone.
    Only(Realm),
    /// Those that a partner's gateway has already translated into `to_realm`.
    Landed,
    /// Those of third realms.
    Transit(Pattern),
}

#[derive(Debug, Clone)]
pub(crate) struct Rule {
    pub(crate) scope: Scope,
    pub(crate) template: Template,
    pub(crate) written: At<String>,
}

#[derive(Debug)]
pub(crate) struct Mapping {
    pub(crate) from: Rule,
    pub(crate) to: Target,
}

/// Who a reading counts for, towards a minimum group size.
#[derive(Debug)]
pub(crate) enum Contributor {
    Topic,
    Segment(usize),
    Field(String),
}

#[derive(Debug)]
pub(crate) struct Aggregation {
    pub(crate) mapping: Mapping,
    pub(crate) keys: AggregationKeys,
    pub(crate) contributor: Contributor,
    /// Changes with any of its settings, and with which parts of its results are pseudonyms.
    id: u64,
    /// Whether its open windows depend on the pseudonym key.
    keyed: bool,
}

impl Aggregation {
    /// What its windows are kept under, given the fingerprint of the pseudonym key.
    pub(crate) fn id(&self, key_id: u64) -> u64 {
        if self.keyed { self.id ^ key_id } else { self.id }
    }

    pub(crate) fn window(&self) -> u64 {
        self.keys.window.0.as_micros() as u64
    }

    pub(crate) fn lateness(&self) -> u64 {
        self.keys.lateness.map_or(Duration::from_secs(2), |span| span.0).as_micros() as u64
    }

    pub(crate) fn min_group_size(&self) -> usize {
        self.keys.min_group_size.map_or(1, |size| size.0 as usize)
    }
}

#[derive(Debug)]
pub(crate) struct Policy {
    pub(crate) keys: PolicyKeys,
    pub(crate) allowed: Vec<Rule>,
    pub(crate) denied: Vec<Rule>,
    pub(crate) translations: Vec<Mapping>,
    pub(crate) aggregations: Vec<Aggregation>,
}

impl Policy {
    pub(crate) fn new(keys: PolicyKeys, known: &Known) -> Result<Self, Remark> {
        let mut policy = Self {
            keys,
            allowed: Vec::new(),
            denied: Vec::new(),
            translations: Vec::new(),
            aggregations: Vec::new(),
        };
        policy.check_realms(known)?;
        policy.check_settings()?;
        let keys = policy.keys.clone();
        for name in &keys.allowed_topics {
            policy.allowed.push(policy.rule(name, known)?);
        }
        // A name that can be read in two ways is denied in both.
        for name in &keys.denied_topics {
            for (scope, topic, _) in policy.readings(name, known)? {
                policy.denied.push(rule(scope, topic, name)?);
            }
        }
        for pair in &keys.topic_translation {
            policy.translations.push(policy.mapping(&pair.from, &pair.to, known)?);
        }
        for aggregation in keys.aggregations {
            let aggregation = policy.aggregation(aggregation, known)?;
            if policy.aggregations.iter().any(|other| other.id == aggregation.id) {
                return Err(aggregation
                    .keys
                    .from
                    .remark("this aggregation is listed twice; remove one"));
            }
            policy.aggregations.push(aggregation);
        }
        for name in &keys.transformations.anonymize_segments {
            let bare = capture(name).unwrap_or(name);
            if bare != REALM
                && policy.mappings().all(|mapping| mapping.from.template.place_of(bare).is_none())
            {
                return Err(name.remark(format!(
                    "no translation or aggregation captures {bare:?}, so it would cross as it is; capture it in a `from`"
                )));
            }
        }
        Ok(policy)
    }

    pub(crate) fn from(&self) -> &Pattern {
        &self.keys.from_realm.0
    }

    pub(crate) fn to(&self) -> &Realm {
        &self.keys.to_realm
    }

    pub(crate) fn line(&self) -> u64 {
        self.keys.from_realm.line
    }

    pub(crate) fn mappings(&self) -> impl Iterator<Item = &Mapping> {
        self.translations
            .iter()
            .chain(self.aggregations.iter().map(|aggregation| &aggregation.mapping))
    }

    /// The names of the captures that become pseudonyms.
    pub(crate) fn hidden_segments(&self) -> impl Iterator<Item = &str> {
        let listed = self.keys.transformations.anonymize_segments.iter();
        listed.map(|name| capture(&name.value).unwrap_or(name.value.as_str()))
    }

    /// Whether the capture of this name is one of them.
    pub(crate) fn hides(&self, name: &str) -> bool {
        self.hidden_segments().any(|listed| listed == name)
    }

    pub(crate) fn hides_segments(&self) -> bool {
        !self.keys.transformations.anonymize_segments.is_empty()
    }

    /// A hash of what is anonymised and, `with_names`, of all that decides which topics cross raw.
    /// The order of a list counts only where it has a meaning.
    pub(crate) fn edition(&self, with_names: bool) -> u64 {
        fn set(list: &[At<String>]) -> BTreeSet<&str> {
            list.iter().map(|entry| entry.value.as_str()).collect()
        }
        let (keys, all) = (&self.keys, &self.keys.transformations);
        let segments: BTreeSet<&str> = self.hidden_segments().collect();
        let hidden = (set(&all.anonymize_fields), set(&all.anonymize_headers), segments);
        let feeds: BTreeSet<&str> =
            keys.aggregations.iter().map(|each| each.from.value.as_str()).collect();
        let names = with_names.then_some((
            set(&keys.allowed_topics),
            set(&keys.denied_topics),
            &keys.topic_translation,
            feeds,
            (keys.transit, &keys.transit_realms),
        ));
        let settings = serde_json::to_vec(&(hidden, names)).unwrap_or_default();
        crate::pseudonym::number(blake3::hash(&settings))
    }

    /// Whether the field at this dotted path is, or is inside, one that becomes a pseudonym.
    pub(crate) fn hides_field(&self, path: &str) -> bool {
        let hidden = &self.keys.transformations.anonymize_fields;
        hidden
            .iter()
            .any(|field| field.value == path || path.split('.').any(|part| part == field.value))
    }

    pub(crate) fn anonymises(&self) -> bool {
        let all = &self.keys.transformations;
        [&all.anonymize_fields, &all.anonymize_headers, &all.anonymize_segments]
            .iter()
            .any(|list| !list.is_empty())
    }

    fn check_realms(&self, known: &Known) -> Result<(), Remark> {
        let (from, to) = (self.from(), self.to());
        if known.all().all(|realm| realm != to) {
            return Err(self.keys.to_realm.remark(format!(
                "to_realm {to} is not among the gateway's `realms`; add it there"
            )));
        }
        let problem = if !is_literal(from) || known.sources(to).any(|realm| holds(from, realm)) {
            return Ok(());
        } else if holds(from, to) {
            "from_realm and to_realm are the same; a policy leads from one realm to another".into()
        } else if known.all().any(|realm| holds(from, realm)) {
            "both realms are partners; lead from one into your own realm, and from there with `transit: true`".into()
        } else {
            format!("from_realm {from} is not among the gateway's `realms`; add it there")
        };
        Err(Remark::new(self.line(), problem))
    }

    fn check_settings(&self) -> Result<(), Remark> {
        let keys = &self.keys;
        for header in &keys.transformations.anonymize_headers {
            Headers::new().insert(header, "").map_err(|error| header.remark(error.to_string()))?;
            if mesh_signature::is_unsigned_header(&header.to_ascii_lowercase()) {
                return Err(
                    header.remark("gateways write this header themselves; remove it from the list")
                );
            }
        }
        let names = keys.allowed_topics.len()
            + keys.denied_topics.len()
            + keys.topic_translation.len()
            + keys.aggregations.len();
        let tenant = keys.rate_limit.per_tenant.as_deref();
        let idle_burst = |limit: &RateLimit| {
            limit.burst_size.is_some() && limit.max_msg_per_sec.is_none()
                || limit.burst_bytes.is_some() && limit.max_bytes_per_sec.is_none()
        };
        let problem = if names > MAX_RULES {
            "a policy has at most 10,000 names; use wildcards"
        } else if keys.require_aggregation && keys.aggregations.is_empty() {
            "`require_aggregation` lets only aggregates cross, and there are none; add `aggregations`"
        } else if !keys.aggregations.is_empty()
            && !keys.allowed_operations.contains(&Operation::Publish)
        {
            "aggregates are a standing export; add `publish` to `allowed_operations`"
        } else if !keys.transit && !keys.transit_realms.is_empty() {
            "`transit_realms` needs `transit: true`"
        } else if keys.audit.log_payloads && !keys.audit.log_all {
            "`log_payloads` needs `log_all: true`"
        } else if tenant.is_some_and(|tenant| tenant.per_tenant.is_some()) {
            "`per_tenant` cannot hold another `per_tenant`; remove the inner one"
        } else if idle_burst(&keys.rate_limit) || tenant.is_some_and(idle_burst) {
            "a burst limits nothing without its rate; add `max_msg_per_sec` for `burst_size`, `max_bytes_per_sec` for `burst_bytes`"
        } else if keys
            .buffering
            .is_some_and(|buffering| buffering.max_bytes() > Buffering::MAX_BYTES)
        {
            "`max_bytes` of `buffering` can be at most 64 MiB"
        } else {
            return Ok(());
        };
        Err(Remark::new(self.line(), problem))
    }

    /// Each way to split a full name, and whether the policy itself names that realm. At least one.
    fn readings<'a>(
        &self,
        name: &'a At<String>,
        known: &Known,
    ) -> Result<Vec<(Scope, &'a str, bool)>, Remark> {
        let (from, to, keys) = (self.from(), self.to(), &self.keys);
        let mut found = Vec::new();
        let mut try_realm = |realm: &str, scope: &dyn Fn() -> Scope, named: bool| {
            found.extend(within(name, realm).map(|topic| (scope(), topic, named)));
        };
        try_realm("{realm}", &|| Scope::Own, true);
        try_realm(from.as_str(), &|| Scope::Own, true);
        if known.partners.iter().any(|partner| holds(from, partner)) {
            try_realm(to.as_str(), &|| Scope::Landed, true);
        }
        for realms in &keys.transit_realms {
            try_realm(realms.0.as_str(), &|| Scope::Transit(realms.0.clone()), true);
        }
        for realm in known.all().filter(|realm| *realm != to && realm.as_str() != from.as_str()) {
            if holds(from, realm) {
                try_realm(realm.as_str(), &|| Scope::Only(realm.clone()), false);
            } else if keys.transit && keys.transit_realms.is_empty() {
                try_realm(realm.as_str(), &|| Scope::Transit(only(realm)), false);
            }
        }
        if found.is_empty() {
            let start = if is_literal(from) { from.as_str() } else { "{realm}" };
            let remedy = if keys.transit { ", or list its realm in `transit_realms`" } else { "" };
            return Err(name.remark(format!(
                "{:?} is not a name of from_realm; write the realm and then the topic, as in \"{start}.a.b\"{remedy}", name.value
            )));
        }
        Ok(found)
    }

    fn rule(&self, name: &At<String>, known: &Known) -> Result<Rule, Remark> {
        let readings = self.readings(name, known)?;
        let named =
            readings.iter().filter(|(_, _, named)| *named).min_by_key(|(_, topic, _)| topic.len());
        match (named, &readings[..]) {
            (Some((scope, topic, _)), _) | (None, [(scope, topic, _)]) => rule(scope.clone(), topic, name),
            _ => Err(name.remark(format!(
                "{:?} fits several realms; give the one that you mean a policy of its own, or list it in `transit_realms`", name.value
            ))),
        }
    }

    fn mapping(
        &self,
        from: &At<String>,
        to: &At<String>,
        known: &Known,
    ) -> Result<Mapping, Remark> {
        let (from, realm) = (self.rule(from, known)?, self.to());
        let topic = within(to, realm.as_str()).ok_or_else(|| {
            to.remark(format!(
                "{:?} does not land in to_realm; start it with \"{realm}.\"",
                to.value
            ))
        })?;
        let to = Target::parse(topic, &from.template, |name| self.hides(name))
            .map_err(|text| to.remark(text))?;
        Ok(Mapping { from, to })
    }

    fn aggregation(&self, keys: AggregationKeys, known: &Known) -> Result<Aggregation, Remark> {
        let mapping = self.mapping(&keys.from, &keys.to, known)?;
        if keys.window.0.is_zero() {
            return Err(keys.window.remark("a window must be at least 1ms"));
        }
        if keys.fields.len().max(keys.group_by.len()) > MAX_FIELDS {
            return Err(keys
                .from
                .remark("an aggregation has at most 64 `fields` and 64 `group_by`"));
        }
        if let Some(field) = keys.fields.iter().find(|field| self.hides_field(field)) {
            return Err(field.remark(format!(
                "{:?} is in `anonymize_fields`, and a sum would reveal it; use it in `group_by`",
                field.value
            )));
        }
        let contributor = match keys.contributor.as_ref().map(|who| (who, capture(who))) {
            None => Contributor::Topic,
            Some((who, None)) => Contributor::Field(who.value.clone()),
            Some((who, Some(name))) => {
                Contributor::Segment(mapping.from.template.place_of(name).ok_or_else(|| {
                    who.remark(format!(
                        "{:?} is not a segment that `from` captures; capture it there",
                        who.value
                    ))
                })?)
            }
        };
        let hidden: Vec<bool> = (keys.to.value.split('.').filter_map(capture))
            .map(|name| self.hides(name))
            .chain(keys.group_by.iter().map(|path| self.hides_field(path)))
            .collect();
        // Contributors are told apart by keyed hashes, so under a new key one would count twice.
        let keyed = hidden.contains(&true) || keys.min_group_size.is_some_and(|size| size.0 > 1);
        let settings = serde_json::to_vec(&(&keys, &hidden)).unwrap_or_default();
        let id = crate::pseudonym::number(blake3::hash(&settings));
        Ok(Aggregation { mapping, keys, contributor, id, keyed })
    }
}

/// What follows `realm` in a full name.
pub(crate) fn within<'a>(name: &'a str, realm: &str) -> Option<&'a str> {
    name.strip_prefix(realm)?.strip_prefix('.')
}

fn rule(scope: Scope, topic: &str, name: &At<String>) -> Result<Rule, Remark> {
    let template = Template::parse(topic).map_err(|text| name.remark(text))?;
    Ok(Rule { scope, template, written: name.clone() })
}
