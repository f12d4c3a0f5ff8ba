//! A full pass of retention, which applies the rules' ages, sizes and compaction.

use std::time::Instant;

use mesh_rt::micros;
use mesh_wire::Topic;

use super::inventory::matching;
use super::pass::{Cause, DamageState, Pass};
use super::superseded::Superseded;
use crate::Rule;
use crate::error::Result;
use crate::segment::Index;

impl Pass<'_> {
    /// Applies the rules and the log's own limits, and then writes a checkpoint.
    pub(super) fn run(&mut self) -> Result<()> {
        self.check_open()?;
        let topics = self.shared.view.read().state.topic_count;
        let crowded = topics * 10 >= self.shared.config.max_topics * 9;
        let began = Instant::now();
        // On a full disk these two steps may fail. `make_room` must still run, so their errors are
        // returned after it.
        let rolled = self.roll();
        let ruled = self.apply_rules();
        if self.thorough {
            (self.history.last_thorough, self.history.sweep_soon) =
                ((began, began.elapsed()), false);
        }
        self.make_room()?;
        rolled.and(ruled)?;
        if crowded && self.shared.view.read().state.has_empty_topics() {
            self.forget_topics()?;
        }
        self.shared.save_metadata()
    }

    /// Seals the newest segment if a rule matches one of its topics, or if it has cleared damage to
    /// drop.
    fn roll(&self) -> Result<()> {
        let segments = self.shared.segments();
        let Some(newest) = segments.last() else { return Ok(()) };
        let topics: Vec<Topic> = match &*newest.index.read() {
            Index::Memory(index) if !self.rules.is_empty() => {
                index.parts().flat_map(|part| &part.topics).cloned().collect()
            }
            _ => Vec::new(),
        };
        let ruled = topics.iter().any(|topic| matching(self.rules, topic) != 0);
        if ruled || self.damage_in(newest) == Some(DamageState::Cleared) {
            self.seal()?;
        }
        Ok(())
    }

    fn apply_rules(&mut self) -> Result<()> {
        self.collect_garbage()?;
        if self.rules.is_empty() {
            return self.reclaim(&Superseded::default());
        }
        if self.thorough {
            // Measure everything again. If copies arrived out of order, a raised floor can hide records
            // in other segments.
            self.history.usage.clear();
        }
        self.measure_all()?;
        // Compaction goes first, so that a size limit counts only what is worth keeping. The second
        // round removes the tombstones whose older values the first round removed.
        for _ in 0..2 {
            let superseded = self.compact()?;
            if superseded.is_empty() {
                break;
            }
            self.reclaim(&superseded)?;
            self.measure_all()?;
            self.history.uncompacted = 0;
            if !self.thorough {
                break;
            }
        }
        self.expire()?;
        self.reclaim(&Superseded::default())
    }

    /// Enforces the rules' limits on age and size, hiding the oldest records first.
    fn expire(&mut self) -> Result<()> {
        let cutoff =
            |rule: &Rule| rule.max_age.map_or(0, |age| self.now.saturating_sub(micros(age)));
        let cutoffs: Vec<u64> = self.rules.iter().map(cutoff).collect();
        let excess = self.rules.iter().enumerate().map(|(at, rule)| {
            let total: u64 = self.history.usage.values().map(|usage| usage.rules[at].0).sum();
            total.saturating_sub(rule.max_bytes.unwrap_or(u64::MAX))
        });
        let mut excess: Vec<u64> = excess.collect();

        for segment in self.shared.sealed() {
            let Some(usage) = self.history.usage.get(&segment.name) else { continue };
            let mut totals = usage.rules.iter().enumerate();
            if !totals
                .any(|(at, &(bytes, oldest))| oldest < cutoffs[at] || bytes.min(excess[at]) > 0)
            {
                continue;
            }
            let mut inventories = self.inventories(&segment)?;
            self.raise_floors(&segment, &mut inventories, Cause::Rule, |inventory, entry| {
                let should_hide = inventory
                    .rules(entry)
                    .any(|at| entry.timestamp < cutoffs[at] || excess[at] > 0);
                for at in inventory.rules(entry).filter(|_| should_hide) {
                    excess[at] = excess[at].saturating_sub(entry.len.into());
                }
                should_hide
            });
            self.remember(&segment, &inventories);
        }
        Ok(())
    }
}
