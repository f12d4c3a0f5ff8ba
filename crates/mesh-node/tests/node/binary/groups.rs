//! `mesh sub --group`, while its process and the nodes' are ended.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};
use std::ops::Range;
use std::process::{Command, Stdio};

use super::site::*;

/// Publishes each number on topic `t`, padded to 100 bytes.
fn publish(site: &Site, node: &NodeProcess, numbers: Range<u64>, options: &str) {
    let mut publisher = site.spawn(&format!("pub t --url {}{options}", node.url));
    let lines: String = numbers.map(|number| format!("{number:0100}\n")).collect();
    publisher.write(lines.as_bytes()).unwrap();
    publisher.succeed();
}

fn number(line: &str) -> u64 {
    line.strip_prefix("t ").unwrap().parse().unwrap()
}

/// Demands that a new member gets `numbers`, in order. `reach` says how to reach its node.
#[track_caller]
fn expect(site: &Site, reach: &str, numbers: Range<u64>) {
    let count = numbers.end - numbers.start;
    let lines = site.run(&format!("sub t --group g --from start --count {count} {reach}"));
    assert_eq!(Vec::from_iter(lines.iter().map(|line| number(line))), Vec::from_iter(numbers));
}

fn at(node: &NodeProcess) -> String {
    format!("--url {}", node.url)
}

#[test]
fn a_member_with_a_count_leaves_the_rest_to_the_next() {
    let site = Site::new();
    let a = site.node("a", &[]);
    let b = site.node("b", &[&a]);
    publish(&site, &a, 0..40, "");
    expect(&site, &at(&b), 0..3);
    // One more event, so that a member that is given too little says so at once.
    publish(&site, &a, 40..41, "");
    expect(&site, &at(&a), 3..4);
    expect(&site, &at(&b), 4..41);
}

#[test]
fn a_slow_member_that_is_ended_by_a_signal_loses_nothing() {
    const EVENTS: u64 = 5000;
    for signal in ["TERM", "KILL"] {
        let site = Site::new();
        let a = site.node("a", &[]);
        let b = site.node("b", &[&a]);
        publish(&site, &a, 0..EVENTS, "");

        // Its output is not read, so it stands still once the pipe is full.
        let mut slow = Command::new(env!("CARGO_BIN_EXE_mesh"))
            .args(["sub", "t", "--group", "g", "--from", "start", "--url", &b.url])
            .envs([("MESH_TOKEN", site.token.clone().into()), ("MESH_CA", site.path("ca"))])
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let mut output = BufReader::new(slow.stdout.take().unwrap()).lines().map(Result::unwrap);
        let mut missing = BTreeSet::from_iter(0..EVENTS);
        missing.remove(&number(&output.next().unwrap()));
        let kill = format!("kill -{signal} {}", slow.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
        slow.wait().unwrap();
        output.for_each(|line| assert!(missing.remove(&number(&line))));

        // What the ended member held can come after later events. None comes twice to the next one.
        let (next, mut seen) = (site.subscribe(&a, "t --group g --from start"), BTreeSet::new());
        while !missing.is_empty() {
            let number = number(&next.line());
            assert!(seen.insert(number), "after SIG{signal}, {number} came twice");
            missing.remove(&number);
        }
    }
}

#[test]
fn a_group_keeps_its_place_when_its_only_node_restarts() {
    let site = Site::new();
    let mut node = site.node("a", &[]);
    publish(&site, &node, 0..30, "");
    for (first, signal) in [(0, "TERM"), (10, "KILL")] {
        expect(&site, &at(&node), first..first + 10);
        node.process.signal(signal);
        node.process.finish();
        node = site.node("a", &[]);
    }
    expect(&site, &at(&node), 20..30);
}

#[test]
fn a_group_behind_a_gateway_goes_on_where_it_stopped() {
    let site = Site::new();
    let ([_gateway, local, _remote], reach) =
        site.gateway("allowed_topics: [com.acme.t], allowed_operations: [publish]");
    for numbers in [0..1000, 1000..1100, 1100..1101] {
        publish(&site, &local, numbers.clone(), "");
        expect(&site, &format!("{reach} --realm com.acme"), numbers);
    }
}

#[test]
fn a_member_fails_over_from_a_killed_origin_with_none_missed_and_none_twice() {
    let site = Site::new();
    let a = site.node("a", &[]);
    let [b, c] = ["b", "c"].map(|name| site.node(name, &[&a]));
    until(|| site.members(&b).len() == 3);
    let line = format!("sub t --group g --retry-for 60s --url {},{}", b.url, c.url);
    let member = site.spawn(&line);
    member.logged("Subscribed");
    publish(&site, &b, 0..100, " --replicas 3");
    (0..100).for_each(|expected| assert_eq!(number(&member.line()), expected));

    member.signal("STOP");
    publish(&site, &b, 100..200, " --replicas 3");
    drop(b);
    member.signal("CONT");
    (100..200).for_each(|expected| assert_eq!(number(&member.line()), expected));
    publish(&site, &a, 200..201, "");
    assert_eq!(number(&member.line()), 200);
}
