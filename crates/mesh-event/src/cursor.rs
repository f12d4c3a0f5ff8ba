//! Where a subscription starts, and how far it has come.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::time::SystemTime;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use mesh_rt::to_micros;
use mesh_wire::{NodeId, codec};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Event, Gap};

/// The format number at the start of a cursor's text.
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
    /// Those that an earlier reader of the same pattern had not yet received.
    Cursor(Cursor),
}

impl Start {
    /// Converts the start to a cursor. `now` is the node's time in microseconds since 1970, and is used
    /// only for [`Start::Now`].
    pub fn into_cursor(self, now: u64) -> Cursor {
        match self {
            Self::Now => Cursor::after(now),
            Self::Beginning => Cursor::default(),
            Self::Time(time) => Cursor::after(to_micros(time).saturating_sub(1)),
            Self::Cursor(cursor) => cursor,
        }
    }
}

/// One page of stored events, in the order of their timestamps.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Page {
    /// The events. There may be fewer than were asked for although more follow.
    pub events: Vec<Event>,
    /// What is or may be missing among them.
    pub gaps: Vec<Gap>,
    /// Where the next page starts. A subscription can also continue from here.
    pub cursor: Cursor,
    /// Whether there was more to read.
    pub more: bool,
}

/// The short name of a log in a cursor: 48 bits of its node's id and 32 bits of its epoch. Both are as
/// good as random, and a node cannot choose its id, so in practice no two logs of a realm share a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LogKey([u8; 10]);

impl LogKey {
    /// A key that names no log. Its presence among a cursor's positions says that the cursor's time is
    /// a moment, and its position is 1 if the cursor is pinned. Earlier releases pass it on like any
    /// other key.
    const MOMENT: Self = Self([0; 10]);

    /// Returns the key of the log that `origin` writes in `epoch`.
    #[inline]
    pub fn new(origin: &NodeId, epoch: u64) -> Self {
        let mut key = [0; 10];
        key[..6].copy_from_slice(&origin.as_bytes()[..6]);
        key[6..].copy_from_slice(&epoch.to_le_bytes()[..4]);
        Self(key)
    }
}

/// A reader's position among the stored events of a realm: one sequence for each log that it has read.
///
/// A cursor is valid at any node. Its text, from `to_string` and `parse`, is safe in a URL and takes
/// about 25 bytes for each log. Most programs only store that text, and pass it back in a
/// [`Start::Cursor`]. The fields and methods are for code that serves or tracks readers.
///
/// ```
/// use mesh_event::{Cursor, CursorError};
///
/// let saved = Cursor::after(1_000_000).to_string();
/// assert_eq!(saved.parse(), Ok(Cursor::after(1_000_000)));
/// assert_eq!(saved[1..].parse::<Cursor>(), Err(CursorError::Damaged));
/// ```
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Cursor {
    /// A time in microseconds since 1970. In a log that has no position above 0, the reader wants only
    /// the events with a later timestamp.
    pub since: u64,
    /// If set, the reader wants only this node's events.
    pub origin: Option<NodeId>,
    /// The last sequence that the reader has received from each log. One entry may name no log, and
    /// instead record [`is_moment`](Self::is_moment) and [`is_pinned`](Self::is_pinned), so keep the
    /// entries that you do not know.
    pub positions: BTreeMap<LogKey, u64>,
}

impl Cursor {
    /// Creates a cursor for the events with a timestamp after `since`, in microseconds since 1970.
    pub fn after(since: u64) -> Self {
        Self { since, ..Self::default() }
    }

    /// Replaces [`origin`](Self::origin).
    pub fn with_origin(self, origin: Option<NodeId>) -> Self {
        Self { origin, ..self }
    }

    /// Replaces [`positions`](Self::positions).
    pub fn with_positions(self, positions: BTreeMap<LogKey, u64>) -> Self {
        Self { positions, ..self }
    }

    /// Creates a cursor for the events after the moment at which the realm's clocks read `since`.
    /// Unlike a plain timestamp, a moment is translated for a log whose node has a wrong clock.
    pub fn at_moment(since: u64) -> Self {
        let mut cursor = Self::after(since);
        cursor.set_moment(true);
        cursor
    }

