//! Where a subscription starts, and how far it has come.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::time::SystemTime;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use mesh_log::Source;
use mesh_wire::{NodeId, codec};
use serde::{Deserialize, Serialize};

use crate::{Error, Event, clock};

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
    pub(crate) fn into_cursor(self, now: u64) -> Cursor {
        match self {
            Self::Now => Cursor { since: now, ..Cursor::default() },
            Self::Beginning => Cursor::default(),
            Self::Time(time) => {
                Cursor { since: clock::to_micros(time).saturating_sub(1), ..Cursor::default() }
            }
            Self::Cursor(cursor) => cursor,
        }
    }
}

/// A place among the stored events of a realm: one sequence for each log that they came from.
///
/// It is good at any node. Its text, by `to_string` and `parse`, is safe in a URL and takes about
/// 60 bytes for each log.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    /// Only events stamped later count.
    pub(crate) since: u64,
    /// Only this node's events count.
    pub(crate) origin: Option<NodeId>,
    /// The last sequence had of each log.
    pub(crate) positions: BTreeMap<Source, u64>,
}

impl Cursor {
    /// Moves past `event`, if it is a stored one.
    #[inline]
    pub(crate) fn advance(&mut self, event: &Event) {
        if event.offset.is_some() {
            let source = Source { origin: event.subject.origin, epoch: event.subject.epoch };
            self.positions.insert(source, event.sequence);
        }
    }

    pub(crate) fn position(&self, source: &Source) -> u64 {
        self.positions.get(source).copied().unwrap_or(0)
    }

    pub(crate) fn reads(&self, source: &Source) -> bool {
        self.origin.is_none_or(|origin| origin == source.origin)
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let body = codec::encode(&(FORMAT, self));
        f.write_str(&URL_SAFE_NO_PAD.encode([&body[..], &check(&body)].concat()))
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let damaged =
            || Error::Invalid("the cursor is damaged; pass it on exactly as it was given");
        let bytes = URL_SAFE_NO_PAD.decode(text.trim()).map_err(|_| damaged())?;
        match bytes.split_last_chunk().filter(|(body, sum)| check(body) == **sum) {
            Some(([FORMAT, cursor @ ..], _)) => codec::decode(cursor).map_err(|_| damaged()),
            Some(_) => Err(Error::Invalid("the cursor is from a newer release; upgrade this node")),
            None => Err(damaged()),
        }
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
        let source = Source { origin: NodeId::from_bytes([7; 32]), epoch: 9 };
        Cursor { since: 5, origin: None, positions: [(source, 200)].into() }
    }

    #[test]
    fn the_text_of_format_1_stays_readable() {
        let body = [&[1, 5, 0, 1][..], &[7; 32], &[9, 200]].concat();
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
