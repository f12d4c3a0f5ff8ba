//! Shows that the checks can fail. A run that passes is falsified in one way at a time.

#![allow(clippy::unwrap_used)]

use mesh_node::{Gap, GapCause};

use crate::SCENARIOS;
use crate::history::{Delivery, History, Item, Reading, Time};

/// The items of the last replay, which reads a realm that has settled.
fn replay(history: &mut History) -> &mut Vec<(Time, Item)> {
    let last = history.readers.iter_mut().rfind(|reader| reader.reading == Reading::Replay);
    &mut last.unwrap().items
}

fn last_event(history: &mut History) -> &mut Delivery {
    match replay(history).last_mut() {
        Some((_, Item::Event(event))) => event,
        other => panic!("the replay ends with {other:?}"),
    }
}

/// A promise, and a change to the history that breaks it.
type Falsification = (&'static str, fn(&mut History));

const FALSIFICATIONS: &[Falsification] = &[
    ("nothing acknowledged is lost while a copy survives", |it| drop(replay(it).pop())),
    ("each loss shows as a gap", |it| drop(replay(it).pop())),
    ("nothing is repeated", |it| {
        let last = replay(it).last().cloned();
        replay(it).extend(last);
    }),
    ("nothing is reordered", |it| replay(it).reverse()),
    ("nothing is invented", |it| last_event(it).number = None),
    ("nothing is invented", |it| last_event(it).is_intact = false),
    ("nothing crosses a boundary", |it| last_event(it).topic = "payroll.new".into()),
    ("no gap is false", |it| {
        let at = it.settled.unwrap();
        replay(it).push((at, Item::Gap(Gap::new(GapCause::Link))));
    }),
    ("every crossing is audited", |it| {
        it.disks.iter_mut().for_each(|disk| disk.audit_lines.clear());
    }),
    ("a message is kept until it is acknowledged", |it| {
        it.faults.clear();
        it.leases.clear();
    }),
    ("a message has one consumer at a time, until it is finished", |it| {
        it.faults.clear();
        it.leases.extend(it.leases.last().cloned());
    }),
];

#[test]
fn a_falsified_history_breaks_the_promise_that_it_should() {
    let (files, scenario) =
        (tempfile::tempdir().unwrap(), SCENARIOS.iter().find(|it| it.name == "gateways"));
    let (play, folder) = (scenario.unwrap().play, files.path().to_owned());
    let history = mesh_sim_os::run(1, move || play(&folder));
    let broken = |history: &History| -> Vec<_> {
        super::all(history).0.into_iter().map(|violation| violation.promise).collect()
    };
    assert_eq!(broken(&history), [""; 0]);
    for (promise, falsify) in FALSIFICATIONS {
        let mut history = history.clone();
        falsify(&mut history);
        assert!(broken(&history).contains(promise), "{promise}: {:?}", broken(&history));
    }
}
