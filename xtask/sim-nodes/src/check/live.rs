//! An event at QoS 0 reaches each confirmed subscriber, or that subscriber gets a gap.

use std::collections::{BTreeMap, BTreeSet};

use mesh_node::GapCause;

use super::facts::START;
use super::{Excuse, Facts, Findings};
use crate::history::{HostId, Item, RECOVERY, Reader, Reading, Role, Time};

pub(super) fn check(facts: &Facts, findings: &mut Findings) {
    for reader in &facts.readers {
        if matches!(reader.reading, Reading::FromStart | Reading::FromNow) {
            let mut subscriptions =
                reader.items.split(|(_, item)| matches!(item, Item::Subscribing)).peekable();
            while let Some(items) = subscriptions.next() {
                let lasted = subscriptions.peek().is_none() && !facts.is_gone(reader.host);
                check_subscription(facts, reader, items, lasted, findings);
            }
        }
    }
}

/// Checks the `items` of one subscription. Unless it `lasted` to the end, it owes only the events that
/// came before one that it got.
fn check_subscription(
    facts: &Facts,
    reader: &Reader,
    items: &[(Time, Item)],
    lasted: bool,
    findings: &mut Findings,
) {
    let Some((subscribed, Item::Subscribed { is_confirmed })) = items.first() else { return };
    let is_unsteady = |time: Time| {
        let asked = time.saturating_sub(START);
        facts.disturbed(asked, time + START, |_| true)
            || [Role::Node, Role::Gateway].into_iter().any(|role| facts.starting(role, time) > 0)
    };
    if !is_confirmed && !is_unsteady(*subscribed) {
        let reader = facts.describe_reader(reader);
        findings
            .fail("a subscription is confirmed", format!("{reader} was not, at {subscribed:.3?}"));
    }
    let since = if *is_confirmed {
        *subscribed
    } else {
        facts.settled.unwrap_or(Time::MAX).max(*subscribed)
    };
    let (mut got, mut last_of_program, mut gaps) = (BTreeSet::new(), BTreeMap::new(), Vec::new());
    for (at, item) in items {
        match item {
            Item::Event(delivery) if !delivery.is_stored => {
                if let Some((number, event)) = facts.published(delivery) {
                    got.insert(number);
                    last_of_program.insert(event.program, number);
                }
            }
            Item::Gap(gap)
                if !matches!(
                    gap.cause,
                    GapCause::Retention | GapCause::Damage | GapCause::Unavailable
                ) =>
            {
                gaps.push((*at, gap.origin.and_then(|origin| facts.host_of(origin))));
            }
            _ => {}
        }
    }
    for (number, event) in
        facts.events().filter(|(number, event)| !event.is_stored() && !got.contains(number))
    {
        let was_overtaken = last_of_program.get(&event.program).is_some_and(|last| *last > number);
        let is_owed = event.node_was_ready
            && event.acknowledged().is_some()
            && event.began >= since
            && (reader.view.sees)(event).is_some();
        let crossed = event.realm != facts.hosts[reader.host].realm;
        let covers = |(at, origin): &(Time, Option<HostId>)| {
            let names_other =
                origin.zip(facts.origin(event)).is_some_and(|(one, other)| one != other);
            *at >= event.began && (crossed || !names_other)
        };
        // The gap for a partition comes when the nodes meet again, which a short subscription can miss.
        if !is_owed
            || !(lasted || was_overtaken)
            || gaps.iter().any(covers) && is_unsteady(event.began)
        {
            continue;
        }
        let restarted = !was_overtaken
            && facts.had(|fault| {
                fault.host == Some(event.host)
                    && fault.kind.ends_process()
                    && fault.until >= event.began
            });
        // A node that starts while it is cut off and the nodes beyond the cut are new to each other.
        let started_apart = facts.had(|fault| {
            let is_either = |host| {
                [event.host, reader.host].contains(&host)
                    || facts.hosts[reader.host].role == Role::Client
                    || crossed && facts.hosts[host].role == Role::Gateway
            };
            fault.kind.ends_process()
                && fault.host.is_some_and(is_either)
                && fault.until < event.began
                && facts.stayed_apart(fault.until, event.began)
        });
        // It may have been some time until the SDK noticed that its connection had broken.
        let resumed = facts.hosts[reader.host].role == Role::Client
            && had_only_stored_events(items, event.began)
            && facts.disturbed(
                event.began,
                event.outcome.as_ref().map_or(Time::MAX, |(at, _)| *at + RECOVERY),
                |_| true,
            );
        let excuse = (restarted.then_some(Excuse::LivePublisherRestarted))
            .or(resumed.then_some(Excuse::LiveWhileSdkResumes))
            .or((started_apart || facts.starting(Role::Node, event.began) > 1)
                .then_some(Excuse::StartedApart))
            .or(facts.live_through_gateway(event).filter(|_| crossed));
        findings.fail_unless(excuse, "each loss at QoS 0 shows as a gap", || {
            format!("{} lacks {}", facts.describe_reader(reader), facts.describe_event(number))
        });
    }
}

fn had_only_stored_events(items: &[(Time, Item)], before: Time) -> bool {
    let mut earlier = items.iter().take_while(|(at, _)| *at <= before);
    !earlier.any(|(_, item)| matches!(item, Item::Event(event) if !event.is_stored))
}
