//! Finds every pattern that matches a topic.

use std::collections::BTreeSet;
use std::str::Split;

use mesh_rt::HashMap;

use crate::pattern::{ONE, REST};
use crate::{Pattern, Topic};

/// A set of `(pattern, value)` pairs, searched by topic.
///
/// A search follows the topic's own segments and the wildcard branches beside them, so patterns
/// that do not share a path with the topic cost nothing. The order of results depends on the
/// contents alone.
#[derive(Debug, Clone)]
pub struct PatternTrie<V> {
    root: Branch<V>,
    len: usize,
}

#[derive(Debug, Clone)]
struct Branch<V> {
    literal: Literals<V>,
    any: Option<Box<Branch<V>>>,
    /// Values of patterns that end here.
    exact: BTreeSet<V>,
    /// Values of patterns that end here with `**`.
    rest: BTreeSet<V>,
}

/// The children of a branch by literal segment. Most branches have one child, and other nodes choose
/// the patterns, so that case is stored without a hash table to save memory.
#[derive(Debug, Clone)]
enum Literals<V> {
    None,
    One(Box<(Box<str>, Branch<V>)>),
    /// Two or more.
    Many(Box<HashMap<Box<str>, Branch<V>>>),
}

impl<V> Literals<V> {
    #[inline]
    fn get(&self, segment: &str) -> Option<&Branch<V>> {
        match self {
            Self::None => None,
            Self::One(only) => (*only.0 == *segment).then_some(&only.1),
            Self::Many(all) => all.get(segment),
        }
    }

    fn get_mut(&mut self, segment: &str) -> Option<&mut Branch<V>> {
        match self {
            Self::None => None,
            Self::One(only) => (*only.0 == *segment).then_some(&mut only.1),
            Self::Many(all) => all.get_mut(segment),
        }
    }

    fn get_or_insert(&mut self, segment: &str) -> &mut Branch<V> {
        if self.get(segment).is_none() {
            let new = (segment.into(), Branch::default());
            *self = match std::mem::replace(self, Self::None) {
                Self::None => Self::One(Box::new(new)),
                Self::One(other) => Self::Many(Box::new(HashMap::from_iter([*other, new]))),
                Self::Many(mut all) => {
                    all.insert(new.0, new.1);
                    Self::Many(all)
                }
            };
        }
        self.get_mut(segment).expect("it was there, or has just been added")
    }

    /// Removes `segment`, which must be present. The table shrinks too, since otherwise adding and
    /// removing patterns could fill the memory with empty tables.
    fn remove(&mut self, segment: &str) {
        let Self::Many(all) = self else { return *self = Self::None };
        all.remove(segment);
        if all.len() == 1 {
            let only = all.drain().next();
            *self = only.map_or(Self::None, |only| Self::One(Box::new(only)));
        } else if all.len() < all.capacity() / 4 {
            all.shrink_to_fit();
        }
    }
}

impl<V> Default for Branch<V> {
    fn default() -> Self {
        Self { literal: Literals::None, any: None, exact: BTreeSet::new(), rest: BTreeSet::new() }
    }
}

impl<V> Default for PatternTrie<V> {
    fn default() -> Self {
        Self { root: Branch::default(), len: 0 }
    }
}

impl<V: Ord> PatternTrie<V> {
    /// An empty trie.
    pub fn new() -> Self {
        Self::default()
    }

    /// The number of pairs.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no pairs.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Adds a pair. Returns whether it was new.
    pub fn insert(&mut self, pattern: &Pattern, value: V) -> bool {
        let mut branch = &mut self.root;
        let mut open_ended = false;
        for segment in pattern.segments() {
            match segment {
                REST => open_ended = true,
                ONE => branch = branch.any.get_or_insert_default(),
                _ => branch = branch.literal.get_or_insert(segment),
            }
        }
        let added = if open_ended { branch.rest.insert(value) } else { branch.exact.insert(value) };
        self.len += usize::from(added);
        added
    }

    /// Removes a pair, and the branches that only it needed. Returns whether it was there.
    pub fn remove(&mut self, pattern: &Pattern, value: &V) -> bool {
        let removed = self.root.remove(pattern.segments(), value);
        self.len -= usize::from(removed);
        removed
    }

