//! Where each subscriber on this node stands in one source. It does no I/O.
//!
//! Nearly all stand at the `head`, and need no entry of their own. One pull from the origin serves
//! them all. A subscriber that is behind is served by a catch-up task, and is kept out of that
//! pull's deliveries until the task hands it back, at the very sequence that it reached.

use foldhash::HashMap;
use mesh_wire::Pattern;

use crate::protocol::Want;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// The pull delivers to it.
    Live,
    /// It is live from the next pull on. The present one does not ask for all that it needs.
    Waiting,
    /// It was too slow. The pull still gets its events, into this node's log, and a task reads them
    /// from there.
    Kept,
    /// A task fetches its events from a holder.
    Away,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Track {
    pub mode: Mode,
    /// The sequence through which the pull has dealt with it.
    pub at: u64,
}

#[derive(Debug, Default)]
pub struct Tracks {
    head: u64,
    /// The greatest id of a listener that has been given its place.
    pub seen: u64,
    exceptions: HashMap<u64, Track>,
    /// What the present pull asks for: by pattern, after which sequence and since when.
    asked: HashMap<Pattern, (u64, u64)>,
    /// How far catch-up tasks have filled their listeners' mailboxes.
    fetched: HashMap<u64, u64>,
}

impl Tracks {
    pub fn head(&self) -> u64 {
        self.head
    }

    #[inline]
    pub fn of(&self, id: u64) -> Track {
        let usual = Track { mode: Mode::Live, at: self.head };
        if self.exceptions.is_empty() {
            usual
        } else {
            self.exceptions.get(&id).copied().unwrap_or(usual)
        }
    }

    pub fn set(&mut self, id: u64, mode: Mode, at: u64) {
        if mode == Mode::Live && at == self.head {
            self.exceptions.remove(&id);
        } else {
            self.exceptions.insert(id, Track { mode, at });
        }
    }

    /// Makes a listener live after `at`, at once if the present pull will bring all that
    /// it wants. `pulled` is how far that pull has come.
    pub fn join(&mut self, id: u64, at: u64, mut wants: impl Iterator<Item = Want>, pulled: u64) {
        let covered = |want: Want| {
            self.asked
                .get(&want.pattern)
                .is_some_and(|(after, since)| pulled.max(*after) <= at && *since <= want.since)
        };
        let mode = if wants.all(covered) { Mode::Live } else { Mode::Waiting };
        self.set(id, mode, at);
    }

    /// A pull begins that asks for `wants`, which cover every listener that is not away.
    pub fn pull_opened(&mut self, wants: &[Want]) {
        self.asked =
            wants.iter().map(|want| (want.pattern.clone(), (want.after, want.since))).collect();
        self.change_modes(Mode::Waiting, Mode::Live);
    }

    pub fn is_pulling(&self) -> bool {
        !self.asked.is_empty()
    }

    pub fn pull_closed(&mut self) {
        self.asked.clear();
    }

    pub fn change_modes(&mut self, from: Mode, to: Mode) {
        self.exceptions
            .values_mut()
            .filter(|track| track.mode == from)
            .for_each(|track| track.mode = to);
    }

    /// The pull has dealt with all up to `through`.
    pub fn advance(&mut self, through: u64) {
        self.head = self.head.max(through);
        self.exceptions.retain(|_, track| {
            if matches!(track.mode, Mode::Live | Mode::Kept) {
                track.at = track.at.max(through);
            }
            *track != Track { mode: Mode::Live, at: self.head }
        });
    }

    /// Drops the entries of listeners that are gone.
    pub fn retain(&mut self, exists: impl Fn(u64) -> bool) {
        self.exceptions.retain(|id, _| exists(*id));
        self.fetched.retain(|id, _| exists(*id));
    }

    pub fn fetched(&mut self, ids: impl Iterator<Item = u64>, through: u64) {
        self.fetched.extend(ids.map(|id| (id, through)));
    }

    /// Whether all that a listener wants up to `through` is in its mailbox, or has passed through it.
    pub fn has_queued(&self, id: u64, through: u64) -> bool {
        let track = self.of(id);
        id <= self.seen && track.mode == Mode::Live && track.at >= through
            || self.fetched.get(&id).is_some_and(|fetched| *fetched >= through)
    }

    pub fn any_waiting(&self) -> bool {
        self.exceptions.values().any(|track| track.mode == Mode::Waiting)
    }

    /// Whether a pull would have work, given a log that goes to `through`.
    pub fn lacks(&self, through: u64) -> bool {
        let behind = |track: &Track| track.mode != Mode::Away && track.at < through;
        self.head < through || self.exceptions.values().any(behind)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn want(pattern: &str, after: u64, since: u64) -> Want {
        Want { pattern: pattern.parse().unwrap(), after, since }
    }

    #[test]
    fn a_listener_is_live_at_once_only_if_the_pull_brings_all_that_it_wants() {
        let mut tracks = Tracks::default();
        tracks.pull_opened(&[want("a", 0, 50)]);
        tracks.advance(10);
        let joins = [
            want("a", 10, 50),
            want("a", 12, 60),
            want("a", 9, 50),
            want("a", 10, 49),
            want("b", 10, 50),
        ];
        (0..)
            .zip(&joins)
            .for_each(|(id, want)| tracks.join(id, want.after, [want.clone()].into_iter(), 10));
        let modes = [0, 1, 2, 3, 4].map(|id| tracks.of(id).mode);
        assert_eq!(modes, [Mode::Live, Mode::Live, Mode::Waiting, Mode::Waiting, Mode::Waiting]);
    }

    #[test]
    fn a_waiting_listener_keeps_its_place_while_the_head_moves_on() {
        let mut tracks = Tracks::default();
        tracks.advance(10);
        tracks.join(1, 10, [want("b", 10, 0)].into_iter(), 10);
        tracks.advance(20);
        assert!(tracks.lacks(20) && tracks.any_waiting());

        tracks.pull_opened(&[want("b", 10, 0)]);
        tracks.advance(15);
        assert_eq!((tracks.of(1), tracks.of(2).at), (Track { mode: Mode::Live, at: 15 }, 20));
        tracks.advance(20);
        assert!(tracks.exceptions.is_empty() && !tracks.lacks(20));
    }
}
