//! Realms that start all at once, lose and regain many nodes, or have a slow one.

use std::time::Duration;

use rand::RngExt;
use rand::seq::IteratorRandom;

use crate::Report;
use crate::ledger::Ledger;
use crate::partition::in_both_modes;
use crate::realm::SEEDS;
use crate::workload::{
    act, check_safety, converge, is_settled, recover, start_all, work, work_calmly,
};

pub(crate) fn cold_start(nodes: usize, seed: u64, report: &mut Report) -> u64 {
    in_both_modes(nodes, seed, |mut realm, prefix| {
        realm.network.delay =
            Duration::from_millis(1)..=Duration::from_millis(realm.rng.random_range(2..80));
        let mut ledger = start_all(realm, prefix, report);
        recover(&mut ledger);
        work_calmly(&mut ledger);
        report.within(&format!("{prefix}every table is right"), 30, |limit| {
            ledger.run_until(limit, is_settled)
        });
        report.check_none(&format!("{prefix}nodes declared dead"), ledger.counts.false_deaths);
        check_safety(&ledger, prefix, report);
        ledger.realm.hash()
    })
}

/// All nodes start at one instant and get to work at once, with no fault at any time.
pub(crate) fn no_faults(nodes: usize, seed: u64, report: &mut Report) -> u64 {
    in_both_modes(nodes, seed, |mut realm, prefix| {
        (0..nodes).for_each(|node| realm.start(node));
        let mut ledger = Ledger::new(realm);
        ledger.run_for(Duration::ZERO);
        (0..nodes).for_each(|node| act(&mut ledger, node));
        work(&mut ledger, Duration::from_secs(20));
        work_calmly(&mut ledger);
        report.within(&format!("{prefix}every table is right"), 5, |limit| {
            ledger.run_until(limit, is_settled)
        });
        report.check_none(&format!("{prefix}nodes declared dead"), ledger.counts.false_deaths);
        check_safety(&ledger, prefix, report);
        ledger.realm.hash()
    })
}

/// In waves, up to a fifth of the nodes crash or leave together, and some that are down return.
pub(crate) fn churn(nodes: usize, seed: u64, report: &mut Report) -> u64 {
    in_both_modes(nodes, seed, |realm, prefix| {
        let (mut ledger, mut stops) = (start_all(realm, prefix, report), 0);
        for _ in 0..8 {
            let realm = &mut ledger.realm;
            // One seed stays, since nodes that can reach none make a realm of their own.
            let (stays, count) =
                (seed as usize % SEEDS.min(nodes), realm.rng.random_range(1..=nodes.div_ceil(5)));
            let running: Vec<_> = realm.running().filter(|node| *node != stays).collect();
            for node in running.into_iter().sample(&mut realm.rng, count) {
                if realm.rng.random_bool(0.5) {
                    realm.leave(node);
                } else {
                    realm.crash(node);
                }
                stops += 1;
            }
            let pause = Duration::from_millis(realm.rng.random_range(0..15_000));
            ledger.run_for(Duration::ZERO);
            work(&mut ledger, pause);
            for node in 0..nodes {
                if ledger.realm.control(node).is_none() && ledger.realm.rng.random_bool(0.7) {
                    ledger.realm.start(node);
                    ledger.run_for(Duration::ZERO);
                    act(&mut ledger, node);
                }
            }
            work(&mut ledger, Duration::from_secs(3));
        }
        report.note(&format!("{prefix}nodes stopped"), stops);
        for node in 0..nodes {
            if ledger.realm.control(node).is_none() {
                ledger.realm.start(node);
            }
        }
        converge(ledger, prefix, report)
    })
}

/// In spells, all that one node sends and gets is up to 4 s late.
pub(crate) fn slow_node(nodes: usize, seed: u64, report: &mut Report) -> u64 {
    in_both_modes(nodes, seed, |realm, prefix| {
        let mut ledger = start_all(realm, prefix, report);
        let slow = *ledger.slow.insert(ledger.realm.rng.random_range(..nodes));
        report.note(&format!("{prefix}the slow node"), slow);
        for _ in 0..6 {
            let [by, spell, calm] = [4_000, 20_000, 5_000]
                .map(|most| Duration::from_millis(ledger.realm.rng.random_range(100..most)));
            ledger.realm.network.slow = Some((slow, by));
            work(&mut ledger, spell);
            ledger.realm.network.slow = None;
            work(&mut ledger, calm);
        }
        let counts = ledger.counts;
        report.note(
            &format!("{prefix}verdicts on or by the slow node"),
            counts.false_deaths - counts.bystander_deaths,
        );
        report.check_none(&format!("{prefix}other nodes declared dead"), counts.bystander_deaths);
        converge(ledger, prefix, report)
    })
}
