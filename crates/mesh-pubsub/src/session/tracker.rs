//! How far one stream has come in each of its subscriptions, and the bookmark that says so.
//!
//! A bookmark lists each subscription's cursor while that is short. Otherwise it gives a time up to
//! which nothing is missing, and the node that made it can still work out the exact place.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use mesh_event::delivery::{Deduplicator, LogKey};
use mesh_event::encoding::{seal, unseal};
use mesh_wire::{Pattern, PatternTrie};
use serde::{Deserialize, Serialize};

use mesh_event::{Cursor, Event};
use mesh_router::Listener;

/// The version of a bookmark's text. Those below 128 are cursors'.
const FORMAT: u8 = 129;
/// The most subscriptions and positions that a bookmark lists.
const MAX_LISTED: usize = 32;
/// How many events back a stream with more than that can be rewound.
const MAX_UNDO: usize = 32_768;

/// Stands for a subscription, at any node.
fn key_of(pattern: &Pattern) -> [u8; 4] {
    (xxhash_rust::xxh3::xxh3_64(pattern.as_str().as_bytes()) as u32).to_le_bytes()
}

/// Where subscriptions begin again.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Resumption {
    /// Each at its own cursor.
    Each(Vec<([u8; 4], Cursor)>),
    /// All after this time.
    Since(u64),
    /// All at this cursor.
    All(Cursor),
}

impl Default for Resumption {
    fn default() -> Self {
        Self::Each(Vec::new())
    }
}

impl Resumption {
    pub(super) fn take(&mut self, pattern: &Pattern) -> Option<Cursor> {
        match self {
            Self::Each(lanes) => {
                let key = key_of(pattern);
                Some(lanes.remove(lanes.iter().position(|(other, _)| *other == key)?).1)
            }
            Self::Since(0) => Some(Cursor::default()),
            Self::Since(time) => Some(Cursor::at_moment(*time)),
            Self::All(cursor) => Some(cursor.clone()),
        }
    }

    /// What no subscription has taken.
    pub(super) fn rest(self, none_asked: bool) -> Self {
        if none_asked || matches!(self, Self::Each(_)) { self } else { Self::default() }
    }

