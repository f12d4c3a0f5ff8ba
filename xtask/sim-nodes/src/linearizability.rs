//! Checks that the operations on a register could have happened one at a time, each at some moment
//! between its call and its return.
//!
//! A register is anything with a latest value, such as a key of a stream or the end of a topic. Every
//! write must have a value of its own, so that a value also stands for its revision.

use std::time::Duration;

use porcupine_rs::Model;

/// What a client asked for, and what it was told. `None` is the value before the first write.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    /// A read that returned this value.
    Read(Option<u64>),
    /// A write of this value.
    Write(u64),
    /// A write of `value` on the condition that the register held `expected`.
    CompareAndSet {
        /// The value that the client had last seen.
        expected: Option<u64>,
        /// The new value.
        value: u64,
    },
    /// A conditional write that was refused, because the register did not hold this value.
    Conflict(Option<u64>),
}

/// One operation of one client. Leave out those that are known to have had no effect and no result.
#[derive(Debug, Clone, Copy)]
pub struct Operation {
    /// What it did.
    pub action: Action,
    /// When it was called.
    pub called: Duration,
    /// When it returned. `None` is for a write whose outcome is unknown, which may take effect at any
    /// later time, or never.
    pub returned: Option<Duration>,
}

#[derive(Debug, Clone)]
struct Register;

impl Model for Register {
    type State = Option<u64>;
    type Op = Operation;
    type Metadata = ();

    fn init() -> Self::State {
        None
    }

    fn step(held: &Self::State, operation: &Operation) -> (bool, Self::State) {
        match operation.action {
            Action::Read(value) => (value == *held, *held),
            Action::Write(value) => (true, Some(value)),
            Action::CompareAndSet { expected, value } if expected == *held => (true, Some(value)),
            Action::CompareAndSet { .. } => (operation.returned.is_none(), *held),
            Action::Conflict(expected) => (expected != *held, *held),
        }
    }
}

/// Whether the operations on one register are linearizable.
///
/// The search takes time that is exponential in the number of operations that overlap.
pub fn is_linearizable(operations: &[Operation]) -> bool {
    // A write of unknown outcome overlaps all later operations. If nothing can depend on its value, it
    // can be taken never to have happened, which shortens the search.
    let has_conflicts = operations.iter().any(|it| matches!(it.action, Action::Conflict(_)));
    let is_seen = |written| {
        operations.iter().any(|other| match other.action {
            Action::Read(seen) | Action::CompareAndSet { expected: seen, .. } => {
                seen == Some(written)
            }
            _ => false,
        })
    };
    let matters = |operation: &&Operation| match (operation.returned, operation.action) {
        (None, Action::Write(value) | Action::CompareAndSet { value, .. }) => {
            has_conflicts || is_seen(value)
        }
        _ => true,
    };
    let nanos = |time: Duration| i64::try_from(time.as_nanos()).unwrap_or(i64::MAX);
    let history =
        operations.iter().filter(matters).map(|operation| porcupine_rs::Operation::<Register> {
            client_id: None,
            call_time: nanos(operation.called),
            return_time: operation.returned.map_or(i64::MAX, nanos),
            op: *operation,
            metadata: None,
        });
    porcupine_rs::check_operations(&history.collect::<Vec<_>>())
}

#[cfg(test)]
mod tests {
    use super::Action::*;
    use super::*;

    /// Each operation has the seconds of its call and of its return, which is 0 if it never returned.
    fn check(operations: &[(Action, u64, u64)]) -> bool {
        let operation = |&(action, called, returned)| Operation {
            action,
            called: Duration::from_secs(called),
            returned: (returned > 0).then(|| Duration::from_secs(returned)),
        };
        is_linearizable(&operations.iter().map(operation).collect::<Vec<_>>())
    }

    #[test]
    fn a_read_may_miss_a_write_only_while_that_is_under_way() {
        assert!(check(&[(Write(1), 1, 4), (Read(None), 2, 3), (Read(Some(1)), 5, 6)]));
        assert!(!check(&[(Write(1), 1, 2), (Read(None), 3, 4)]));
        assert!(!check(&[(Write(1), 1, 9), (Read(Some(1)), 2, 3), (Read(None), 4, 5)]));
        assert!(!check(&[(Read(Some(1)), 1, 2), (Write(1), 3, 4)]));
    }

    #[test]
    fn a_write_of_unknown_outcome_happens_once_at_most() {
        let start = [(Write(1), 1, 0), (Write(2), 2, 3)];
        let then = |reads: [u64; 3]| {
            let reads =
                (0..).zip(reads).map(|(n, value)| (Read(Some(value)), 4 + 2 * n, 5 + 2 * n));
            check(&start.into_iter().chain(reads).collect::<Vec<_>>())
        };
        assert_eq!([[2, 2, 2], [2, 1, 1], [2, 1, 2]].map(then), [true, true, false]);
    }

    #[test]
    fn only_one_of_two_conditional_writes_wins() {
        let set = |value| CompareAndSet { expected: None, value };
        assert!(check(&[(set(1), 1, 4), (Conflict(None), 2, 3)]));
        assert!(check(&[(set(1), 1, 0), (Conflict(None), 2, 3)]));
        assert!(check(&[(set(1), 1, 2), (set(2), 3, 0), (Read(Some(1)), 4, 5)]));
        assert!(!check(&[(set(1), 1, 4), (set(2), 2, 3)]));
        assert!(!check(&[(Conflict(None), 1, 2), (set(1), 3, 4)]));
    }

    #[test]
    fn many_writes_of_unknown_outcome_do_not_stall_the_search() {
        let unknown = (10..200).map(|value| (Write(value), 1, 0));
        assert!(!check(&unknown.chain([(Write(1), 1, 2), (Read(None), 3, 4)]).collect::<Vec<_>>()));
    }
}
