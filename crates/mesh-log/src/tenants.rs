//! Whose a record is, when a full log decides who gives way.

use std::sync::{Arc, PoisonError, RwLock};

use foldhash::{HashMap, HashSet};
use mesh_wire::scoped::Scoped;
use mesh_wire::{NodeId, Topic};

use crate::Source;
use crate::state::State;

type Prefixes = Arc<HashSet<Topic>>;

/// The topic prefixes of the tenants that share a log. Clones share them, so they can be changed
/// while the log is open. The default has none.
///
/// Prefixes match by whole segments. Another realm's topic counts by its name within that realm.
#[derive(Debug, Clone)]
pub struct Tenants {
    own: Arc<RwLock<Prefixes>>,
    others: Vec<Tenants>,
}

impl Default for Tenants {
    fn default() -> Self {
        Self::union([])
    }
}

impl Tenants {
    /// The tenants of all of `others`, as they are at any time.
    pub fn union(others: impl IntoIterator<Item = Tenants>) -> Self {
        Self { own: Arc::default(), others: others.into_iter().collect() }
    }

    /// Replaces the prefixes.
    pub fn set(&self, prefixes: impl IntoIterator<Item = Topic>) {
        let prefixes = Arc::new(prefixes.into_iter().collect());
        *self.own.write().unwrap_or_else(PoisonError::into_inner) = prefixes;
    }

    /// Adds one prefix.
    pub fn add(&self, prefix: Topic) {
        let mut own = self.own.write().unwrap_or_else(PoisonError::into_inner);
        if !own.contains(&prefix) {
            Arc::make_mut(&mut own).insert(prefix);
        }
    }

    /// The prefix that `topic` is under, if there is one.
    pub fn prefix_of(&self, topic: &Topic) -> Option<Topic> {
        self.snapshot().prefix_of(topic).cloned()
    }

    pub(crate) fn snapshot(&self) -> Snapshot {
        let own = self.own.read().unwrap_or_else(PoisonError::into_inner).clone();
        let others = self.others.iter().flat_map(|other| other.snapshot().0);
        Snapshot(others.chain([own]).filter(|prefixes| !prefixes.is_empty()).collect())
    }
}

/// The prefixes at one moment.
#[derive(Clone, Default)]
pub(crate) struct Snapshot(Vec<Prefixes>);

impl Snapshot {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether the log is shared out. One that has appends of its own and no tenants is all its user's.
    pub(crate) fn shares(&self, state: &State) -> bool {
        !self.is_empty() || state.tail(&state.own) == 0
    }

    /// Whether nothing was changed between the two.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        self.0.iter().map(Arc::as_ptr).eq(other.0.iter().map(Arc::as_ptr))
    }

    pub(crate) fn prefix_of(&self, topic: &Topic) -> Option<&Topic> {
        self.0.iter().find_map(|prefixes| {
            let name = Scoped::of(topic.as_str()).name;
            let mut ends = name.match_indices('.').map(|(at, _)| at).chain([name.len()]);
            ends.find_map(|end| prefixes.get(&name[..end]))
        })
    }

    pub(crate) fn owner(&self, source: &Source, topic: &Topic) -> Owner {
        Owner { tenant: self.prefix_of(topic).cloned(), origin: source.origin }
    }
}

/// One tenant's records from one origin, in all of its epochs.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Owner {
    /// The tenant's prefix. The topics of no tenant count as one more tenant.
    pub(crate) tenant: Option<Topic>,
    pub(crate) origin: NodeId,
}

/// How much each owner holds, in bytes or in topics.
pub(crate) type Holdings = HashMap<Owner, u64>;

/// The owners that give way next, largest first: the largest origins of the largest tenants.
///
/// Those within an eighth of the largest count too. Owners of about one size then give way together,
/// which lets whole segments go instead of being rewritten.
pub(crate) fn largest(holdings: &Holdings) -> Vec<Owner> {
    // Each tenant's total, and its largest origin's.
    let mut tenants: HashMap<&Option<Topic>, (u64, u64)> = HashMap::default();
    for (owner, &held) in holdings {
        let (total, most) = tenants.entry(&owner.tenant).or_default();
        (*total, *most) = (*total + held, held.max(*most));
    }
    let top = tenants.values().map(|(total, _)| *total).max().unwrap_or(0);
    let is_near = |held: u64, most: u64| held > 0 && held >= most - most / 8;
    let mut found = Vec::new();
    for (owner, &held) in holdings {
        let (total, most) = tenants[&owner.tenant];
        if is_near(total, top) && is_near(held, most) {
            found.push((total, held, owner));
        }
    }
    found.sort_unstable();
    found.into_iter().rev().map(|(.., owner)| owner.clone()).collect()
}
