//! Removes single records that the log's owner names, as compaction would.

use std::collections::BTreeSet;

use super::inventory::live_entries;
use super::pass::{DamageState, Pass};
use super::superseded::Superseded;
use crate::Source;
use crate::error::Result;
use crate::segment::Segment;

impl Pass<'_> {
    /// Removes `records` from the disk, and returns whether they are all gone.
    pub(super) fn remove(&mut self, records: &BTreeSet<(Source, u64)>) -> Result<bool> {
        self.check_open()?;
        let may_hold = |segment: &Segment| {
            segment.spans().into_iter().any(|(source, span)| {
                records.range((source, span.first)..=(source, span.last)).next().is_some()
            })
        };
        if self.shared.segments().last().is_some_and(|newest| may_hold(newest)) {
            self.seal()?;
        }
        let mut all_gone = true;
        for segment in self.shared.sealed().into_iter().filter(|segment| may_hold(segment)) {
            let (inventories, mut named) = (self.inventories(&segment)?, Superseded::default());
            let live = live_entries(&inventories);
            for (at, entry) in &live {
                if records.contains(&(inventories[*at].part.source, entry.sequence)) {
                    named.insert(segment.name, entry);
                }
            }
            if named.is_empty() {
                continue;
            }
            // Compaction recognises new records by their segment's generation being 0. A rewrite raises
            // the generation, so remember that there is work left.
            self.history.compaction_pending |= segment.name.generation == 0;
            let old = std::slice::from_ref(&segment);
            if named.amount(segment.name).records == live.len() as u64 {
                self.swap(old, None);
            } else if self.damage_in(&segment) != Some(DamageState::Open) {
                self.rewrite(old, &named)?;
            }
            all_gone &= segment.is_retired();
        }
        self.collect_garbage()?;
        let mut expired = self.expired.lock();
        let count = expired.len();
        expired.retain(|record| !records.contains(&(record.source, record.sequence)));
        self.history.sweep_soon |= self.history.more_expired && expired.len() < count;
        Ok(all_gone)
    }
}
