//! Appends to one node's log, and reads of its end at that node, are linearizable.

use super::{Facts, Findings};
use crate::history::Time;
use crate::linearizability::{Operation, is_linearizable};

pub(super) fn check(facts: &Facts, findings: &mut Findings) {
    for (&host, operations) in &facts.registers {
        // A log has one writer and no quorum, so it is one register only for as long as it has one disk.
        let destroying = facts
            .faults
            .iter()
            .filter(|fault| fault.host == Some(host) && fault.kind.destroys_data());
        let end = destroying.map(|fault| fault.from).min().unwrap_or(Time::MAX);
        let before_end =
            |operation: &&Operation| operation.returned.unwrap_or(operation.called) < end;
        let (mut earlier, later): (Vec<Operation>, Vec<Operation>) =
            operations.iter().partition(before_end);
        let under_way = later.into_iter().filter(|operation| operation.called < end);
        let writes = under_way.filter(|operation| {
            matches!(operation.action, crate::linearizability::Action::Write(_))
        });
        earlier.extend(writes.map(|write| Operation { returned: None, ..write }));
        findings.count("operations checked for linearizability", earlier.len());
        if !is_linearizable(&earlier) {
            findings.fail(
                "one node's log is linearizable",
                format!("that of {} is not", facts.name(host)),
            );
        }
    }
}
