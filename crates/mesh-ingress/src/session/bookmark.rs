//! The text that says where a stream of several subscriptions resumes.
//!
//! A bookmark lists each subscription's cursor while that list is short. Otherwise it gives a time up to
//! which nothing is missing, and only the node that made it can still work out the exact position.

use mesh_event::Cursor;
use mesh_event::encoding::{seal, unseal};
use mesh_wire::Pattern;
use serde::{Deserialize, Serialize};

/// The version of a bookmark's text. Versions below 128 belong to cursors.
const FORMAT: u8 = 129;
/// The most subscriptions and positions that a bookmark lists.
pub(super) const MAX_LISTED: usize = 32;

/// A hash of a subscription's pattern, which identifies the subscription at any node.
pub(super) fn key_of(pattern: &Pattern) -> [u8; 4] {
    (xxhash_rust::xxh3::xxh3_64(pattern.as_str().as_bytes()) as u32).to_le_bytes()
}

/// Where subscriptions resume.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Resumption {
    /// Each resumes at its own cursor.
    Each(Vec<([u8; 4], Cursor)>),
    /// All resume after this time.
    Since(u64),
    /// All resume at this cursor.
    All(Cursor),
}

impl Default for Resumption {
    fn default() -> Self {
        Self::Each(Vec::new())
    }
}

impl Resumption {
    /// The cursor for one subscription to `pattern`. A listed cursor is handed out only once.
    pub(super) fn take(&mut self, pattern: &Pattern) -> Option<Cursor> {
        match self {
            Self::Each(cursors) => {
                let key = key_of(pattern);
                Some(cursors.remove(cursors.iter().position(|(other, _)| *other == key)?).1)
            }
            Self::Since(0) => Some(Cursor::default()),
            Self::Since(time) => Some(Cursor::at_moment(*time)),
            Self::All(cursor) => Some(cursor.clone()),
        }
    }

    /// What is left for subscriptions that are made later. A position that applies to all is left only if
    /// there was no subscription to use it.
    pub(super) fn remainder(self, had_no_subscription: bool) -> Self {
        if had_no_subscription || matches!(self, Self::Each(_)) { self } else { Self::default() }
    }

    pub(super) fn is_empty(&self) -> bool {
        matches!(self, Self::Each(cursors) if cursors.is_empty())
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Bookmark {
    /// The random id of the stream that made it.
    pub(super) stream: u64,
    /// How many events that stream had read.
    pub(super) count: u64,
    pub(super) resumption: Resumption,
}

impl Bookmark {
    /// Reads the text of a bookmark, or of a cursor.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let cursor =
            || Some(Self { stream: 0, count: 0, resumption: Resumption::All(text.parse().ok()?) });
        let with_moments = |(mut bookmark, moments): (Self, u32)| {
            if let Resumption::Each(cursors) = &mut bookmark.resumption {
                let listed = cursors.iter_mut().take(MAX_LISTED).enumerate();
                let marked = listed.filter(|(at, _)| moments >> at & 1 == 1);
                marked.for_each(|(_, (_, cursor))| cursor.set_moment(true));
            }
            bookmark
        };
        unseal(FORMAT, text)
            .map(with_moments)
            .or_else(|_| unseal(FORMAT, text))
            .ok()
            .or_else(cursor)
    }

    pub(super) fn into_text(mut self) -> String {
        // A cursor that began "now" is marked by one bit at the end, which is shorter than its own mark.
        let mut moments = 0_u32;
        if let Resumption::Each(cursors) = &mut self.resumption {
            for (at, (_, cursor)) in cursors.iter_mut().enumerate() {
                if cursor.is_moment() && !cursor.is_pinned() {
                    moments |= 1 << at;
                    cursor.set_moment(false);
                }
            }
        }
        seal(FORMAT, &(self, moments))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bookmarks_keep_their_text() {
        let each = Resumption::Each(vec![(key_of(&"a.*".parse().unwrap()), Cursor::after(3))]);
        let texts = [each, Resumption::Since(4), Resumption::All(Cursor::after(5))]
            .map(|resumption| seal(FORMAT, &Bookmark { stream: 1, count: 2, resumption }));
        assert!(texts.iter().all(|text| Bookmark::parse(text).is_some_and(|it| it.count == 2)));
        assert_eq!(texts.join(" "), "gQECAAEGo7fLAwAA7CE0hA gQECAQSRMOT6 gQECAgUAABx2tpg");
    }
}
