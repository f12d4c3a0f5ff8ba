//! Where a subscription starts, and how far it has come.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::time::SystemTime;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use mesh_wire::{NodeId, codec};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::time::to_micros;
use crate::{Event, Gap};

/// The version of a cursor's text.
const FORMAT: u8 = 1;

/// Which stored events a reader begins with. Events that are not stored reach it only from now on.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    /// Those published from now on.
    #[default]
    Now,
    /// The oldest that are kept.
    Beginning,
    /// Those stamped at this time or later.
    Time(SystemTime),
    /// Those that an earlier reader of the same pattern had not had yet.
    Cursor(Cursor),
}

impl Start {
    /// `now` is the node's clock.
    #[doc(hidden)]
    pub fn into_cursor(self, now: u64) -> Cursor {
        match self {
            Self::Now => Cursor::after(now),
            Self::Beginning => Cursor::default(),
            Self::Time(time) => Cursor::after(to_micros(time).saturating_sub(1)),
            Self::Cursor(cursor) => cursor,
        }
    }
}

/// Some stored events, by their timestamps.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Page {
    /// The events. There may be fewer than were asked for although more follow.
    pub events: Vec<Event>,
    /// What is or may be missing among them.
    pub gaps: Vec<Gap>,
    /// Where the next page starts, or a subscription that is to follow on.
    pub cursor: Cursor,
    /// Whether there was more to read.
    pub more: bool,
}

/// A log in a cursor: 48 bits of its node's id and 32 of its epoch. Both are as good as random, and
/// a node cannot choose its id, so no two logs of a realm share one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LogKey([u8; 10]);

impl LogKey {
    /// Stands among a cursor's positions for no log, but to say that its time is a moment. It is
    /// at 1 if the cursor is pinned. Earlier releases keep it like any other.
    const MOMENT: Self = Self([0; 10]);

    /// The key of that node's log.
    #[inline]
    pub fn new(origin: &NodeId, epoch: u64) -> Self {
        let mut key = [0; 10];
        key[..6].copy_from_slice(&origin.as_bytes()[..6]);
        key[6..].copy_from_slice(&epoch.to_le_bytes()[..4]);
        Self(key)
    }
}

/// A place among the stored events of a realm: one sequence for each log that they came from.
///
/// It is good at any node. Its text, by `to_string` and `parse`, is safe in a URL and takes about
/// 25 bytes for each log.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    /// Of a log that has no position above 0, only events stamped later count.
    #[doc(hidden)]
    pub since: u64,
    /// Only this node's events count.
    #[doc(hidden)]
    pub origin: Option<NodeId>,
    /// The last sequence had of each log.
    #[doc(hidden)]
    pub positions: BTreeMap<LogKey, u64>,
}

#[doc(hidden)]
impl Cursor {
    pub fn after(since: u64) -> Self {
        Self { since, ..Self::default() }
    }

    /// After the moment at which the realm's clocks read `since`. Unlike a timestamp, a moment is
    /// translated for a log whose clock is wrong.
    pub fn at_moment(since: u64) -> Self {
        let mut cursor = Self::after(since);
        cursor.set_moment(true);
        cursor
    }

    pub fn is_moment(&self) -> bool {
        self.positions.contains_key(&LogKey::MOMENT)
    }

    pub fn set_moment(&mut self, is_moment: bool) {
        match is_moment {
            true => self.positions.insert(LogKey::MOMENT, 0),
            false => self.positions.remove(&LogKey::MOMENT),
        };
    }

    /// No event that it wants is stamped at this time or earlier, whichever clock stamped it.
    pub fn earliest(&self) -> u64 {
        if self.is_moment() { 0 } else { self.since }
    }

    /// Has a moment's cursor begin after `sequence` in `log`, whose timestamps do not fit the moment.
    pub fn pin(&mut self, log: LogKey, sequence: u64) {
        if sequence > 0 {
            self.raise(log, sequence);
            self.raise(LogKey::MOMENT, 1);
        }
    }

    /// Whether it began at a position in some log, so that its time does not tell what it has had.
    pub fn is_pinned(&self) -> bool {
        self.position(LogKey::MOMENT) > 0
    }

    /// How many positions it has, without the one that only says that its time is a moment.
    pub fn logs(&self) -> usize {
        self.positions.len() - usize::from(self.is_moment() && !self.is_pinned())
    }

    /// Moves to `sequence` in `log`, unless it is further already.
    pub fn raise(&mut self, log: LogKey, sequence: u64) {
        if sequence > self.position(log) {
            self.positions.insert(log, sequence);
        }
    }

    /// Moves past `event`, if it is a stored one.
    #[inline]
    pub fn advance(&mut self, event: &Event) {
        if event.offset.is_some() {
            self.positions.insert(event.log(), event.sequence);
        }
    }

    pub fn position(&self, log: LogKey) -> u64 {
        self.positions.get(&log).copied().unwrap_or(0)
    }

    pub fn reads(&self, origin: NodeId) -> bool {
        self.origin.is_none_or(|only| only == origin)
    }
}

/// Why a text is no [`Cursor`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CursorError {
    /// It was changed or cut short.
    #[error("the cursor is damaged; pass it on exactly as it was given")]
    Damaged,
    /// It is sound, and of a format that is not read here.
    #[error("the cursor is of another kind, or from a newer release")]
    Format,
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&seal(FORMAT, self))
    }
}

impl FromStr for Cursor {
    type Err = CursorError;

    fn from_str(text: &str) -> Result<Self, CursorError> {
        unseal(FORMAT, text)
    }
}

/// A format's number, `value` and a checksum, as text that is safe in a URL or a header.
pub fn seal(format: u8, value: &impl Serialize) -> String {
    let body = codec::encode(&(format, value));
    URL_SAFE_NO_PAD.encode([&body[..], &check(&body)].concat())
}

/// Undoes [`seal`].
pub fn unseal<T: DeserializeOwned>(format: u8, text: &str) -> Result<T, CursorError> {
    let bytes = URL_SAFE_NO_PAD.decode(text.trim()).map_err(|_| CursorError::Damaged)?;
    match bytes.split_last_chunk().filter(|(body, sum)| check(body) == **sum) {
        Some(([found, value @ ..], _)) if *found == format => {
            codec::decode(value).map_err(|_| CursorError::Damaged)
        }
        Some(_) => Err(CursorError::Format),
        None => Err(CursorError::Damaged),
    }
}

/// A changed character must not pass for another place, which would skip events with no gap.
fn check(body: &[u8]) -> [u8; 4] {
    (xxhash_rust::xxh3::xxh3_64(body) as u32).to_le_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Cursor {
        let source = LogKey::new(&NodeId::from_bytes([7; 32]), 9);
        Cursor { since: 5, origin: None, positions: [(source, 200)].into() }
    }

    #[test]
    fn the_text_of_format_1_stays_readable() {
        let body = [&[1, 5, 0, 1][..], &[7; 6], &[9, 0, 0, 0, 200]].concat();
        let text = URL_SAFE_NO_PAD.encode([&body[..], &check(&body)].concat());
        assert_eq!((text.parse::<Cursor>().unwrap(), sample().to_string()), (sample(), text));
    }

    #[test]
    fn a_changed_or_shortened_text_is_refused() {
        let text = sample().to_string();
        for at in 0..text.len() {
            let other = if &text[at..=at] == "A" { "B" } else { "A" };
            assert!([&text[..at], other, &text[at + 1..]].concat().parse::<Cursor>().is_err());
            assert!(text[..at].parse::<Cursor>().is_err());
        }
    }
}
