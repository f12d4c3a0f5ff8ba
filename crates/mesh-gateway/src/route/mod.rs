//! A policy applied to one direction.

mod coverage;
mod ids;
pub(crate) mod transform;

use std::sync::{Arc, OnceLock};

use mesh_wire::{Pattern, PatternTrie, Realm};

use self::coverage::Coverage;
pub use self::ids::DerivedIds;
use crate::json::Anonymiser;
use crate::policy::{KnownRealms, Mapping, Policy, Rule, Scope};
use crate::pseudonym::hash_to_u64;
use crate::template::{REALM, exact_pattern, matches_realm};
use crate::via::Via;
use crate::{
    AuditDetail, Buffering, Crossing, Decision, Denial, Feed, Name, NamePattern, Operation,
    PseudonymKey, RateLimiter,
};

/// What a rule does to the names that it matches.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Effect {
    /// The rule on this line of the file denies the name.
    Deny(u64),
    Allow,
    /// The segment at this position must not cross as it is.
    Hide(usize),
    /// The translation with this index applies.
    Translate(usize),
    /// The aggregation with this index applies.
    Feed(usize),
}

/// What crosses from one realm to another, and in what form.
///
/// [`decide`](Self::decide) judges a name, and [`transform`](Self::transform) each event of that
/// name. Calls and sends to queues travel the other way, and begin with [`resolve`](Self::resolve).
///
/// ```
/// use mesh_gateway::{Denial, Name, Operation, PolicyFile, PseudonymKey};
///
/// let file = PolicyFile::parse(
///     "gateway:
///        realms: [plant, cloud]
///        policies:
///          - from_realm: plant
///            to_realm: cloud
///            allowed_topics: [plant.status]
///            allowed_operations: [call]
///            topic_translation: [{ from: plant.status, to: cloud.plant_status }]",
/// )?;
/// let route = file.routes(&PseudonymKey::from_bytes([7; 32])).remove(0);
///
/// let called = Name::new("cloud".parse()?, "plant_status".parse()?);
/// assert_eq!(route.resolve(Operation::Call, &called)?.original().to_string(), "status of plant");
/// assert_eq!(route.resolve(Operation::Enqueue, &called).err(), Some(Denial::Operation));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Route {
    pub(crate) policy: Arc<Policy>,
    pub(crate) key: PseudonymKey,
    /// The fingerprint of `key`.
    pub(crate) key_id: u64,
    pub(crate) anonymiser: Option<Anonymiser>,
    via: Via,
    anonymises: bool,
    from: Realm,
    inbound: bool,
    hides_realm: bool,
    /// The rules, grouped by the realms whose names they are about.
    rules: Vec<(Pattern, PatternTrie<Effect>)>,
    coverage: Coverage,
    ids: DerivedIds,
}

/// The names that `rule` is about on the route between two realms, if it applies there. An `inbound`
/// route comes from a partner.
fn names_of(rule: &Rule, from: &Realm, to: &Realm, inbound: bool) -> Option<NamePattern> {
    let realms = match &rule.scope {
        Scope::Own => exact_pattern(from),
        Scope::Only(realm) if realm == from => exact_pattern(realm),
        Scope::Translated if inbound => exact_pattern(to),
        Scope::Transit(realms) => realms.clone(),
        Scope::Only(_) | Scope::Translated => return None,
    };
    Some(NamePattern { realms, topics: rule.template.pattern.clone() })
}

