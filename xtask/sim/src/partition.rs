//! A realm splits in two, goes on working on both sides, and heals.

use std::time::Duration;

use mesh_directory::DirectoryMode;
use rand::RngExt;
use rand::seq::SliceRandom;

use crate::Report;
use crate::ledger::Ledger;
use crate::realm::{Layout, Realm};
use crate::workload::{converge, is_settled, start_all, work, work_until};

pub(crate) const MODES: [(DirectoryMode, &str); 2] =
    [(DirectoryMode::Gossip, "gossip: "), (DirectoryMode::Dht, "dht: ")];

/// Runs `body` on a new realm in each directory mode, with the prefix for its labels.
pub(crate) fn in_both_modes(
    nodes: usize,
    seed: u64,
    mut body: impl FnMut(Realm, &str) -> u64,
) -> u64 {
    MODES.into_iter().fold(0, |hash, (mode, prefix)| {
        hash ^ body(Realm::new(nodes, mode, Layout::Open, seed), prefix)
    })
}

pub(crate) fn run(nodes: usize, seed: u64, report: &mut Report) -> u64 {
    in_both_modes(nodes, seed, |realm, prefix| split(realm, false, prefix, report))
}

pub(crate) fn one_way(nodes: usize, seed: u64, report: &mut Report) -> u64 {
    in_both_modes(nodes, seed, |realm, prefix| split(realm, true, prefix, report))
}

fn split(mut realm: Realm, one_way: bool, prefix: &str, report: &mut Report) -> u64 {
    let (nodes, label) = (realm.size(), |text| format!("{prefix}{text}"));
    let smaller = realm.rng.random_range(1..=nodes / 2);
    let mut sides: Vec<_> = (0..nodes).map(|node| u32::from(node < smaller)).collect();
    sides.shuffle(&mut realm.rng);
    let mut ledger = start_all(realm, prefix, report);
    // The links of the start would make the split easier than it is in a realm of some age.
    ledger.run_for(Duration::from_secs(50));
    work(&mut ledger, Duration::from_secs(20));

    report.note(&label("sides"), format!("{smaller} and {}", nodes - smaller));
    if one_way {
        // Either side may be the one that still hears.
        let flip = u32::from(ledger.realm.rng.random_bool(0.5));
        ledger.realm.network.partition_one_way(sides.into_iter().map(|side| side ^ flip));
    } else {
        ledger.realm.network.partition(sides);
    }
    report.within(&label("each side has buried the other"), 300, |limit| {
        work_until(&mut ledger, limit, Ledger::members_agree)
    });
    work(&mut ledger, Duration::from_secs(20));
    report.within(&label("each side's tables are right"), 60, |limit| {
        ledger.run_until(limit, is_settled)
    });

    ledger.realm.network.heal();
    converge(ledger, prefix, report)
}
