//! Where two sets of names meet.

use mesh_wire::{Pattern, Realm};

use super::Reach;
use crate::Names;
use crate::template::{holds, is_literal, only};

/// The topics that match both.
fn meet(a: &Pattern, b: &Pattern) -> Option<Pattern> {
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

/// The part of `topics` of `realm` that is among `names`.
pub(super) fn within(names: &[Names], realm: &Realm, topics: &[Pattern]) -> Vec<Pattern> {
    let of_realm = names.iter().filter(|names| holds(&names.realms, realm));
    let mut found: Vec<_> = of_realm
        .flat_map(|names| topics.iter().filter_map(|topics| meet(&names.topics, topics)))
        .collect();
    found.sort();
    found.dedup();
    found
}

/// What is left of an inbound route's `names`, given what its partner is known to offer and the realms
/// that are taken from another. Names of `home`, and the topics unless `public_only`, stay as they are.
pub(super) fn narrowed(
    names: &[Names],
    home: &Realm,
    offered: Option<&[Reach]>,
    elsewhere: &dyn Fn(&Realm) -> bool,
    public_only: bool,
) -> Vec<Names> {
    let mut kept = Vec::new();
    for each in names {
        let realm = Realm::new(each.realms.as_str()).ok().filter(|_| is_literal(&each.realms));
        match (offered, realm) {
            (_, Some(realm)) if realm == *home => kept.push(each.clone()),
            (_, Some(realm)) if elsewhere(&realm) => {}
            (Some(offered), realm) if public_only || realm.is_none() => {
                for reach in offered
                    .iter()
                    .filter(|reach| holds(&each.realms, &reach.realm) && !elsewhere(&reach.realm))
                {
                    let topics = if public_only {
                        within(std::slice::from_ref(each), &reach.realm, &reach.topics)
                    } else {
                        vec![each.topics.clone()]
                    };
                    kept.extend(
                        topics
                            .into_iter()
                            .map(|topics| Names { realms: only(&reach.realm), topics }),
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
                    meet(a, b).is_some_and(|both| both.matches(topic)),
                    a.matches(topic) && b.matches(topic),
                    "{a} {b} {topic}"
                );
            }
        }
    }
}