    pub(super) fn is_empty(&self) -> bool {
        matches!(self, Self::Each(lanes) if lanes.is_empty())
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Bookmark {
    pub(super) stream: u64,
    /// The events that the stream had read.
    count: u64,
    place: Resumption,
}

impl Bookmark {
    /// A bookmark's text, or a cursor's.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let cursor =
            || Some(Self { stream: 0, count: 0, place: Resumption::All(text.parse().ok()?) });
        let with_moments = |(mut bookmark, moments): (Self, u32)| {
            if let Resumption::Each(lanes) = &mut bookmark.place {
                let marked = lanes
                    .iter_mut()
                    .take(MAX_LISTED)
                    .enumerate()
                    .filter(|(at, _)| moments >> at & 1 == 1);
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

    pub(super) fn into_resumption(self) -> Resumption {
        self.place
    }
}

struct Lane {
    listener: Arc<Listener>,
    key: [u8; 4],
    cursor: Cursor,
}

impl Lane {
    fn has_had(&self, event: &Event) -> bool {
        let began = self.listener.start.position(event.log());
        let is_after_start = match self.listener.start.is_pinned() && began > 0 {
            true => event.sequence > began,
            false => event.timestamp > self.cursor.since,
        };
        self.cursor.position(event.log()) >= event.sequence
            && is_after_start
            && self.listener.allows(event.wire())
    }
}

/// A lane's position in a log before the event of that count.
struct Undo {
    count: u64,
    lane: u64,
    log: LogKey,
    position: u64,
}

pub(super) struct Tracker {
    /// Drawn at random.
    pub(super) stream: u64,
    count: u64,
    /// The count of the last event that was not stored.
    last_unstored: u64,
    /// By the id of their listener.
    lanes: BTreeMap<u64, Lane>,
    patterns: PatternTrie<u64>,
    /// The last few lanes that ended, since the lanes up to the id beside each may be behind it.
    ended: VecDeque<(u64, Lane)>,
    /// The lanes, and the positions in them.
    listed: usize,
    /// Filled only while they are too many to list.
    undo: VecDeque<Undo>,
    /// The earliest count that `undo` leads back to.
    earliest: u64,
    /// Every event stamped up to this time has been read.
    watermark: u64,
    /// Counts the lanes that were ever added.
    additions: u64,
    deduplicator: Deduplicator,
}

impl Default for Tracker {
    fn default() -> Self {
        let (lanes, patterns, undo, deduplicator) = Default::default();
        let (stream, watermark) = (rand::random(), u64::MAX);
        Self {
            stream,
            count: 0,
            last_unstored: 0,
            lanes,
            patterns,
            ended: VecDeque::new(),
            listed: 0,
            undo,
            earliest: 0,
            watermark,
            additions: 0,
            deduplicator,
        }
    }
}

/// What a later watermark would have to hold for.
pub(super) struct Scope {
    pub(super) listeners: Vec<Arc<Listener>>,
    pub(super) watermark: u64,
    pub(super) additions: u64,
}

impl Tracker {
    pub(super) fn add(&mut self, listener: &Arc<Listener>) {
        let cursor = listener.start.clone();
        self.listed += 1 + cursor.logs();
        (self.watermark, self.additions) = (self.watermark.min(cursor.since), self.additions + 1);
        self.patterns.insert(&listener.patterns[0], listener.id);
        self.lanes.insert(
            listener.id,
            Lane { listener: listener.clone(), key: key_of(&listener.patterns[0]), cursor },
        );
    }

    pub(super) fn remove(&mut self, listener: &Listener) {
        self.patterns.remove(&listener.patterns[0], &listener.id);
        let Some(lane) = self.lanes.remove(&listener.id) else { return };
        self.listed -= 1 + lane.cursor.logs();
        let overlaps =
            |(_, other): &(&u64, &Lane)| other.listener.patterns[0].overlaps(&listener.patterns[0]);
        if let Some((&last, _)) = self.lanes.iter().rfind(overlaps) {
            self.ended.truncate(MAX_LISTED - 1);
            self.ended.push_front((last, lane));
        }
    }

    pub(super) fn is_too_long(&self) -> bool {
        self.listed > MAX_LISTED
    }

    /// Moves past an event from the mailbox. Returns whether it is new to the stream.
    pub(super) fn read(&mut self, event: &Event) -> bool {
        self.count += 1;
        if event.offset.is_none() {
            self.last_unstored = self.count;
            return true;
        }
        let mut had = self.ended.iter().any(|(last, lane)| {
            event.subscription_id <= *last
                && lane.listener.patterns[0].matches(event.wire())
                && lane.has_had(event)
        });
        if self.lanes.len() > 1 {
            self.patterns.for_each_match(event.wire(), |id| had |= self.lanes[id].has_had(event));
        }
        // One that was queued for a listener that has since gone or been replaced.
        let Some(lane) = self.lanes.get_mut(&event.subscription_id) else { return false };
        let position = lane.cursor.positions.insert(event.log(), event.sequence);
        self.listed += usize::from(position.is_none());
        if self.is_too_long() {
            let undo = Undo {
                count: self.count,
                lane: event.subscription_id,
                log: event.log(),
                position: position.unwrap_or(0),
            };
            self.undo.push_back(undo);
            if self.undo.len() > MAX_UNDO {
                self.earliest = self.undo.pop_front().map_or(0, |undo| undo.count);
            }
        } else {
            (self.undo, self.earliest) = (VecDeque::new(), self.count);
        }
        !had && self.is_first_copy(event)
    }

    pub(super) fn is_first_copy(&mut self, event: &Event) -> bool {
        event.stamp().is_none_or(|stamp| !self.deduplicator.is_duplicate(&stamp))
    }

    pub(super) fn bookmark(&self) -> String {
        let mut place = match self.is_too_long() {
            true => Resumption::Since(self.watermark),
            false => Resumption::Each(
                self.lanes.values().map(|lane| (lane.key, lane.cursor.clone())).collect(),
            ),
        };
        // Which cursors began at a moment takes one bit each at the end, and not an entry in each.
        let mut moments = 0_u32;
        if let Resumption::Each(lanes) = &mut place {
            for (at, (_, cursor)) in lanes
                .iter_mut()
                .enumerate()
                .filter(|(_, (_, it))| it.is_moment() && !it.is_pinned())
            {
                moments |= 1 << at;
                cursor.set_moment(false);
            }
        }
        seal(FORMAT, &(Bookmark { stream: self.stream, count: self.count, place }, moments))
    }

    pub(super) fn is_at(&self, bookmark: &Bookmark) -> bool {
        (self.stream, self.count) == (bookmark.stream, bookmark.count)
    }

    /// Whether events that cannot be read again came after one of this stream's bookmarks.
    pub(super) fn gave_unstored_after(&self, bookmark: &Bookmark) -> bool {
        self.last_unstored > bookmark.count
    }

    /// The exact place of one of this stream's bookmarks that does not list it.
    pub(super) fn rewind(&self, bookmark: &Bookmark) -> Option<Resumption> {
        if !matches!(bookmark.place, Resumption::Since(_)) || bookmark.count < self.earliest {
            return None;
        }
        let mut lanes: BTreeMap<_, _> =
            self.lanes.iter().map(|(id, lane)| (*id, (lane.key, lane.cursor.clone()))).collect();
        for undo in self.undo.iter().rev().take_while(|undo| undo.count > bookmark.count) {
            if let Some((_, cursor)) = lanes.get_mut(&undo.lane) {
                cursor.positions.insert(undo.log, undo.position);
            }
        }
        Some(Resumption::Each(lanes.into_values().collect()))
    }

    pub(super) fn scope(&self) -> Scope {
        let listeners = self.lanes.values().map(|lane| lane.listener.clone()).collect();
        Scope { listeners, watermark: self.watermark, additions: self.additions }
    }

    /// All up to `time` has been read, for the lanes that there were after so many `additions`.
    pub(super) fn raise_watermark(&mut self, time: u64, additions: u64) {
        if additions == self.additions {
            self.watermark = self.watermark.max(time);
        }
    }
}

#[cfg(test)]
mod tests {
    use mesh_event::delivery::EventSubject;
    use mesh_wire::{Headers, NodeId};

    use super::*;
    use mesh_router::ListenerKind;
    use mesh_router::{Config, MailboxReceiver};

    fn tracker(patterns: &[&str]) -> Tracker {
        let mut tracker = Tracker::default();
        for (id, pattern) in (1..).zip(patterns) {
            let (patterns, mailbox) = (
                vec![pattern.parse().unwrap()],
                MailboxReceiver::new(&Config::default()).mailbox().clone(),
            );
            let mut listener = Listener::new(patterns, mailbox, ListenerKind::OwnEvents);
            (listener.id, listener.start, listener.replays) = (id, Cursor::after(5), true);
            tracker.add(&Arc::new(listener));
        }
        tracker
    }

    fn event(lane: u64, origin: u32, sequence: u64) -> Event {
        let origin = NodeId::from_bytes(*blake3::hash(&origin.to_le_bytes()).as_bytes());
        let subject = EventSubject::new(&"r".parse().unwrap(), "a.b".parse().unwrap(), origin, 1);
        let mut event = Event::new(Arc::new(subject), sequence, 10, Headers::new(), "".into());
        (event.offset, event.subscription_id) = (Some(0), lane);
        event
    }

    #[test]
    fn overlapping_subscriptions_give_each_event_once_whichever_is_ahead() {
        let mut tracker = tracker(&["a.*", "*.b", "c"]);
        let reads = [(1, 1), (1, 2), (2, 1), (2, 2), (2, 3), (1, 3), (9, 4)];
        let new = reads.map(|(lane, sequence)| tracker.read(&event(lane, 0, sequence)));
        assert_eq!(new, [true, true, false, false, true, false, false]);
        assert!(tracker.read(&event(1, 0, 4)));
        tracker.remove(&tracker.lanes[&1].listener.clone());
        assert_eq!([4, 5].map(|sequence| tracker.read(&event(2, 0, sequence))), [false, true]);
    }

    #[test]
    fn a_bookmark_stays_short_with_thousands_of_origins_and_still_rewinds_exactly() {
        let (mut tracker, pattern) = (tracker(&["a.*"]), "a.*".parse().unwrap());
        let (mut expected, mut marks) = (Cursor::after(5), Vec::new());
        for n in 0..10_000 {
            let event = event(1, n % 5000, u64::from(n) << 30);
            assert!(tracker.read(&event));
            expected.advance(&event);
            let text = tracker.bookmark();
            assert!(text.len() < 900, "{}", text.len());
            marks.extend([20, 4000, 7000].contains(&n).then(|| (text, expected.clone())));
        }
        for (text, mut expected) in marks {
            let bookmark = Bookmark::parse(&text).unwrap();
            let mut exact = tracker.rewind(&bookmark).unwrap_or(bookmark.into_resumption());
            let mut found = exact.take(&pattern).unwrap();
            [&mut found, &mut expected]
                .into_iter()
                .for_each(|cursor| cursor.positions.retain(|_, at| *at > 0));
            assert_eq!(found, expected);
        }
        let mut elsewhere = Bookmark::parse(&tracker.bookmark()).unwrap().into_resumption();
        assert_eq!(elsewhere.take(&pattern), Some(Cursor::at_moment(5)));
    }

    #[test]
    fn a_bookmark_remembers_which_subscriptions_began_at_a_moment() {
        let mut tracker = tracker(&["a", "b"]);
        tracker.lanes.get_mut(&2).unwrap().cursor.set_moment(true);
        let mut resumed = Bookmark::parse(&tracker.bookmark()).unwrap().into_resumption();
        let cursors = ["a", "b"].map(|pattern| resumed.take(&pattern.parse().unwrap()));
        assert_eq!(cursors, [Cursor::after(5), Cursor::at_moment(5)].map(Some));
    }

    #[test]
    fn bookmarks_keep_their_text() {
        let each = Resumption::Each(vec![(key_of(&"a.*".parse().unwrap()), Cursor::after(3))]);
        let texts = [each, Resumption::Since(4), Resumption::All(Cursor::after(5))]
            .map(|place| seal(FORMAT, &Bookmark { stream: 1, count: 2, place }));
        assert!(texts.iter().all(|text| Bookmark::parse(text).is_some_and(|it| it.count == 2)));
        assert_eq!(texts.join(" "), "gQECAAEGo7fLAwAA7CE0hA gQECAQSRMOT6 gQECAgUAABx2tpg");
    }
}
