//! A queue takes each message once, hands it to one consumer at a time, oldest first, and keeps it until
//! it is acknowledged.

use std::collections::BTreeMap;
use std::time::Duration;

use mesh_node::Sent;

use super::{Excuse, Facts, Findings};
use crate::history::{Lease, Send, Time};
use crate::workload::queue::MAX_DELIVERIES;

const CONFINED: &str = "nothing crosses a boundary";

/// The longest from handing a message out until its consumer has it, when nothing is wrong.
const TRANSIT: Duration = Duration::from_millis(500);

pub(super) fn check(facts: &Facts, findings: &mut Findings) {
    let mut leases = BTreeMap::<usize, Vec<&Lease>>::new();
    for lease in &facts.leases {
        let Some(number) = lease.number.filter(|number| *number < facts.sends.len()) else {
            findings.fail("nothing is invented", format!("{lease:?}"));
            continue;
        };
        let (send, tenant) = (&facts.sends[number], facts.hosts[lease.host].tenant);
        if send.is_forbidden
            || lease.queue.trim_end_matches(".dead") != send.queue
            || tenant.is_some_and(|it| !send.queue.starts_with(it))
        {
            findings.fail(
                CONFINED,
                format!(
                    "{} got {} from {}",
                    facts.name(lease.host),
                    describe(facts, number),
                    lease.queue
                ),
            );
        }
        leases.entry(number).or_default().push(lease);
    }
    for number in 0..facts.sends.len() {
        let leases = leases.get(&number).map_or(&[][..], Vec::as_slice);
        check_kept(facts, number, leases, findings);
        check_deliveries(facts, number, leases, findings);
    }
    check_order(facts, &leases, findings);
}

fn describe(facts: &Facts, number: usize) -> String {
    let Send { queue, host, began, outcome, .. } = &facts.sends[number];
    format!(
        "message {number} (for {queue} from {} at {began:.3?}, {:?})",
        facts.name(*host),
        outcome.as_ref().map(|it| &it.1)
    )
}

/// Whether the queue's disk can have lost what it recorded about a message, by the time `by`.
fn queue_forgot(facts: &Facts, send: &Send, by: Time) -> Option<Excuse> {
    facts
        .lost_queue_writes(send.queue_host, send.began, Time::MAX, by)
        .then_some(Excuse::QueueDiskDestroyed)
}

fn check_kept(facts: &Facts, number: usize, leases: &[&Lease], findings: &mut Findings) {
    let send = &facts.sends[number];
    let Some((answered, Ok(sent))) = &send.outcome else {
        if facts.is_settled(send.began) && !send.is_forbidden && !facts.is_gone(send.queue_host) {
            findings.fail("all works once healed", format!("{} failed", describe(facts, number)));
        }
        return;
    };
    if send.is_forbidden {
        // An outbox takes a message for a realm that is out of reach, and cannot know of its policy.
        if *sent == Sent::Enqueued
            || facts.hosts[send.host].realm == facts.hosts[send.queue_host].realm
        {
            findings.fail(CONFINED, format!("{} was accepted", describe(facts, number)));
        }
        return;
    }
    if leases.iter().any(|lease| lease.settlement.as_ref().is_some_and(|it| it.is_ack)) {
        return;
    }
    let excuse = match sent {
        Sent::Enqueued => facts
            .lost_queue_writes(send.queue_host, send.began, *answered, Time::MAX)
            .then_some(Excuse::QueueDiskDestroyed),
        _ => {
            let through = send.through.and_then(|node| facts.host_of(node));
            let mut outboxes =
                (0..facts.hosts.len()).filter(|host| through.is_none_or(|it| it == *host));
            let outbox_lost = outboxes
                .any(|host| facts.lost_queue_writes(host, send.began, *answered, Time::MAX));
            (outbox_lost || facts.is_gone(send.queue_host))
                .then_some(Excuse::QueueDiskDestroyed)
                .or(queue_forgot(facts, send, Time::MAX))
        }
    };
    findings.fail_unless(excuse, "a message is kept until it is acknowledged", || {
        format!(
            "{} was received {} times, and never acknowledged",
            describe(facts, number),
            leases.len()
        )
    });
}