    /// Whether [`since`](Self::since) is a [moment](Self::at_moment), and not a plain timestamp.
    pub fn is_moment(&self) -> bool {
        self.positions.contains_key(&LogKey::MOMENT)
    }

    /// Sets whether [`since`](Self::since) is a [moment](Self::at_moment). Either way the cursor is no
    /// longer [pinned](Self::is_pinned).
    pub fn set_moment(&mut self, is_moment: bool) {
        match is_moment {
            true => self.positions.insert(LogKey::MOMENT, 0),
            false => self.positions.remove(&LogKey::MOMENT),
        };
    }

    /// Returns a timestamp that every wanted event is later than, whichever clock stamped it. For a
    /// moment that is 0.
    pub fn earliest(&self) -> u64 {
        if self.is_moment() { 0 } else { self.since }
    }

    /// Makes a cursor [at a moment](Self::at_moment) begin after `sequence` in `log`. This is for a log
    /// whose timestamps cannot be compared with the moment. A `sequence` of 0 changes nothing.
    pub fn pin(&mut self, log: LogKey, sequence: u64) {
        if sequence > 0 {
            self.raise(log, sequence);
            self.raise(LogKey::MOMENT, 1);
        }
    }

    /// Whether [`pin`](Self::pin) gave the cursor a starting position in some log. Its time alone then
    /// does not tell which events the reader has received.
    pub fn is_pinned(&self) -> bool {
        self.position(LogKey::MOMENT) > 0
    }

    /// How many positions the cursor has. The entry that marks a moment counts only if the cursor is
    /// pinned.
    pub fn logs(&self) -> usize {
        self.positions.len() - usize::from(self.is_moment() && !self.is_pinned())
    }

    /// Moves the position in `log` to `sequence`, unless it is further already.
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

    /// The last sequence received from `log`, or 0 if there is none.
    pub fn position(&self, log: LogKey) -> u64 {
        self.positions.get(&log).copied().unwrap_or(0)
    }

    /// Whether the reader wants the events of `origin`.
    pub fn reads(&self, origin: NodeId) -> bool {
        self.origin.is_none_or(|only| only == origin)
    }
}

/// Why a text could not be parsed as a [`Cursor`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CursorError {
    /// It was changed or cut short.
    #[error("the cursor is damaged; pass it on exactly as it was given")]
    Damaged,
    /// Its checksum is right, but this release does not read its format.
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

/// Encodes the number `format`, `value` and a checksum as text that is safe in a URL or a header. The
/// checksum detects accidents, and does not stop forgery.
pub fn seal(format: u8, value: &impl Serialize) -> String {
    let body = codec::encode(&(format, value));
    URL_SAFE_NO_PAD.encode([&body[..], &check(&body)].concat())
}

/// Reverses [`seal`]. Fails if the text is damaged, or has another format number.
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

/// The checksum. Without it a changed character could give another valid position, and a reader would
/// skip events without seeing a gap.
fn check(body: &[u8]) -> [u8; 4] {
    (xxhash_rust::xxh3::xxh3_64(body) as u32).to_le_bytes()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_cursor_keeps_the_highest_position_of_each_log_through_its_text(
            since: u64,
            steps in prop::collection::vec((0..4_usize, 0..50_u64, any::<bool>()), 0..12),
        ) {
            let key = |log: usize| LogKey::new(&NodeId::from_bytes([7; 32]), log as u64);
            let (mut cursor, mut highest, mut pinned) = (Cursor::at_moment(since), [0; 4], false);
            for (log, sequence, pin) in steps {
                if pin { cursor.pin(key(log), sequence) } else { cursor.raise(key(log), sequence) }
                highest[log] = sequence.max(highest[log]);
                pinned |= pin && sequence > 0;
            }
            let read: Cursor = cursor.to_string().parse().unwrap();
            prop_assert_eq!([0, 1, 2, 3].map(|log| read.position(key(log))), highest);
            prop_assert_eq!((read.since, read.is_moment(), read.is_pinned()), (since, true, pinned));
        }
    }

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
