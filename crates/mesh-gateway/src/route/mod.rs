//! A policy applied to one direction.

use std::sync::{Arc, OnceLock};

use mesh_wire::{NodeId, Pattern, PatternTrie, Realm};

use crate::json::Anonymiser;
use crate::policy::{Known, Mapping, Policy, Rule, Scope};
use crate::pseudonym::number;
use crate::template::{REALM, holds, only};
use crate::via::Via;
use crate::{
    Auditing, Buffering, Crossing, Decision, Denial, Feed, Limiter, Name, Names, Operation,
    PseudonymKey,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Effect {
    Deny(u64),
    Allow,
    /// The segment at this place must not cross as it is.
    Hide(usize),
    Translate(usize),
    Feed(usize),
}

/// What crosses from one realm to another, and in what form.
#[derive(Debug)]
pub struct Route {
    pub(crate) policy: Arc<Policy>,
    pub(crate) key: PseudonymKey,
    pub(crate) via: Via,
    pub(crate) anonymiser: Option<Anonymiser>,
    pub(crate) anonymises: bool,
    from: Realm,
    inbound: bool,
    hides_realm: bool,
    /// The rules, by the realms whose names they are about.
    rules: Vec<(Pattern, PatternTrie<Effect>)>,
    /// For each translation, whether no two topics can land on one of its names.
    one_to_one: Vec<bool>,
    raw_reads: Vec<Names>,
    feed_reads: Vec<Names>,
    landings: Vec<Names>,
    /// The landings of translations whose names cannot be followed back.
    untraceable: Vec<Names>,
    aggregate_landings: Vec<Names>,
    /// A hash of the settings whose change makes what was exported unfit to be served.
    edition: u64,
    /// The fingerprint of `key`.
    pub(crate) key_id: u64,
}

impl Route {
    pub(crate) fn new(policy: Arc<Policy>, from: Realm, known: &Known, key: PseudonymKey) -> Self {
        let (inbound, hides_realm) = (known.partners.contains(&from), policy.hides(REALM));
        let stops = known.partners.contains(policy.to()) && !policy.keys.re_export;
        let fields = &policy.keys.transformations.anonymize_fields;
        let mut route = Self {
            via: Via::new(
                (!hides_realm).then_some(&from),
                policy.to(),
                inbound,
                stops || hides_realm,
            ),
            anonymiser: (!fields.is_empty())
                .then(|| Anonymiser::new(fields.iter().map(|field| field.as_str()), key.clone())),
            anonymises: policy.anonymises(),
            policy: policy.clone(),
            aggregate_landings: Vec::new(),
            edition: 0,
            key_id: key.fingerprint(),
            key,
            from,
            inbound,
            hides_realm,
            rules: Vec::new(),
            one_to_one: Vec::new(),
            raw_reads: Vec::new(),
            feed_reads: Vec::new(),
            untraceable: Vec::new(),
            landings: Vec::new(),
        };
        policy.denied.iter().for_each(|rule| route.add(rule, Effect::Deny(rule.written.line)));
        for rule in &policy.allowed {
            route.add(rule, Effect::Allow);
            for place in policy.hidden_segments().filter_map(|name| rule.template.place_of(name)) {
                route.add(rule, Effect::Hide(place));
            }
        }
        for (index, mapping) in policy.translations.iter().enumerate() {
            route.add(&mapping.from, Effect::Translate(index));
        }
        for (index, aggregation) in policy.aggregations.iter().enumerate() {
            route.add(&aggregation.mapping.from, Effect::Feed(index));
        }
        route.survey(&policy);
        route.edition = policy.edition(!route.untraceable.is_empty());
        route
    }

    /// The names that `rule` is about, if it applies to this route.
    fn names(&self, rule: &Rule) -> Option<Names> {
        let realms = match &rule.scope {
            Scope::Own => only(&self.from),
            Scope::Only(realm) if *realm == self.from => only(realm),
            Scope::Landed if self.inbound => only(self.to()),
            Scope::Transit(realms) => realms.clone(),
            Scope::Only(_) | Scope::Landed => return None,
        };
        Some(Names { realms, topics: rule.template.pattern.clone() })
    }

    fn add(&mut self, rule: &Rule, effect: Effect) {
        let Some(Names { realms, topics }) = self.names(rule) else { return };
        let at = self.rules.iter().position(|(other, _)| *other == realms).unwrap_or_else(|| {
            self.rules.push((realms, PatternTrie::new()));
            self.rules.len() - 1
        });
        self.rules[at].1.insert(&topics, effect);
    }

    /// Works out what is read, and where it can land.
    fn survey(&mut self, policy: &Policy) {
        let raw = if policy.keys.require_aggregation { &[][..] } else { &policy.allowed };
        let feeds = || policy.aggregations.iter().map(|aggregation| &aggregation.mapping);
        let landing = |mapping: &Mapping| {
            let topics = mapping.to.pattern(&self.names(&mapping.from)?.realms, &self.key)?;
            Some(Names { realms: only(self.to()), topics })
        };
        let translated: Vec<_> = (policy.translations.iter())
            .map(|mapping| {
                landing(mapping).filter(|_| raw.iter().any(|rule| rule.overlaps(&mapping.from)))
            })
            .collect();
        let untranslated = raw.iter().filter(|rule| {
            !policy.hides_segments()
                && !policy
                    .mappings()
                    .map(|mapping| &mapping.from)
                    .chain(&policy.denied)
                    .any(|other| other.covers(rule))
        });
        let mut landings: Vec<_> = untranslated.filter_map(|rule| self.names(rule)).collect();
        landings.extend(translated.iter().flatten().cloned());
        let one_to_one = policy
            .translations
            .iter()
            .zip(&translated)
            .map(|(mapping, own)| {
                let sharing = |own: &Names| {
                    landings
                        .iter()
                        .filter(|other| {
                            other.realms == own.realms && other.topics.overlaps(&own.topics)
                        })
                        .count()
                };
                !matches!(mapping.from.scope, Scope::Transit(_))
                    && mapping.to.is_one_to_one(&mapping.from.template)
                    && own.as_ref().map(sharing) == Some(1)
            })
            .collect();
        let one_way = policy.translations.iter().zip(&translated).filter(|(mapping, _)| {
            matches!(mapping.from.scope, Scope::Transit(_))
                || !mapping.to.is_reversible(&mapping.from.template)
        });
        let untraceable: Vec<_> = one_way.filter_map(|(_, landing)| landing.clone()).collect();
        let aggregate_landings: Vec<_> = feeds().filter_map(landing).collect();
        landings.extend(aggregate_landings.iter().cloned());
        let mut raw_reads: Vec<_> = raw.iter().filter_map(|rule| self.names(rule)).collect();
        let mut feed_reads: Vec<_> =
            feeds().filter_map(|mapping| self.names(&mapping.from)).collect();
        for list in [&mut raw_reads, &mut feed_reads, &mut landings] {
            list.sort();
            list.dedup();
        }
        (self.raw_reads, self.feed_reads) = (raw_reads, feed_reads);
        self.aggregate_landings = aggregate_landings;
        (self.landings, self.untraceable, self.one_to_one) = (landings, untraceable, one_to_one);
    }

    /// The realm that it exports from.
    pub fn from(&self) -> &Realm {
        &self.from
    }

    /// The realm that it exports to.
    pub fn to(&self) -> &Realm {
        self.policy.to()
    }

    /// The operations that it allows.
    pub fn operations(&self) -> &[Operation] {
        &self.policy.keys.allowed_operations
    }

    /// Whether `operation` is one of them.
    pub fn allows(&self, operation: Operation) -> bool {
        self.operations().contains(&operation)
    }

    /// What a gateway must read on the near side, to let it cross. Some of it may be denied.
    #[doc(hidden)]
    pub fn raw_reads(&self) -> &[Names] {
        &self.raw_reads
    }

    /// What it must read to make the aggregates.
    #[doc(hidden)]
    pub fn feed_reads(&self) -> &[Names] {
        &self.feed_reads
    }

    /// All that can appear on the far side.
    #[doc(hidden)]
    pub fn landings(&self) -> &[Names] {
        &self.landings
    }

    /// Whether it comes from a partner.
    pub(crate) fn is_inbound(&self) -> bool {
        self.inbound
    }

    pub(crate) fn re_exports(&self) -> bool {
        self.policy.keys.re_export
    }

    /// Replaces each list of names. The flag says that it is one of what is offered, not read.
    pub(crate) fn narrow(&mut self, narrowed: impl Fn(&[Names], bool) -> Vec<Names>) {
        (self.feed_reads, self.raw_reads) =
            (narrowed(&self.feed_reads, false), narrowed(&self.raw_reads, false));
        self.landings = narrowed(&self.landings, true);
    }

    /// Whether it has aggregations, and so must have one owner at a time.
    pub fn aggregates(&self) -> bool {
        !self.policy.aggregations.is_empty()
    }

    /// Whether the far side must not learn which realm it comes from.
    #[doc(hidden)]
    pub fn hides_realm(&self) -> bool {
        self.hides_realm
    }

    /// Whether it makes any pseudonyms.
    pub fn anonymises(&self) -> bool {
        self.anonymises
    }

    /// How events are held back, if they are.
    #[doc(hidden)]
    pub fn buffering(&self) -> Option<Buffering> {
        self.policy.keys.buffering
    }

    /// What goes in the audit trail.
    #[doc(hidden)]
    pub fn auditing(&self) -> Auditing {
        self.policy.keys.audit
    }

    /// A limiter with its rates, and full bursts.
    #[doc(hidden)]
    pub fn limiter(&self) -> Limiter {
        Limiter::new(self.policy.keys.rate_limit.clone())
    }

    /// Equal at gateways that turn the same events into the same results. Rate limits, buffering
    /// and audit settings are no part of it.
    #[doc(hidden)]
    pub fn fingerprint(&self) -> u64 {
        let settings = serde_json::to_vec(&(&self.from, &self.policy.keys)).unwrap_or_default();
        number(self.hasher("fingerprint").update(&settings).finalize())
    }

    /// Whether `other` has the same fingerprint, and the same other settings too.
    #[doc(hidden)]
    pub fn is_same(&self, other: &Self) -> bool {
        let (a, b) = (&self.policy.keys, &other.policy.keys);
        self.fingerprint() == other.fingerprint()
            && (&a.rate_limit, a.buffering, a.audit) == (&b.rate_limit, b.buffering, b.audit)
            && self.feed_reads == other.feed_reads
            && (&self.raw_reads, &self.landings, &self.via.fresh, self.inbound)
                == (&other.raw_reads, &other.landings, &other.via.fresh, other.inbound)
    }

    /// Equal at gateways that have the same pseudonym key. `None` if the route makes no use of it.
    #[doc(hidden)]
    pub fn key_fingerprint(&self) -> Option<u64> {
        self.anonymises.then(|| self.key.fingerprint())
    }

    /// Keyed if the route anonymises, so that nothing hashed can be guessed.
    fn hasher(&self, purpose: &str) -> blake3::Hasher {
        let mut hasher = if self.anonymises { self.key.hasher() } else { blake3::Hasher::new() };
        hasher.update(b"mesh gateway v1 ").update(purpose.as_bytes()).update(&[0]);
        hasher
    }

    /// The origin and epoch under which a log's events appear on the far side, with their own
    /// sequences. Every gateway with the same policy and key gives the same.
    ///
    /// Where a route changes nothing, the direction plays no part and a derived source stays as it
    /// is, so that an event has one name by whichever path it arrives. Elsewhere the source changes
    /// with each setting that [`offers`](Self::offers) cannot apply to what was exported earlier.
    #[doc(hidden)]
    pub fn derive(&self, origin: NodeId, epoch: u64) -> (NodeId, u64) {
        let changes = self.anonymises || !self.policy.translations.is_empty();
        if !changes && origin.is_derived() {
            return (origin, epoch);
        }
        let mut hasher = self.hasher("source");
        hasher.update(origin.as_bytes());
        if changes {
            hasher
                .update(self.from.as_str().as_bytes())
                .update(b"/")
                .update(self.to().as_str().as_bytes())
                .update(&self.edition.to_le_bytes());
        }
        let id = NodeId::derived(hasher.finalize().into());
        // An epoch is as good as a serial number.
        (
            id,
            if self.anonymises {
                number(hasher.update(&epoch.to_le_bytes()).finalize()) >> 1
            } else {
                epoch
            },
        )
    }

    /// The origin of the aggregates that the gateway with this id makes.
    #[doc(hidden)]
    pub fn aggregate_origin(&self, gateway: NodeId) -> NodeId {
        let mut hasher = self.hasher("aggregates");
        hasher.update(gateway.as_bytes()).update(self.from.as_str().as_bytes());
        NodeId::derived(hasher.finalize().into())
    }

    /// What stands for an SDK's producer id on the far side.
    #[doc(hidden)]
    pub fn producer(&self, producer: u64) -> u64 {
        if !self.anonymises {
            return producer;
        }
        number(self.hasher("producer").update(&producer.to_le_bytes()).finalize())
    }

    /// What becomes of the events, procedure or queue called `name`.
    pub fn decide(&self, name: &Name) -> Decision {
        if name.realm() == self.to() && !self.inbound {
            return Decision::Denied(Denial::Loop);
        }
        let (mut denied, mut allowed, mut translation, mut feeds) =
            (None, false, None::<usize>, Vec::new());
        let mut hidden = Vec::<usize>::new();
        for (_, trie) in self.rules.iter().filter(|(realms, _)| holds(realms, name.realm())) {
            trie.for_each_match(name.topic(), |effect| match *effect {
                Effect::Deny(line) => denied = Some(line),
                Effect::Allow => allowed = true,
                Effect::Hide(place) => hidden.push(place),
                Effect::Translate(index) => {
                    translation = Some(translation.map_or(index, |first| first.min(index)));
                }
                Effect::Feed(index) => feeds.push(index),
            });
        }
        let land = |mapping: &Mapping| {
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
        let reveals = |mapping: &Mapping| hidden.iter().any(|place| mapping.to.shows(*place));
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
                        name: land(&self.policy.aggregations[aggregation].mapping)?,
                    })
                };
                feeds.into_iter().map(feed).collect::<Option<_>>().map_or(bad_name, Decision::Feeds)
            }
            _ if !allowed => Decision::Denied(Denial::NotAllowed),
            _ if self.policy.keys.require_aggregation => Decision::Denied(Denial::NeedsAggregation),
            (_, Some(index)) if reveals(&self.policy.translations[index]) => {
                Decision::Denied(Denial::Untranslated)
            }
            (_, Some(index)) => land(&self.policy.translations[index])
                .map_or(bad_name, |far| cross(far, self.one_to_one[index])),
            _ if self.policy.hides_segments() => Decision::Denied(Denial::Untranslated),
            _ => cross(
                name.clone(),
                name.realm() != self.to() || self.policy.translations.is_empty(),
            ),
        }
    }

    /// The procedure or queue that the far side knows as `far`, if it may use it for `operation`.
    ///
    /// A translation that drops or pseudonymises a segment cannot be followed back.
    pub fn resolve(&self, operation: Operation, far: &Name) -> Result<Crossing, Denial> {
        if !self.allows(operation) {
            return Err(Denial::Operation);
        }
        self.trace(far)
    }

    /// Whether an event could cross under the name `far`. For a name that cannot be followed back,
    /// it is enough that it lies where a translation lands.
    #[doc(hidden)]
    pub fn offers(&self, far: &Name) -> bool {
        self.untraceable.iter().any(|names| names.contains(far)) || self.trace(far).is_ok()
    }

    /// Whether an aggregate could cross under the name `far`.
    #[doc(hidden)]
    pub fn offers_aggregate(&self, far: &Name) -> bool {
        self.aggregate_landings.iter().any(|names| names.contains(far))
    }

    fn trace(&self, far: &Name) -> Result<Crossing, Denial> {
        let translations =
            if far.realm() == self.to() { &self.policy.translations[..] } else { &[] };
        let reversed = translations.iter().filter_map(|mapping| {
            let Names { realms, .. } = self.names(&mapping.from)?;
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
