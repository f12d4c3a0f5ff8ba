//! Stored events and processes that are killed, or run out of disk.

use std::fs;
use std::process::Command;

use serde_json::Value;

use super::site::*;

const STEP: u64 = 500;

fn payload(line: &str) -> u64 {
    serde_json::from_str::<Value>(line).unwrap()["payload"].as_u64().unwrap()
}

/// A publisher that has been given `numbers`, and prints a receipt for each that is acknowledged.
fn publisher(
    site: &Site,
    node: &NodeProcess,
    numbers: std::ops::Range<u64>,
    options: &str,
) -> Process {
    let mut process = site.spawn(&format!("pub t --json --url {}{options}", node.url));
    process
        .write(numbers.map(|number| format!("{number}\n")).collect::<String>().as_bytes())
        .unwrap();
    process
}

fn replayed(site: &Site, node: &NodeProcess) -> Vec<u64> {
    site.run(&format!("replay t --json --url {}", node.url))
        .iter()
        .map(|line| payload(line))
        .collect()
}

#[test]
fn killing_the_origin_under_load_loses_and_reorders_nothing() {
    let site = Site::new();
    let receiver = site.node("receiver", &[]);
    let subscriber = site.subscribe(&receiver, "t --json");
    let (mut acknowledged, mut origin) = (Vec::new(), site.node("origin", &[&receiver]));
    for round in 0..3 {
        let first = round * 10_000;
        let publisher = publisher(&site, &origin, first..first + 10_000, "");
        (0..STEP).for_each(|_| drop(publisher.line()));
        drop(origin);
        acknowledged.extend(first..first + STEP + publisher.finish().1.len() as u64);
        origin = site.node("origin", &[&receiver]);
    }

    // Events that were stored but never acknowledged may be there too.
    let stored = replayed(&site, &origin);
    assert!(
        stored.is_sorted_by(|a, b| a < b)
            && acknowledged.iter().all(|number| stored.binary_search(number).is_ok())
    );
    assert_eq!(stored.iter().map(|_| payload(&subscriber.line())).collect::<Vec<_>>(), stored);
}

#[test]
fn killing_the_receiver_under_load_loses_and_reorders_nothing() {
    let site = Site::new();
    let origin = site.node("origin", &[]);
    let (mut seen, mut from) = (Vec::new(), "start".to_owned());
    for round in 0..3 {
        let receiver = site.node("receiver", &[&origin]);
        let subscriber = site.subscribe(&receiver, &format!("t --json --from {from}"));
        let publisher = publisher(&site, &origin, round * 5000..(round + 1) * 5000, "");
        let mut lines: Vec<_> = (0..STEP).map(|_| subscriber.line()).collect();
        drop(receiver);
        lines.extend(subscriber.finish().1);
        publisher.succeed();
        // It resumes at the time of its last event, and so gets that one again.
        from = serde_json::from_str::<Value>(&lines.pop().unwrap()).unwrap()["timestamp"]
            .as_str()
            .unwrap()
            .into();
        seen.extend(lines.iter().map(|line| payload(line)));
    }
    let receiver = site.node("receiver", &[&origin]);
    let rest = site
        .subscribe(&receiver, &format!("t --json --from {from} --count {}", 15_000 - seen.len()));
    seen.extend(rest.succeed().iter().map(|line| payload(line)));
    assert_eq!(seen, (0..15_000).collect::<Vec<_>>());
}

#[test]
fn killing_a_replica_and_then_the_origin_with_its_disk_loses_nothing() {
    let site = Site::new();
    let origin = site.node("origin", &[]);
    let replica = site.node("r1", &[&origin]);
    publisher(&site, &origin, 0..2000, " --replicas 2").succeed();
    let spare = site.node("r2", &[&origin]);
    let load = publisher(&site, &origin, 2000..12_000, " --replicas 2");
    (0..STEP).for_each(|_| drop(load.line()));
    drop(replica);
    load.succeed();

    let load = publisher(&site, &origin, 12_000..22_000, " --replicas 2");
    (0..STEP).for_each(|_| drop(load.line()));
    drop(origin);
    fs::remove_dir_all(site.path("data/origin")).unwrap();
    let acknowledged = 12_000 + STEP + load.finish().1.len() as u64;

    let stored = replayed(&site, &spare);
    assert!(stored.len() as u64 >= acknowledged);
    assert_eq!(stored, (0..stored.len() as u64).collect::<Vec<_>>());
}

