//! Lines that may be names or patterns: every way of matching them agrees with a plain model.
#![no_main]

use mesh_wire::scoped::{self, Scoped};
use mesh_wire::{NodeName, Pattern, PatternTrie, Realm, TenantId, Topic};

libfuzzer_sys::fuzz_target!(|input: &str| {
    let lines = || input.split('\n').take(6);
    for line in lines() {
        let errors = [
            Topic::new(line).err(),
            Pattern::new(line).err(),
            Realm::new(line).err(),
            NodeName::new(line).err(),
            TenantId::new(line).err(),
        ];
        assert!(errors[0].is_some() || errors[1].is_none(), "a topic is a pattern too");
        if errors.iter().any(Option::is_none) {
            assert!(!line.contains(|c: char| c.is_control() || c.is_whitespace()));
        }
        for message in errors.iter().flatten().map(ToString::to_string) {
            assert!(message.len() < 1000 && !message.contains(char::is_control), "{message}");
        }
    }
    let topics: Vec<_> = lines().flat_map(Topic::new).collect();
    let patterns: Vec<_> = lines().flat_map(Pattern::new).collect();

    let mut trie = PatternTrie::new();
    patterns.iter().zip(0..).for_each(|(pattern, at)| assert!(trie.insert(pattern, at)));
    for topic in &topics {
        let mut found = Vec::new();
        trie.for_each_match(topic, |at| found.push(*at));
        found.sort_unstable();
        assert!(
            found.iter().copied().eq((0..patterns.len()).filter(|at| model(&patterns[*at], topic)))
        );
        for (at, pattern) in patterns.iter().enumerate() {
            assert_eq!(pattern.matches(topic), found.contains(&at));
            topics.iter().for_each(|prefix| confined(pattern, prefix, topic));
        }
        for &at in &found {
            assert!(topic.as_str().starts_with(patterns[at].literal_prefix()));
            assert!(found.iter().all(|other| patterns[at].overlaps(&patterns[*other])));
        }
        for realm in lines().flat_map(Realm::new) {
            let Ok(wire) = scoped::topic(false, Some(&realm), topic) else { continue };
            let parts = Scoped::of(wire.as_str());
            assert_eq!((parts.realm(), parts.name), (Some(realm), topic.as_str()));
        }
    }
    patterns.iter().zip(0..).for_each(|(pattern, at)| assert!(trie.remove(pattern, &at)));
    assert!(trie.is_empty());
});

fn model(pattern: &Pattern, topic: &Topic) -> bool {
    fn fits(pattern: &[&str], topic: &[&str]) -> bool {
        match (pattern, topic) {
            (["**"], _) | ([], []) => true,
            ([a, pattern @ ..], [b, topic @ ..]) => (*a == "*" || a == b) && fits(pattern, topic),
            _ => false,
        }
    }
    let (pattern, topic): (Vec<_>, Vec<_>) =
        (pattern.segments().collect(), topic.segments().collect());
    fits(&pattern, &topic) && (!matches!(topic[0], "$realm" | "$queue") || pattern[0] == topic[0])
}

/// A pattern that is confined to a tenant's prefix matches nothing outside it, and nothing new.
fn confined(pattern: &Pattern, prefix: &Topic, topic: &Topic) {
    let inside = Scoped::of(topic.as_str()).name.strip_prefix(prefix.as_str());
    let inside = inside.is_some_and(|rest| rest.is_empty() || rest.starts_with('.'));
    let matches = scoped::confine(pattern, prefix.as_str()).is_some_and(|it| it.matches(topic));
    if scoped::is_reserved(prefix.as_str()) {
        return;
    }
    assert!(!matches || (inside && pattern.matches(topic)), "{pattern} under {prefix}: {topic}");
    if !scoped::is_reserved(topic.as_str()) && pattern.as_str().len() + prefix.as_str().len() < 255
    {
        assert_eq!(matches, inside && pattern.matches(topic), "{pattern} under {prefix}: {topic}");
    }
}
