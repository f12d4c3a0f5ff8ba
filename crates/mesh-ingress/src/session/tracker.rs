//! Follows how far one stream has come in each of its subscriptions.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use mesh_event::delivery::{Deduplicator, LogKey};
use mesh_event::{Cursor, Event};
use mesh_router::Listener;
use mesh_wire::PatternTrie;

use super::bookmark::{Bookmark, MAX_LISTED, Resumption, key_of};

/// How many events back a stream can be rewound when its bookmarks cannot list its position.
const MAX_UNDO: usize = 32_768;

/// One subscription of the stream, and how far the stream has come in it.
struct Tracked {
    listener: Arc<Listener>,
    key: [u8; 4],
    cursor: Cursor,
}

impl Tracked {
    /// Whether this subscription has already delivered `event`.
    fn has_delivered(&self, event: &Event) -> bool {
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

/// The position that a subscription had in a log, before the stream read the event numbered `count`.
struct Undo {
    count: u64,
    subscription: u64,
    log: LogKey,
    position: u64,
}

pub(super) struct Tracker {
    /// The random id of the stream.
    pub(super) stream: u64,
    /// How many events it has read.
    count: u64,
    /// The value of `count` at the last event that was not stored.
    last_unstored: u64,
    /// The subscriptions, by the id of their listener.
    subscriptions: BTreeMap<u64, Tracked>,
    patterns: PatternTrie<u64>,
    /// The last few subscriptions that ended. Overlapping ones, up to the id beside each, may be further behind,
    /// and must not repeat what it delivered.
    ended: VecDeque<(u64, Tracked)>,
    /// How many entries a full bookmark would list: one for each subscription, and one for each of its positions.
    listed: usize,
    /// It is filled only while the entries are too many to list.
    undo: VecDeque<Undo>,
    /// The earliest count that `undo` leads back to.
    earliest: u64,
    /// Every event stamped up to this time has been read.
    watermark: u64,
    /// How many subscriptions were ever added.
    additions: u64,
    makes_bookmarks: bool,
    deduplicator: Deduplicator,
}

impl Default for Tracker {
    fn default() -> Self {
        let (subscriptions, patterns, undo, deduplicator) = Default::default();
        let (stream, watermark) = (rand::random(), u64::MAX);
        Self {
            stream,
            count: 0,
            last_unstored: 0,
            subscriptions,
            patterns,
            ended: VecDeque::new(),
            listed: 0,
            undo,
            earliest: 0,
            watermark,
            additions: 0,
            makes_bookmarks: true,
            deduplicator,
        }
    }
}

/// The subscriptions for which the next watermark is being found.
pub(super) struct WatermarkScope {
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
        self.subscriptions.insert(
            listener.id,
            Tracked { listener: listener.clone(), key: key_of(&listener.patterns[0]), cursor },
        );
    }

    pub(super) fn remove(&mut self, listener: &Listener) {
        self.patterns.remove(&listener.patterns[0], &listener.id);
        let Some(subscription) = self.subscriptions.remove(&listener.id) else { return };
        self.listed -= 1 + subscription.cursor.logs();
        let overlaps = |(_, other): &(&u64, &Tracked)| {
            other.listener.patterns[0].overlaps(&listener.patterns[0])
        };
        if let Some((&last, _)) = self.subscriptions.iter().rfind(overlaps) {
            self.ended.truncate(MAX_LISTED - 1);
            self.ended.push_front((last, subscription));
        }
    }

    /// Says that only [`first_cursor`](Self::first_cursor) will be asked for, which spares the work that long
    /// bookmarks need.
    pub(super) fn disable_bookmarks(&mut self) {
        self.makes_bookmarks = false;
    }

    /// Whether its bookmarks give a time in place of a list of cursors.
    pub(super) fn needs_watermark(&self) -> bool {
        self.makes_bookmarks && self.is_too_long()
    }

    fn is_too_long(&self) -> bool {
        self.listed > MAX_LISTED
    }

    /// Moves past an event from the mailbox. Returns whether it is new to the stream.
    pub(super) fn read(&mut self, event: &Event) -> bool {
        self.count += 1;
        if event.offset.is_none() {
            self.last_unstored = self.count;
            return true;
        }
        let mut had = self.ended.iter().any(|(last, subscription)| {
            event.subscription_id <= *last
                && subscription.listener.patterns[0].matches(event.wire())
                && subscription.has_delivered(event)
        });
        if self.subscriptions.len() > 1 {
            self.patterns.for_each_match(event.wire(), |id| {
                had |= self.subscriptions[id].has_delivered(event);
            });
        }
        // The event may have been queued for a listener that has since gone or been replaced.
        let Some(subscription) = self.subscriptions.get_mut(&event.subscription_id) else {
            return false;
        };
        let position = subscription.cursor.positions.insert(event.log(), event.sequence);
        self.listed += usize::from(position.is_none());
        if self.needs_watermark() {
            let undo = Undo {
                count: self.count,
                subscription: event.subscription_id,
                log: event.log(),
                position: position.unwrap_or(0),
            };
            self.undo.push_back(undo);
            if self.undo.len() > MAX_UNDO {
                self.earliest = self.undo.pop_front().map_or(0, |undo| undo.count);
            }
        } else {
            if self.undo.capacity() > 0 {
                self.undo = VecDeque::new();
            }
            self.earliest = self.count;
        }
        !had && self.is_first_copy(event)
    }

    /// Whether `event` is not a duplicate that its publisher sent again.
    pub(super) fn is_first_copy(&mut self, event: &Event) -> bool {
        event.stamp().is_none_or(|stamp| !self.deduplicator.is_duplicate(&stamp))
    }

    pub(super) fn bookmark(&self) -> String {
        let resumption = match self.is_too_long() {
            true => Resumption::Since(self.watermark),
            false => Resumption::Each(
                self.subscriptions
                    .values()
                    .map(|subscription| (subscription.key, subscription.cursor.clone()))
                    .collect(),
            ),
        };
        Bookmark { stream: self.stream, count: self.count, resumption }.into_text()
    }

    /// The cursor of the oldest subscription that is not in a group.
    pub(super) fn first_cursor(&self) -> Option<&Cursor> {
        self.subscriptions.values().next().map(|subscription| &subscription.cursor)
    }

    pub(super) fn is_at(&self, bookmark: &Bookmark) -> bool {
        (self.stream, self.count) == (bookmark.stream, bookmark.count)
    }

    /// Whether events that cannot be read again came after one of this stream's bookmarks.
    pub(super) fn delivered_unstored_after(&self, bookmark: &Bookmark) -> bool {
        self.last_unstored > bookmark.count
    }

    /// Works out the exact position of one of this stream's bookmarks that gives only a time.
    pub(super) fn rewind(&self, bookmark: &Bookmark) -> Option<Resumption> {
        if !matches!(bookmark.resumption, Resumption::Since(_)) || bookmark.count < self.earliest {
            return None;
        }
        let mut subscriptions: BTreeMap<_, _> = self
            .subscriptions
            .iter()
            .map(|(id, subscription)| (*id, (subscription.key, subscription.cursor.clone())))
            .collect();
        for undo in self.undo.iter().rev().take_while(|undo| undo.count > bookmark.count) {
            if let Some((_, cursor)) = subscriptions.get_mut(&undo.subscription) {
                cursor.positions.insert(undo.log, undo.position);
            }
        }
        Some(Resumption::Each(subscriptions.into_values().collect()))
    }

    pub(super) fn scope(&self) -> WatermarkScope {
        let listeners =
            self.subscriptions.values().map(|subscription| subscription.listener.clone()).collect();
        WatermarkScope { listeners, watermark: self.watermark, additions: self.additions }
    }

    /// Records that every event up to `time` has been read, unless a subscription was added since `additions`.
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
    use mesh_router::{Config, ListenerKind, MailboxReceiver};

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

    fn event(subscription: u64, origin: u32, sequence: u64) -> Event {
        let origin = NodeId::from_bytes(*blake3::hash(&origin.to_le_bytes()).as_bytes());
        let subject = EventSubject::new(&"r".parse().unwrap(), "a.b".parse().unwrap(), origin, 1);
        let mut event = Event::new(Arc::new(subject), sequence, 10, Headers::new(), "".into());
        (event.offset, event.subscription_id) = (Some(0), subscription);
        event
    }

    #[test]
    fn overlapping_subscriptions_give_each_event_once_whichever_is_ahead() {
        let mut tracker = tracker(&["a.*", "*.b", "c"]);
        let reads = [(1, 1), (1, 2), (2, 1), (2, 2), (2, 3), (1, 3), (9, 4)];
        let new =
            reads.map(|(subscription, sequence)| tracker.read(&event(subscription, 0, sequence)));
        assert_eq!(new, [true, true, false, false, true, false, false]);
        assert!(tracker.read(&event(1, 0, 4)));
        tracker.remove(&tracker.subscriptions[&1].listener.clone());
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
            let mut exact = tracker.rewind(&bookmark).unwrap_or(bookmark.resumption);
            let mut found = exact.take(&pattern).unwrap();
            [&mut found, &mut expected]
                .into_iter()
                .for_each(|cursor| cursor.positions.retain(|_, at| *at > 0));
            assert_eq!(found, expected);
        }
        let mut elsewhere = Bookmark::parse(&tracker.bookmark()).unwrap().resumption;
        assert_eq!(elsewhere.take(&pattern), Some(Cursor::at_moment(5)));
    }

    #[test]
    fn a_bookmark_remembers_which_subscriptions_began_at_a_moment() {
        let mut tracker = tracker(&["a", "b"]);
        tracker.subscriptions.get_mut(&2).unwrap().cursor.set_moment(true);
        let mut resumed = Bookmark::parse(&tracker.bookmark()).unwrap().resumption;
        let cursors = ["a", "b"].map(|pattern| resumed.take(&pattern.parse().unwrap()));
        assert_eq!(cursors, [Cursor::after(5), Cursor::at_moment(5)].map(Some));
    }
}
