//! No gap is false. Each needs a fault that explains it, and once all is healed, a real loss.

use mesh_node::{Gap, GapCause};

use super::{Excuse, Facts, Findings};
use crate::history::{Expect, Fault, FaultKind, HostId, HostInfo, Publish, Reader, Role, Time};

const TRUE: &str = "no gap is false";

pub(super) fn check(facts: &Facts, findings: &mut Findings) {
    for reader in &facts.readers {
        for (_, at, gap) in reader.gaps() {
            if !is_real(facts, reader, at, gap) {
                findings.fail_unless(excuse(facts, reader, at, gap), TRUE, || {
                    let origin = gap.origin.map(|origin| {
                        facts.host_of(origin).map_or("a gateway's log", |host| facts.name(host))
                    });
                    format!(
                        "{} got a {} gap of {origin:?} at {at:.3?}",
                        facts.describe_reader(reader),
                        gap.cause.as_str()
                    )
                });
            }
        }
    }
}

/// Whether `host` can be the origin that `gap` names.
fn may_name(facts: &Facts, gap: &Gap, host: HostId) -> bool {
    gap.origin.and_then(|origin| facts.host_of(origin)).is_none_or(|origin| origin == host)
}

/// Whether a log of `host` can have had an event that was destroyed by the time `at`.
fn has_lost_events(facts: &Facts, host: HostId, at: Time) -> bool {
    let is_lost = |(number, event): (usize, &Publish)| {
        let end = event.acknowledged().map_or(Time::MAX, |(at, _)| at);
        // Each attempt at an event that was retried can have left a record of its own, and the SDK can have
        // made those attempts through any node.
        let is_here = event.retried && facts.hosts[event.host].role == Role::Client
            || facts.origin(event).is_none_or(|origin| origin == host);
        let destroyed = |fault: &Fault| {
            fault.host == Some(host) && fault.from <= at && Facts::destroys(fault, event.began, end)
        };
        event.is_stored()
            && event.began <= at
            && event.expect != Expect::Forbidden
            && event.refusal().is_none()
            && is_here
            && (event.retried || !facts.readable.contains(&number))
            && facts.had(destroyed)
    };
    facts.events().any(is_lost)
}

fn is_real(facts: &Facts, reader: &Reader, at: Time, gap: &Gap) -> bool {
    match gap.cause {
        GapCause::Retention => facts.events().any(|(_, event)| {
            event.expect == Expect::Evictable && (reader.view.sees)(event).is_some()
        }),
        GapCause::Damage | GapCause::Unavailable => (0..facts.hosts.len())
            .any(|host| may_name(facts, gap, host) && has_lost_events(facts, host, at)),
        // These say that events at QoS 0 may have been missed, which any fault can cause.
        _ => !facts.is_settled(at) && facts.disturbed(at, at, |_| true),
    }
}

fn excuse(facts: &Facts, reader: &Reader, at: Time, gap: &Gap) -> Option<Excuse> {
    if gap.cause == GapCause::Retention {
        let was_removed = facts.events().any(|(_, event)| event.expect == Expect::Evictable);
        let log_is_gone = facts.had(|fault| {
            fault.kind.destroys_data() && fault.host.is_some_and(|host| may_name(facts, gap, host))
        });
        let is_from_copy =
            log_is_gone || !facts.is_settled(at) && facts.disturbed(at, at, |_| true);
        return (was_removed && is_from_copy).then_some(Excuse::CopyLacksTopics);
    }
    if !matches!(gap.cause, GapCause::Damage | GapCause::Unavailable) {
        return None;
    }
    // Only a replica can say where a lost log ended. A reader's copy may have been behind.
    let has_no_replica = |host, before| {
        facts.events().any(|(number, event)| {
            (event.replicas == 1
                || event.is_stored() && event.acknowledged().is_some() && facts.may_be_lost(number))
                && event.began <= before
                // Behind a gateway, a gap concerns all that the route carries.
                && ((reader.view.sees)(event).is_some() || event.realm != facts.hosts[reader.host].realm)
                && facts.origin(event).is_none_or(|origin| origin == host || event.retried)
        })
    };
    let lost_its_log = facts.had(|fault| {
        matches!(
            fault.kind,
            FaultKind::LostDisk | FaultKind::LostForGood | FaultKind::RestoredBackup
        ) && fault
            .host
            .is_some_and(|host| may_name(facts, gap, host) && has_no_replica(host, fault.from))
    });
    // Only a summary can say that a node which is gone had published nothing.
    let has_no_summary = |gone: &Fault| {
        let Some(origin) = gone.host.filter(|host| may_name(facts, gap, *host)) else {
            return false;
        };
        let forgets = |fault: &Fault| {
            (gone.from..=at).contains(&fault.from)
                && (matches!(fault.kind, FaultKind::LostDisk | FaultKind::LostForGood)
                    || fault.backup_from.is_some_and(|backup| backup <= gone.from))
        };
        let has_forgotten = |(host, info): (HostId, &HostInfo)| {
            (info.role, info.realm, info.tenant) != (Role::Node, facts.hosts[origin].realm, None)
                || facts.had(|fault| fault.host == Some(host) && forgets(fault))
        };
        gone.kind == FaultKind::LostForGood && facts.hosts.iter().enumerate().all(has_forgotten)
    };
    if (lost_its_log || facts.had(has_no_summary)) && gap.cause == GapCause::Unavailable {
        return Some(Excuse::EndOfLogUnknown);
    }
    // A reader goes on without events that are out of reach. A `damage` gap needs a damaged copy too.
    let is_explained = gap.cause == GapCause::Unavailable
        || facts.had(|fault| fault.kind.destroys_data() && fault.from <= at);
    let waited_from = at.saturating_sub(facts.patience);
    let hinders = |fault: &Fault| facts.hinders_nodes(fault);
    (is_explained && !facts.is_settled(at) && facts.disturbed(waited_from, at, hinders))
        .then_some(Excuse::OriginAway)
}
