//! Membership: a cold start, ten idle minutes under loss, and one death.

use std::time::Duration;

use mesh_directory::DirectoryMode;
use rand::RngExt;

use crate::Report;
use crate::realm::{Layout, Realm};
use crate::workload::start_all;

const WATCHED: Duration = Duration::from_secs(600);
/// By then the links of the start have closed, and the realm is idle.
const SETTLING: Duration = Duration::from_secs(120);

pub(crate) fn run(nodes: usize, seed: u64, report: &mut Report) -> u64 {
    let mut ledger =
        start_all(Realm::new(nodes, DirectoryMode::Dht, Layout::Open, seed), "", report);
    ledger.run_for(SETTLING);
    let (before, tally) = (ledger.realm.network.traffic(), ledger.realm.tally);
    ledger.run_for(WATCHED - SETTLING);
    report.check_none("healthy nodes declared dead in 10 min", ledger.counts.false_deaths);

    let realm = &mut ledger.realm;
    let links = (0..nodes).map(|node| realm.link_count(node));
    let mean = links.clone().sum::<usize>() as f64 / nodes as f64;
    report.note("links per node, mean", format!("{mean:.1}"));
    report.note("links per node, most", links.max().unwrap_or(0));
    let hops = (realm.tally.hops - tally.hops) as f64;
    let mean = hops / (realm.tally.delivered - tally.delivered) as f64;
    report.note("hops when idle, mean", format!("{mean:.2}"));
    report.note("hops, most", realm.tally.most_hops);
    let bytes = (realm.network.traffic().bytes - before.bytes) / nodes as u64;
    report.note("bytes/s that an idle node sends", bytes / (WATCHED - SETTLING).as_secs());

    let victim = realm.rng.random_range(..nodes);
    realm.crash(victim);
    report.within("a killed node is dead everywhere", 60, |limit| {
        ledger.run_until(limit, |ledger| ledger.believers(victim) == 0)
    });
    report.check_none("healthy nodes declared dead in all", ledger.counts.false_deaths);
    report.check_none("messages refused", ledger.realm.tally.refused as usize);
    ledger.realm.hash()
}
