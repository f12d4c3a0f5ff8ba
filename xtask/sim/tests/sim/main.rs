//! The simulator's core, and its scenarios at small sizes.
#![allow(clippy::unwrap_used)]

use std::process::{Command, Output};
use std::time::Duration;

use mesh_sim::{Network, Queue, Report, SCENARIOS, scenario};

fn sim(args: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_mesh-sim")).args(args).output().unwrap()
}

#[test]
fn every_scenario_passes_in_small_realms() {
    for scenario in SCENARIOS {
        for (nodes, seed) in [(2, 1), (5, 2), (24, 3)] {
            let report = scenario.run(nodes, seed);
            assert!(report.passed(), "{report}");
        }
    }
}

#[test]
fn the_same_seed_gives_the_same_hash_and_another_seed_another() {
    let hash = |seed| scenario("dht").unwrap().run(10, seed).hash();
    let first = hash(1);
    assert_eq!(first, hash(1));
    assert_ne!(first, hash(2));
}

#[test]
fn two_processes_print_the_same_for_every_scenario() {
    let [first, second] = [(); 2].map(|()| sim(&["--nodes", "8", "--seed", "3"]));
    assert!(first.status.success());
    assert_eq!(first.stdout, second.stdout);
    let text = String::from_utf8(first.stdout).unwrap();
    assert!(SCENARIOS.iter().all(|each| text.contains(&format!("{}: 8 nodes, seed 3", each.name))));
}

#[test]
fn many_seeds_give_one_line() {
    let text = String::from_utf8(sim(&["line", "--nodes", "5", "--seeds", "4"]).stdout).unwrap();
    assert!(text.starts_with("line: 5 nodes, 4 of 4 seeds pass") && text.lines().count() == 1);
}

#[test]
fn bad_arguments_are_refused_with_the_choices() {
    let unknown = sim(&["nonsense"]);
    assert_eq!(unknown.status.code(), Some(2));
    assert!(String::from_utf8(unknown.stderr).unwrap().contains("dht"));
    assert_eq!(sim(&["dht", "--nodes", "1"]).status.code(), Some(2));
}

#[test]
fn a_failed_check_says_how_to_repeat_the_run() {
    let mut report = Report::new("dht", 12, 34);
    report.check_all("found", 2, 2);
    assert!(report.passed() && !report.to_string().contains("cargo"));
    report.check_all("found of none", 0, 0);
    assert!(!report.passed());
    assert!(report.to_string().contains("cargo xtask sim dht --nodes 12 --seed 34\n"));
}

#[test]
fn the_queue_orders_by_time_and_then_by_push() {
    let (mut queue, secs) = (Queue::default(), Duration::from_secs);
    for (at, item) in [(2, 'c'), (1, 'b'), (1, 'a'), (9, 'd')] {
        queue.push(secs(at), item);
    }
    assert_eq!(std::iter::from_fn(|| queue.pop(secs(5))).collect::<String>(), "bac");
    queue.push(secs(1), 'e');
    assert_eq!((queue.pop(secs(9)), queue.now()), (Some('e'), secs(5)));
}

#[test]
fn the_network_loses_holds_back_and_partitions_as_told() {
    let mut network = Network::new(1);
    network.loss = 0.05;
    let delays: Vec<_> = (0..10_000).filter_map(|_| network.carry(0, 1, 10)).collect();
    assert!((9_400..9_600).contains(&delays.len()));
    assert!((50..150).contains(&delays.iter().filter(|d| *d > network.delay.end()).count()));

    network.loss = 0.0;
    network.partition([0, 1, 1]);
    assert!(network.carry(0, 1, 10).is_none() && network.carry(1, 2, 10).is_some());
    network.partition_one_way([0, 1]);
    assert!(network.carry(0, 1, 10).is_some() && network.carry(1, 0, 10).is_none());
    network.heal();
    assert!(network.carry(0, 1, 10).is_some());
}
