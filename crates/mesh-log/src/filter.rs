//! A query's patterns, prepared for matching.

use std::sync::Arc;

use mesh_wire::{Pattern, PatternTrie, Topic};

/// Up to this many patterns are simply tried in turn.
const FEW: usize = 8;

pub(crate) struct Filter {
    pub(crate) patterns: Arc<[Pattern]>,
    /// Whether the filter matches every topic.
    pub(crate) all: bool,
    /// Whether the patterns are a short list of topics with no wildcards.
    pub(crate) literal: bool,
    trie: Option<PatternTrie<()>>,
}

impl Filter {
    pub(crate) fn new(patterns: Arc<[Pattern]>) -> Self {
        let all = patterns.iter().any(|pattern| pattern == "**");
        let literal = patterns.len() <= FEW && patterns.iter().all(is_literal);
        let trie = (!all && patterns.len() > FEW).then(|| {
            let mut trie = PatternTrie::new();
            patterns.iter().for_each(|pattern| _ = trie.insert(pattern, ()));
            trie
        });
        Self { patterns, all, literal, trie }
    }

    pub(crate) fn everything() -> Self {
        Self { patterns: Arc::default(), all: true, literal: false, trie: None }
    }

    /// Matches `topic` alone.
    pub(crate) fn only(topic: &Topic) -> Self {
        Self::new(Pattern::new(topic.as_str()).into_iter().collect())
    }

    pub(crate) fn matches(&self, topic: &Topic) -> bool {
        let Some(trie) = &self.trie else {
            return self.all || self.patterns.iter().any(|pattern| pattern.matches(topic));
        };
        let mut found = false;
        trie.for_each_match(topic, |()| found = true);
        found
    }
}

pub(crate) fn is_literal(pattern: &Pattern) -> bool {
    !pattern.as_str().contains('*')
}
