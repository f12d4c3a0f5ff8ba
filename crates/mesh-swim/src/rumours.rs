//! The rumours that this node is still passing on.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use bytes::Bytes;
use mesh_rt::HashMap;
use mesh_wire::{NodeId, codec};

use crate::message::{Item, MessageBuilder};

/// The order in which rumours are sent: the least often sent first, and among those the newest.
type Rank = (u32, Reverse<u64>);

/// The queue of rumours. It holds only the latest rumour about each member.
#[derive(Default)]
pub(crate) struct Rumours {
    queue: BTreeMap<Rank, (NodeId, Bytes)>,
    ranks: HashMap<NodeId, Rank>,
    added: u64,
}

impl Rumours {
    pub(crate) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub(crate) fn spread(&mut self, about: NodeId, item: &Item) {
        self.forget(about);
        self.added += 1;
        self.insert((0, Reverse(self.added)), about, codec::encode(item));
    }

    pub(crate) fn forget(&mut self, about: NodeId) {
        if let Some(rank) = self.ranks.remove(&about) {
            self.queue.remove(&rank);
        }
    }

    /// Appends up to `budget` bytes of rumours, and retires those now sent `limit` times.
    pub(crate) fn fill(&mut self, builder: &mut MessageBuilder, mut budget: usize, limit: u32) {
        let mut sent = Vec::new();
        while let Some(first) = self.queue.first_entry() {
            let item = &first.get().1;
            if MessageBuilder::cost(item) > budget || !builder.push(item) {
                break;
            }
            budget -= MessageBuilder::cost(item);
            sent.push(first.remove_entry());
        }
        for ((times, age), (about, item)) in sent {
            if times + 1 < limit {
                self.insert((times + 1, age), about, item);
            } else {
                self.ranks.remove(&about);
            }
        }
        if self.queue.is_empty() {
            self.ranks.shrink_to(16);
        }
    }

    fn insert(&mut self, rank: Rank, about: NodeId, item: Bytes) {
        self.ranks.insert(about, rank);
        self.queue.insert(rank, (about, item));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::Message;

    #[test]
    fn the_least_sent_goes_first_within_the_budget_until_all_are_retired() {
        let mut rumours = Rumours::default();
        // The second rumour about member 1 replaces the first.
        for (member, token) in [(1, 0), (1, 1), (2, 2), (3, 3)] {
            rumours.spread(NodeId::from_bytes([member; 32]), &Item::Ping { token });
        }
        for expected in [[3, 2], [1, 3], [2, 1]] {
            let mut builder = MessageBuilder::new(false);
            rumours.fill(&mut builder, 11, 2);
            let sent = Message::decode(&builder.finish()).unwrap().items;
            assert_eq!(sent, expected.map(|token| Item::Ping { token }));
        }
        assert!(rumours.is_empty() && rumours.ranks.is_empty());
    }
}
