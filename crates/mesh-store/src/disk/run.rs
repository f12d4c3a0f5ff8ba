//! A *run* of this node's own log: the time from one opening of the log to its closing.
//!
//! A log can go back in time, as when a backup is restored, and no node can tell that from its disk alone.
//! So every run begins at a sequence that is taken from the clock, beyond any that an earlier run can have
//! reached, and no event id is used twice. Whatever was lost then lies inside the jump. If another node
//! turns out to have a sequence there, the range is reported as damage. The repair task refills it, and
//! until then readers get it from other copies.

use std::collections::BTreeSet;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use mesh_log::{DamageKind, Log};
use mesh_wire::NodeId;
use tokio::sync::{Mutex, watch};
use tokio::time::Instant;

use crate::disk::marks::{self, Chosen};
use crate::wire::protocol::{Hole, Loss};

/// Sequences stay below this, so that they fit a JSON number.
pub(crate) const MAX_SEQUENCE: u64 = 1 << 53;
/// If the clock is of no use, a run begins this far beyond the log's end, plus a random amount of up to
/// 4,096 times as much.
const LEAST_JUMP: u64 = 1 << 20;
/// The most losses of one run that replicas are told of.
const MAX_LOSSES: usize = 64;
/// The sequence at which a run begins, after a log that is known to have reached `reached`.
///
/// A log takes fewer than a million records a second, so it never catches up with a right clock. A clock
/// that is behind may read the same at every start, and chance must then keep two histories apart.
fn first_of_run(reached: u64, now: u64, random: u32) -> u64 {
    match now > reached && now < MAX_SEQUENCE {
        true => now,
        false => reached.saturating_add(LEAST_JUMP + u64::from(random)),
    }
}

/// What this run knows of how far the log went before it.
pub(crate) struct Run {
    /// The log's last sequence and the time when the run began.
    pub(crate) tail: u64,
    pub(crate) began: u64,
    /// The first sequence that the run gives out.
    pub(crate) first: AtomicU64,
    /// The jumps up to this sequence were compared with a replica in an earlier run.
    verified_before: u64,
    /// Held until readers have been told of a loss, so that one loss is reported at a time.
    pub(crate) reporting: Mutex<()>,
    /// The nodes that have yet to confirm the loss that is being reported. Their new pulls wait, so that a reader
    /// that is given the lost events is not taken for one that went past them.
    pub(crate) untold: watch::Sender<BTreeSet<NodeId>>,
    /// The nodes that have said what they hold of the log.
    pub(crate) heard: watch::Sender<BTreeSet<NodeId>>,
    /// The replicas that the log had when the run began. Only they can know of a lost history.
    pub(crate) first_replicas: OnceLock<Vec<NodeId>>,
    /// Whether readers no longer wait for the other nodes' reports. `has_asked` says the same of writers.
    pub(crate) is_checked: AtomicBool,
    pub(crate) has_asked: AtomicBool,
    /// When the first reader here, and the first elsewhere, began to wait.
    pub(crate) waiting_since: [OnceLock<Instant>; 2],
    /// What was found to be lost, which replicas that have gone past it must be told.
    pub(crate) losses: watch::Sender<Vec<Hole>>,
    /// When the last loss was found, until the repair task has tried to refill it.
    pub(crate) refill_due: watch::Sender<Option<Instant>>,
}

impl Run {
    /// Begins a run. `is_new` says that the log has just been made, so that it has no earlier history.
    pub(crate) fn begin(own: &Log, is_new: bool) -> Result<Self, mesh_log::Error> {
        let (tail, began) = (own.tail(own.source()), mesh_rt::now_micros());
        let first = if is_new { 1 } else { first_of_run(tail, began, rand::random()) };
        own.start_run(first)?;
        Ok(Self {
            tail,
            began,
            first: AtomicU64::new(first),
            verified_before: marks::read::<(Chosen, u64)>(own, own.source()).map_or(0, |it| it.1),
            reporting: Mutex::default(),
            untold: watch::Sender::default(),
            heard: watch::Sender::default(),
            first_replicas: OnceLock::new(),
            is_checked: AtomicBool::new(is_new),
            has_asked: AtomicBool::new(is_new),
            waiting_since: Default::default(),
            losses: watch::Sender::new(open_losses(own)),
            refill_due: watch::Sender::new(None),
        })
    }

