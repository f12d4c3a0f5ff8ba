//! A realm in which only neighbours can link, so that nearly everything is forwarded.

use std::time::Duration;

use mesh_directory::Advert;
use mesh_wire::Envelope;

use crate::Report;
use crate::ledger::Ledger;
use crate::partition::MODES;
use crate::realm::{Layout, Realm};
use crate::workload::{check_safety, is_settled, recover, start_all, work, work_calmly};

/// The ends of a longer line are out of each other's reach.
const LONGEST: usize = Envelope::DEFAULT_HOP_LIMIT as usize + 1;

pub(crate) fn run(nodes: usize, seed: u64, report: &mut Report) -> u64 {
    if nodes > LONGEST {
        report.note("nodes used, as the hop limit allows", LONGEST);
    }
    MODES.into_iter().fold(0, |hash, (mode, prefix)| {
        hash ^ line(Realm::new(nodes.min(LONGEST), mode, Layout::Line, seed), prefix, report)
    })
}

fn line(realm: Realm, prefix: &str, report: &mut Report) -> u64 {
    let (nodes, label) = (realm.size(), |text| format!("{prefix}{text}"));
    let mut ledger = start_all(realm, prefix, report);
    // Past the time at which idle links close.
    ledger.run_for(Duration::from_secs(90));

    let topic = "end.to.end".parse().expect("the topic is valid");
    let advert = Advert::subscription("end.**".parse().expect("the pattern is valid"));
    for node in [0, nodes - 1] {
        ledger.subscribe(node, advert.clone());
        ledger.publish(node, &topic);
    }
    report.within(&label("each end has the other's advert"), 10, |limit| {
        let holds = |ledger: &Ledger, node, owner| ledger.holds(node, owner, &advert);
        ledger.run_until(limit, |ledger| holds(ledger, 0, nodes - 1) && holds(ledger, nodes - 1, 0))
    });
    work(&mut ledger, Duration::from_secs(30));
    recover(&mut ledger);
    work_calmly(&mut ledger);
    report.within(&label("every table is right"), 30, |limit| ledger.run_until(limit, is_settled));
    report.check_none(&label("nodes declared dead"), ledger.counts.false_deaths);
    report.note(&label("hops, most"), ledger.realm.tally.most_hops);
    check_safety(&ledger, prefix, report);
    ledger.realm.hash()
}
