//! Intersections of sets of names, which confine a route to what a partner offers.

use mesh_wire::{Pattern, Realm};

use super::announcement::Reachability;
use crate::NamePattern;
use crate::template::{exact_pattern, is_literal, matches_realm};

/// The pattern of the topics that match both `a` and `b`, if any do.
fn intersection(a: &Pattern, b: &Pattern) -> Option<Pattern> {
    let (mut a, mut b, mut both) = (a.segments(), b.segments(), Vec::new());
    loop {
        match (a.next(), b.next()) {
            (Some("**"), next) => break both.extend(next.into_iter().chain(b)),
            (next, Some("**")) => break both.extend(next.into_iter().chain(a)),
            (None, None) => break,
            (Some("*"), Some(other)) | (Some(other), Some("*")) => both.push(other),
            (Some(one), Some(other)) if one == other => both.push(one),
            _ => return None,
        }
    }
    Pattern::new(&both.join(".")).ok()
}

/// The part of `realm`'s `topics` that is among `names`.
pub(super) fn restrict(names: &[NamePattern], realm: &Realm, topics: &[Pattern]) -> Vec<Pattern> {
    let of_realm = names.iter().filter(|names| matches_realm(&names.realms, realm));
    let mut found: Vec<_> = of_realm
        .flat_map(|names| topics.iter().filter_map(|topics| intersection(&names.topics, topics)))
        .collect();
    found.sort();
    found.dedup();
    found
}

/// Narrows the `names` of a route from a partner.
///
/// Names of the `home` realm are kept. Names of a realm that is taken from another partner are
/// dropped. Once it is known what the partner has `offered`, a pattern over realms is replaced by
/// the offered realms, and `public_only` also cuts the topics down to the offered ones.
pub(super) fn narrowed(
    names: &[NamePattern],
    home: &Realm,
    offered: Option<&[Reachability]>,
    taken_elsewhere: &dyn Fn(&Realm) -> bool,
    public_only: bool,
) -> Vec<NamePattern> {
    let mut kept = Vec::new();
    for each in names {
        let realm = Realm::new(each.realms.as_str()).ok().filter(|_| is_literal(&each.realms));
        match (offered, realm) {
            (_, Some(realm)) if realm == *home => kept.push(each.clone()),
            (_, Some(realm)) if taken_elsewhere(&realm) => {}
            (Some(offered), realm) if public_only || realm.is_none() => {
                for reach in offered.iter().filter(|reach| {
                    matches_realm(&each.realms, &reach.realm) && !taken_elsewhere(&reach.realm)
                }) {
                    let topics = if public_only {
                        restrict(std::slice::from_ref(each), &reach.realm, &reach.topics)
                    } else {
                        vec![each.topics.clone()]
                    };
                    kept.extend(
                        topics.into_iter().map(|topics| NamePattern {
                            realms: exact_pattern(&reach.realm),
                            topics,
                        }),
                    );
                }
            }
            _ => kept.push(each.clone()),
        }
    }
    kept.sort();
    kept.dedup();
    kept
}

#[cfg(test)]
mod tests {
    use mesh_wire::Topic;

    use super::*;

    #[test]
    fn two_patterns_meet_in_exactly_the_topics_that_match_both() {
        let patterns = ["**", "*", "a", "a.**", "*.b", "a.*.**", "b.b.a", "*.*.a", "a.b.**"]
            .map(|text| Pattern::new(text).unwrap());
        let topics = ["a", "b", "a.b", "b.b", "a.a", "a.b.a", "b.b.a", "a.b.a.b"]
            .map(|text| Topic::new(text).unwrap());
        for (a, b) in patterns.iter().flat_map(|a| patterns.iter().map(move |b| (a, b))) {
            for topic in &topics {
                assert_eq!(
                    intersection(a, b).is_some_and(|both| both.matches(topic)),
                    a.matches(topic) && b.matches(topic),
                    "{a} {b} {topic}"
                );
            }
        }
    }
}
