//! Retention: removes records by age, by size, by compaction, and to make room.
//!
//! Limits on age and size raise a topic's [`Floor`](crate::state::Floor), which hides its oldest
//! records at once. Disk space comes back when a segment is dropped or rewritten. Retention works only
//! on sealed segments, so it can run while the writer does.

mod compact;
mod evict;
mod history;
mod inventory;
mod pass;
mod remove;
mod rewrite;
mod rules;
mod superseded;
mod tally;

use std::collections::{BTreeMap, BTreeSet};

use mesh_wire::Topic;
use parking_lot::Mutex;

use self::history::History;
use self::pass::Pass;
use self::tally::Tallies;
use crate::error::Result;
use crate::shared::Shared;
use crate::{Record, Source};

/// The retention of one log.
pub(crate) struct Retention {
    /// Locked for the whole of a pass, so that only one runs at a time.
    history: Mutex<History>,
    tallies: Mutex<Tallies>,
    /// See [`Log::expired_tombstones`](crate::Log::expired_tombstones).
    expired: Mutex<Vec<Record>>,
}

impl Retention {
    pub(crate) fn new() -> Self {
        Self {
            history: Mutex::new(History::new()),
            tallies: Mutex::default(),
            expired: Mutex::default(),
        }
    }

    /// Does one round of upkeep: writes indexes and the checkpoint, enforces the log's own limits, and
    /// applies the rules if `rules_due`.
    pub(crate) fn background(&self, shared: &Shared, rules_due: bool) {
        let saved = shared.save_metadata();
        let history = &mut *self.history.lock();
        // Copies have timestamps from other machines' clocks, which are evidence that this much time has
        // passed.
        let own = shared.identity.source;
        let copied = shared.view.read().state.last_timestamp(|source| *source != own);
        shared.clock.witness(copied);
        let (rules, now) = (&shared.config.rules, shared.clock.now());
        let thorough = rules_due && history.is_thorough_due(rules);
        let mut pass = self.pass(shared, history, now, thorough);
        let retained = if rules_due { pass.run() } else { pass.make_room() };
        shared.record_upkeep(saved.and(retained));
    }

    pub(crate) fn retain(&self, shared: &Shared, now: u64) -> Result<()> {
        let history = &mut *self.history.lock();
        self.pass(shared, history, now, true).run()
    }

    pub(crate) fn remove(
        &self,
        shared: &Shared,
        records: &BTreeSet<(Source, u64)>,
    ) -> Result<bool> {
        let history = &mut *self.history.lock();
        self.pass(shared, history, 0, false).remove(records)
    }

    pub(crate) fn tenant_bytes(&self, shared: &Shared) -> Result<BTreeMap<Topic, u64>> {
        shared.check_open()?;
        let (census, mut bytes) = (self.tallies.lock().census(shared)?, BTreeMap::new());
        for (owner, held) in census.holdings() {
            if let Some(prefix) = owner.tenant {
                *bytes.entry(prefix).or_default() += held;
            }
        }
        Ok(bytes)
    }

    pub(crate) fn expired_tombstones(&self) -> Vec<Record> {
        self.expired.lock().clone()
    }

    /// Waits for a running pass to end, and keeps others from starting until the result is dropped.
    pub(crate) fn pause(&self) -> impl Sized + '_ {
        self.history.lock()
    }

    fn pass<'a>(
        &'a self,
        shared: &'a Shared,
        history: &'a mut History,
        now: u64,
        thorough: bool,
    ) -> Pass<'a> {
        let (tallies, expired, rules) = (&self.tallies, &self.expired, &shared.config.rules);
        Pass { shared, history, tallies, expired, rules, now, thorough, is_full: false }
    }
}
