//! Patterns with captures, and the names that are built from them.

use mesh_wire::scoped::plain;
use mesh_wire::{Pattern, Realm, Topic};

use crate::PseudonymKey;

/// The capture that stands for the realm of an event's name.
pub(crate) const REALM: &str = "realm";

pub(crate) fn is_literal(pattern: &Pattern) -> bool {
    !pattern.as_str().contains('*')
}

/// Whether every topic of `inner` is one of `outer`.
pub(crate) fn covers(outer: &Pattern, inner: &Pattern) -> bool {
    covers_text(outer.as_str(), inner.as_str())
}

/// Whether `realm` is one of `realms`.
pub(crate) fn matches_realm(realms: &Pattern, realm: &Realm) -> bool {
    realms.as_str() == realm.as_str() || covers_text(realms.as_str(), realm.as_str())
}

fn covers_text(outer: &str, inner: &str) -> bool {
    let (mut outer, mut inner) = (outer.split('.'), inner.split('.'));
    loop {
        match (outer.next(), inner.next()) {
            (Some("**"), _) | (None, None) => return true,
            (Some(a), Some(b)) if b != "**" && (a == b || a == "*") => {}
            _ => return false,
        }
    }
}

/// The pattern that matches only `realm`.
pub(crate) fn exact_pattern(realm: &Realm) -> Pattern {
    Pattern::new(realm.as_str()).expect("a realm's name is a valid pattern")
}

/// The name in a segment of the form `{name}`.
pub(crate) fn capture(segment: &str) -> Option<&str> {
    segment.strip_prefix('{')?.strip_suffix('}')
}

/// A pattern in which some wildcards have names.
#[derive(Debug, Clone)]
pub(crate) struct Template {
    pub(crate) pattern: Pattern,
    /// The name of each capture, and the position of its segment.
    captures: Vec<(String, usize)>,
}

impl Template {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let mut captures: Vec<(String, usize)> = Vec::new();
        let mut segments: Vec<_> = text.split('.').collect();
        for (position, segment) in segments.iter_mut().enumerate() {
            let Some(name) = capture(segment) else { continue };
            if name == REALM {
                return Err("{realm} can only be at the start of the name".into());
            } else if name.is_empty()
                || !name.chars().all(|c| c.is_alphanumeric() || "_-".contains(c))
            {
                return Err(format!(
                    "{segment:?} is not a capture; write one word in braces, as in {{id}}"
                ));
            } else if captures.iter().any(|(other, _)| other == name) {
                return Err(format!("{segment} is captured twice; rename one"));
            }
            captures.push((name.into(), position));
            *segment = "*";
        }
        let pattern =
            Pattern::new(&segments.join(".")).and_then(plain).map_err(|error| error.to_string())?;
        Ok(Self { pattern, captures })
    }

    pub(crate) fn position_of(&self, name: &str) -> Option<usize> {
        self.captures.iter().find(|(other, _)| other == name).map(|(_, position)| *position)
    }

    /// The position of the `**`, if the pattern has one.
    fn rest(&self) -> Option<usize> {
        self.pattern.segments().position(|segment| segment == "**")
    }
}

/// One part of a [`Target`]. A part that is `hidden` becomes a pseudonym.
#[derive(Debug, Clone)]
enum Piece {
    Literal(String),
    Segment {
        position: usize,
        hidden: bool,
    },
    Realm {
        hidden: bool,
    },
    /// The segments from this position on.
    Rest(usize),
}

/// How to build a topic from one that matched a [`Template`].
#[derive(Debug, Clone)]
pub(crate) struct Target(Vec<Piece>);

impl Target {
    /// Parses the `to` of a translation. The captures for which `hides` is true become pseudonyms.
    pub(crate) fn parse(
        text: &str,
        from: &Template,
        hides: impl Fn(&str) -> bool,
    ) -> Result<Self, String> {
        let shape: Vec<_> =
            text.split('.').map(|segment| capture(segment).map_or(segment, |_| "*")).collect();
        Pattern::new(&shape.join(".")).and_then(plain).map_err(|error| error.to_string())?;
        let piece = |segment: &str| match (segment, capture(segment)) {
            (_, Some(REALM)) => Ok(Piece::Realm { hidden: hides(REALM) }),
            (_, Some(name)) => (from
                .position_of(name)
                .map(|position| Piece::Segment { position, hidden: hides(name) }))
            .ok_or_else(|| format!("{segment:?} is not captured; put it in `from` too")),
            ("*", _) => {
                Err("`to` cannot have a *; name the segment in `from` and `to`, as in {id}".into())
            }
            ("**", _) => from
                .rest()
                .map(Piece::Rest)
                .ok_or_else(|| "`to` ends in **, so `from` must too".into()),
            _ => Ok(Piece::Literal(segment.into())),
        };
        text.split('.').map(piece).collect::<Result<_, _>>().map(Self)
    }