/// Puts the rules of `policy` in one trie of topics for each pattern of realms.
fn index_rules(
    policy: &Policy,
    names_of: &dyn Fn(&Rule) -> Option<NamePattern>,
) -> Vec<(Pattern, PatternTrie<Effect>)> {
    let mut rules: Vec<(Pattern, PatternTrie<Effect>)> = Vec::new();
    let mut add = |rule: &Rule, effect: Effect| {
        let Some(NamePattern { realms, topics }) = names_of(rule) else { return };
        let at = rules.iter().position(|(other, _)| *other == realms).unwrap_or_else(|| {
            rules.push((realms, PatternTrie::new()));
            rules.len() - 1
        });
        rules[at].1.insert(&topics, effect);
    };
    policy.denied.iter().for_each(|rule| add(rule, Effect::Deny(rule.written.line)));
    for rule in &policy.allowed {
        add(rule, Effect::Allow);
        for position in policy.hidden_segments().filter_map(|name| rule.template.position_of(name))
        {
            add(rule, Effect::Hide(position));
        }
    }
    for (index, mapping) in policy.translations.iter().enumerate() {
        add(&mapping.from, Effect::Translate(index));
    }
    for (index, aggregation) in policy.aggregations.iter().enumerate() {
        add(&aggregation.mapping.from, Effect::Feed(index));
    }
    rules
}

impl Route {
    pub(crate) fn new(
        policy: Arc<Policy>,
        from: Realm,
        known: &KnownRealms,
        key: PseudonymKey,
    ) -> Self {
        let (inbound, hides_realm) = (known.partners.contains(&from), policy.hides(REALM));
        let stops_at_partner = known.partners.contains(policy.to()) && !policy.settings.re_export;
        let marks_final = stops_at_partner || hides_realm;
        let fields = &policy.settings.transformations.anonymize_fields;
        let names = |rule: &Rule| names_of(rule, &from, policy.to(), inbound);
        let (rules, coverage) =
            (index_rules(&policy, &names), Coverage::new(&policy, &key, &names));
        let untraceable = !coverage.untraceable_outputs.is_empty();
        Self {
            via: Via::new((!hides_realm).then_some(&from), policy.to(), inbound, marks_final),
            anonymiser: (!fields.is_empty())
                .then(|| Anonymiser::new(fields.iter().map(|field| field.as_str()), key.clone())),
            anonymises: policy.anonymises(),
            ids: DerivedIds::new(&policy, from.clone(), &key, untraceable),
            key_id: key.fingerprint(),
            policy,
            key,
            from,
            inbound,
            hides_realm,
            rules,
            coverage,
        }
    }

    /// The realm that the route exports from.
    #[inline]
    pub fn from(&self) -> &Realm {
        &self.from
    }

    /// The realm that the route exports to.
    #[inline]
    pub fn to(&self) -> &Realm {
        self.policy.to()
    }

    /// The operations that the route allows.
    #[inline]
    pub fn operations(&self) -> &[Operation] {
        &self.policy.settings.allowed_operations
    }

    /// Whether the route allows `operation`.
    #[inline]
    pub fn allows(&self, operation: Operation) -> bool {
        self.operations().contains(&operation)
    }

    /// The names that a gateway must read on the near side for the events that cross raw. The route
    /// may still deny some of them.
    pub fn raw_inputs(&self) -> &[NamePattern] {
        &self.coverage.raw_inputs
    }

    /// The names that a gateway must read on the near side to make the aggregates.
    pub fn aggregate_inputs(&self) -> &[NamePattern] {
        &self.coverage.aggregate_inputs
    }

    /// All names that the route can produce on the far side, those of aggregates included.
    pub fn outputs(&self) -> &[NamePattern] {
        &self.coverage.outputs
    }

    /// Whether the route comes from a partner, and carries nothing in transit from a third realm.
    pub fn is_direct_import(&self) -> bool {
        let ends = [self.from(), self.to()].map(Realm::as_str);
        self.inbound && self.raw_inputs().iter().all(|names| ends.contains(&names.realms.as_str()))
    }

    /// Whether the route comes from a partner.
    pub(crate) fn is_inbound(&self) -> bool {
        self.inbound
    }

    pub(crate) fn re_exports(&self) -> bool {
        self.policy.settings.re_export
    }

