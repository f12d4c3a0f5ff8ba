//! Keeps hidden messages from coming back early when the clock is wrong at start-up.
//!
//! A clock that is ahead looks the same as a long time spent stopped. So time-outs first go on from
//! where they were when the node stopped. The time in between is taken off once the clock is believed.

use super::{Ledger, Place, Standing};

/// A time-out that was put off.
#[derive(Debug)]
pub(crate) struct Postponed {
    id: u64,
    /// As it was stored, and as it is now.
    was: u64,
    until: u64,
}

impl Ledger {
    /// Gives each hidden message the time that it had left at `stopped`, counting from `now`.
    pub(crate) fn resume(&mut self, stopped: u64, now: u64) -> Vec<Postponed> {
        let postpone =
            |&(was, id): &(u64, u64)| Postponed { id, was, until: now + (was - stopped) };
        let postponed: Vec<_> = self.timers.range((stopped + 1, 0)..).map(postpone).collect();
        postponed.iter().for_each(|it| self.hide_until(it.id, it.until));
        postponed
    }

    /// Brings the `postponed` time-outs forward to what the wall clock says of them.
    pub(crate) fn count_downtime(&mut self, postponed: Vec<Postponed>, now: u64, wall: u64) {
        for Postponed { id, was, until } in postponed {
            let due = now + was.saturating_sub(wall);
            if due < until && self.timers.contains(&(until, id)) {
                self.hide_until(id, due);
            }
        }
    }

    fn hide_until(&mut self, id: u64, hidden_until: u64) {
        let Some(message) = self.messages.get(&id) else { return };
        let Place::Queue(queue) = message.place.clone() else { return };
        let (deliveries, token) = (message.deliveries, message.token);
        self.restate(id, Standing { queue, deliveries, token, hidden_until });
    }
}
