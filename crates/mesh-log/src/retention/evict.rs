//! Makes room in a log that has too many bytes or topics. The owner that holds the most loses records
//! first.

use mesh_rt::HashMap;
use mesh_wire::Topic;

use super::inventory::STRIDE;
use super::pass::{Cause, DamageState, Pass};
use super::superseded::Superseded;
use super::tally::{Census, Tally};
use crate::Source;
use crate::error::Result;
use crate::segment::Segment;
use crate::state::{Floor, State};
use crate::tenants::{Holdings, Owner, TenantSnapshot, largest};

/// The most rounds of eviction in one pass. What a rewrite frees is only estimated, so it can take
/// several to get under the limit. Under heavy writing they might never end, and the next full segment
/// starts another pass anyway.
const MAX_ROUNDS: usize = 8;

impl Pass<'_> {
    pub(super) fn make_room(&mut self) -> Result<()> {
        self.is_full = true;
        let limited = self.limit_bytes();
        self.is_full = false;
        limited?;
        self.limit_topics()
    }

    /// Removes every hidden record from the disk, and then forgets the empty topics. A topic cannot be
    /// forgotten sooner, since its floor is what hides its records.
    pub(super) fn forget_topics(&mut self) -> Result<()> {
        self.history.usage.clear();
        self.measure_all()?;
        self.thorough = true;
        self.reclaim(&Superseded::default())?;
        self.measure_all()?;
        if self.history.usage.values().all(|usage| usage.dead_bytes == 0) {
            let mut view = self.shared.view.write();
            if view.state.forget_empty_topics() > 0 {
                view.revision += 1;
            }
        }
        Ok(())
    }

    fn excess(&self) -> u64 {
        let total: u64 = self.shared.segments().iter().map(|segment| segment.bytes()).sum();
        total.saturating_sub(self.shared.config.max_bytes)
    }

    fn limit_bytes(&mut self) -> Result<()> {
        for _ in 0..MAX_ROUNDS {
            if self.excess() == 0 {
                break;
            }
            let Some(mut census) = self.census_if_shared()? else {
                self.drop_oldest()?;
                break;
            };
            // The largest owner may have all of its records in the segment that is being written.
            let top = largest(&census.holdings()).into_iter().next();
            let is_in_reach = top.is_some_and(|top| oldest_segment(&census, &top).is_some());
            if !is_in_reach && self.seal().is_ok() {
                continue;
            }
            self.hide_largest(&mut census, is_in_reach)?;
            self.free(&census)?;
        }
        self.collect_garbage()
    }

    /// Counts each owner's bytes, or returns `None` if the log has only one owner. With no tenants and
    /// one origin, no index is read.
    fn census_if_shared(&self) -> Result<Option<Census>> {
        let spans: Vec<_> = self.shared.segments().iter().flat_map(|it| it.spans()).collect();
        let one_origin = spans.iter().all(|(source, _)| source.origin == spans[0].0.origin);
        let tenants = self.shared.config.tenants.snapshot();
        if (one_origin && tenants.is_empty()) || !self.shared.view.read().state.is_shared(&tenants)
        {
            return Ok(None);
        }
        let census = self.tallies.lock().census(self.shared)?;
        Ok((census.holdings().len() > 1).then_some(census))
    }

    fn drop_oldest(&mut self) -> Result<()> {
        let mut excess = self.excess();
        for segment in self.shared.sealed() {
            if excess == 0 {
                break;
            }
            self.raise_floors(&segment, &mut self.inventories(&segment)?, Cause::Room, |_, _| true);
            excess = excess.saturating_sub(segment.bytes());
            self.swap(&[segment], None);
        }
        Ok(())
    }

    /// Hides the oldest records of the largest owners, until enough space can be freed. If the largest
    /// owner has no more records in sealed segments and `can_seal` is set, it returns early so that the
    /// caller seals the newest.
    fn hide_largest(&mut self, census: &mut Census, can_seal: bool) -> Result<()> {
        let (excess, mut holdings) = (self.excess(), census.holdings());
        loop {
            let sealed = census.segments.iter().rev().skip(1);
            if sealed.map(|(segment, tally)| self.freeable(segment, tally)).sum::<u64>() >= excess {
                return Ok(());
            }
            let owners = largest(&holdings);
            let Some(top) = owners.first() else { return Ok(()) };
            let Some(at) = oldest_segment(census, top) else {
                if can_seal {
                    return Ok(());
                }
                holdings.remove(top);
                continue;
            };
            // A floor hides every earlier record of its topic, so an owner can lose records only in its
            // oldest segment. It loses at most a quarter of what it holds before the owners are
            // compared again.
            let here = owners.iter().filter(|owner| oldest_segment(census, owner) == Some(at));
            let shares = here.map(|owner| (owner.clone(), holdings[owner].div_ceil(4))).collect();
            let (segment, tally) = &mut census.segments[at];
            let after = self.hide(segment, shares, &census.tenants)?;
            for (owner, before) in &tally.live {
                let hidden = before.saturating_sub(after.live.get(owner).copied().unwrap_or(0));
                holdings
                    .entry(owner.clone())
                    .and_modify(|held| *held = held.saturating_sub(hidden));
            }
            *tally = after.into();
        }
    }

    /// Hides each owner's oldest records in `segment`, up to its bytes in `shares`. Returns the
    /// segment's new tally.
    fn hide(
        &mut self,
        segment: &Segment,
        mut shares: Holdings,
        tenants: &TenantSnapshot,
    ) -> Result<Tally> {
        let mut inventories = self.inventories(segment)?;
        let mut owners: HashMap<Source, Vec<Owner>> = HashMap::default();
        for part in inventories.iter().map(|inventory| &inventory.part) {
            let of_topics = part.topics.iter().map(|topic| tenants.owner(&part.source, topic));
            owners.insert(part.source, of_topics.collect());
        }
        self.raise_floors(segment, &mut inventories, Cause::Room, |inventory, entry| {
            let owner = &owners[&inventory.part.source][entry.topic as usize];
            let share = shares.get_mut(owner).filter(|share| **share > 0);
            share.map(|share| *share = share.saturating_sub(entry.len.into())).is_some()
        });
        self.remember(segment, &inventories);
        Ok(Tally::of(&inventories, tenants))
    }

    /// Estimates how many bytes [`free`](Self::free) would free in a sealed segment.
    fn freeable(&self, segment: &Segment, tally: &Tally) -> u64 {
        let (live, dead) = (tally.live.values().sum::<u64>(), tally.dead);
        if live == 0 {
            segment.bytes()
        } else if self.is_worth_rewriting(live, dead)
            && self.damage_in(segment) != Some(DamageState::Open)
        {
            (u128::from(segment.bytes()) * u128::from(dead) / u128::from(live + dead)) as u64
        } else {
            0
        }
    }

    fn free(&mut self, census: &Census) -> Result<()> {
        for (segment, tally) in census.segments.iter().rev().skip(1) {
            let measured = self.history.usage.get(&segment.name).map_or(0, |it| it.dead_bytes);
            if tally.live.is_empty() {
                self.swap(std::slice::from_ref(segment), None);
            } else if tally.dead > measured {
                self.remember(segment, &self.inventories(segment)?);
            }
        }
        self.reclaim(&Superseded::default())
    }

    /// Removes copied topics while the log has too many topics. The log's own topics are never removed,
    /// since new ones are refused instead.
    fn limit_topics(&mut self) -> Result<()> {
        let (view, config) = (self.shared.view.read(), &self.shared.config);
        let state = &view.state;
        let own = state.sources.get(&state.own).map_or(0, |known| known.topics.len());
        let tenants = config.tenants.snapshot();
        if state.topic_count <= config.max_topics
            || state.topic_count == own
            || !state.is_shared(&tenants)
        {
            return Ok(());
        }
        let surplus = surplus_topics(state, &tenants, config.max_topics);
        if surplus.is_empty() && !state.has_empty_topics() {
            return Ok(());
        }
        drop(view);
        // A topic can be forgotten only once its records are off the disk, which needs their segments
        // sealed. Each seal starts another pass, so a pass that removes nothing must not seal.
        if !surplus.is_empty() {
            self.seal()?;
        }
        for topics in surplus.chunks(STRIDE) {
            let mut view = self.shared.view.write();
            view.revision += 1;
            for (source, topic, floor) in topics {
                view.state.raise_floor(source, topic, *floor);
                view.state.note_evicted(source, floor.sequence);
            }
        }
        self.forget_topics()?;
        self.shared.checkpoint()
    }
}