    /// Whether one of the replicas that the log had when the run began is among the nodes that were `heard`, or
    /// there were none.
    pub(crate) fn is_verified_by(&self, heard: &BTreeSet<NodeId>) -> bool {
        let replicas = self.first_replicas.get().map_or(&[][..], Vec::as_slice);
        replicas.is_empty() || replicas.iter().any(|node| heard.contains(node))
    }

    /// Whether all the replicas that the log had when the run began have said what they hold.
    pub(crate) fn has_heard_all_replicas(&self) -> bool {
        let heard = self.heard.borrow();
        self.first_replicas.get().is_some_and(|nodes| nodes.iter().all(|it| heard.contains(it)))
    }

    /// Returns the sequence up to which the log's jumps have been compared with a replica.
    pub(crate) fn verified_through(&self) -> u64 {
        match self.is_verified_by(&self.heard.borrow()) {
            true => self.first.load(Relaxed),
            false => self.verified_before,
        }
    }

    /// Whether an earlier run began beyond `after` and ended before it had heard from a replica. A lost history
    /// may lie before such a run.
    pub(crate) fn has_unverified_jump(&self, own: &Log, after: u64) -> bool {
        let after = after.max(self.verified_before);
        after < self.tail && own.count(after, self.tail) < self.tail - after
    }

    /// Lists as damage what `own` lacks up to `last`, if anything. Blocks.
    pub(crate) fn report_loss(
        &self,
        own: &Log,
        last: u64,
    ) -> Result<Option<Lost>, mesh_log::Error> {
        let Some(mut first) = own.missing_from(last) else { return Ok(None) };
        let (began_at, tail) = (self.first.load(Relaxed), own.tail(own.source()));
        let (has_gone_on, is_overtaken) = (tail > last, tail >= began_at && last >= began_at);
        let mut holes = vec![Hole { loss: Loss::Damage, first, last }];
        if last >= began_at {
            let next = first_of_run(last, mesh_rt::now_micros(), rand::random());
            own.start_run(next)?;
            self.first.store(next, Relaxed);
        }
        if is_overtaken {
            first = first.min(self.tail + 1);
            // The replica that has the lost history lacks what this run has written.
            holes = vec![
                Hole { first, ..holes[0] },
                Hole { loss: Loss::Damage, first: began_at, last: tail },
            ];
        }
        own.report_loss(own.source(), first, last)?;
        self.refill_due.send_replace(Some(Instant::now()));
        self.tell_replicas(holes);
        Ok(Some(Lost { first, has_gone_on, is_overtaken }))
    }

    /// Has the replicas that have gone past `holes` refill them.
    pub(crate) fn tell_replicas(&self, holes: impl IntoIterator<Item = Hole>) {
        self.losses
            .send_modify(|losses| losses.extend(holes.into_iter().take(MAX_LOSSES - losses.len())));
    }
}

/// What earlier runs found to be lost, and have not refilled.
fn open_losses(own: &Log) -> Vec<Hole> {
    let reported = own.damage().into_iter().filter(|damage| damage.kind == DamageKind::Reported);
    let hole =
        |lost: mesh_log::Loss| Hole { loss: Loss::Damage, first: lost.first, last: lost.last };
    reported.flat_map(|damage| damage.losses).map(hole).take(MAX_LOSSES).collect()
}

pub(crate) struct Lost {
    /// The first sequence that may be lost.
    pub(crate) first: u64,
    /// The log had events beyond the loss before that was found.
    pub(crate) has_gone_on: bool,
    /// This run had stored events with sequences below the end of the lost ones. Only a wrong clock brings that about.
    pub(crate) is_overtaken: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_begins_at_the_time_unless_the_clock_is_of_no_use() {
        let firsts = [900, 500, 0, MAX_SEQUENCE].map(|now| first_of_run(500, now, 7));
        assert_eq!(firsts, [900, 507 + LEAST_JUMP, 507 + LEAST_JUMP, 507 + LEAST_JUMP]);
    }
}
