//! Keeps hidden messages from coming back early when the clock is wrong at start-up.
//!
//! A clock that is ahead looks the same as a long time spent stopped. So time-outs first go on from
//! where they were when the node stopped. The time in between is taken off once the clock is believed,
//! in this run or a later one.

use mesh_log::SteadyClock;
use mesh_wire::codec;
use serde::{Deserialize, Serialize};

use super::{Ledger, Place, Standing};

/// What is stored with a time-out that was put off, as the payload of its message's standing.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct Postponement {
    /// When the time-out ends by the wall clock.
    due: u64,
    /// What the wall clock said when it was put off.
    since: u64,
}

/// A time-out that was put off.
#[derive(Debug)]
pub(crate) struct Postponed {
    id: u64,
    /// When it ends by the wall clock, and when it ends for now.
    due: u64,
    until: u64,
}

impl Ledger {
    /// Gives each hidden message the time that it had left at `stopped`, counting from `now`.
    pub(crate) fn resume(&mut self, stopped: u64, now: u64, wall: u64) -> Vec<Postponed> {
        let earlier = std::mem::take(&mut self.postponements);
        let timers: Vec<_> = self.timers.range((stopped + 1, 0)..).copied().collect();
        let mut postponed = Vec::new();
        for (stored, id) in timers {
            let mut left = stored - stopped;
            let Postponement { due, mut since } =
                earlier.get(&id).copied().unwrap_or(Postponement { due: stored, since: wall });
            // The clock has not been set back since an earlier start, so that start's time was right.
            if wall >= since.saturating_add(SteadyClock::SETTLE.as_micros() as u64) {
                (left, since) = (left.min(due.saturating_sub(since)), wall);
            }
            let until = now + left;
            self.hide_until(id, until, Some(Postponement { due, since: since.min(wall) }));
            postponed.push(Postponed { id, due, until });
        }
        postponed
    }

    /// Brings the `postponed` time-outs forward to what the wall clock says of them.
    pub(crate) fn count_downtime(&mut self, postponed: Vec<Postponed>, now: u64, wall: u64) {
        for Postponed { id, due, until } in postponed {
            let due = now + due.saturating_sub(wall);
            if due < until && self.timers.contains(&(until, id)) {
                self.hide_until(id, due, None);
            }
        }
    }

    fn hide_until(&mut self, id: u64, hidden_until: u64, postponement: Option<Postponement>) {
        let Some(message) = self.messages.get(&id) else { return };
        let Place::Queue(queue) = message.place.clone() else { return };
        let (deliveries, token) = (message.deliveries, message.token);
        self.restate(id, Standing { queue, deliveries, token, hidden_until });
        if let Some((entry, postponement)) = self.journal.last_mut().zip(postponement) {
            entry.payload = codec::encode(&postponement);
        }
    }
}