    /// Calls `visit` once for each pair whose pattern matches `topic`.
    pub fn for_each_match<'a>(&'a self, topic: &Topic, mut visit: impl FnMut(&'a V)) {
        let mut segments = topic.segments();
        let start = match crate::scoped::is_reserved(topic.as_str()) {
            true => segments.next().and_then(|first| self.root.literal.get(first)),
            false => Some(&self.root),
        };
        if let Some(start) = start {
            start.search(segments, &mut visit);
        }
    }

    /// Calls `visit` for each pair whose pattern could match a topic that begins with the segments of
    /// `prefix`. An empty prefix stands for all topics.
    pub fn for_each_under<'a>(&'a self, prefix: &str, mut visit: impl FnMut(&'a V)) {
        let segments: Vec<_> = prefix.split_terminator('.').collect();
        self.root.search_under(&segments, &mut visit);
    }
}

impl<V: Ord> Branch<V> {
    fn is_empty(&self) -> bool {
        matches!(self.literal, Literals::None)
            && self.any.is_none()
            && self.exact.is_empty()
            && self.rest.is_empty()
    }

    fn remove(&mut self, mut segments: Split<'_, char>, value: &V) -> bool {
        match segments.next() {
            None => self.exact.remove(value),
            Some(REST) => self.rest.remove(value),
            Some(ONE) => {
                let removed = self.any.as_mut().is_some_and(|next| next.remove(segments, value));
                self.any.take_if(|next| next.is_empty());
                removed
            }
            Some(segment) => {
                let Some(next) = self.literal.get_mut(segment) else { return false };
                let removed = next.remove(segments, value);
                if next.is_empty() {
                    self.literal.remove(segment);
                }
                removed
            }
        }
    }

    fn search_under<'a>(&'a self, prefix: &[&str], visit: &mut dyn FnMut(&'a V)) {
        self.rest.iter().for_each(&mut *visit);
        let literals: Vec<_> = match (prefix.first(), &self.literal) {
            (Some(segment), literal) => literal.get(segment).into_iter().collect(),
            (None, Literals::None) => Vec::new(),
            (None, Literals::One(only)) => vec![&only.1],
            (None, Literals::Many(all)) => all.values().collect(),
        };
        self.exact.iter().filter(|_| prefix.is_empty()).for_each(&mut *visit);
        for next in literals.into_iter().chain(self.any.as_deref()) {
            next.search_under(prefix.get(1..).unwrap_or_default(), visit);
        }
    }

    fn search<'a>(&'a self, mut segments: Split<'_, char>, visit: &mut impl FnMut(&'a V)) {
        self.rest.iter().for_each(&mut *visit);
        let Some(segment) = segments.next() else {
            return self.exact.iter().for_each(visit);
        };
        if let Some(next) = &self.any {
            next.search(segments.clone(), visit);
        }
        if let Some(next) = self.literal.get(segment) {
            next.search(segments, visit);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_search_under_a_prefix_finds_the_patterns_that_reach_below_it() {
        let mut trie = PatternTrie::new();
        for text in ["a", "a.b", "a.b.c", "a.*.d", "a.c.**", "**", "b.b"] {
            trie.insert(&Pattern::new(text).unwrap(), text);
        }
        let under = |prefix| {
            let mut found = BTreeSet::new();
            trie.for_each_under(prefix, |text| _ = found.insert(*text));
            Vec::from_iter(found)
        };
        assert_eq!(under("a.b"), ["**", "a.*.d", "a.b", "a.b.c"]);
        assert_eq!(under("").len(), 7);
    }

    #[test]
    fn removing_the_last_pair_frees_every_branch() {
        let patterns = ["a.b.c", "a.*.c.**", "**", "*"].map(|text| Pattern::new(text).unwrap());
        let mut trie = PatternTrie::new();
        assert!(patterns.iter().all(|pattern| trie.insert(pattern, 1)));
        assert!(patterns.iter().all(|pattern| trie.remove(pattern, &1)));
        assert!(trie.root.is_empty());
    }
}
