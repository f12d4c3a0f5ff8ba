//! What one run of a node believes and was promised, as far as its outputs tell.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use mesh_directory::{Advert, DirectoryMode, Prefix};
use mesh_wire::Topic;

pub(super) struct Subscription {
    pub(super) began: Duration,
    /// The token of its confirmation, until that has come.
    pub(super) awaited: Option<u64>,
    /// Whether the confirmation was complete.
    pub(super) confirmed: bool,
}

/// A verdict of death on a member that was running.
#[derive(Clone, Copy)]
pub(super) struct Verdict {
    /// When the member was taken back.
    pub(super) overturned: Option<Duration>,
}

/// One run of a node, from its start until it stops.
#[derive(Default)]
pub(super) struct Run {
    pub(super) started: Duration,
    pub(super) ready: Option<Duration>,
    /// Whether the first member that it met had stopped and not finished joining again, or was itself
    /// such a node. It lasts until the node knows every other.
    pub(super) isolated: bool,
    /// When that ended.
    pub(super) merged: Option<Duration>,
    /// The members that it holds live, and when it heard of their latest start.
    pub(super) members: BTreeMap<usize, Duration>,
    /// The boot count in each one's record.
    pub(super) boots: BTreeMap<usize, u64>,
    /// Its latest wrong verdict on each member's present run.
    pub(super) verdicts: BTreeMap<usize, Verdict>,
    /// The members that it wrongly took for dead, and that have not been told of a gap.
    pub(super) untold: BTreeSet<usize>,
    /// When it last ended a join or a watch while it suspected each member.
    pub(super) passed_over: BTreeMap<usize, Duration>,
    /// When it last ended a join or a watch that took all the time that a silent member is given.
    pub(super) gave_up: Option<Duration>,
    pub(super) table: BTreeMap<usize, BTreeSet<Advert>>,
    pub(super) subscriptions: BTreeMap<Advert, Subscription>,
    /// The topics that it publishes, and since when it may.
    pub(super) topics: BTreeMap<Topic, Option<Duration>>,
    /// The watches that are under way, and when each began.
    pub(super) watching: BTreeMap<Prefix, Duration>,
    pub(super) watched: BTreeSet<Prefix>,
}

impl Run {
    /// Whether this run holds live the very run `far` of node `peer`.
    pub(super) fn knows(&self, peer: usize, far: &Run) -> bool {
        self.members.get(&peer) >= Some(&far.started)
    }

    pub(super) fn holds(&self, owner: usize, advert: &Advert) -> bool {
        self.table.get(&owner).is_some_and(|held| held.contains(advert))
    }

    pub(super) fn has_confirmed(&self, advert: &Advert) -> bool {
        self.subscriptions.get(advert).is_some_and(|each| each.confirmed)
    }

    /// Since when this run could have published something that `advert` wants.
    pub(super) fn needs_since(&self, mode: DirectoryMode, advert: &Advert) -> Option<Duration> {
        let ready = self.ready?;
        if mode == DirectoryMode::Gossip {
            return Some(ready);
        }
        let topics = self.topics.iter().filter(|(topic, _)| advert.pattern().matches(topic));
        Some(topics.filter_map(|(_, since)| *since).min()?.max(ready))
    }
}
