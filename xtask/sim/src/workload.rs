//! What applications do to a directory, and the checks that every such run must pass.

use std::time::Duration;

use mesh_directory::{Advert, DirectoryMode};
use mesh_wire::Topic;
use rand::RngExt;
use rand::seq::IteratorRandom;

use crate::ledger::{Ledger, Outcomes};
use crate::realm::{RECOVERY, Realm};
use crate::{Report, Rng};

/// Few enough that subscribers and publishers meet, and enough that not all of them do.
fn topic(rng: &mut Rng) -> String {
    let [site, room, sensor] = [6, 4, 3].map(|choices| rng.random_range(0..choices));
    format!("site{site}.room{room}.sensor{sensor}")
}

fn advert(rng: &mut Rng) -> Advert {
    let topic = topic(rng);
    let parts: Vec<_> = topic.split('.').collect();
    let pattern = match rng.random_range(0..20) {
        0 => format!("*.{}.{}", parts[1], parts[2]),
        1..4 => format!("{}.**", parts[0]),
        4..8 => format!("{}.{}.*", parts[0], parts[1]),
        _ => topic,
    };
    Advert::subscription(pattern.parse().expect("the pattern is valid"))
}

/// Has `node` subscribe, unsubscribe or publish.
pub(crate) fn act(ledger: &mut Ledger, node: usize) {
    let rng = &mut ledger.realm.rng;
    match rng.random_range(0..10) {
        0..4 => {
            let advert = advert(rng);
            ledger.subscribe(node, advert);
        }
        4..7 => {
            let choice = rng.random_range(..16_usize);
            ledger.unsubscribe(node, choice);
        }
        _ => {
            let topic: Topic = topic(rng).parse().expect("the topic is valid");
            ledger.publish(node, &topic);
        }
    }
}

/// Has running nodes act, about five times a second in all.
pub(crate) fn work(ledger: &mut Ledger, duration: Duration) {
    let end = ledger.realm.elapsed() + duration;
    while ledger.realm.elapsed() < end {
        let running: Vec<_> = ledger.realm.running().collect();
        if let Some(node) = running.into_iter().choose(&mut ledger.realm.rng) {
            act(ledger, node);
        }
        let pause = ledger.realm.rng.random_range(0..400);
        ledger.run_for(Duration::from_millis(pause));
    }
}

/// Starts every node at one instant, under 5% loss, and demands that they find each other.
pub(crate) fn start_all(mut realm: Realm, prefix: &str, report: &mut Report) -> Ledger {
    realm.loss = 0.05;
    (0..realm.size()).for_each(|node| realm.start(node));
    let mut ledger = Ledger::new(realm);
    report.within(&format!("{prefix}all are ready and know all"), 60, |limit| {
        ledger.run_until(limit, Ledger::members_agree)
    });
    ledger
}

/// Has nodes act until `done` holds. Returns how long that took, unless it took over `limit`.
pub(crate) fn work_until(
    ledger: &mut Ledger,
    limit: Duration,
    done: impl Fn(&Ledger) -> bool,
) -> Option<Duration> {
    let start = ledger.realm.elapsed();
    ledger.run_for(Duration::ZERO);
    while !done(ledger) {
        work(ledger, Duration::from_millis(1));
        if ledger.realm.elapsed() > start + limit {
            return None;
        }
    }
    Some(ledger.realm.elapsed() - start)
}

/// Ends the loss, and has nodes act until the realm must have recovered from every fault.
pub(crate) fn recover(ledger: &mut Ledger) {
    ledger.realm.loss = 0.0;
    work(ledger, RECOVERY + Duration::from_millis(1));
}

/// Has nodes act for a while in a realm that has recovered. Some also meet under new prefixes, so that
/// every kind of promise is tested even where all the usual prefixes are watched already.
pub(crate) fn work_calmly(ledger: &mut Ledger) {
    for round in 0..5 {
        let running: Vec<_> = ledger.realm.running().collect();
        let pair = running.into_iter().sample(&mut ledger.realm.rng, 2);
        let (publisher, subscriber) = (pair[round % 2], pair[1 - round % 2]);
        let name = format!("calm{round}.event");
        ledger.publish(publisher, &name.parse().expect("the topic is valid"));
        ledger.subscribe(
            subscriber,
            Advert::subscription(name.parse().expect("the pattern is valid")),
        );
        work(ledger, Duration::from_secs(2));
    }
}

/// Demands that, with the faults over, all comes right and stays so under more work.
pub(crate) fn converge(mut ledger: Ledger, prefix: &str, report: &mut Report) -> u64 {
    let label = |text| format!("{prefix}{text}");
    report.within(&label("healed: all are alive everywhere"), 60, |limit| {
        work_until(&mut ledger, limit, Ledger::members_agree)
    });
    report.within(&label("then every table is right"), 60, |limit| {
        ledger.run_until(limit, is_settled)
    });
    recover(&mut ledger);
    work_calmly(&mut ledger);
    report
        .within(&label("and after more changes"), 30, |limit| ledger.run_until(limit, is_settled));
    report.check_none(&label("buried alive, and told of no gap"), ledger.untold());
    check_safety(&ledger, prefix, report);
    ledger.realm.hash()
}

/// Whether membership and tables are right, and nobody waits.
pub(crate) fn is_settled(ledger: &Ledger) -> bool {
    ledger.members_agree() && ledger.unanswered() == 0 && ledger.tables_are_right()
}

/// Reports on the promises that confirmations made. Each label starts with `prefix`.
pub(crate) fn check_safety(ledger: &Ledger, prefix: &str, report: &mut Report) {
    let label = |text| format!("{prefix}{text}");
    check_outcomes(&ledger.subscribes, &label("subscribes"), "not confirmed", report);
    check_outcomes(&ledger.adverts, &label("adverts due"), "not in place", report);
    if ledger.realm.mode() == DirectoryMode::Dht {
        check_outcomes(&ledger.watches, &label("watches"), "timed out", report);
    }
    report.check_none(&label("adverts never made, or told twice"), ledger.counts.invented);
    report.check_none(&label("messages refused"), ledger.realm.tally.refused as usize);
}

/// Demands that nothing failed without an excuse, and that some cases came where there is none.
fn check_outcomes(outcomes: &Outcomes, cases: &str, failed: &str, report: &mut Report) {
    let shown = format!("{} of {}", outcomes.calm, outcomes.cases);
    report.check(&format!("{cases} with no fault under way"), shown, "some", outcomes.calm > 0);
    report.check_none(&format!("{cases}, {failed} and not excused"), outcomes.violations);
    if let Some(words) = &outcomes.first_violation {
        report.note(&format!("{cases}, the first of those"), words);
    }
    for (excuse, count) in &outcomes.excused {
        report.note(&format!("{cases}, excused: {}", excuse.label()), count);
    }
}
