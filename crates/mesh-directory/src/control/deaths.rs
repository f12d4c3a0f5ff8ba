//! The members that this node took for dead, so that it can tell a healed partition from a restart.

use std::collections::{BTreeMap, VecDeque};

use mesh_wire::NodeId;

/// The most deaths that are remembered after the member list has forgotten their members.
const MAX_EXPIRED: usize = 16_384;

/// Each death is recorded with the boot count of the run that died.
#[derive(Default)]
pub(super) struct DeathRecords {
    listed: BTreeMap<NodeId, u64>,
    /// Deaths of members that are no longer listed, oldest first. A partition can outlast `departed_ttl`.
    expired: VecDeque<(NodeId, u64)>,
}

impl DeathRecords {
    pub(super) fn died(&mut self, id: NodeId, boot: u64) {
        self.listed.insert(id, boot);
    }

    pub(super) fn expired(&mut self, id: NodeId) {
        self.expired.extend(self.listed.remove_entry(&id));
        if self.expired.len() > MAX_EXPIRED {
            self.expired.pop_front();
        }
    }

    /// Forgets the death of a member that is back. Returns whether this same run was the one taken for
    /// dead.
    pub(super) fn revive(&mut self, id: NodeId, boot: u64) -> bool {
        let judged = self.listed.remove(&id).or_else(|| {
            let dht_key = self.expired.iter().position(|(each, _)| *each == id)?;
            Some(self.expired.remove(dht_key)?.1)
        });
        judged == Some(boot)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(number: usize) -> NodeId {
        NodeId::from_bytes(*blake3::hash(&number.to_le_bytes()).as_bytes())
    }

    #[test]
    fn the_newest_verdicts_outlive_their_members_and_each_is_overturned_once() {
        let mut deaths = DeathRecords::default();
        for number in 0..=MAX_EXPIRED {
            deaths.died(id(number), 7);
            deaths.expired(id(number));
        }
        let back = [(0, 7), (1, 7), (1, 7), (2, 8), (2, 7), (MAX_EXPIRED, 7)];
        assert_eq!(
            back.map(|(number, boot)| deaths.revive(id(number), boot)),
            [false, true, false, false, false, true]
        );
    }
}
