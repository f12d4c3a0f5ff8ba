//! Where each listener on this node stands in one source.
//!
//! Nearly all listeners stand at the *head*, and need no entry of their own. One pull from the origin serves
//! them all. A listener that is behind is served by a catch-up task instead, until the task hands it back at
//! the exact sequence that it has reached.

use mesh_rt::HashMap;
use mesh_wire::Pattern;

use crate::wire::protocol::Want;

/// How a listener gets its events.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// The pull delivers to the listener.
    Live,
    /// The listener becomes live with the next pull, since the present one does not ask for all that it
    /// needs.
    Waiting,
    /// The listener was too slow. The pull still brings its events into this node's log, and a catch-up task
    /// reads them from there.
    Buffered,
    /// A catch-up task fetches the listener's events from a holder.
    Fetching,
}

/// Where one listener stands in a source.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Track {
    /// How the listener gets its events.
    pub(crate) mode: Mode,
    /// The sequence up to which the pull has served the listener.
    pub(crate) at: u64,
}

/// Where all listeners stand in one source, by their ids.
#[derive(Debug, Default)]
pub(crate) struct Tracks {
    head: u64,
    /// The greatest id of a listener that has been given its place.
    seen: u64,
    exceptions: HashMap<u64, Track>,
    /// What the present pull asks for: by pattern, after which sequence and since when.
    asked: HashMap<Pattern, (u64, u64)>,
    /// How far catch-up tasks have filled their listeners' mailboxes.
    fetched: HashMap<u64, u64>,
}

impl Tracks {
    /// Returns how far the pulls have come, which is where a listener without an entry stands.
    pub(crate) fn head(&self) -> u64 {
        self.head
    }

    /// Returns where the listener `id` stands.
    #[inline]
    pub(crate) fn of(&self, id: u64) -> Track {
        let usual = Track { mode: Mode::Live, at: self.head };
        if self.exceptions.is_empty() {
            usual
        } else {
            self.exceptions.get(&id).copied().unwrap_or(usual)
        }
    }

    /// Sets the mode and position of the listener `id`.
    pub(crate) fn set(&mut self, id: u64, mode: Mode, at: u64) {
        if mode == Mode::Live && at == self.head {
            self.exceptions.remove(&id);
        } else {
            self.exceptions.insert(id, Track { mode, at });
        }
    }

    /// Makes a listener live after `at`, at once if the present pull will bring all that
    /// it wants. `pulled` is how far that pull has come.
    pub(crate) fn join(
        &mut self,
        id: u64,
        at: u64,
        mut wants: impl Iterator<Item = Want>,
        pulled: u64,
    ) {
        let covered = |want: Want| {
            self.asked
                .get(&want.pattern)
                .is_some_and(|(after, since)| pulled.max(*after) <= at && *since <= want.since)
        };
        let mode = if wants.all(covered) { Mode::Live } else { Mode::Waiting };
        self.set(id, mode, at);
    }

    /// Records that a pull for `wants` has begun. They must cover every listener that is not
    /// [fetching](Mode::Fetching).
    pub(crate) fn pull_opened(&mut self, wants: &[Want]) {
        self.asked =
            wants.iter().map(|want| (want.pattern.clone(), (want.after, want.since))).collect();
        self.change_modes(Mode::Waiting, Mode::Live);
    }

    /// Whether a pull is open.
    pub(crate) fn is_pulling(&self) -> bool {
        !self.asked.is_empty()
    }

    /// Records that the pull has ended.
    pub(crate) fn pull_closed(&mut self) {
        self.asked.clear();
    }

    /// Puts every listener that has an entry in the mode `from` into the mode `to`.
    pub(crate) fn change_modes(&mut self, from: Mode, to: Mode) {
        self.exceptions
            .values_mut()
            .filter(|track| track.mode == from)
            .for_each(|track| track.mode = to);
    }

    /// Records that the pull has served the live and buffered listeners up to `through`.
    pub(crate) fn advance(&mut self, through: u64) {
        self.head = self.head.max(through);
        self.exceptions.retain(|_, track| {
            if matches!(track.mode, Mode::Live | Mode::Buffered) {
                track.at = track.at.max(through);
            }
            *track != Track { mode: Mode::Live, at: self.head }
        });
    }

    /// Drops the entries of listeners that are gone.
    pub(crate) fn retain(&mut self, exists: impl Fn(u64) -> bool) {
        self.exceptions.retain(|id, _| exists(*id));
        self.fetched.retain(|id, _| exists(*id));
    }

    /// Records that a catch-up task has filled the mailboxes of the listeners `ids` up to `through`.
    pub(crate) fn fetched(&mut self, ids: impl Iterator<Item = u64>, through: u64) {
        self.fetched.extend(ids.map(|id| (id, through)));
    }

    /// Whether all that a listener wants up to `through` is in its mailbox, or has passed through it.
    pub(crate) fn has_queued(&self, id: u64, through: u64) -> bool {
        let track = self.of(id);
        id <= self.seen && track.mode == Mode::Live && track.at >= through
            || self.fetched.get(&id).is_some_and(|fetched| *fetched >= through)
    }

    /// Whether some listener is waiting for a new pull.
    pub(crate) fn any_waiting(&self) -> bool {
        self.exceptions.values().any(|track| track.mode == Mode::Waiting)
    }

    /// Whether a pull would have work, given a log that goes to `through`.
    pub(crate) fn lacks(&self, through: u64) -> bool {
        let behind = |track: &Track| track.mode != Mode::Fetching && track.at < through;
        self.head < through || self.exceptions.values().any(behind)
    }

    /// Records that the listeners up to `id` have been given their places.
    pub(crate) fn admit(&mut self, id: u64) {
        self.seen = id;
    }

    /// Returns the greatest id of a listener that has been given its place.
    pub(crate) fn last_admitted(&self) -> u64 {
        self.seen
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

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

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn tracks_agree_with_a_table_that_has_an_entry_for_every_listener(
            steps in prop::collection::vec((0..6_usize, 0..4_usize, 0..20_u64), 0..40),
        ) {
            const MODES: [Mode; 4] = [Mode::Live, Mode::Waiting, Mode::Buffered, Mode::Fetching];
            let mut tracks = Tracks::default();
            let mut model = [Track { mode: Mode::Live, at: 0 }; 4];
            for (step, id, at) in steps {
                if let Some(&mode) = MODES.get(step) {
                    tracks.set(id as u64, mode, at);
                    model[id] = Track { mode, at };
                } else if step == 4 {
                    tracks.advance(at);
                    for track in model.iter_mut().filter(|it| matches!(it.mode, Mode::Live | Mode::Buffered)) {
                        track.at = track.at.max(at);
                    }
                } else {
                    tracks.pull_opened(&[]);
                    for track in model.iter_mut().filter(|it| it.mode == Mode::Waiting) {
                        track.mode = Mode::Live;
                    }
                }
                prop_assert_eq!([0, 1, 2, 3].map(|id| tracks.of(id)), model);
            }
        }
    }
}
