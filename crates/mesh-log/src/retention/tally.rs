//! Counts the bytes that each owner has in each segment.

use std::sync::Arc;

use mesh_rt::HashMap;

use super::inventory::Inventory;
use crate::error::Result;
use crate::format::SegmentName;
use crate::segment::Segment;
use crate::shared::Shared;
use crate::tenants::{Holdings, TenantSnapshot};

/// The bytes of one segment's records.
#[derive(Default)]
pub(super) struct Tally {
    /// The bytes of readable records, for each owner that has any.
    pub(super) live: Holdings,
    /// The bytes of the records that retention has hidden.
    pub(super) dead: u64,
}

impl Tally {
    pub(super) fn of(inventories: &[Inventory], tenants: &TenantSnapshot) -> Self {
        let mut tally = Self::default();
        for inventory in inventories {
            let mut by_topic = vec![0; inventory.part.topics.len()];
            for entry in &inventory.part.entries {
                match inventory.is_live(entry) {
                    true => by_topic[entry.topic as usize] += u64::from(entry.len),
                    false => tally.dead += u64::from(entry.len),
                }
            }
            for (topic, bytes) in inventory.part.topics.iter().zip(by_topic).filter(|it| it.1 > 0) {
                *tally.live.entry(tenants.owner(&inventory.part.source, topic)).or_default() +=
                    bytes;
            }
        }
        tally
    }
}

/// Every segment with its tally, oldest first, and the tenants by which they were counted.
pub(super) struct Census {
    pub(super) tenants: TenantSnapshot,
    pub(super) segments: Vec<(Arc<Segment>, Arc<Tally>)>,
}

impl Census {
    pub(super) fn holdings(&self) -> Holdings {
        let mut holdings = Holdings::default();
        for (owner, bytes) in self.segments.iter().flat_map(|(_, tally)| &tally.live) {
            *holdings.entry(owner.clone()).or_default() += bytes;
        }
        holdings
    }
}

/// A cache of tallies, so that a segment's index is read only when something has changed.
#[derive(Default)]
pub(super) struct Tallies {
    tenants: TenantSnapshot,
    /// Each tally, with the length that its segment had when it was counted.
    known: HashMap<SegmentName, (u64, Arc<Tally>)>,
}

impl Tallies {
    /// Drops a segment's tally. Call it after hiding records of that segment.
    pub(super) fn forget(&mut self, name: SegmentName) {
        self.known.remove(&name);
    }

    pub(super) fn census(&mut self, shared: &Shared) -> Result<Census> {
        self.follow_tenants(shared);
        let mut segments = Vec::new();
        for segment in shared.segments().iter() {
            let len = segment.len();
            let known = self.known.get(&segment.name).filter(|(counted, _)| *counted == len);
            let tally = match known {
                Some((_, tally)) => tally.clone(),
                None => match Inventory::read(shared, segment, &[]) {
                    Ok(inventories) => Arc::new(Tally::of(&inventories, &self.tenants)),
                    // Retention removed the segment meanwhile, and its records may be in a rewritten
                    // one. Start again.
                    Err(_) if segment.is_retired() => return self.census(shared),
                    Err(error) => return Err(error),
                },
            };
            self.known.insert(segment.name, (len, tally.clone()));
            segments.push((segment.clone(), tally));
        }
        self.known.retain(|name, _| segments.binary_search_by_key(name, |it| it.0.name).is_ok());
        Ok(Census { tenants: self.tenants.clone(), segments })
    }

    /// Takes a new snapshot of the tenants, and drops the tallies of the segments that may hold a topic
    /// whose tenant has changed. That is usually few, since a new tenant's topics are only in the
    /// newest segment.
    fn follow_tenants(&mut self, shared: &Shared) {
        let new = shared.config.tenants.snapshot();
        let old = std::mem::replace(&mut self.tenants, new.clone());
        if old.is_same(&new) || self.known.is_empty() {
            return;
        }
        let view = shared.view.read();
        for (source, known) in &view.state.sources {
            let moved =
                known.topics.iter().filter(|(name, _)| old.prefix_of(name) != new.prefix_of(name));
            let Some(first) = moved.map(|(_, topic)| topic.first).min() else { continue };
            for segment in view.segments.iter() {
                if segment.span(source).is_some_and(|span| span.last >= first) {
                    self.known.remove(&segment.name);
                }
            }
        }
    }
}
