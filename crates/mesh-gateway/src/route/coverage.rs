//! Which names a route reads on the near side, and which it can produce on the far side.

use crate::policy::{Mapping, Policy, Rule, Scope};
use crate::template::exact_pattern;
use crate::{NamePattern, PseudonymKey};

/// The inputs and outputs of one route, worked out from its policy.
#[derive(Debug)]
pub(super) struct Coverage {
    pub(super) raw_inputs: Vec<NamePattern>,
    pub(super) aggregate_inputs: Vec<NamePattern>,
    pub(super) outputs: Vec<NamePattern>,
    /// The outputs of those translations whose results cannot be traced back to one original.
    pub(super) untraceable_outputs: Vec<NamePattern>,
    pub(super) aggregate_outputs: Vec<NamePattern>,
    /// For each translation, whether each of its results can come from only one topic.
    pub(super) one_to_one: Vec<bool>,
}

impl Coverage {
    /// `names_of` gives the names that a rule is about, or `None` if it does not apply to the route.
    pub(super) fn new(
        policy: &Policy,
        key: &PseudonymKey,
        names_of: &dyn Fn(&Rule) -> Option<NamePattern>,
    ) -> Self {
        let raw = if policy.settings.require_aggregation { &[][..] } else { &policy.allowed };
        let aggregations = || policy.aggregations.iter().map(|aggregation| &aggregation.mapping);
        let output_of = |mapping: &Mapping| {
            let topics = mapping.to.pattern(&names_of(&mapping.from)?.realms, key)?;
            Some(NamePattern { realms: exact_pattern(policy.to()), topics })
        };

        let is_allowed = |mapping: &Mapping| raw.iter().any(|rule| rule.overlaps(&mapping.from));
        let translated: Vec<_> = (policy.translations.iter())
            .map(|mapping| output_of(mapping).filter(|_| is_allowed(mapping)))
            .collect();
        let untranslated = raw.iter().filter(|rule| {
            let mut others = policy.mappings().map(|mapping| &mapping.from).chain(&policy.denied);
            !policy.hides_segments() && !others.any(|other| other.covers(rule))
        });
        let mut outputs: Vec<_> = untranslated.filter_map(names_of).collect();
        outputs.extend(translated.iter().flatten().cloned());

        let overlapping = |own: &NamePattern| {
            let in_realm = outputs.iter().filter(|other| other.realms == own.realms);
            in_realm.filter(|other| other.topics.overlaps(&own.topics)).count()
        };
        let in_transit = |mapping: &Mapping| matches!(mapping.from.scope, Scope::Transit(_));
        let translations = || policy.translations.iter().zip(&translated);
        let one_to_one = translations()
            .map(|(mapping, output)| {
                !in_transit(mapping)
                    && mapping.to.is_one_to_one(&mapping.from.template)
                    && output.as_ref().map(overlapping) == Some(1)
            })
            .collect();
        let untraceable_outputs = translations()
            .filter(|(mapping, _)| {
                in_transit(mapping) || !mapping.to.is_reversible(&mapping.from.template)
            })
            .filter_map(|(_, output)| output.clone())
            .collect();

        let aggregate_outputs: Vec<_> = aggregations().filter_map(output_of).collect();
        outputs.extend(aggregate_outputs.iter().cloned());
        let aggregate_inputs = aggregations().filter_map(|mapping| names_of(&mapping.from));
        Self {
            raw_inputs: sorted(raw.iter().filter_map(names_of).collect()),
            aggregate_inputs: sorted(aggregate_inputs.collect()),
            outputs: sorted(outputs),
            untraceable_outputs,
            aggregate_outputs,
            one_to_one,
        }
    }
}

fn sorted(mut names: Vec<NamePattern>) -> Vec<NamePattern> {
    names.sort();
    names.dedup();
    names
}
