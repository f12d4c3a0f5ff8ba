//! Whom this node took for dead, so that it can tell a healed partition from a restart.

use std::collections::{BTreeMap, VecDeque};

use mesh_wire::NodeId;

/// How many verdicts are kept once the member list has forgotten their members.
const MAX_OUTLIVING: usize = 16_384;

/// Each verdict has the boot count of the run that it was on.
#[derive(Default)]
pub(super) struct Verdicts {
    listed: BTreeMap<NodeId, u64>,
    /// A partition can last longer than `departed_ttl`. Oldest first.
    outliving: VecDeque<(NodeId, u64)>,
}

impl Verdicts {
    pub(super) fn died(&mut self, id: NodeId, boot: u64) {
        self.listed.insert(id, boot);
    }

    pub(super) fn expired(&mut self, id: NodeId) {
        self.outliving.extend(self.listed.remove_entry(&id));
        if self.outliving.len() > MAX_OUTLIVING {
            self.outliving.pop_front();
        }
    }

    /// Drops the verdict on a member that is back, and says whether it was on this very run.
    pub(super) fn overturn(&mut self, id: NodeId, boot: u64) -> bool {
        let judged = self.listed.remove(&id).or_else(|| {
            let place = self.outliving.iter().position(|(each, _)| *each == id)?;
            Some(self.outliving.remove(place)?.1)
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
        let mut verdicts = Verdicts::default();
        for number in 0..=MAX_OUTLIVING {
            verdicts.died(id(number), 7);
            verdicts.expired(id(number));
        }
        let back = [(0, 7), (1, 7), (1, 7), (2, 8), (2, 7), (MAX_OUTLIVING, 7)];
        assert_eq!(
            back.map(|(number, boot)| verdicts.overturn(id(number), boot)),
            [false, true, false, false, false, true]
        );
    }
}
