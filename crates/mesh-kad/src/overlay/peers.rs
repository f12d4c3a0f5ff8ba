//! Choices among known members: overlay links, and the nodes closest to a key.

use std::collections::BTreeSet;
use std::collections::btree_set::Range;

use mesh_wire::NodeId;

use crate::bits::{self, BITS};

/// The largest realm in which every node links to every other.
const FULL_MESH: usize = 16;

/// The members that `me` should keep links to, in order of id. `members` may include `me`.
///
/// In a realm of up to 16 that is everyone. In a larger one it is about 2 log₂ N nodes: from each
/// half of each bucket, the member closest to `me`. So a hop fixes at least two more bits of the
/// destination, and choices tend to be mutual: with inbound links a node has about 2.7 log₂ N, and
/// one in a sparse part of the id space a few times that. It also means that routing by distance
/// ends at a node that the destination has chosen, so a node that can only dial out is reached.
/// The result takes O(log² N) range queries.
pub fn overlay_peers(me: NodeId, members: &BTreeSet<NodeId>) -> Vec<NodeId> {
    if members.len() + usize::from(!members.contains(&me)) <= FULL_MESH {
        return members.iter().copied().filter(|member| *member != me).collect();
    }
    // No member shares more bits with `me` than one of the two beside it in order.
    let beside = [members.range(..me).next_back(), members.range(me..).find(|id| **id != me)];
    let deepest = beside.into_iter().flatten().map(|id| bits::shared(&me, id)).max().unwrap_or(0);

    let mut peers = Vec::new();
    for bucket in 0..=deepest {
        let near_half = bits::flip(&me, bucket);
        peers.extend(closest_under(members, &near_half, BITS.min(bucket + 2)));
        if bucket + 1 < BITS {
            peers.extend(closest_under(members, &bits::flip(&near_half, bucket + 1), bucket + 2));
        }
    }
    peers.sort_unstable();
    peers
}

/// The `count` members closest to `target`, closest first. It takes O(`count` log N) range queries.
pub fn closest_members(members: &BTreeSet<NodeId>, target: NodeId, count: usize) -> Vec<NodeId> {
    // Subtrees, as an id and the length of its prefix, with the closest last.
    let (mut closest, mut subtrees) = (Vec::new(), vec![(target, 0)]);
    while closest.len() < count
        && let Some((prefix, len)) = subtrees.pop()
    {
        let mut subtree = under(members, &prefix, len);
        match (subtree.next(), subtree.next_back()) {
            (Some(&first), Some(&last)) => {
                let fork = bits::shared(&first, &last);
                let halves =
                    if bits::is_set(&target, fork) { [first, last] } else { [last, first] };
                subtrees.extend(halves.map(|id| (id, fork + 1)));
            }
            (only, _) => closest.extend(only),
        }
    }
    closest
}

fn under<'a>(members: &'a BTreeSet<NodeId>, prefix: &NodeId, len: usize) -> Range<'a, NodeId> {
    members.range(bits::splice(prefix, len, [0; 32])..=bits::splice(prefix, len, [!0; 32]))
}

/// The member closest to `target` among those that share its first `len` bits.
fn closest_under(members: &BTreeSet<NodeId>, target: &NodeId, mut len: usize) -> Option<NodeId> {
    let mut prefix = *target;
    loop {
        let mut subtree = under(members, &prefix, len);
        let first = subtree.next()?;
        let Some(last) = subtree.next_back() else { return Some(*first) };
        let fork = bits::shared(first, last);
        prefix = if bits::is_set(target, fork) { *last } else { *first };
        len = fork + 1;
    }
}
