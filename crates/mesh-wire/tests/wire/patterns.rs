//! Matching, against a naive model.

use std::collections::BTreeSet;

use mesh_wire::{Pattern, PatternTrie, Topic};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::support::seeded;

fn model(pattern: &Pattern, topic: &Topic) -> bool {
    let mut wanted: Vec<_> = pattern.as_str().split('.').collect();
    let given: Vec<_> = topic.as_str().split('.').collect();
    let open = wanted.pop_if(|last| *last == "**").is_some();
    (wanted.len() == given.len() || open && wanted.len() < given.len())
        && wanted.iter().zip(&given).all(|(wanted, given)| *wanted == "*" || wanted == given)
}

/// Every name of one to `depth` of these segments.
fn names(segments: &[&str], depth: usize) -> Vec<String> {
    let shorter = if depth > 1 { names(segments, depth - 1) } else { Vec::new() };
    let longer =
        shorter.iter().flat_map(|name| segments.iter().map(move |s| format!("{name}.{s}")));
    segments.iter().map(|segment| segment.to_string()).chain(longer).collect()
}

/// One literal is a prefix of the other, to catch matching that ignores segment boundaries.
fn patterns() -> Vec<Pattern> {
    names(&["a", "ab", "*", "**"], 3).iter().filter_map(|text| text.parse().ok()).collect()
}

/// Deeper than any pattern, and with a segment that none names.
fn topics() -> Vec<Topic> {
    names(&["a", "ab", "A"], 4).iter().map(|text| text.parse().unwrap()).collect()
}

#[test]
fn two_patterns_overlap_exactly_when_some_topic_matches_both() {
    let (patterns, topics) = (patterns(), topics());
    assert_eq!((patterns.len(), topics.len()), (52, 120));
    let matched = |pattern: &Pattern| {
        assert!(topics.iter().all(|t| pattern.matches(t) == model(pattern, t)), "{pattern}");
        topics.iter().filter(|topic| model(pattern, topic)).collect::<BTreeSet<_>>()
    };
    let sets: Vec<_> = patterns.iter().map(|pattern| (pattern, matched(pattern))).collect();
    for (a, of_a) in &sets {
        for (b, of_b) in &sets {
            assert_eq!(a.overlaps(b), !of_a.is_disjoint(of_b), "{a} and {b}");
        }
    }
}

#[test]
fn the_literal_prefix_ends_before_the_first_wildcard() {
    for pattern in patterns() {
        let literal: Vec<_> = pattern.segments().take_while(|s| !s.contains('*')).collect();
        assert_eq!(pattern.literal_prefix(), literal.join("."));
    }
}

#[test]
fn the_deepest_topic_is_matched() {
    let deepest = |segment| [segment; 128].join(".");
    let mut trie = PatternTrie::new();
    trie.insert(&deepest("*").parse().unwrap(), 1);
    trie.insert(&deepest("a").parse().unwrap(), 2);
    let mut sum = 0;
    trie.for_each_match(&deepest("a").parse().unwrap(), |value| sum += value);
    assert_eq!(sum, 3);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, ..seeded() })]

    #[test]
    fn the_trie_agrees_with_a_list_whatever_its_history(
        steps in vec((prop::bool::weighted(0.6), prop::sample::select(patterns()), 0..2u8), 0..200),
    ) {
        let (mut trie, mut list) = (PatternTrie::new(), BTreeSet::new());
        for (insert, pattern, value) in steps {
            let pair = (pattern.clone(), value);
            if insert {
                prop_assert_eq!(trie.insert(&pattern, pair.clone()), list.insert(pair));
            } else {
                prop_assert_eq!(trie.remove(&pattern, &pair), list.remove(&pair));
            }
            prop_assert_eq!((trie.len(), trie.is_empty()), (list.len(), list.is_empty()));
        }
        let mut rebuilt = PatternTrie::new();
        for pair in list.iter().rev() {
            rebuilt.insert(&pair.0, pair.clone());
        }
        for topic in topics() {
            let (mut found, mut again) = (Vec::new(), Vec::new());
            trie.for_each_match(&topic, |pair| found.push(pair));
            rebuilt.for_each_match(&topic, |pair| again.push(pair));
            prop_assert_eq!(&found, &again, "the order depends on the contents alone");
            found.sort();
            let expected: Vec<_> = list.iter().filter(|pair| model(&pair.0, &topic)).collect();
            prop_assert_eq!(found, expected);
        }
    }
}
