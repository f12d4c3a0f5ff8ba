//! Patterns as lists of segments, for comparing them as sets.

/// One segment of a pattern.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Part {
    Text(Box<str>),
    Any,
    Tenant,
    Client,
}

/// A valid pattern, which may hold `{tenant}` and `{client}`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Shape {
    pub(crate) parts: Vec<Part>,
    /// Whether `**` follows the parts.
    pub(crate) open: bool,
}

impl Shape {
    pub(crate) fn of(pattern: &str) -> Self {
        let part = |segment| match segment {
            "**" => None,
            "*" => Some(Part::Any),
            "{tenant}" => Some(Part::Tenant),
            "{client}" => Some(Part::Client),
            text => Some(Part::Text(text.into())),
        };
        let mut parts: Vec<_> = pattern.split('.').filter_map(part).collect();
        // A name has at least one segment, so `**` and `*.**` are one set.
        if parts.is_empty() {
            parts.push(Part::Any);
        }
        Self { parts, open: pattern.ends_with("**") }
    }

    /// Whether every name of `other` is one of its own.
    pub(crate) fn includes(&self, other: &Self) -> bool {
        self.includes_by(other, Part::eq)
    }

    /// As `includes`, where `same` says that a part of its own means a part of the other's.
    pub(crate) fn includes_by(&self, other: &Self, same: impl Fn(&Part, &Part) -> bool) -> bool {
        let lengths = match self.open {
            true => self.parts.len() <= other.parts.len(),
            false => self.parts.len() == other.parts.len() && !other.open,
        };
        lengths && self.parts.iter().zip(&other.parts).all(|(a, b)| *a == Part::Any || same(a, b))
    }
}
