//! Works out which readers have gone past events that turn up late in a log that went back in time.
//!
//! The origin sends a notice when it finds such events, and holds back a node's new pulls until that node has
//! confirmed, for `confirm_timeout` at most. So a batch that is asked of it after the notice has the events, or a
//! hole in their place. A batch that was accepted before the notice may lack them, and its reader gets a gap. A
//! batch that was under way at that moment is dropped and read again.

use std::collections::BTreeMap;
use std::sync::Arc;

use mesh_log::Source;
use mesh_rt::HashMap;
use mesh_wire::NodeId;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::wire::notice::PassedOver;

/// The most origins whose notices are remembered. The one that has been quiet for longest is forgotten first.
const MAX_ORIGINS: usize = 1024;
/// The most notices of one origin. Beyond that, the two oldest are joined if they are about the same log.
const MAX_NOTICES: usize = 16;

/// How many notices had arrived at some moment.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct NoticeCount(u64);

/// The notices of late events, and the positions of the tasks that read for listeners outside a feed's pull.
#[derive(Default)]
pub(crate) struct LateEvents {
    state: Mutex<State>,
    /// Signals each new notice.
    pub(crate) arrived: watch::Sender<()>,
}

#[derive(Default)]
struct State {
    count: NoticeCount,
    /// The notices of each origin in the order of their arrival, each with the count that it brought about.
    notices: BTreeMap<NodeId, Vec<(NoticeCount, PassedOver)>>,
    next_reader: u64,
    readers: HashMap<u64, Reader>,
}

struct Reader {
    listeners: Vec<u64>,
    positions: HashMap<Source, u64>,
}

impl State {
    fn has_notice_since(&self, count: NoticeCount, source: Source) -> bool {
        self.notices.get(&source.origin).is_some_and(|notices| latest(notices) > count)
    }
}

fn latest(notices: &[(NoticeCount, PassedOver)]) -> NoticeCount {
    notices.last().map(|(count, _)| *count).unwrap_or_default()
}

impl LateEvents {
    /// Returns the count of notices. Take it before asking for a batch.
    pub(crate) fn count(&self) -> NoticeCount {
        self.state.lock().count
    }

    /// Whether a batch of `source` that was asked for at `count` must be read again.
    pub(crate) fn has_notice_since(&self, count: NoticeCount, source: Source) -> bool {
        self.state.lock().has_notice_since(count, source)
    }

    /// The earliest notice that came after `count`.
    pub(crate) fn first_after(&self, count: NoticeCount) -> Option<(NoticeCount, PassedOver)> {
        let state = self.state.lock();
        state
            .notices
            .values()
            .flatten()
            .filter(|(at, _)| *at > count)
            .min_by_key(|(at, _)| *at)
            .copied()
    }

    /// Records `notice`, and returns the ids of the listeners whose tasks have read past it. Returns `None` for
    /// a repeat, which its sender makes when a confirmation is slow.
    pub(crate) fn add(&self, notice: PassedOver) -> Option<Vec<u64>> {
        let state = &mut *self.state.lock();
        let notices = state.notices.entry(notice.source.origin).or_default();
        if notices.iter().any(|(_, earlier)| *earlier == notice) {
            return None;
        }
        state.count.0 += 1;
        self.arrived.send_replace(());
        notices.push((state.count, notice));
        if notices.len() > MAX_NOTICES {
            let ((_, oldest), (_, next)) = (notices.remove(0), &mut notices[0]);
            if oldest.source == next.source {
                (next.first, next.last) =
                    (next.first.min(oldest.first), next.last.max(oldest.last));
            }
        }
        if state.notices.len() > MAX_ORIGINS {
            let oldest = state.notices.values().map(|notices| latest(notices)).min();
            state.notices.retain(|_, notices| Some(latest(notices)) != oldest);
        }
        let is_past = |reader: &&Reader| {
            reader.positions.get(&notice.source).is_some_and(|position| *position > notice.last)
        };
        let past = state.readers.values().filter(is_past);
        Some(past.flat_map(|reader| reader.listeners.iter().copied()).collect())
    }

