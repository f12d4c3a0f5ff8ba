//! The directory under loss and churn, in either mode.

use std::time::Duration;

use mesh_directory::DirectoryMode;
use rand::RngExt;

use crate::Report;
use crate::ledger::Ledger;
use crate::realm::{Layout, Realm, SEEDS};
use crate::workload::{act, check_safety, is_settled, recover, work, work_calmly};

const CHURN: Duration = Duration::from_secs(120);

pub(crate) fn gossip(nodes: usize, seed: u64, report: &mut Report) -> u64 {
    run(Realm::new(nodes, DirectoryMode::Gossip, Layout::Open, seed), report)
}

pub(crate) fn dht(nodes: usize, seed: u64, report: &mut Report) -> u64 {
    run(Realm::new(nodes, DirectoryMode::Dht, Layout::Open, seed), report)
}

fn run(mut realm: Realm, report: &mut Report) -> u64 {
    realm.loss = 0.05;
    let nodes = realm.size();
    // A fifth join later.
    (0..nodes - nodes / 5).for_each(|node| realm.start(node));
    let mut ledger = Ledger::new(realm);
    report.within("all are ready and know all", 60, |limit| {
        ledger.run_until(limit, Ledger::members_agree)
    });
    work(&mut ledger, Duration::from_secs(15));

    let (end, mut crashes, mut starts) = (ledger.realm.elapsed() + CHURN, 0, 0);
    while ledger.realm.elapsed() < end {
        let (crashed, started) = upset(&mut ledger);
        (crashes, starts) = (crashes + usize::from(crashed), starts + usize::from(started));
        let calm = ledger.realm.rng.random_range(0..10_000);
        work(&mut ledger, Duration::from_millis(calm));
    }
    report.note("crashes, starts", format!("{crashes}, {starts}"));
    report.within("then every table is right", 90, |limit| ledger.run_until(limit, is_settled));

    // Past the life of a record in the DHT, so what follows relies on their renewal.
    ledger.run_for(Duration::from_secs(330));
    recover(&mut ledger);
    // A join is no fault, so it excuses nothing.
    for node in 0..nodes {
        if ledger.realm.control(node).is_none() {
            ledger.realm.start(node);
            ledger.run_for(Duration::ZERO);
            act(&mut ledger, node);
            let pause = ledger.realm.rng.random_range(0..500);
            work(&mut ledger, Duration::from_millis(pause));
        }
    }
    work_calmly(&mut ledger);
    report.within("and again 6 minutes on", 30, |limit| ledger.run_until(limit, is_settled));
    report.note("adverts in all tables", ledger.entries());

    check_safety(&ledger, "", report);
    report.note("healthy nodes declared dead", ledger.counts.false_deaths);
    for (what, waits) in ["subscribe", "watch", "join"].into_iter().zip(&mut ledger.waits) {
        waits.sort_unstable();
        if let Some(longest) = waits.last() {
            let [median, longest] = [waits[waits.len() / 2], *longest].map(|t| t.as_secs_f64());
            report.note(
                &format!("{what}, median and longest"),
                format!("{median:.2} s, {longest:.2} s"),
            );
        }
    }
    ledger.realm.hash()
}

/// Crashes a node, starts one, or does both to the same one. Returns which it did.
fn upset(ledger: &mut Ledger) -> (bool, bool) {
    let realm = &mut ledger.realm;
    let (running, stopped): (Vec<_>, Vec<_>) =
        (0..realm.size()).partition(|node| realm.control(*node).is_some());
    let start = !stopped.is_empty() && realm.rng.random_bool(0.5);
    let choices = if start { &stopped } else { &running };
    let node = choices[realm.rng.random_range(..choices.len())];
    if !start {
        realm.crash(node);
    }
    // Without a seed and someone for it to sync with, nobody could become ready.
    let needed = realm.running().all(|node| node >= SEEDS) || realm.running().count() < 2;
    let started = start || needed || realm.rng.random_bool(0.5);
    if started {
        // One back makes the same count again.
        let lost = [0, 0, 1, 5][realm.rng.random_range(..4_usize)];
        realm.lower_boot(node, lost);
        realm.start(node);
        ledger.run_for(Duration::ZERO);
        // Applications get to work at once, ready or not.
        for _ in 0..ledger.realm.rng.random_range(0..6) {
            act(ledger, node);
            let pause = ledger.realm.rng.random_range(0..300);
            ledger.run_for(Duration::from_millis(pause));
        }
    }
    ledger.run_for(Duration::ZERO);
    (!start, started)
}
