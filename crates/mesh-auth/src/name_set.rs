//! Patterns as lists of segments, for comparing them as sets.

/// The set of names that a pattern matches.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct NameSet<'a> {
    /// Each segment's literal text, or `None` for the wildcard `*`.
    parts: Vec<Option<&'a str>>,
    /// Whether `**` follows the parts.
    open: bool,
}

impl<'a> NameSet<'a> {
    pub(crate) fn new(mut parts: Vec<Option<&'a str>>, open: bool) -> Self {
        // A name has at least one segment, so `**` and `*.**` are the same set.
        if parts.is_empty() {
            parts.push(None);
        }
        Self { parts, open }
    }

    pub(crate) fn of(pattern: &'a str) -> Self {
        let fixed = pattern.split('.').filter(|segment| *segment != "**");
        Self::new(
            fixed.map(|text| (text != "*").then_some(text)).collect(),
            pattern.ends_with("**"),
        )
    }

    /// The set of `prefix` and every name below it.
    pub(crate) fn under(prefix: &'a str) -> Self {
        Self::new(prefix.split('.').map(Some).collect(), true)
    }

    /// Whether every name in `other` is in this set too.
    pub(crate) fn includes(&self, other: &Self) -> bool {
        let lengths = match self.open {
            true => self.parts.len() <= other.parts.len(),
            false => self.parts.len() == other.parts.len() && !other.open,
        };
        lengths && self.parts.iter().zip(&other.parts).all(|(a, b)| a.is_none() || a == b)
    }

    /// The names that are in both sets, or `None` if there are none.
    pub(crate) fn intersection(&self, other: &Self) -> Option<Self> {
        let (short, long) =
            if self.parts.len() <= other.parts.len() { (self, other) } else { (other, self) };
        let clash =
            short.parts.iter().zip(&long.parts).any(|(a, b)| a.is_some() && b.is_some() && a != b);
        if clash || (short.parts.len() < long.parts.len() && !short.open) {
            return None;
        }
        let mut parts = long.parts.clone();
        parts.iter_mut().zip(&short.parts).for_each(|(part, other)| *part = part.or(*other));
        Some(Self { parts, open: self.open && other.open })
    }

    pub(crate) fn hash_into(&self, hasher: &mut blake3::Hasher) {
        // No segment is empty or holds white space, so the parts cannot run together.
        for part in &self.parts {
            hasher.update(part.unwrap_or("").as_bytes()).update(b" ");
        }
        hasher.update(if self.open { b"\t" } else { b"\n" });
    }
}

/// Returns the rest of `name` after `prefix` and its dot, or `None` unless `name` starts with the whole
/// segments of `prefix`.
pub(crate) fn after<'a>(name: &'a str, prefix: &str) -> Option<&'a str> {
    let rest = name.strip_prefix(prefix)?;
    if rest.is_empty() { Some(rest) } else { rest.strip_prefix('.') }
}
