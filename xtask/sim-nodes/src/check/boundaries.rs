//! Nothing crosses the boundary of a tenant, a realm or a policy, and what may cross is audited.

use std::collections::{BTreeMap, BTreeSet};

use super::{Facts, Findings};
use crate::history::{Expect, Moment, Role, Send, Time};

const CONFINED: &str = "nothing crosses a boundary";
const AUDITED: &str = "every crossing is audited";

pub(super) fn check(facts: &Facts, findings: &mut Findings) {
    for (number, event) in facts.events() {
        if event.expect == Expect::Forbidden && event.acknowledged().is_some() {
            findings.fail(CONFINED, format!("{} was accepted", facts.describe_event(number)));
        }
    }
    check_readers(facts, findings);
    check_disks(facts, findings);
    check_audit_trails(facts, findings);
}

fn check_readers(facts: &Facts, findings: &mut Findings) {
    for reader in &facts.readers {
        let host = &facts.hosts[reader.host];
        for (.., delivery) in reader.events() {
            let Some((number, event)) = facts.published(delivery) else { continue };
            let problem = if event.expect == Expect::Forbidden
                || (reader.view.sees)(event) != Some(&delivery.topic)
            {
                format!("as {}", delivery.topic)
            } else if delivery.has_secret && event.realm != host.realm && !host.may_hold_secrets {
                "with a field that should be anonymised".into()
            } else {
                continue;
            };
            findings.fail(
                CONFINED,
                format!(
                    "{} got {} {problem}",
                    facts.describe_reader(reader),
                    facts.describe_event(number)
                ),
            );
        }
    }
}

/// A node that is sent what it may not read is a breach, even if it shows that to nobody.
fn check_disks(facts: &Facts, findings: &mut Findings) {
    for disk in &facts.disks {
        let host = &facts.hosts[disk.host];
        // A flipped bit can turn the number of one event into that of another.
        if facts.had_flipped_bit(disk.host) {
            continue;
        }
        for (&number, file) in &disk.marks {
            let Some(event) = facts.publishes.get(number) else { continue };
            if event.expect == Expect::Forbidden || !(host.may_hold)(event) {
                findings.fail(
                    CONFINED,
                    format!("{file} on {} has {}", host.name, facts.describe_event(number)),
                );
            } else if disk.with_secret.contains(&number)
                && event.realm != host.realm
                && !host.may_hold_secrets
            {
                findings.fail(
                    CONFINED,
                    format!("{file} on {} has event {number} with its secret field", host.name),
                );
            }
        }
    }
}

/// The trails include those of the disks that were lost or replaced.
fn check_audit_trails(facts: &Facts, findings: &mut Findings) {
    let gateways = facts.disks.iter().filter(|disk| facts.hosts[disk.host].role == Role::Gateway);
    // For each id, when a trail was first seen to have it.
    let (mut ids, mut counts) = (BTreeMap::new(), BTreeMap::<_, u64>::new());
    for (disk, line) in gateways.flat_map(|disk| disk.audit_lines.iter().map(move |it| (disk, it)))
    {
        if line["kind"] == "crossed" || line["kind"] == "requested" {
            ids.entry(line["id"].as_str().unwrap_or_default()).or_insert(disk.taken);
            if disk.moment != Moment::BeforeReadingBack {
                *counts.entry(line["topic"].as_str().unwrap_or_default()).or_default() +=
                    line["count"].as_u64().unwrap_or_default();
            }
        }
    }
    // Reading back has events audited again, which must not make up for a line that was missing.
    let interim = facts.disks.iter().find(|disk| disk.moment == Moment::BeforeReadingBack);
    let due = |at| interim.map(|disk| disk.taken).filter(|taken| at < *taken).unwrap_or(Time::MAX);
    // Events at QoS 0 and messages have no id in the trail, so they are counted for each name.
    let mut crossed = BTreeMap::<&str, BTreeSet<usize>>::new();
    for reader in &facts.readers {
        for (_, at, delivery) in reader.events() {
            let Some((number, event)) = facts.published(delivery) else { continue };
            if event.realm == facts.hosts[reader.host].realm {
                continue;
            }
            findings.count("crossings checked", 1);
            if !delivery.is_stored {
                crossed.entry(&delivery.topic).or_default().insert(number);
            } else if ids.get(delivery.id.to_string().as_str()).is_none_or(|seen| *seen > due(at)) {
                findings.fail(
                    AUDITED,
                    format!("no trail has {} as {}", facts.describe_event(number), delivery.id),
                );
            }
        }
    }
    for lease in &facts.leases {
        let Some((number, send)) =
            lease.number.and_then(|number| Some((number, facts.sends.get(number)?)))
        else {
            continue;
        };
        if facts.hosts[send.host].realm != facts.hosts[lease.host].realm {
            crossed.entry(send.queue).or_default().insert(Send::FIRST_MARK + number);
        }
    }
    for (name, numbers) in crossed {
        let audited = counts.get(name).copied().unwrap_or_default();
        if audited < numbers.len() as u64 {
            findings.fail(
                AUDITED,
                format!("{} of {name} crossed, and the trails have {audited}", numbers.len()),
            );
        }
    }
}
