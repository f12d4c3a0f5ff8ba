//! Each test puts one wrong outcome into a sound run, and shows when the checker fails it.

use mesh_directory::Output;

use super::excuses::Excuse;
use super::*;
use crate::Report;
use crate::realm::{Event, Layout, RECOVERY};
use crate::workload::{check_safety, is_settled};

const PUBLISHER: usize = 3;
const SUBSCRIBER: usize = 4;
const BYSTANDER: usize = 5;
const SECOND: Duration = Duration::from_secs(1);
const MODES: [DirectoryMode; 2] = [DirectoryMode::Gossip, DirectoryMode::Dht];

fn advert(pattern: &str) -> Advert {
    Advert::subscription(pattern.parse().unwrap())
}

/// A realm that has had no fault, and whose publisher holds the subscriber's confirmed `a.*`.
fn sound(mode: DirectoryMode) -> Ledger {
    let mut realm = Realm::new(6, mode, Layout::Open, 1);
    (0..6).for_each(|node| realm.start(node));
    let mut ledger = Ledger::new(realm);
    ledger.run_until(SECOND * 10, Ledger::members_agree).unwrap();
    ledger.publish(PUBLISHER, &"a.b".parse().unwrap());
    ledger.subscribe(SUBSCRIBER, advert("a.*"));
    ledger.run_until(SECOND * 10, is_settled).unwrap();
    assert!(passes(&ledger));
    ledger
}

fn passes(ledger: &Ledger) -> bool {
    let mut report = Report::new("test", 6, 1);
    check_safety(ledger, "", &mut report);
    report.passed()
}

/// Has the publisher seem to drop the subscriber's advert.
fn drop_advert(ledger: &mut Ledger) {
    let node = ledger.realm.id(SUBSCRIBER);
    let output = Output::Advert { node, advert: advert("a.*"), present: false };
    ledger.note(PUBLISHER, Event::Output(output));
    ledger.check_dropped();
}

/// Has a subscribe seem to end without the confirmation of the `missing`.
fn time_out(ledger: &mut Ledger, missing: &[usize]) {
    let began = ledger.realm.elapsed();
    ledger.check_confirmation(SUBSCRIBER, &advert("a.*"), began, Some(missing.to_vec()));
}

#[test]
fn a_miss_with_no_fault_under_way_fails_the_run() {
    for mode in MODES {
        let mut ledger = sound(mode);
        drop_advert(&mut ledger);
        assert_eq!(ledger.adverts.violations, 1);
        assert!(!passes(&ledger));
    }
}

#[test]
fn one_incomplete_confirmation_in_a_hundred_fails_a_run_with_no_fault() {
    for (mode, missing) in MODES.into_iter().zip([&[PUBLISHER][..], &[]]) {
        let mut ledger = sound(mode);
        (1..99).for_each(|number| ledger.subscribe(SUBSCRIBER, advert(&format!("a.{number}"))));
        ledger.run_until(SECOND * 10, is_settled).unwrap();
        assert!(passes(&ledger));
        time_out(&mut ledger, missing);
        assert_eq!((ledger.subscribes.violations, ledger.subscribes.cases), (1, 100));
        assert!(!passes(&ledger));
    }
}

#[test]
fn a_watch_that_times_out_with_no_fault_under_way_fails_the_run() {
    let mut ledger = sound(DirectoryMode::Dht);
    let prefix = Prefix::all_of(&"c".parse().unwrap()).pop().unwrap();
    ledger.check_watch(PUBLISHER, &prefix, ledger.realm.elapsed(), false);
    assert_eq!(ledger.watches.violations, 1);
    assert!(!passes(&ledger));
}

#[test]
fn a_fault_of_another_node_excuses_nothing() {
    let faults: [fn(&mut Realm); 3] = [
        |realm| realm.crash(BYSTANDER),
        |realm| realm.network.partition((0..6).map(|node| u32::from(node == BYSTANDER))),
        |realm| realm.network.slow = Some((BYSTANDER, SECOND)),
    ];
    for fault in faults {
        let mut ledger = sound(DirectoryMode::Gossip);
        fault(&mut ledger.realm);
        ledger.run_for(SECOND);
        assert!(!ledger.is_calm());
        drop_advert(&mut ledger);
        time_out(&mut ledger, &[PUBLISHER]);
        assert_eq!((ledger.adverts.violations, ledger.subscribes.violations), (1, 1));
    }
}

#[test]
fn loss_alone_excuses_no_miss() {
    let mut ledger = sound(DirectoryMode::Gossip);
    ledger.realm.loss = 0.05;
    let is_hit = |it: &Ledger| it.realm.faults.hit_between(PUBLISHER, SUBSCRIBER).is_some();
    ledger.run_until(SECOND * 600, is_hit).unwrap();
    drop_advert(&mut ledger);
    assert_eq!(ledger.adverts.violations, 1);
}

#[test]
fn a_crash_excuses_that_nodes_confirmation_only_until_the_realm_must_have_recovered() {
    let mut ledger = sound(DirectoryMode::Gossip);
    ledger.realm.crash(BYSTANDER);
    ledger.subscribe(SUBSCRIBER, advert("b"));
    ledger.run_for(SECOND * 3);
    assert_eq!(ledger.subscribes.excused, [(Excuse::Unreachable, 1)].into());
    assert!(passes(&ledger));

    ledger.run_for(RECOVERY);
    time_out(&mut ledger, &[BYSTANDER]);
    assert!(!passes(&ledger));
}

#[test]
fn a_miss_that_a_partition_excuses_fails_the_run_unless_it_is_mended_after_healing() {
    for is_mended in [true, false] {
        let mut ledger = sound(DirectoryMode::Gossip);
        ledger.realm.network.partition((0..6).map(|node| u32::from(node == SUBSCRIBER)));
        ledger.run_until(SECOND * 300, Ledger::members_agree).unwrap();
        if !is_mended {
            // The node forgets its subscription, while the ledger still holds it to its promise.
            ledger.realm.with(SUBSCRIBER, |control, now| control.withdraw(now, &advert("a.*")));
        }
        ledger.run_for(RECOVERY * 2);
        assert_eq!(ledger.adverts.excused, [(Excuse::TakenForDead, 5)].into());
        assert!(passes(&ledger));

        ledger.realm.network.heal();
        ledger.run_for(RECOVERY + SECOND);
        assert_eq!(passes(&ledger), is_mended);
    }
}

#[test]
fn a_run_that_checked_nothing_without_faults_fails() {
    let mut realm = Realm::new(2, DirectoryMode::Gossip, Layout::Open, 1);
    realm.loss = 0.01;
    (0..2).for_each(|node| realm.start(node));
    let mut ledger = Ledger::new(realm);
    ledger.run_until(SECOND * 10, Ledger::members_agree).unwrap();
    ledger.subscribe(0, advert("a"));
    ledger.run_until(SECOND * 10, is_settled).unwrap();
    assert_eq!((ledger.adverts.cases, ledger.adverts.violations), (1, 0));
    assert!(!passes(&ledger));
}
