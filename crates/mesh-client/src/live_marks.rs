//! Keeps a subscription from getting a QoS 0 event again on its next connection.
//!
//! An event can reach one node long after another, so the node at which a subscription resumes may
//! deliver what the last one already has.

use std::collections::BTreeMap;

use mesh_event::EventId;
use mesh_wire::NodeId;

/// The most series of ids that are remembered. All are forgotten when there are more.
const MAX_SERIES: usize = 4096;

type Marks = BTreeMap<(NodeId, u64), u64>;

/// The highest sequence that a subscription has had of each series of QoS 0 events.
#[derive(Default)]
pub(crate) struct LiveMarks {
    /// The series of the last event, which is kept apart since the next is likely to be of it too.
    current: Option<EventId>,
    others: Marks,
    /// The marks when the last connection broke.
    before_break: Marks,
}

impl LiveMarks {
    /// Returns whether an earlier connection had come as far as `id`. If not, the id is remembered.
    #[inline]
    pub(crate) fn is_passed(&mut self, id: EventId) -> bool {
        if self.before_break.get(&(id.origin, id.epoch)) >= Some(&id.sequence) {
            return true;
        }
        match &mut self.current {
            Some(last) if (last.origin, last.epoch) == (id.origin, id.epoch) => {
                last.sequence = last.sequence.max(id.sequence);
            }
            _ => {
                self.put_away();
                self.current = Some(id);
            }
        }
        false
    }

    pub(crate) fn connection_broke(&mut self) {
        self.put_away();
        self.before_break = self.others.clone();
    }

    fn put_away(&mut self) {
        let Some(last) = self.current.take() else { return };
        if self.others.len() >= MAX_SERIES {
            self.others.clear();
        }
        let mark = self.others.entry((last.origin, last.epoch)).or_default();
        *mark = last.sequence.max(*mark);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_came_before_a_break_is_dropped_after_it() {
        let id = |(node, sequence)| EventId::new(NodeId::from_bytes([node; 32]), 1, sequence);
        let mut marks = LiveMarks::default();
        assert_eq!([(1, 5), (2, 9), (1, 4)].map(|it| marks.is_passed(id(it))), [false; 3]);
        marks.connection_broke();
        let passed = [(1, 5), (2, 9), (1, 6), (3, 1)].map(|it| marks.is_passed(id(it)));
        assert_eq!(passed, [true, true, false, false]);
    }
}
