//! Divides the tables of topics and sources between owners, so that no owner can lock another out.
//!
//! A table that reaches its limit has a reserve of the same size. An owner gets a place in the reserve
//! while it holds fewer places than are still free. So an owner that has filled the table alone gets
//! none, and any other owner leaves at least as many places as it takes.

use mesh_rt::{HashMap, HashSet};
use mesh_wire::Topic;

use crate::error::{Error, Result, at_most};
use crate::state::{MAX_SOURCES, State};
use crate::tenants::{Holdings, TenantSnapshot};
use crate::{Config, Source, Tenants};

pub(crate) struct Admission {
    tenants: Tenants,
    max_topics: usize,
    /// The number of topics of each owner. It is kept only while the table of topics is at its limit.
    counts: Option<Counts>,
}

struct Counts {
    tenants: TenantSnapshot,
    topics: Holdings,
    total: usize,
}

fn has_reserve(held: usize, total: usize, limit: usize) -> bool {
    held + total < 2 * limit
}

impl Admission {
    pub(crate) fn new(config: &Config) -> Self {
        Self { tenants: config.tenants.clone(), max_topics: config.max_topics, counts: None }
    }

    /// Checks that all of the `new` topics fit beside those that are stored or `staged`.
    pub(crate) fn check_topics(
        &mut self,
        state: &State,
        staged: &HashSet<(Source, Topic)>,
        new: &[(Source, Topic)],
    ) -> Result<()> {
        let (stored, limit) = (state.topic_count + staged.len(), self.max_topics);
        if new.is_empty() {
            return Ok(());
        } else if stored + new.len() <= limit {
            self.counts = None;
            return Ok(());
        }
        let tenants = self.tenants.snapshot();
        if !state.is_shared(&tenants) {
            let (_, topic) = &new[limit.saturating_sub(stored)];
            return Err(Error::TooManyTopics { topic: topic.clone(), limit });
        }
        self.counts.take_if(|counts| counts.total != stored || !counts.tenants.is_same(&tenants));
        let counts = self.counts.get_or_insert_with(|| Counts::new(tenants, state, staged));

        let (mut added, mut owners) = (Holdings::default(), counts.topics.len());
        for (total, (source, topic)) in (stored..).zip(new) {
            let owner = counts.tenants.owner(source, topic);
            let before = counts.topics.get(&owner).copied().unwrap_or(0);
            let more = added.entry(owner).or_default();
            let held = (before + *more) as usize;
            owners += usize::from(held == 0);
            // Refusing a copy would hold up all later records of its source, including other owners'.
            // So the copy is accepted, and retention later removes topics of the owner that has the
            // most.
            let is_evictable = *source != state.own && owners > 1;
            if total >= limit && !has_reserve(if is_evictable { 0 } else { held }, total, limit) {
                return Err(Error::TooManyTopics { topic: topic.clone(), limit });
            }
            *more += 1;
        }
        added
            .into_iter()
            .for_each(|(owner, more)| *counts.topics.entry(owner).or_default() += more);
        counts.total += new.len();
        Ok(())
    }
}

impl Counts {
    fn new(tenants: TenantSnapshot, state: &State, staged: &HashSet<(Source, Topic)>) -> Self {
        let stored = state
            .sources
            .iter()
            .flat_map(|(source, known)| known.topics.keys().map(move |topic| (source, topic)));
        let mut topics = Holdings::default();
        for (source, topic) in stored.chain(staged.iter().map(|(source, topic)| (source, topic))) {
            *topics.entry(tenants.owner(source, topic)).or_default() += 1;
        }
        Self { tenants, topics, total: state.topic_count + staged.len() }
    }
}

/// Checks that all of the `new` sources fit. A source's owner is its origin.
pub(crate) fn check_sources(
    state: &State,
    staged: &HashSet<Source>,
    new: &HashSet<Source>,
) -> Result<()> {
    let stored = state.sources.len() + staged.len();
    if stored + new.len() <= MAX_SOURCES {
        return Ok(());
    }
    let mut epochs: HashMap<_, usize> = HashMap::default();
    staged.iter().for_each(|source| *epochs.entry(source.origin).or_default() += 1);
    let mut counted = HashSet::default();
    for (total, &Source { origin, .. }) in (stored..).zip(new) {
        let held = epochs.entry(origin).or_default();
        if counted.insert(origin) {
            let all = Source { origin, epoch: 0 }..=Source { origin, epoch: u64::MAX };
            *held += state.sources.range(all).count();
        }
        if !has_reserve(*held, total, MAX_SOURCES) {
            return at_most("the number of sources in the log", stored + new.len(), MAX_SOURCES);
        }
        *held += 1;
    }
    Ok(())
}
