//! What an idle node costs, as the realm grows by tens.

use std::time::Duration;

use rand::RngExt;

use crate::Report;
use crate::partition::in_both_modes;
use crate::workload::{start_all, work};

/// By then the links of the start have closed.
const SETTLING: Duration = Duration::from_secs(80);
const WATCHED: Duration = Duration::from_secs(60);

pub(crate) fn run(nodes: usize, seed: u64, report: &mut Report) -> u64 {
    let sizes = std::iter::successors(Some(10), |size| Some(size * 10));
    let sizes = sizes.take_while(|size| *size < nodes).chain([nodes]);
    sizes.fold(0, |hash, size| hash ^ measure(size, seed, report))
}

fn measure(nodes: usize, seed: u64, report: &mut Report) -> u64 {
    in_both_modes(nodes, seed, |realm, mode| {
        let prefix = format!("{nodes} nodes, {mode}");
        let label = |text| format!("{prefix}{text}");
        let mut ledger = start_all(realm, &prefix, report);
        ledger.realm.loss = 0.0;
        work(&mut ledger, Duration::from_secs(5));
        ledger.run_for(SETTLING);
        let before = ledger.realm.network.traffic();
        ledger.run_for(WATCHED);

        let realm = &mut ledger.realm;
        let links =
            (0..nodes).map(|node| realm.link_count(node)).sum::<usize>() as f64 / nodes as f64;
        let most = 4.0 * (nodes as f64).log2();
        report.check(&label("links"), format!("{links:.1}"), "4 log2 N at most", links <= most);
        let (after, each) = (realm.network.traffic(), nodes as u64 * WATCHED.as_secs());
        let bytes = (after.bytes - before.bytes) / each;
        report.check(&label("control bytes/s"), bytes, "under 3,000", bytes < 3000);
        let messages = (after.messages - before.messages) as f64 / each as f64;
        report.note(&label("control messages/s"), format!("{messages:.1}"));

        let victim = realm.rng.random_range(..nodes);
        realm.crash(victim);
        report.within(&label("a killed node is dead everywhere"), 60, |limit| {
            ledger.run_until(limit, |ledger| ledger.believers(victim) == 0)
        });
        report.check_none(&label("healthy nodes declared dead"), ledger.counts.false_deaths);
        ledger.realm.hash()
    })
}
