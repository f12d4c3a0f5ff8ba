//! Removes single records that the log's owner names, as compaction would.

use std::collections::BTreeSet;

use super::compact::Superseded;
use super::rewrite::Damaged;
use super::{Pass, live_entries};
use crate::Source;
use crate::error::Result;
use crate::segment::Segment;

impl Pass<'_> {
    /// Returns whether they are all gone.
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
            let (sheets, mut named) = (self.sheets(&segment)?, Superseded::default());
            let live = live_entries(&sheets);
            for (at, entry) in &live {
                if records.contains(&(sheets[*at].part.source, entry.sequence)) {
                    named.insert(segment.name, entry);
                }
            }
            if named.is_empty() {
                continue;
            }
            // Compaction notices new records by their segment's generation, which a rewrite raises.
            self.keeper.unswept |= segment.name.generation == 0;
            let old = std::slice::from_ref(&segment);
            if named.amount(segment.name).records == live.len() as u64 {
                self.swap(old, None);
            } else if self.damage_in(&segment) != Some(Damaged::Open) {
                self.rewrite(old, &named)?;
            }
            all_gone &= segment.is_retired();
        }
        self.collect_garbage()?;
        let mut expired = self.shared.expired.lock();
        let count = expired.len();
        expired.retain(|record| !records.contains(&(record.source, record.sequence)));
        self.keeper.sweep_soon |= self.keeper.more_expired && expired.len() < count;
        Ok(all_gone)
    }
}
