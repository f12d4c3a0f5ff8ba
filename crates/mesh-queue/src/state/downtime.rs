//! Keeps hidden messages from coming back early when the clock is wrong at start-up.
//!
//! A clock that is ahead looks the same as a long time spent stopped. So at start-up each timeout
//! is postponed: it goes on with the time that it had left when the node stopped. The downtime is
//! taken off once the clock can be believed, in this run or a later one.

use mesh_rt::SteadyClock;
use mesh_wire::codec;

use super::messages::QueueState;
use crate::entry::{DeliveryState, Location, Postponement};

/// A timeout that this run has postponed.
#[derive(Debug)]
pub(crate) struct Postponed {
    id: u64,
    /// When the timeout ends by the wall clock (`due`), and when it ends as postponed (`until`).
    due: u64,
    until: u64,
}

impl QueueState {
    /// Gives each hidden message the time that it had left at `stopped`, counting from `now`.
    pub(crate) fn resume(&mut self, stopped: u64, now: u64, wall: u64) -> Vec<Postponed> {
        let earlier = std::mem::take(&mut self.postponements);
        let timers: Vec<_> = self.timers.range((stopped + 1, 0)..).copied().collect();
        let mut postponed = Vec::new();
        for (stored, id) in timers {
            let mut left = stored - stopped;
            let Postponement { due, mut since } =
                earlier.get(&id).copied().unwrap_or(Postponement { due: stored, since: wall });
            // The clock has not been set back since an earlier start, so the time at that start was
            // right, and the downtime before it can be taken off.
            if wall >= since.saturating_add(SteadyClock::SETTLE.as_micros() as u64) {
                (left, since) = (left.min(due.saturating_sub(since)), wall);
            }
            let until = now + left;
            self.hide_until(id, until, Some(Postponement { due, since: since.min(wall) }));
            postponed.push(Postponed { id, due, until });
        }
        postponed
    }

    /// Takes the downtime off the `postponed` timeouts, so that they end when the wall clock says.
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
        let Location::Queue(queue) = message.location.clone() else { return };
        let (deliveries, token) = (message.deliveries, message.token);
        self.set_delivery_state(id, DeliveryState { queue, deliveries, token, hidden_until });
        if let Some((entry, postponement)) = self.journal.last_mut().zip(postponement) {
            entry.payload = codec::encode(&postponement);
        }
    }
}
