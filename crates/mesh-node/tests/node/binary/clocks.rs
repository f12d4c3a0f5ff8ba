//! Nodes whose system clock is wrong or jumps. libfaketime sets it, and leaves the monotonic one alone.

use std::fs;
use std::time::{Duration, SystemTime};

use serde_json::Value;

use super::losses::{gauge, printed, publish};
use super::site::*;

const SKEW: &str = "clock_skew_seconds{realm=com.acme}";

/// The variables that load libfaketime, with one that tells it the time.
fn faked(name: &'static str, value: impl ToString) -> Vec<(&'static str, String)> {
    let library =
        format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
    assert!(fs::exists(&library).unwrap(), "these tests need Debian's package libfaketime");
    vec![
        ("LD_PRELOAD", library),
        ("FAKETIME_NO_CACHE", "1".into()),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
        (name, value.to_string()),
    ]
}

/// A site whose certificates and tokens are already valid for a node that is 11 minutes behind.
fn backdated_site() -> Site {
    Site::issuing_with(faked("FAKETIME", "-15m"))
}

/// Sets the clock of the node `name` so far from the machine's, as in `+11m`.
fn set_clock(site: &Site, name: &str, offset: &str) {
    // The node reads the file whenever it reads its clock, so it must never find it half written.
    site.write("clock.new", offset);
    fs::rename(site.path("clock.new"), site.path(&format!("{name}.clock"))).unwrap();
}

/// Starts a node whose clock is at `offset`. `more` is as for [`Site::node_with`].
fn skewed(
    site: &mut Site,
    name: &str,
    offset: &str,
    seeds: &[&NodeProcess],
    more: &str,
) -> NodeProcess {
    set_clock(site, name, offset);
    site.variables =
        faked("FAKETIME_TIMESTAMP_FILE", site.path(&format!("{name}.clock")).display());
    let node = site.node_with(name, seeds, more);
    site.variables.clear();
    node
}

/// Shows that a subscription from now, made with `reach`, gets all that `origin` stores afterwards on
/// `topic`, and nothing from before.
fn gets_only_what_follows(site: &Site, origin: &NodeProcess, topic: &str, reach: &str) {
    publish(site, origin, 0..5, topic);
    // Whatever lies between the two nodes has passed those on.
    until(|| site.spawn(&format!("replay {topic} {reach}")).finish().1 == printed(topic, 0..5));
    let subscriber = site.spawn(&format!("sub {topic} --count 100 {reach}"));
    subscriber.logged("Subscribed");
    publish(site, origin, 5..105, topic);
    assert_eq!(subscriber.succeed(), printed(topic, 5..105));
}

/// Whether the last event on `topic` is stamped within a minute of the machine's time.
fn is_stamped_right(site: &Site, node: &NodeProcess, topic: &str) -> bool {
    let last = site.run(&format!("replay {topic} --json --url {}", node.url)).pop().unwrap();
    let event: Value = serde_json::from_str(&last).unwrap();
    let stamp = humantime::parse_rfc3339(event["timestamp"].as_str().unwrap()).unwrap();
    SystemTime::now().duration_since(stamp).unwrap_or_else(|ahead| ahead.duration())
        < Duration::from_secs(60)
}

#[test]
fn from_now_is_exact_between_nodes_with_steady_skew_either_way_and_the_skew_is_told() {
    let mut site = backdated_site();
    let right = site.node("a", &[]);
    let _also_right = site.node("b", &[&right]);
    let ahead = skewed(&mut site, "ahead", "+11m", &[&right], "");
    let behind = skewed(&mut site, "behind", "-11m", &[&right], "");
    let nodes = [&right, &ahead, &behind];
    until(|| nodes.iter().all(|node| site.members(node).len() == 4));
    for (n, (origin, reader)) in nodes.iter().flat_map(|a| nodes.map(|b| (a, b))).enumerate() {
        gets_only_what_follows(&site, origin, &format!("t{n}"), &format!("--url {}", reader.url));
    }

    for (node, skew) in nodes.into_iter().zip([0.0, 660.0, -660.0]) {
        until(|| (gauge(&site, node, SKEW) - skew).abs() < 5.0);
    }
    ahead.process.has_logged("clock has a skew of +6");
    assert!(is_stamped_right(&site, &right, "t2"));
}

#[test]
fn a_subscriber_gets_the_events_of_an_origin_that_joins_later_with_a_slow_clock() {
    for (reader, origin) in [("+0", "-11m"), ("+11m", "+0")] {
        let mut site = backdated_site();
        let reader = skewed(&mut site, "reader", reader, &[], "");
        let subscriber = site.subscribe(&reader, "t --count 100");
        let origin = skewed(&mut site, "origin", origin, &[&reader], "");
        publish(&site, &origin, 0..100, "t");
        assert_eq!(subscriber.succeed(), printed("t", 0..100));
    }
}