    /// Registers a task that reads for the `listeners` with those ids.
    pub(crate) fn register(self: &Arc<Self>, listeners: Vec<u64>) -> ReadPositions {
        let state = &mut *self.state.lock();
        state.next_reader += 1;
        let reader = Reader { listeners, positions: HashMap::default() };
        state.readers.insert(state.next_reader, reader);
        ReadPositions { late: self.clone(), id: state.next_reader }
    }
}

/// How far one task has read each source. Dropping it removes the task from the table.
pub(crate) struct ReadPositions {
    late: Arc<LateEvents>,
    id: u64,
}

impl ReadPositions {
    /// Moves to `position` in `source`, to take or to give back a batch that was asked for at `count`. If a notice
    /// has arrived since then, this moves nothing and returns false.
    pub(crate) fn accept(&self, count: NoticeCount, source: Source, position: u64) -> bool {
        let state = &mut *self.late.state.lock();
        let is_current = !state.has_notice_since(count, source);
        if is_current && let Some(reader) = state.readers.get_mut(&self.id) {
            reader.positions.insert(source, position);
        }
        is_current
    }
}

impl Drop for ReadPositions {
    fn drop(&mut self) {
        self.late.state.lock().readers.remove(&self.id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn source(origin: u16) -> Source {
        let mut id = [0; 32];
        id[..2].copy_from_slice(&origin.to_le_bytes());
        Source { origin: NodeId::from_bytes(id), epoch: 1 }
    }

    fn notice(origin: u16, last: u64) -> PassedOver {
        PassedOver { source: source(origin), last, before: 9, first: 1 }
    }

    #[test]
    fn a_notice_names_the_listeners_that_are_past_it_and_only_once() {
        let late = Arc::<LateEvents>::default();
        let readers = [(1, 10), (2, 11), (3, 11), (4, 11)].map(|(listener, position)| {
            let reader = late.register(vec![listener]);
            assert!(reader.accept(late.count(), source(1), position));
            reader
        });
        let [_at_the_loss, _past, rewound, ended] = readers;
        assert!(rewound.accept(late.count(), source(1), 5));
        drop(ended);

        assert_eq!(late.add(notice(2, 10)), Some(vec![]));
        assert_eq!(late.add(notice(1, 10)), Some(vec![2]));
        assert_eq!(late.add(notice(1, 10)), None);
    }

    #[test]
    fn a_batch_that_was_under_way_is_refused_only_for_the_origin_of_the_notice() {
        let late = Arc::<LateEvents>::default();
        let (reader, asked) = (late.register(vec![1]), late.count());
        late.add(notice(1, 10));

        assert!(!reader.accept(asked, source(1), 20));
        assert!(reader.accept(asked, source(2), 20));
        assert_eq!(late.add(notice(1, 15)), Some(vec![]));
        assert!(reader.accept(late.count(), source(1), 20));
    }

    #[test]
    fn a_slow_follower_hears_of_every_range_of_one_origin() {
        let late = LateEvents::default();
        for n in 1..=20 {
            late.add(PassedOver { first: n * 10, ..notice(1, n * 10 + 5) });
        }
        let first = late.first_after(NoticeCount::default());
        let heard = std::iter::successors(first, |(count, _)| late.first_after(*count));
        let heard: Vec<_> = heard.map(|(_, notice)| (notice.first, notice.last)).collect();
        assert_eq!((heard.len(), &heard[..2]), (MAX_NOTICES, &[(10, 55), (60, 65)][..]));
        assert_eq!(heard.last(), Some(&(200, 205)));
    }

    #[test]
    fn the_oldest_notice_makes_room() {
        let late = LateEvents::default();
        (0..=MAX_ORIGINS as u16).for_each(|origin| _ = late.add(notice(origin, 1)));
        let is_known = |origin| late.has_notice_since(NoticeCount::default(), source(origin));
        assert_eq!([0, 1, MAX_ORIGINS as u16].map(is_known), [false, true, true]);
    }
}
