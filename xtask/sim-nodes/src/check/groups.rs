//! A group gets each stored event, and gets it twice only in the cases that the manual lists.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::completeness::{SHOWN, covers, unnoticed, wanted};
use super::{Excuse, Facts, Findings, integrity};
use crate::history::{Fault, FaultKind, HostId, Publish, RECOVERY, Reader, Reading, Role, Time};

/// How long it may take to record that an event is taken, on a healthy network with healthy disks.
const RECORDING: Duration = Duration::from_secs(1);

pub(super) fn check(facts: &Facts, findings: &mut Findings) {
    let mut groups = BTreeMap::<_, Vec<&Reader>>::new();
    for reader in &facts.readers {
        if let Reading::Member(group) = reader.reading {
            groups.entry(group).or_default().push(reader);
        }
    }
    for (name, members) in groups {
        if members.iter().any(|member| !facts.is_gone(member.host)) {
            check_complete(facts, name, &members, findings);
        }
        check_repeats(facts, name, &members, findings);
    }
}

fn check_complete(facts: &Facts, name: &str, members: &[&Reader], findings: &mut Findings) {
    let got: BTreeSet<_> = members
        .iter()
        .flat_map(|member| member.events())
        .filter_map(|(.., event)| event.number)
        .collect();
    for (number, event) in
        wanted(facts, members[0], Time::ZERO).filter(|(number, _)| !got.contains(number))
    {
        let lacks = || format!("group {name} lacks {}", facts.describe_event(number));
        let has_gap = members
            .iter()
            .flat_map(|member| member.gaps())
            .any(|(_, at, gap)| covers(facts, at, gap, event));
        if facts.readable.contains(&number) {
            let excuse =
                (has_gap && came_back_from_backup(facts, event)).then_some(Excuse::GroupGaveUpLog);
            findings.fail_unless(excuse, "a group gets every event that survives", lacks);
        } else if !has_gap {
            findings.fail_unless(unnoticed(facts, number), SHOWN, lacks);
        }
    }
}

/// Whether the origin of `event` lost its disk, and a node was later restored from a backup that is older than
/// that loss.
fn came_back_from_backup(facts: &Facts, event: &Publish) -> bool {
    let restored = |loss: &Fault| {
        facts.had(|fault| {
            fault.from > loss.from
                && fault
                    .backup_from
                    .is_some_and(|backup| (event.began..=loss.from).contains(&backup))
        })
    };
    facts.had(|loss| {
        loss.kind.destroys_data()
            && loss.kind.ends_process()
            && loss.host == facts.origin(event)
            && restored(loss)
    })
}

fn check_repeats(facts: &Facts, name: &str, members: &[&Reader], findings: &mut Findings) {
    let deliveries = members
        .iter()
        .flat_map(|member| member.events().map(|(_, at, event)| (at, member.host, event)));
    let mut deliveries: Vec<_> = deliveries.collect();
    deliveries.sort_by_key(|(at, ..)| *at);
    let mut last = BTreeMap::new();
    for (at, host, delivery) in deliveries {
        let Some((number, event)) = facts.published(delivery) else { continue };
        let Some((first_at, first_host, first_id)) = last.insert(number, (at, host, delivery.id))
        else {
            continue;
        };
        let excuse = match (event.is_stored(), first_id == delivery.id) {
            (true, true) => {
                // A gateway that starts can take the dispatching over before the other has given it up.
                let handed_over =
                    event.realm != facts.hosts[host].realm && facts.starting(Role::Gateway, at) > 0;
                excuse(facts, event, (first_at, first_host), at)
                    .or(handed_over.then_some(Excuse::GroupDispatchedTwice))
            }
            (true, false) => integrity::stored_twice(facts, event),
            (false, _) => {
                facts.live_through_gateway(event).filter(|_| event.realm != facts.hosts[host].realm)
            }
        };
        findings.fail_unless(excuse, "a group gets an event once", || {
            let (first, second) = (facts.name(first_host), facts.name(host));
            format!(
                "group {name} got {} at {first} at {first_at:.3?}, and at {second} at {at:.3?}",
                facts.describe_event(number)
            )
        });
    }
}

/// Why an event that `member` took at `taken` may come again at `again`.
fn excuse(
    facts: &Facts,
    event: &Publish,
    (taken, member): (Time, HostId),
    again: Time,
) -> Option<Excuse> {
    use FaultKind::*;
    let is_apart = |from, until| facts.disturbed(from, until, |fault| fault.kind.separates());
    if is_apart(taken, again.min(taken + 2 * RECORDING)) || is_apart(again, again) {
        return Some(Excuse::GroupDispatchedTwice);
    }
    // A clean shutdown records everything, but it breaks the connection of a member that uses the SDK.
    let interrupts = |fault: &Fault| {
        let hinders = |other: &Fault| {
            !std::ptr::eq(other, fault)
                && other.kind != ClockJump
                && other.overlaps(taken, fault.from)
        };
        fault.kind.ends_process()
            && (fault.host == Some(member) || facts.hinders_nodes(fault))
            && (fault.kind != Restart || facts.hosts[member].role == Role::Client)
            && fault.overlaps(taken.saturating_sub(RECORDING), again)
            && (fault.from <= taken + 2 * RECORDING || facts.had(hinders))
    };
    if facts.had(interrupts) {
        return Some(Excuse::GroupTakeUnreported);
    }
    let destroying = facts
        .faults
        .iter()
        .filter(|fault| fault.from <= again && Facts::destroys(fault, taken, Time::MAX));
    let struck: BTreeSet<_> = destroying.clone().map(|fault| fault.host).collect();
    let set_dispatcher_back = |fault: &Fault| {
        let dispatches =
            |host| Some(host) == facts.origin(event) || facts.hosts[host].role == Role::Gateway;
        fault.host.is_some_and(dispatches)
            && fault.backup_from.is_some_and(|at| at <= taken + RECOVERY)
    };
    (struck.len() > 1 || destroying.into_iter().any(set_dispatcher_back))
        .then_some(Excuse::GroupPlaceLost)
}
