//! Nothing is invented, repeated or reordered.

use std::collections::BTreeMap;

use mesh_node::EventId;

use super::{Excuse, Facts, Findings};
use crate::history::{Expect, FaultKind, HostId, Item, Publish, Reader, Reading, Role, Time};

const INVENTED: &str = "nothing is invented";
const REPEATED: &str = "nothing is repeated";
const REORDERED: &str = "nothing is reordered";

pub(super) fn check(facts: &Facts, findings: &mut Findings) {
    check_ids(facts, findings);
    check_conflicts(facts, findings);
    for reader in &facts.readers {
        check_contents(facts, reader, findings);
        if !matches!(reader.reading, Reading::Member(_)) {
            check_repeats(facts, reader, findings);
            check_order(facts, reader, findings);
        }
    }
}

/// An idempotency key that has just been used is refused for another event.
fn check_conflicts(facts: &Facts, findings: &mut Findings) {
    for (number, event) in facts.events().filter(|(_, event)| event.expect == Expect::Conflict) {
        let Some((end, _)) = event.acknowledged() else { continue };
        let earlier = facts.publishes[..number].iter().rev();
        let mut earlier = earlier.filter(|it| (it.host, it.topic) == (event.host, event.topic));
        let began = earlier.next().map_or(event.began, |first| first.began);
        let excuse =
            forgot_key(facts, event.host, began, end).then_some(Excuse::IdempotencyKeyLost);
        findings.fail_unless(excuse, "a key names one event", || {
            format!("{} was accepted", facts.describe_event(number))
        });
    }
}

/// Whether `host` can have forgotten, by `until`, an idempotency key that it was given at `from`.
fn forgot_key(facts: &Facts, host: HostId, from: Time, until: Time) -> bool {
    facts.had(|fault| {
        fault.host == Some(host)
            && (fault.kind == FaultKind::ClockJump && fault.overlaps(from, until)
                || fault.from <= until && Facts::destroys(fault, from, until))
    })
}

/// An id names one event, in receipts and in deliveries.
fn check_ids(facts: &Facts, findings: &mut Findings) {
    let stored = facts.events().filter(|(_, event)| event.is_stored());
    let receipts = stored.filter_map(|(number, event)| Some((event.acknowledged()?.1.id, number)));
    let deliveries =
        facts.readers.iter().flat_map(Reader::events).filter(|(.., event)| event.is_stored);
    let deliveries =
        deliveries.filter_map(|(.., event)| Some((event.id, facts.published(event)?.0)));
    let mut owners = BTreeMap::<EventId, usize>::new();
    for (id, number) in receipts.chain(deliveries) {
        let first = *owners.entry(id).or_insert(number);
        if first != number {
            let [first, second] = [first, number].map(|number| facts.describe_event(number));
            findings
                .fail("no two events share an id", format!("{first} and {second} are both {id}"));
        }
    }
}

fn check_contents(facts: &Facts, reader: &Reader, findings: &mut Findings) {
    for (.., delivery) in reader.events() {
        let Some((number, event)) = facts.published(delivery) else {
            findings.fail(INVENTED, format!("{} got {delivery:?}", facts.describe_reader(reader)));
            continue;
        };
        let is_at_home = event.realm == facts.hosts[reader.host].realm;
        let problem = match &event.outcome {
            _ if !delivery.is_intact => "with a changed payload".into(),
            _ if delivery.is_stored != event.is_stored() => "at another QoS".into(),
            _ if event.retried => continue,
            Some((_, Err(code))) if event.refusal().is_some() => {
                format!("although it was refused with {code}")
            }
            Some((_, Ok(receipt)))
                if is_at_home && event.is_stored() && receipt.id != delivery.id =>
            {
                format!("as {}", delivery.id)
            }
            _ => continue,
        };
        findings.fail(
            INVENTED,
            format!(
                "{} got {} {problem}",
                facts.describe_reader(reader),
                facts.describe_event(number)
            ),
        );
    }
}

/// Why an event may be stored under two ids.
pub(super) fn stored_twice(facts: &Facts, event: &Publish) -> Option<Excuse> {
    if facts.hosts[event.host].role == Role::Client {
        return event.retried.then_some(Excuse::SdkSentAgain);
    }
    let end = event.outcome.as_ref().map_or(Time::MAX, |(at, _)| *at);
    let forgot = forgot_key(facts, event.host, event.began, end);
    (event.retried && forgot).then_some(Excuse::IdempotencyKeyLost)
}

fn check_repeats(facts: &Facts, reader: &Reader, findings: &mut Findings) {
    let mut seen = BTreeMap::new();
    for (index, _, delivery) in reader.events() {
        let Some((number, event)) = facts.published(delivery) else { continue };
        let Some((first, first_id)) = seen.insert(number, (index, delivery.id)) else { continue };
        // A subscription drops what the SDK sent again, but a new one does not know what the last had.
        let is_other_stream = reader.reading == Reading::Replay
            || reader.items[first..index].iter().any(|(_, item)| matches!(item, Item::Subscribing));
        // QoS 0 promises at most once to each subscription, and a cursor does not cover such events. A
        // client's new subscription can be at a node that the event has yet to reach.
        if is_other_stream && !event.is_stored() && facts.hosts[reader.host].role == Role::Client {
            continue;
        }
        let excuse = stored_twice(facts, event).filter(|excuse| {
            first_id != delivery.id && (*excuse != Excuse::SdkSentAgain || is_other_stream)
        });
        // While a second gateway takes over, both can carry the same live event.
        let crossed = !event.is_stored() && event.realm != facts.hosts[reader.host].realm;
        let excuse = excuse.or(facts.live_through_gateway(event).filter(|_| crossed));
        findings.fail_unless(excuse, REPEATED, || {
            format!(
                "{} got {} as {first_id} and as {}",
                facts.describe_reader(reader),
                facts.describe_event(number),
                delivery.id
            )
        });
    }
}

fn check_order(facts: &Facts, reader: &Reader, findings: &mut Findings) {
    // History is merged by time, unless a clock was set back within a log.
    let is_merged = reader.is_final() && !facts.had(|fault| fault.kind == FaultKind::ClockJump);
    let (mut sequences, mut numbers, mut latest) = (BTreeMap::new(), BTreeMap::new(), 0);
    for (.., delivery) in reader.events() {
        let Some((number, event)) = facts.published(delivery) else { continue };
        let log = (delivery.id.origin, delivery.id.epoch, &delivery.topic);
        let problem = if delivery.is_stored
            && sequences.insert(log, delivery.id.sequence) > Some(delivery.id.sequence)
        {
            "a higher sequence"
        } else if !event.retried && numbers.insert((log, event.program), number) > Some(number) {
            "a later event of its publisher"
        } else if is_merged
            && std::mem::replace(&mut latest, delivery.timestamp) > delivery.timestamp
        {
            "a later timestamp"
        } else {
            continue;
        };
        findings.fail(
            REORDERED,
            format!(
                "{} got {} after {problem}",
                facts.describe_reader(reader),
                facts.describe_event(number)
            ),
        );
    }
}
