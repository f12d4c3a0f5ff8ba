//! A realm splits in two, goes on working on both sides, and heals.

use std::time::Duration;

use mesh_pubsub::DirectoryMode;
use rand::RngExt;
use rand::seq::SliceRandom;

use crate::Report;
use crate::ledger::Ledger;
use crate::realm::{Layout, Realm};
use crate::workload::{check_safety, is_settled, work};

pub(crate) const MODES: [(DirectoryMode, &str); 2] =
    [(DirectoryMode::Gossip, "gossip: "), (DirectoryMode::Dht, "dht: ")];

pub(crate) fn run(nodes: usize, seed: u64, report: &mut Report) -> u64 {
    MODES.into_iter().fold(0, |hash, (mode, prefix)| {
        hash ^ split(Realm::new(nodes, mode, Layout::Open, seed), prefix, report)
    })
}

fn split(mut realm: Realm, prefix: &str, report: &mut Report) -> u64 {
    let (nodes, label) = (realm.size(), |text| format!("{prefix}{text}"));
    let smaller = realm.rng.random_range(1..=nodes / 2);
    let mut sides: Vec<_> = (0..nodes).map(|node| u32::from(node < smaller)).collect();
    sides.shuffle(&mut realm.rng);
    realm.loss = 0.05;
    (0..nodes).for_each(|node| realm.start(node));
    let mut ledger = Ledger::new(realm);
    report.within(&label("all are ready and know all"), 60, |limit| {
        ledger.run_until(limit, Ledger::members_agree)
    });
    // The links of the start would make the split easier than it is in a realm of some age.
    ledger.run_for(Duration::from_secs(50));
    work(&mut ledger, Duration::from_secs(20));

    report.note(&label("sides"), format!("{smaller} and {}", nodes - smaller));
    ledger.realm.network.partition(sides);
    report.within(&label("each side has buried the other"), 300, |limit| {
        ledger.run_until(limit, Ledger::members_agree)
    });
    work(&mut ledger, Duration::from_secs(20));
    report.within(&label("each side's tables are right"), 60, |limit| {
        ledger.run_until(limit, is_settled)
    });

    ledger.realm.network.heal();
    report.within(&label("healed: all are alive everywhere"), 60, |limit| {
        ledger.run_until(limit, Ledger::members_agree)
    });
    report.within(&label("then every table is right"), 60, |limit| {
        ledger.run_until(limit, is_settled)
    });
    // From here on the split excuses nothing.
    ledger.run_for(Duration::from_secs(30));
    ledger.forget_verdicts();
    work(&mut ledger, Duration::from_secs(10));
    report
        .within(&label("and after more changes"), 30, |limit| ledger.run_until(limit, is_settled));
    check_safety(&ledger, prefix, report);
    ledger.realm.hash()
}