    /// Replaces the inputs and the outputs by what the two functions keep of them.
    pub(crate) fn narrow(
        &mut self,
        inputs: &dyn Fn(&[NamePattern]) -> Vec<NamePattern>,
        outputs: &dyn Fn(&[NamePattern]) -> Vec<NamePattern>,
    ) {
        let coverage = &mut self.coverage;
        coverage.aggregate_inputs = inputs(&coverage.aggregate_inputs);
        coverage.raw_inputs = inputs(&coverage.raw_inputs);
        coverage.outputs = outputs(&coverage.outputs);
    }

    /// Whether the route has aggregations. Only one gateway at a time may make those.
    pub fn aggregates(&self) -> bool {
        !self.policy.aggregations.is_empty()
    }

    /// Whether the far side must not learn which realm the events come from.
    pub fn hides_realm(&self) -> bool {
        self.hides_realm
    }

    /// Whether the route makes any pseudonyms.
    #[inline]
    pub fn anonymises(&self) -> bool {
        self.anonymises
    }

    /// How events are held back to cross together, if they are.
    #[inline]
    pub fn buffering(&self) -> Option<Buffering> {
        self.policy.settings.buffering
    }

    /// How much detail the route writes to the audit trail.
    #[inline]
    pub fn audit_detail(&self) -> AuditDetail {
        self.policy.settings.audit
    }

    /// A new limiter for the policy's `rate_limit`, with its full burst available.
    pub fn rate_limiter(&self) -> RateLimiter {
        RateLimiter::new(self.policy.settings.rate_limit.clone())
    }

    /// A hash that is equal at gateways that turn the same events into the same results. It does
    /// not cover rate limits, buffering or audit settings.
    pub fn fingerprint(&self) -> u64 {
        let settings = serde_json::to_vec(&(&self.from, &self.policy.settings)).unwrap_or_default();
        hash_to_u64(self.ids.hasher("fingerprint").update(&settings).finalize())
    }

    /// Whether `other` behaves the same in every way, so that a gateway need not restart the route
    /// to switch to it. This compares the fingerprints, and all that they leave out.
    pub fn is_equivalent(&self, other: &Self) -> bool {
        let (a, b) = (&self.policy.settings, &other.policy.settings);
        self.fingerprint() == other.fingerprint()
            && (&a.rate_limit, a.buffering, a.audit) == (&b.rate_limit, b.buffering, b.audit)
            && self.raw_inputs() == other.raw_inputs()
            && self.aggregate_inputs() == other.aggregate_inputs()
            && self.outputs() == other.outputs()
            && (&self.via.initial, self.inbound) == (&other.via.initial, other.inbound)
    }

    /// The [fingerprint](PseudonymKey::fingerprint) of the pseudonym key, or `None` if the route
    /// makes no pseudonyms.
    pub fn key_fingerprint(&self) -> Option<u64> {
        self.anonymises.then(|| self.key.fingerprint())
    }

    /// Derives the ids that this route's events have on the far side.
    #[inline]
    pub fn ids(&self) -> &DerivedIds {
        &self.ids
    }