    /// Builds the translated topic. Returns `None` if it would be empty, too long or reserved.
    pub(crate) fn build(&self, realm: &Realm, topic: &Topic, key: &PseudonymKey) -> Option<Topic> {
        let mut built = String::with_capacity(128);
        let mut push = |text: &str, hidden: bool| {
            if !built.is_empty() {
                built.push('.');
            }
            if hidden {
                built.push_str(key.pseudonym(text.as_bytes()).as_str());
            } else {
                built.push_str(text);
            }
        };
        for piece in &self.0 {
            match piece {
                Piece::Literal(text) => push(text, false),
                Piece::Segment { position, hidden } => {
                    push(topic.segments().nth(*position)?, *hidden);
                }
                Piece::Realm { hidden } => push(realm.as_str(), *hidden),
                Piece::Rest(position) => {
                    topic.segments().skip(*position).for_each(|segment| push(segment, false));
                }
            }
        }
        Topic::new(&built).and_then(plain).ok()
    }

    /// A pattern that matches every topic that can be built from names of `realms`.
    pub(crate) fn pattern(&self, realms: &Pattern, key: &PseudonymKey) -> Option<Pattern> {
        let mut segments = Vec::new();
        for piece in &self.0 {
            segments.push(match piece {
                Piece::Literal(text) => text.clone(),
                Piece::Realm { hidden: false } => realms.to_string(),
                Piece::Realm { hidden: true } if is_literal(realms) => {
                    key.pseudonym(realms.as_str().as_bytes()).as_str().into()
                }
                Piece::Realm { .. } | Piece::Segment { .. } => "*".into(),
                Piece::Rest(_) => "**".into(),
            });
            if segments.last().is_some_and(|last| last.ends_with("**")) {
                break;
            }
        }
        Pattern::new(&segments.join(".")).ok()
    }

    /// Whether different topics of one realm give different results.
    pub(crate) fn is_one_to_one(&self, from: &Template) -> bool {
        let used = |at| {
            self.0.iter().any(|piece| matches!(piece, Piece::Segment { position, .. } | Piece::Rest(position) if *position == at))
        };
        from.pattern
            .segments()
            .enumerate()
            .all(|(position, segment)| !segment.starts_with('*') || used(position))
    }

    /// Whether the segment at position `at` is carried over as it is.
    pub(crate) fn shows(&self, at: usize) -> bool {
        self.0.iter().any(|piece| match piece {
            Piece::Segment { position, hidden } => *position == at && !*hidden,
            Piece::Rest(position) => *position <= at,
            Piece::Literal(_) | Piece::Realm { .. } => false,
        })
    }

    /// Whether the original topic can be worked out from a result.
    pub(crate) fn is_reversible(&self, from: &Template) -> bool {
        self.is_one_to_one(from)
            && !self.0.iter().any(|piece| matches!(piece, Piece::Segment { hidden: true, .. }))
    }

    /// The only topic from which `built` can have come. The caller must check that it really gives
    /// `built`.
    pub(crate) fn reverse(&self, from: &Template, realm: &Realm, built: &Topic) -> Option<Topic> {
        let mut original: Vec<_> = from.pattern.segments().collect();
        let mut built = built.segments();
        for piece in &self.0 {
            match piece {
                Piece::Literal(_) | Piece::Realm { hidden: true } => _ = built.next()?,
                Piece::Realm { hidden: false } => {
                    _ = built.nth(realm.as_str().matches('.').count())?;
                }
                Piece::Segment { position, hidden: false } => {
                    *original.get_mut(*position)? = built.next()?;
                }
                Piece::Segment { hidden: true, .. } => return None,
                Piece::Rest(position) => {
                    original.truncate(*position);
                    original.extend(&mut built);
                }
            }
        }
        Topic::new(&original.join(".")).ok()
    }
}
