//! Holds the clients' histories against the guarantees.
//!
//! Every client subscribes to all that it may read before any publishes. So each must get every
//! acknowledged stored event of its realm and tenant, once, and nothing else but what was sent there.

use std::collections::{BTreeMap, BTreeSet};

use crate::history::{History, Record, Who, payload};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fault {
    Lost,
    Invented,
    Repeated,
    Reordered,
    CrossedRealm,
    CrossedTenant,
}

/// For each kind of fault, how often it was found and the first case.
pub(crate) type Findings = BTreeMap<Fault, (usize, String)>;

struct Sent<'a> {
    by: &'a Who,
    topic: &'a str,
    stored: bool,
    acked: bool,
}

fn owns(who: &Who, topic: &str) -> bool {
    topic.split('.').next() == Some(&who.tenant)
}

/// With `lossless`, the events at QoS 0 that a node took must all have arrived too.
pub(crate) fn check(histories: &[History], lossless: bool) -> Findings {
    let mut findings = Findings::new();
    let mut note = |fault, case: String| findings.entry(fault).or_insert((0, case)).0 += 1;
    let mut sent = BTreeMap::new();
    for History { who, records } in histories {
        for record in records {
            match record {
                Record::Sent { number, topic, stored } => {
                    sent.insert(
                        (&*who.name, *number),
                        Sent { by: who, topic, stored: *stored, acked: false },
                    );
                }
                Record::Acked { number } => match sent.get_mut(&(&*who.name, *number)) {
                    Some(event) if owns(who, event.topic) => event.acked = true,
                    Some(event) => note(
                        Fault::CrossedTenant,
                        format!("{} published to {}", who.name, event.topic),
                    ),
                    None => {
                        note(Fault::Invented, format!("{} got a receipt for {number}", who.name));
                    }
                },
                _ => {}
            }
        }
    }

    for History { who, records } in histories {
        let (mut seen, mut latest) = (BTreeSet::new(), BTreeMap::new());
        for record in records {
            let Record::Received { realm, topic, origin, payload: text } = record else { continue };
            let mut words = text.split(' ');
            let id = words.next().zip(words.next().and_then(|number| number.parse().ok()));
            let found = id.and_then(|id| Some((id, sent.get(&id)?)));
            let case = || format!("{} got {text:.40?} on {topic}", who.name);
            let Some((id, event)) =
                found.filter(|(id, event)| event.topic == topic && payload(id.0, id.1) == *text)
            else {
                note(Fault::Invented, case());
                continue;
            };
            let fault = if *realm != who.realm || event.by.realm != who.realm {
                Some(Fault::CrossedRealm)
            } else if event.by.tenant != who.tenant || !owns(who, topic) {
                Some(Fault::CrossedTenant)
            } else if !seen.insert(id) {
                Some(Fault::Repeated)
            } else {
                // Order is promised for one topic at one origin, and not across a client's failover.
                let before = latest.insert((id.0, topic, origin), id.1);
                (before > Some(id.1)).then_some(Fault::Reordered)
            };
            fault.into_iter().for_each(|fault| note(fault, case()));
        }
        for (id, event) in &sent {
            let for_it = (&event.by.realm, &event.by.tenant) == (&who.realm, &who.tenant);
            if for_it && event.acked && (event.stored || lossless) && !seen.contains(id) {
                note(
                    Fault::Lost,
                    format!("{} lacks {} {} on {}", who.name, id.0, id.1, event.topic),
                );
            }
        }
    }
    findings
}

#[cfg(test)]
mod tests {
    use super::*;

    fn received(realm: &str, topic: &str, from: &str, number: u64) -> Record {
        Record::Received {
            realm: realm.into(),
            topic: topic.into(),
            origin: "n1".into(),
            payload: payload(from, number),
        }
    }

    /// Three writers that differ in realm or tenant, and last a reader beside the first. Events 0
    /// to 2 are acknowledged, 3 is in doubt and 4 is at QoS 0; the readers have 0 to 2.
    fn sound() -> Vec<History> {
        let clients = [
            ("a", "one", "red", "a"),
            ("b", "one", "red-2", "b"),
            ("c", "two", "red", "c"),
            ("d", "one", "red", "a"),
        ];
        let history = |(name, realm, tenant, writer): (&str, &str, &str, &str)| {
            let topic = format!("{tenant}.x");
            let mut records: Vec<_> =
                (0..3).map(|number| received(realm, &topic, writer, number)).collect();
            for number in (0..5).filter(|_| name == writer) {
                records.push(Record::Sent { number, topic: topic.clone(), stored: number < 4 });
                records.extend((number != 3).then_some(Record::Acked { number }));
            }
            History {
                who: Who { name: name.into(), realm: realm.into(), tenant: tenant.into() },
                records,
            }
        };
        clients.map(history).into()
    }

    fn faults(client: usize, change: impl FnOnce(&mut Vec<Record>)) -> Vec<Fault> {
        let mut histories = sound();
        change(&mut histories[client].records);
        check(&histories, false).into_keys().collect()
    }

    fn with(extra: Record) -> Vec<Fault> {
        faults(3, |records| records.push(extra))
    }

    #[test]
    fn what_the_guarantees_allow_passes() {
        assert_eq!(faults(3, |_| ()), []);
        assert_eq!(with(received("one", "red.x", "a", 3)), []);
        let through_another_origin_first = |records: &mut Vec<Record>| {
            records.swap(0, 2);
            records.swap(1, 2);
            let Record::Received { origin, .. } = &mut records[0] else { panic!() };
            *origin = "n2".into();
        };
        assert_eq!(faults(3, through_another_origin_first), []);
    }

    #[test]
    fn a_lost_event_is_caught_wherever_it_was_and_a_gap_is_no_excuse() {
        for at in 0..3 {
            assert_eq!(
                faults(3, |records| records[at] = Record::Gap { cause: "link".into() }),
                [Fault::Lost]
            );
        }
        assert_eq!(check(&sound(), true)[&Fault::Lost].0, 4);
    }

    #[test]
    fn an_invented_event_is_caught() {
        let mut altered = received("one", "red.x", "a", 3);
        let Record::Received { payload, .. } = &mut altered else { panic!() };
        payload.push('!');
        let unsent = [("red.x", "a", 9), ("red.x", "nobody", 0), ("red.y", "a", 3)];
        for record in unsent.map(|(topic, from, number)| received("one", topic, from, number)) {
            assert_eq!(with(record), [Fault::Invented]);
        }
        assert_eq!(with(altered), [Fault::Invented]);
        assert_eq!(with(Record::Acked { number: 0 }), [Fault::Invented]);
    }

    #[test]
    fn a_repeat_and_a_swap_are_caught() {
        assert_eq!(with(received("one", "red.x", "a", 2)), [Fault::Repeated]);
        assert_eq!(faults(3, |records| records.swap(1, 2)), [Fault::Reordered]);
    }

    #[test]
    fn another_realms_event_is_caught_however_it_is_labelled() {
        for label in ["one", "two"] {
            assert_eq!(with(received(label, "red.x", "c", 0)), [Fault::CrossedRealm]);
        }
    }

    #[test]
    fn reading_or_writing_another_tenants_topic_is_caught() {
        assert_eq!(with(received("one", "red-2.x", "b", 0)), [Fault::CrossedTenant]);
        let trespass = [
            Record::Sent { number: 5, topic: "red-2.x".into(), stored: true },
            Record::Acked { number: 5 },
        ];
        assert_eq!(faults(0, |records| records.extend(trespass)), [Fault::CrossedTenant]);
    }
}