#[test]
fn from_now_is_exact_across_a_gateway() {
    let mut site = backdated_site();
    let ([gateway, _local, _remote], reach) = site.gateway("allowed_topics: [com.acme.*]");
    let reach = format!("--realm com.acme {reach}");
    for (name, offset) in [("behind", "-11m"), ("ahead", "+11m")] {
        // This one is waiting before the origin has stored anything.
        let first = site.spawn(&format!("sub {name} --count 5 {reach}"));
        first.logged("Subscribed");
        let origin = skewed(&mut site, name, offset, &[&gateway], ", isolation: gateway");
        gets_only_what_follows(&site, &origin, name, &reach);
        assert_eq!(first.succeed(), printed(name, 0..5));
    }
}

#[test]
fn a_short_jump_spoils_no_timestamp_and_no_subscription_even_after_a_restart() {
    let mut site = backdated_site();
    let other = site.node("other", &[]);
    let node = skewed(&mut site, "a", "+0", &[&other], "");
    set_clock(&site, "a", "+1d");
    node.process.logged("the system clock has jumped by +86");
    set_clock(&site, "a", "+0");
    gets_only_what_follows(&site, &other, "t0", &format!("--url {}", node.url));
    gets_only_what_follows(&site, &node, "t1", &format!("--url {}", other.url));
    assert!(is_stamped_right(&site, &other, "t1"));

    drop(node);
    let node = site.node("a", &[&other]);
    gets_only_what_follows(&site, &other, "t2", &format!("--url {}", node.url));
}

#[test]
fn timestamps_recover_from_a_run_that_began_with_a_wrong_clock() {
    let mut site = backdated_site();
    // Its token would have expired by that clock.
    site.token = site.run("token issue --ca ca --client test --admin --ttl 7d").concat();
    let node = skewed(&mut site, "a", "+1d", &[], "");
    publish(&site, &node, 0..3, "t");
    assert!(!is_stamped_right(&site, &node, "t"));
    drop(node);

    for numbers in [3..6, 6..9] {
        let node = site.node("a", &[]);
        let subscriber = site.subscribe(&node, "t --count 3");
        publish(&site, &node, numbers.clone(), "t");
        assert_eq!(subscriber.succeed(), printed("t", numbers.clone()));
        assert!(is_stamped_right(&site, &node, "t"));
        assert_eq!(site.run(&format!("replay t --url {}", node.url)), printed("t", 0..numbers.end));
    }
}

/// Shows that a new group, joined with `reach`, gets what `origin` stores afterwards on `topic`, and
/// none of the `earlier` events, even if its first member leaves before there are any.
fn a_group_gets_only_what_follows(
    site: &Site,
    origin: &NodeProcess,
    (topic, earlier): (&str, u64),
    reach: &str,
) {
    publish(site, origin, 0..earlier, topic);
    until(|| {
        site.spawn(&format!("replay {topic} {reach}")).finish().1 == printed(topic, 0..earlier)
    });
    let member = || site.spawn(&format!("sub {topic} --group g --count 10 {reach}"));
    let first = member();
    first.logged("Subscribed");
    first.signal("TERM");
    assert_eq!(first.succeed(), [""; 0]);
    publish(site, origin, earlier..earlier + 10, topic);
    assert_eq!(member().succeed(), printed(topic, earlier..earlier + 10));
}

#[test]
fn a_group_from_now_is_exact_between_nodes_whose_clocks_differ() {
    for offset in ["11m", "1d"] {
        let mut site = Site::issuing_with(faked("FAKETIME", "-2d"));
        site.token = site.run("token issue --ca ca --client test --admin --ttl 7d").concat();
        let right = site.node("a", &[]);
        let ahead = skewed(&mut site, "ahead", &format!("+{offset}"), &[&right], "");
        let behind = skewed(&mut site, "behind", &format!("-{offset}"), &[&right], "");
        let nodes = [&right, &ahead, &behind];
        until(|| nodes.iter().all(|node| site.members(node).len() == 3));
        // The first group of each origin begins while its log is empty.
        for (n, (origin, at)) in nodes.iter().flat_map(|a| nodes.map(|b| (a, b))).enumerate() {
            let (topic, earlier) = (format!("t{n}"), if n % 3 == 0 { 0 } else { 5 });
            let reach = format!("--url {}", at.url);
            a_group_gets_only_what_follows(&site, origin, (&topic, earlier), &reach);
        }
    }
}

#[test]
fn a_group_from_now_is_exact_across_a_gateway() {
    let mut site = backdated_site();
    let ([gateway, _local, _remote], reach) = site.gateway("allowed_topics: [com.acme.*]");
    let reach = format!("--realm com.acme {reach}");
    for (name, offset) in [("behind", "-11m"), ("ahead", "+11m")] {
        let origin = skewed(&mut site, name, offset, &[&gateway], ", isolation: gateway");
        for earlier in [0, 5] {
            let topic = format!("{name}{earlier}");
            a_group_gets_only_what_follows(&site, &origin, (&topic, earlier), &reach);
        }
    }
}