    /// Decides what becomes of the events, procedure or queue called `name`.
    pub fn decide(&self, name: &Name) -> Decision {
        if name.realm() == self.to() && !self.inbound {
            return Decision::Denied(Denial::Loop);
        }
        let (mut denied, mut allowed, mut translation, mut feeds) =
            (None, false, None::<usize>, Vec::new());
        let mut hidden = Vec::<usize>::new();
        for (_, trie) in self.rules.iter().filter(|(realms, _)| matches_realm(realms, name.realm()))
        {
            trie.for_each_match(name.topic(), |effect| match *effect {
                Effect::Deny(line) => denied = Some(line),
                Effect::Allow => allowed = true,
                Effect::Hide(position) => hidden.push(position),
                Effect::Translate(index) => {
                    translation = Some(translation.map_or(index, |first| first.min(index)));
                }
                Effect::Feed(index) => feeds.push(index),
            });
        }
        let translate = |mapping: &Mapping| {
            Some(Name::new(
                self.to().clone(),
                mapping.to.build(name.realm(), name.topic(), &self.key)?,
            ))
        };
        let cross = |far, keeps_offsets| {
            Decision::Crosses(Crossing {
                original: name.clone(),
                name: far,
                keeps_offsets,
                attestation: OnceLock::new(),
            })
        };
        let reveals = |mapping: &Mapping| hidden.iter().any(|position| mapping.to.shows(*position));
        let bad_name = Decision::Denied(Denial::BadName);
        match (denied, translation) {
            (Some(line), _) => Decision::Denied(Denial::Denied(line)),
            _ if feeds.iter().any(|at: &usize| reveals(&self.policy.aggregations[*at].mapping)) => {
                Decision::Denied(Denial::Untranslated)
            }
            _ if !feeds.is_empty() => {
                let feed = |aggregation: usize| {
                    Some(Feed {
                        aggregation,
                        name: translate(&self.policy.aggregations[aggregation].mapping)?,
                    })
                };
                feeds.into_iter().map(feed).collect::<Option<_>>().map_or(bad_name, Decision::Feeds)
            }
            _ if !allowed => Decision::Denied(Denial::NotAllowed),
            _ if self.policy.settings.require_aggregation => {
                Decision::Denied(Denial::NeedsAggregation)
            }
            (_, Some(index)) if reveals(&self.policy.translations[index]) => {
                Decision::Denied(Denial::Untranslated)
            }
            (_, Some(index)) => translate(&self.policy.translations[index])
                .map_or(bad_name, |far| cross(far, self.coverage.one_to_one[index])),
            _ if self.policy.hides_segments() => Decision::Denied(Denial::Untranslated),
            _ => cross(
                name.clone(),
                name.realm() != self.to() || self.policy.translations.is_empty(),
            ),
        }
    }

    /// Finds the procedure or queue that the far side knows as `far`, if the far side may use it
    /// for `operation`.
    ///
    /// A translation that drops or pseudonymises a segment cannot be reversed, so its results
    /// resolve to nothing.
    pub fn resolve(&self, operation: Operation, far: &Name) -> Result<Crossing, Denial> {
        if !self.allows(operation) {
            return Err(Denial::Operation);
        }
        self.trace(far)
    }

    /// Whether an event could cross raw under the name `far`. A gateway asks this before it serves
    /// what it exported under an earlier policy.
    ///
    /// If a translation cannot be reversed, every name among its outputs counts.
    pub fn could_export(&self, far: &Name) -> bool {
        self.coverage.untraceable_outputs.iter().any(|names| names.contains(far))
            || self.trace(far).is_ok()
    }

    /// Whether an aggregate could cross under the name `far`.
    pub fn could_export_aggregate(&self, far: &Name) -> bool {
        self.coverage.aggregate_outputs.iter().any(|names| names.contains(far))
    }

    /// Finds the near name that crosses as `far`, by reversing each translation in turn.
    fn trace(&self, far: &Name) -> Result<Crossing, Denial> {
        let translations =
            if far.realm() == self.to() { &self.policy.translations[..] } else { &[] };
        let reversed = translations.iter().filter_map(|mapping| {
            let NamePattern { realms, .. } =
                names_of(&mapping.from, &self.from, self.to(), self.inbound)?;
            let realm = Realm::new(realms.as_str()).ok()?;
            let topic = mapping.to.reverse(&mapping.from.template, &realm, far.topic())?;
            (mapping.to.build(&realm, &topic, &self.key)? == *far.topic())
                .then(|| Name::new(realm, topic))
        });
        let itself = (far.realm() != self.to() || self.inbound).then(|| far.clone());
        let mut denial = Denial::NotAllowed;
        for near in reversed.chain(itself) {
            match self.decide(&near) {
                Decision::Crosses(crossing) if crossing.name == *far => return Ok(crossing),
                Decision::Denied(Denial::NotAllowed) | Decision::Crosses(_) => {}
                Decision::Denied(why) => denial = why,
                Decision::Feeds(_) => denial = Denial::NeedsAggregation,
            }
        }
        Err(denial)
    }
}
