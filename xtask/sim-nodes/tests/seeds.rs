//! A few seeds of each scenario, each in a process of its own.

#![cfg(all(target_os = "linux", target_env = "gnu"))]
#![allow(clippy::unwrap_used)]

use std::process::{Command, Output};

fn simulate(args: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_mesh-sim-nodes")).args(args).output().unwrap()
}

/// Runs seeds of `scenario`, and demands that they pass and between them count each of `activities`.
fn passes(scenario: &str, activities: &[&str]) {
    let output = simulate(&[scenario, "--seeds", "3"]);
    let printed = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success() && printed.contains("3 of 3 seeds pass"), "{printed}");
    for activity in activities.iter().chain(&["faults: "]) {
        assert!(printed.contains(&format!("  {activity}")), "no {activity} in {printed}");
    }
}

#[test]
fn store() {
    passes("store", &["events acknowledged", "events read"]);
}

#[test]
fn groups() {
    passes("groups", &["events acknowledged", "events read"]);
}

#[test]
fn queues() {
    passes("queues", &["messages received", "calls"]);
}

#[test]
fn gateways() {
    passes("gateways", &["crossings checked", "messages received"]);
}

#[test]
fn one_seed_gives_one_run_with_or_without_logging() {
    let trace = |args: &[&str]| {
        let output = simulate(args);
        let printed = String::from_utf8(output.stdout).unwrap();
        (
            printed.lines().find(|line| line.starts_with("trace ")).unwrap().to_owned(),
            output.stderr.is_empty(),
        )
    };
    let (first, is_quiet) = trace(&["groups", "--seed", "4"]);
    assert_eq!(
        (is_quiet, trace(&["groups", "--seed", "4", "--log", "debug"])),
        (true, (first.clone(), false))
    );
    assert_ne!(trace(&["groups", "--seed", "5"]).0, first);
}

#[test]
fn an_unknown_scenario_is_refused_with_the_choices() {
    let output = simulate(&["nonsense"]);
    assert_eq!(output.status.code(), Some(2));
    assert!(String::from_utf8(output.stderr).unwrap().contains("store, groups, queues, gateways"));
}
