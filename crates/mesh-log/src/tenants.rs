//! Which tenant and origin own a record. A full log uses this to decide whose records to remove.

use std::sync::{Arc, PoisonError, RwLock};

use mesh_rt::{HashMap, HashSet};
use mesh_wire::scoped::Scoped;
use mesh_wire::{NodeId, Topic};

use crate::Source;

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
    /// Creates a set that includes the tenants of all of `others`, and follows their later changes.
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

    pub(crate) fn snapshot(&self) -> TenantSnapshot {
        let own = self.own.read().unwrap_or_else(PoisonError::into_inner).clone();
        let others = self.others.iter().flat_map(|other| other.snapshot().0);
        TenantSnapshot(others.chain([own]).filter(|prefixes| !prefixes.is_empty()).collect())
    }
}

/// The prefixes at one moment.
#[derive(Clone, Default)]
pub(crate) struct TenantSnapshot(Vec<Prefixes>);

impl TenantSnapshot {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether no prefix was set or added between the two snapshots.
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

/// Returns the owners that lose records next, largest first: the largest origins of the largest
/// tenants.
///
/// Any within an eighth of the largest are included. Owners of about the same size then lose records
/// together, which lets whole segments be dropped instead of rewritten.
pub(crate) fn largest(holdings: &Holdings) -> Vec<Owner> {
    // For each tenant, its total and the holding of its largest origin.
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
