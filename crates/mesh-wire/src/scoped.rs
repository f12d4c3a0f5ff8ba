//! How queues and other realms' names are spelled among a realm's topics and procedures.
//!
//! | on the wire | stands for |
//! | --- | --- |
//! | `$realm.com/acme.NAME` | `NAME` of realm `com.acme`, through a gateway |
//! | `$queue.NAME` | the queue `NAME` |
//! | `$queue.$realm.com/acme.NAME` | that realm's queue |
//!
//! A wildcard never matches `$realm` or `$queue` as a first segment, so `**` matches only a realm's
//! own topics.
//!
//! ```
//! use mesh_wire::scoped::{self, Scoped};
//!
//! let wire = scoped::topic(true, Some(&"com.acme".parse()?), &"jobs".parse()?)?;
//! assert_eq!(wire.as_str(), "$queue.$realm.com/acme.jobs");
//! assert_eq!(Scoped::of(wire.as_str()).name, "jobs");
//! # Ok::<(), mesh_wire::NameError>(())
//! ```

use crate::{NameError, Pattern, Realm, Topic};

const REALM: &str = "$realm";
const QUEUE: &str = "$queue";

/// Whether a topic or a pattern starts with a segment that only the mesh may use.
#[inline]
pub fn is_reserved(name: &str) -> bool {
    name.starts_with('$') && matches!(name.split('.').next(), Some(REALM | QUEUE))
}

/// Passes on a name that a user gave, or refuses it if it [is reserved](is_reserved).
pub fn plain<T: AsRef<str>>(name: T) -> Result<T, NameError> {
    match is_reserved(name.as_ref()) {
        true => Err(NameError::new(
            "name",
            name.as_ref(),
            "$realm and $queue are reserved as first segments",
        )),
        false => Ok(name),
    }
}

/// The parts of a topic or a pattern as it is spelled on the wire.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Scoped<'a> {
    /// Whether it names a queue.
    pub queue: bool,
    /// The other realm, with slashes for its dots, or `*`.
    realm: Option<&'a str>,
    /// The name within its realm.
    pub name: &'a str,
}

impl<'a> Scoped<'a> {
    /// Splits a wire name into its parts.
    #[inline]
    pub fn of(wire: &'a str) -> Self {
        let queued = wire.strip_prefix("$queue.");
        let name = queued.unwrap_or(wire);
        let foreign = name.strip_prefix("$realm.").and_then(|rest| rest.split_once('.'));
        Self {
            queue: queued.is_some(),
            realm: foreign.map(|(realm, _)| realm),
            name: foreign.map_or(name, |(_, name)| name),
        }
    }

    /// Whether it belongs to another realm.
    pub fn is_foreign(&self) -> bool {
        self.realm.is_some()
    }

    /// The other realm. `None` for a local name, a wildcard or an invalid realm.
    pub fn realm(&self) -> Option<Realm> {
        Realm::new(&self.realm?.replace('/', ".")).ok()
    }
}

fn spell(queue: bool, realm: Option<&str>, name: &str) -> String {
    let realm = realm.map(|realm| format!("{REALM}.{}.", realm.replace('.', "/")));
    [if queue { "$queue." } else { "" }, realm.as_deref().unwrap_or(""), name].concat()
}

/// Builds the wire name of `name`, as a queue if `queue` is set, and in another `realm` if one is
/// given. Fails if `name` is reserved, or the result is too long for a topic.
pub fn topic(queue: bool, realm: Option<&Realm>, name: &Topic) -> Result<Topic, NameError> {
    Topic::new(&spell(queue, realm.map(Realm::as_str), plain(name)?.as_str()))
}

/// Like [`topic`], for a pattern. If `realms` has any wildcard, the result covers every other realm.
pub fn pattern(queue: bool, realms: Option<&str>, name: &Pattern) -> Result<Pattern, NameError> {
    let realms = realms.map(|realms| if realms.contains('*') { "*" } else { realms });
    Pattern::new(&spell(queue, realms, plain(name)?.as_str()))
}

/// Narrows a wire pattern to the names that start with the segments of `prefix`. Returns `None` if it
/// matches no such name, or the result is too long for a pattern.
pub fn confine(wire: &Pattern, prefix: &str) -> Option<Pattern> {
    let scoped = Scoped::of(wire.as_str());
    let (mut rest, mut name) = (scoped.name.split('.').peekable(), prefix.to_owned());
    for wanted in prefix.split('.') {
        if rest.peek() != Some(&"**") {
            rest.next().filter(|segment| *segment == "*" || *segment == wanted)?;
        }
    }
    rest.for_each(|segment| name.extend([".", segment]));
    Pattern::new(&spell(scoped.queue, scoped.realm, &name)).ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::PatternTrie;

    #[test]
    fn names_keep_their_spelling_and_wildcards_stay_at_home() {
        let (realm, name) = ("com.acme".parse().unwrap(), "a.b".parse().unwrap());
        let wire = topic(true, Some(&realm), &name).unwrap();
        let parts = Scoped::of(wire.as_str());
        assert_eq!(
            (wire.as_str(), parts.queue, parts.realm(), parts.name),
            ("$queue.$realm.com/acme.a.b", true, Some(realm.clone()), "a.b")
        );
        assert!(topic(false, None, &wire).is_err());

        let wire = topic(false, Some(&realm), &name).unwrap();
        let all = pattern(false, Some("com.*"), &"**".parse().unwrap()).unwrap();
        for (pattern, matches) in [("**", false), ("*.*.a.b", false), (all.as_str(), true)] {
            let (pattern, mut trie, mut found) =
                (Pattern::new(pattern).unwrap(), PatternTrie::new(), false);
            trie.insert(&pattern, ());
            trie.for_each_match(&wire, |()| found = true);
            assert_eq!(
                [pattern.matches(&wire), found, all.overlaps(&pattern)],
                [matches; 3],
                "{pattern}"
            );
        }
    }

    #[test]
    fn a_pattern_is_confined_by_whole_segments() {
        let confined = ["**", "*.*.x", "t.**", "t.u", "t", "tt.**", "$realm.r.**"].map(|pattern| {
            confine(&pattern.parse().unwrap(), "t.u").map_or(String::new(), |it| it.to_string())
        });
        assert_eq!(confined, ["t.u.**", "t.u.x", "t.u.**", "t.u", "", "", "$realm.r.t.u.**"]);
    }
}