/// The index of the first sealed segment in which `owner` has records.
fn oldest_segment(census: &Census, owner: &Owner) -> Option<usize> {
    let (_newest, sealed) = census.segments.split_last()?;
    sealed.iter().position(|(_, tally)| tally.live.contains_key(owner))
}

/// Chooses the topics to remove so that nine tenths of `limit` are left, each with the floor that
/// empties it. They are the largest owners' least recently written topics.
fn surplus_topics(
    state: &State,
    tenants: &TenantSnapshot,
    limit: usize,
) -> Vec<(Source, Topic, Floor)> {
    let mut topics: HashMap<Owner, Vec<(Source, &Topic, Floor)>> = HashMap::default();
    for (source, known) in &state.sources {
        for (name, topic) in known.topics.iter().filter(|(_, topic)| !topic.is_empty()) {
            // The last record's timestamp and replicas are not known here. These upper bounds make
            // every reader see the gap.
            let (sequence, offset) = (topic.last, topic.next_offset.saturating_sub(1));
            let floor = Floor { sequence, offset, timestamp: known.timestamp, replicas: u8::MAX };
            topics.entry(tenants.owner(source, name)).or_default().push((*source, name, floor));
        }
    }
    let (mut count, mut surplus) = (topics.values().map(Vec::len).sum::<usize>(), Vec::new());
    let target = if count > limit { limit - limit / 10 } else { count };
    for list in topics.values_mut() {
        list.sort_unstable_by_key(|(source, _, floor)| {
            std::cmp::Reverse((*source, floor.sequence))
        });
    }
    while count > target {
        let holdings = topics.iter().map(|(owner, list)| (owner.clone(), list.len() as u64));
        for owner in largest(&holdings.collect()) {
            let list = topics.entry(owner).or_default();
            let step = list.len().div_ceil(16).min(count - target);
            let copies = list.drain(list.len() - step..).filter(|it| it.0 != state.own);
            surplus.extend(copies.map(|(source, name, floor)| (source, name.clone(), floor)));
            count -= step;
        }
    }
    surplus
}
