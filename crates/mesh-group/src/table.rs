//! Which nodes have members of which group, across the whole realm.

use std::collections::BTreeMap;
use std::sync::Arc;

use mesh_rt::HashMap;
use mesh_wire::NodeId;
use tokio::sync::{Mutex, watch};

use crate::advert::MemberInfo;
use crate::batch::EventSource;
use crate::key::GroupKey;

/// The most groups that a node dispatches to, in all and of one tenant.
const MAX_GROUPS: usize = 16_384;
const MAX_OF_TENANT: usize = 1024;

/// A group's members on one node.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct NodeMembers {
    pub(crate) count: usize,
    /// See [`MemberInfo::keeps_progress`].
    pub(crate) keeps_progress: bool,
}

impl NodeMembers {
    /// Whether the node can be sent batches from `source`. A node of protocol 1.0 would mistake an orphan's
    /// events for the dispatcher's own.
    pub(crate) fn accepts(&self, source: EventSource) -> bool {
        self.keeps_progress || !matches!(source, EventSource::Orphan(_))
    }
}

/// The nodes that have members of one group. Its watch channel closes when the last member has gone.
pub(crate) type MemberMap = BTreeMap<NodeId, NodeMembers>;

/// Each dispatcher of a group holds one of these while it runs. If the group empties and gets a new member,
/// the next dispatcher thus waits for the batches that the last one still has in flight.
#[derive(Default)]
pub(crate) struct DispatchLocks {
    pub(crate) own: Mutex<()>,
    pub(crate) imported: Mutex<()>,
}

/// The groups that have members.
#[derive(Default)]
pub(crate) struct GroupTable {
    groups: HashMap<GroupKey, watch::Sender<MemberMap>>,
    /// An entry outlives its group, for as long as a dispatcher may hold it.
    locks: HashMap<GroupKey, Arc<DispatchLocks>>,
    /// How many times a group was refused for lack of room.
    refused: u64,
}

impl GroupTable {
    pub(crate) fn len(&self) -> usize {
        self.groups.len()
    }

    /// Forgets all groups, which stops their dispatchers.
    pub(crate) fn close(&mut self) {
        self.groups.clear();
    }

    pub(crate) fn watch(&self, key: &GroupKey) -> Option<watch::Receiver<MemberMap>> {
        self.groups.get(key).map(watch::Sender::subscribe)
    }

    pub(crate) fn has_members_at(&self, key: &GroupKey, node: &NodeId) -> bool {
        self.groups.get(key).is_some_and(|members| members.borrow().contains_key(node))
    }

    /// Counts a member that has come to `node`, or is no longer `present`. Returns the group's members and
    /// whether the group is new, or `None` if the group is not in the table and was not added.
    pub(crate) fn count_member(
        &mut self,
        key: &GroupKey,
        node: NodeId,
        info: MemberInfo,
        present: bool,
    ) -> Option<(watch::Receiver<MemberMap>, bool)> {
        let is_new = !self.groups.contains_key(key);
        if is_new && !(present && self.admits(key)) {
            return None;
        }
        let members = self.groups.entry(key.clone()).or_default();
        members.send_modify(|members| {
            let on_node = members.entry(node).or_default();
            if present {
                (on_node.count, on_node.keeps_progress) = (on_node.count + 1, info.keeps_progress);
            } else {
                on_node.count = on_node.count.saturating_sub(1);
            }
            members.retain(|_, on_node| on_node.count > 0);
        });
        let members = members.subscribe();
        if members.borrow().is_empty() {
            self.groups.remove(key);
        }
        Some((members, is_new))
    }

    pub(crate) fn locks_of(&mut self, key: &GroupKey) -> Arc<DispatchLocks> {
        if self.locks.len() >= 2 * MAX_GROUPS {
            self.locks.retain(|_, locks| Arc::strong_count(locks) > 1);
        }
        self.locks.entry(key.clone()).or_default().clone()
    }

    /// The locks of the groups that have members on a node other than `here`.
    pub(crate) fn locks_with_remote_members(&self, here: NodeId) -> Vec<Arc<DispatchLocks>> {
        let remote = self
            .groups
            .iter()
            .filter(|(_, members)| members.borrow().keys().any(|node| *node != here));
        remote.filter_map(|(key, _)| self.locks.get(key).cloned()).collect()
    }

    /// Whether there is room for one more group. Refusals are logged, less often as they add up.
    fn admits(&mut self, key: &GroupKey) -> bool {
        let of_tenant = || self.groups.keys().filter(|other| other.tenant == key.tenant).count();
        if self.groups.len() < MAX_GROUPS && (key.tenant.is_none() || of_tenant() < MAX_OF_TENANT) {
            return true;
        }
        self.refused += 1;
        if self.refused.is_power_of_two() {
            tracing::error!(
                "a group on {} gets no events (refusal {}): this node is at its limit of {MAX_GROUPS} groups, or {MAX_OF_TENANT} of one tenant",
                key.pattern,
                self.refused
            );
        }
        false
    }
}