#[test]
fn log_verify_names_the_file_and_position_of_damage() {
    let site = Site::new();
    let node = site.node("a", &[]);
    for text in ["first", "the-one-that-is-hit", "last"] {
        site.run(&format!("pub t {text} --url {}", node.url));
    }
    site.refuses("log verify data/a", &["in use", "stop the node"]);
    node.process.signal("TERM");
    node.process.succeed();
    assert!(
        site.run("log inspect data/a")[0]
            .starts_with("data/a/realms/com.acme/own: format 1, 3 records, 1 topics")
    );
    site.run("log verify data/a");
    site.refuses("log verify ca", &["no log", "data_dir"]);

    let files = fs::read_dir(site.path("data/a/realms/com.acme/own"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let segment = files
        .filter(|path| path.extension().is_some_and(|extension| extension == "seg"))
        .min()
        .unwrap();
    let mut bytes = fs::read(&segment).unwrap();
    let at = bytes.windows(7).position(|window| window == b"the-one").unwrap();
    bytes[at] ^= 1;
    fs::write(&segment, bytes).unwrap();
    let (code, out, _) = site.spawn("log verify data/a --json").finish();
    let damage = &serde_json::from_str::<Value>(&out[0]).unwrap()["damage"][0];
    let (position, len) = (damage["position"].as_u64().unwrap(), damage["bytes"].as_u64().unwrap());
    assert!(
        code == Some(1)
            && segment.ends_with(damage["file"].as_str().unwrap())
            && (position..position + len).contains(&(at as u64))
    );

    let node = site.node("a", &[]);
    let (code, out, err) = site.spawn(&format!("replay t --url {}", node.url)).finish();
    assert!(
        code == Some(1) && out == ["t first", "t last"] && err[0].contains("damaged"),
        "{out:?} {err:?}"
    );
}

#[test]
fn a_disk_that_takes_no_more_fails_publishes_and_readiness_and_loses_nothing() {
    let site = Site::new();
    site.issue("a");
    site.write(
        "a.yaml",
        "listen: 127.0.0.1:0\napi: {listen: '127.0.0.1:0'}\nrealms: [{identity: a}]",
    );
    // The system refuses to let its files grow past a few MiB.
    let limited = format!(
        "trap '' XFSZ; ulimit -f 4096; exec '{}' run --config a.yaml",
        env!("CARGO_BIN_EXE_mesh")
    );
    let node = Process::spawn(Command::new("sh").args(["-c", &limited]).current_dir(site.path("")));
    let url = node.logged("the API is at ");
    let readiness = || {
        let mut curl = Command::new("curl");
        curl.args(["-s", "--noproxy", "*", "--cacert", "ca/ca.pem", &format!("{url}/readyz")])
            .current_dir(site.path(""));
        Process::spawn(&mut curl).succeed().concat()
    };
    assert_eq!(readiness(), r#"{"status":"ready"}"#);

    // Too little is left after a refusal for the log's own probe, which would make it ready again.
    let payload = |number| format!("{number:25000}").repeat(if number < 4 { 19 } else { 2 });
    let mut acknowledged = 0;
    let refusal = loop {
        site.write("payload", payload(acknowledged));
        match site.spawn(&format!("pub t --file payload --url {url}")).finish() {
            (Some(0), ..) => acknowledged += 1,
            (_, _, mut err) => break err.remove(0),
        }
        assert!(acknowledged < 100);
    };
    assert!(acknowledged > 0 && refusal.ends_with("(storage_failed)"), "{refusal}");
    assert!(readiness().contains("cannot write to its disk"));

    drop(node);
    let node = site.node("a", &[]);
    let lines = site.run(&format!("replay t --url {}", node.url));
    assert_eq!(
        lines,
        (0..acknowledged).map(|number| format!("t {}", payload(number))).collect::<Vec<_>>()
    );
}

#[test]
fn the_storage_and_topics_of_node_yaml_take_effect() {
    let site = Site::new();
    let storage = "storage: {segment_bytes: 4 KiB, retention_interval: 50ms, max_topics: 2}";
    let topics = "topics: [{pattern: t, max_bytes: 4 KiB}, {pattern: 'safe.*', replicas: 2}]";
    let node = site.node_with("a", &[], &format!(", {storage}, {topics}"));
    site.refuses(&format!("pub safe.t 1 --url {}", node.url), &["too_few_nodes"]);
    site.run(&format!("pub kept 1 --url {}", node.url));
    for round in 0..4 {
        publisher(&site, &node, round * 1000..(round + 1) * 1000, "").succeed();
    }
    until(|| replayed(&site, &node).first() != Some(&0));
    assert_eq!(site.run(&format!("replay kept --url {}", node.url)), ["kept 1"]);
    site.refuses(&format!("pub third 1 --url {}", node.url), &["topics"]);
}
