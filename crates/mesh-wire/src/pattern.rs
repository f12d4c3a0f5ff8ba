//! Patterns over topics.

use crate::Topic;
use crate::name::{check_segment, name_type};
use crate::scoped::is_reserved;

/// Matches exactly one segment.
pub(crate) const ONE: &str = "*";
/// Matches zero or more segments, at the end only.
pub(crate) const REST: &str = "**";

name_type! {
    /// A set of topics: `*` stands for one segment, and a final `**` for zero or more.
    ///
    /// `home.*.temperature` matches `home.kitchen.temperature`; `home.**` matches that and `home`.
    ///
    /// ```
    /// let pattern = mesh_wire::Pattern::new("home.*.temperature")?;
    /// assert!(pattern.matches(&"home.kitchen.temperature".parse()?));
    /// assert!(pattern.overlaps(&"home.hall.**".parse()?));
    /// assert_eq!(pattern.literal_prefix(), "home");
    /// # Ok::<(), mesh_wire::NameError>(())
    /// ```
    Pattern, "pattern", 255, check_pattern
}

fn check_pattern(text: &str) -> Result<(), String> {
    let mut segments = text.split('.').peekable();
    while let Some(segment) = segments.next() {
        match segment {
            REST if segments.peek().is_some() => {
                return Err("\"**\" can only be the last segment".into());
            }
            ONE | REST => {}
            _ if segment.contains('*') => {
                return Err("a wildcard must be a whole segment, as in a.*.c or a.**".into());
            }
            _ => check_segment(segment)?,
        }
    }
    Ok(())
}

impl Pattern {
    /// The segments, wildcards included, first to last.
    pub fn segments(&self) -> std::str::Split<'_, char> {
        self.as_str().split('.')
    }

    /// Whether the pattern matches `topic`.
    pub fn matches(&self, topic: &Topic) -> bool {
        is_reserved(self.as_str()) == is_reserved(topic.as_str())
            && intersect(self.segments(), topic.segments())
    }

    /// Whether some topic matches both patterns.
    pub fn overlaps(&self, other: &Pattern) -> bool {
        is_reserved(self.as_str()) == is_reserved(other.as_str())
            && intersect(self.segments(), other.segments())
    }

    /// The segments before the first wildcard; empty if the pattern starts with one.
    pub fn literal_prefix(&self) -> &str {
        let text = self.as_str();
        text.find('*').map_or(text, |at| &text[..at.saturating_sub(1)])
    }
}

fn intersect<'a>(
    mut a: impl Iterator<Item = &'a str>,
    mut b: impl Iterator<Item = &'a str>,
) -> bool {
    loop {
        match (a.next(), b.next()) {
            (Some(REST), _) | (_, Some(REST)) | (None, None) => return true,
            (Some(x), Some(y)) if x == y || x == ONE || y == ONE => {}
            _ => return false,
        }
    }
}
