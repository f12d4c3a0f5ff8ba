//! Lost ends of logs and lost disks, as an operator meets them.

use std::collections::HashSet;
use std::fs;
use std::ops::Range;

use serde_json::Value;

use super::metrics::samples;
use super::site::*;

const SHORT: &str = "under_replicated_events{realm=com.acme}";

/// Publishes each number, and returns the ids.
pub(super) fn publish(
    site: &Site,
    node: &NodeProcess,
    numbers: Range<u64>,
    options: &str,
) -> Vec<String> {
    let mut process = site.spawn(&format!("pub --json --url {} {options}", node.url));
    process.write(numbers.map(|n| format!("event-{n}-\n")).collect::<String>().as_bytes()).unwrap();
    let id = |line: &String| serde_json::from_str::<Value>(line).unwrap()["id"].to_string();
    process.succeed().iter().map(id).collect()
}

/// What `mesh sub` and `mesh replay` print for those numbers.
pub(super) fn printed(topic: &str, numbers: Range<u64>) -> Vec<String> {
    numbers.map(|n| format!("{topic} event-{n}-")).collect()
}

pub(super) fn gauge(site: &Site, node: &NodeProcess, series: &str) -> f64 {
    samples(&site.curl(node, "/metrics", &[]))[series]
}

fn three_nodes(site: &Site) -> [NodeProcess; 3] {
    let a = site.node("a", &[]);
    let nodes = [site.node("b", &[&a]), site.node("c", &[&a]), a];
    until(|| nodes.iter().all(|node| site.members(node) == ["a alive", "b alive", "c alive"]));
    nodes
}

#[test]
fn a_log_that_lost_its_end_reuses_no_id_and_is_refilled() {
    let site = Site::new();
    let [b, c, a] = three_nodes(&site);
    let subscriber = site.subscribe(&b, "t --count 700");
    let mut ids = publish(&site, &a, 0..450, "t --replicas 3");
    ids.extend(publish(&site, &a, 450..500, "t --replicas 3"));
    drop(a);
    let segment = site.path("data/a/realms/com.acme/own/0000000001-0000000001-0.seg");
    let mut bytes = fs::read(&segment).unwrap();
    bytes.truncate(bytes.windows(10).position(|window| window == b"event-450-").unwrap());
    fs::write(&segment, bytes).unwrap();

    let a = site.node("a", &[&b]);
    until(|| site.members(&a) == ["a alive", "b alive", "c alive"]);
    ids.extend(publish(&site, &a, 500..700, "t --replicas 3"));
    assert_eq!(ids.iter().collect::<HashSet<_>>().len(), 700);
    assert_eq!(subscriber.succeed(), printed("t", 0..700));
    until(|| fs::read(&segment).unwrap().windows(10).any(|window| window == b"event-499-"));
    until(|| gauge(&site, &a, "log_damage{realm=com.acme,log=own}") == 0.0);
    assert_eq!(gauge(&site, &a, "events_published_total{realm=com.acme,kind=stored}"), 650.0);
    drop((b, c));
    until(|| site.members(&a) == ["a alive", "b dead", "c dead"]);
    assert_eq!(site.run(&format!("replay t --url {}", a.url)), printed("t", 0..700));
}

#[test]
fn events_with_too_few_copies_are_counted_until_another_node_has_them() {
    let mut site = Site::new();
    site.variables.push(("MESH__REALMS__0__STORAGE__PATIENCE", "1s".into()));
    let [b, c, a] = three_nodes(&site);
    publish(&site, &a, 0..100, "t --replicas 3");
    publish(&site, &b, 100..130, "t --replicas 3");
    let short =
        |nodes: &[&NodeProcess]| nodes.iter().map(|node| gauge(&site, node, SHORT)).sum::<f64>();
    assert_eq!(short(&[&a, &b, &c]), 0.0);
    drop(a);
    until(|| short(&[&b, &c]) == 130.0);

    let d = site.node("d", &[&b]);
    until(|| short(&[&b, &c, &d]) == 0.0);
    drop((b, c));
    until(|| site.members(&d).iter().filter(|member| member.ends_with("alive")).count() == 1);
    until(|| site.spawn(&format!("replay t --url {}", d.url)).finish().1 == printed("t", 0..130));
}

#[test]
fn an_origin_learns_that_its_replica_had_no_room_for_its_events() {
    let mut site = Site::new();
    let origin = site.node("a", &[]);
    site.variables.push(("MESH__REALMS__0__STORAGE__MAX_BYTES", "64KiB".into()));
    let _replica = site.node("b", &[&origin]);
    until(|| site.members(&origin) == ["a alive", "b alive"]);
    for round in 0..10 {
        publish(&site, &origin, round * 300..(round + 1) * 300, "t --replicas 2");
    }
    origin.process.logged("has no room for all of this node's events");
    until(|| (1500.0..3000.0).contains(&gauge(&site, &origin, SHORT)));
}

#[test]
fn replay_fails_while_events_are_unavailable_unless_gaps_are_allowed() {
    let site = Site::new();
    let [b, c, a] = three_nodes(&site);
    publish(&site, &a, 0..3, "t");
    publish(&site, &b, 3..6, "t");
    let replay = format!("replay t --url {}", b.url);
    c.process.signal("TERM");
    until(|| site.members(&b)[2] == "c left");
    let (code, out, err) = site.spawn(&replay).finish();
    assert_eq!((code, out, err), (Some(0), printed("t", 0..6), vec![]));

    a.process.signal("TERM");
    until(|| site.members(&b)[0] == "a left");
    let (code, out, err) = site.spawn(&replay).finish();
    assert_eq!((code, out), (Some(1), printed("t", 3..6)));
    assert!(err.concat().contains("the replay is incomplete"), "{err:?}");
    assert_eq!(site.run(&format!("{replay} --allow-gaps")), printed("t", 3..6));
}

#[test]
fn what_a_backup_lacks_and_no_node_has_fails_a_replay_until_the_loss_is_accepted() {
    let site = Site::new();
    let other = site.node("b", &[]);
    let run = |numbers: Range<u64>| {
        let node = site.node("a", &[&other]);
        publish(&site, &node, numbers, "t");
        node
    };
    let stop = |node: NodeProcess| {
        node.process.signal("TERM");
        node.process.succeed();
    };
    let shell = |line: &str| {
        let mut shell = std::process::Command::new("sh");
        Process::spawn(shell.args(["-c", line]).current_dir(site.path("data"))).succeed();
    };
    stop(run(0..3));
    shell("cp -r a backup");
    stop(run(3..6));
    shell("rm -r a && mv backup a");

    let (node, replay) = (run(6..9), format!("replay t --url {}", other.url));
    node.process.has_logged("has gone back in time");
    let kept = [printed("t", 0..3), printed("t", 6..9)].concat();
    let (code, out, err) = site.spawn(&replay).finish();
    assert_eq!((code, &out), (Some(1), &kept));
    assert!(err[0].contains("damaged"), "{err:?}");
    site.refuses("log accept-loss data/a/realms/com.acme/own", &["in use"]);
    stop(node);

    assert!(site.run("log accept-loss data/a").concat().contains("gave up"));
    let _node = site.node("a", &[&other]);
    until(|| site.members(&other) == ["a alive", "b alive"]);
    assert_eq!(site.run(&replay), kept);
}