fn check_deliveries(facts: &Facts, number: usize, leases: &[&Lease], findings: &mut Findings) {
    let pairs = leases
        .iter()
        .enumerate()
        .flat_map(|(at, later)| leases[..at].iter().map(move |earlier| (earlier, later)));
    for (earlier, later) in pairs {
        let is_same_queue = earlier.queue == later.queue;
        let finished =
            earlier.settlement.as_ref().filter(|it| it.is_ack).and_then(|it| it.confirmed);
        let was_returned =
            earlier.settlement.as_ref().is_some_and(|it| !it.is_ack && it.began <= later.received);
        let was_delayed = facts.disturbed(earlier.asked, earlier.received, |_| true);
        let handed_out = if was_delayed {
            earlier.asked
        } else {
            earlier.asked.max(earlier.received.saturating_sub(TRANSIT))
        };
        let problem = if finished.is_some_and(|finished| finished < later.asked) {
            "after it was acknowledged"
        } else if is_same_queue && earlier.deliveries == later.deliveries {
            "with the same count of deliveries"
        } else if is_same_queue
            && earlier.deliveries < later.deliveries
            && !was_returned
            && later.received < handed_out + earlier.hidden_for.mul_f64(0.99)
        {
            "while it was hidden"
        } else {
            continue;
        };
        findings.fail_unless(
            queue_forgot(facts, &facts.sends[number], later.received),
            "a message has one consumer at a time, until it is finished",
            || {
                format!(
                    "{} came at {:.3?}, and again at {:.3?} {problem}",
                    describe(facts, number),
                    earlier.received,
                    later.received
                )
            },
        );
    }
    if let Some(lease) = leases
        .iter()
        .find(|lease| lease.deliveries > MAX_DELIVERIES && !lease.queue.ends_with(".dead"))
    {
        findings.fail(
            "a message becomes a dead letter",
            format!("{} came {} times", describe(facts, number), lease.deliveries),
        );
    }
}

/// Of two messages that were sent one after the other through one node, the first is handed out first.
fn check_order(facts: &Facts, leases: &BTreeMap<usize, Vec<&Lease>>, findings: &mut Findings) {
    let mut previous = BTreeMap::new();
    for (&number, leases) in leases {
        let send = &facts.sends[number];
        let first =
            leases.iter().position(|lease| lease.deliveries == 1 && lease.queue == send.queue);
        let (Some(first), Some(through), Some((_, Ok(_)))) = (first, send.through, &send.outcome)
        else {
            continue;
        };
        let place = facts.leases.iter().position(|lease| std::ptr::eq(lease, leases[first]));
        let Some((before, earlier, earlier_place)) =
            previous.insert((send.queue, through, send.host), (number, leases[first], place))
        else {
            continue;
        };
        let is_sequential =
            facts.sends[before].outcome.as_ref().is_some_and(|(at, _)| *at <= send.began)
                || facts.sends[before].began == send.began;
        let later = leases[first];
        let same_receive = (earlier.host, earlier.asked) == (later.host, later.asked);
        if is_sequential
            && (later.received < earlier.asked || same_receive && place < earlier_place)
        {
            let cancelled = facts.disturbed(send.began, earlier.received, |fault| {
                fault.host != Some(send.host) || fault.kind.ends_process()
            });
            let excuse = queue_forgot(facts, &facts.sends[before], earlier.received)
                .or((cancelled && !same_receive).then_some(Excuse::ReceiveCancelled));
            findings.fail_unless(excuse, "nothing is reordered", || {
                format!("{} overtook {}", describe(facts, number), describe(facts, before))
            });
        }
    }
}
