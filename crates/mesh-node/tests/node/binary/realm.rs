//! Separate processes in one realm.

use std::time::{Duration, Instant};

use super::site::*;

#[test]
fn events_cross_between_processes_and_sigterm_leaves_gracefully() {
    let site = Site::new();
    let a = site.node("a", &[]);
    let (b, c) = (site.node("b", &[&a]), site.node("c", &[&a]));
    let subscribers = [&a, &b].map(|node| site.subscribe(node, "logs.* --count 3000"));
    let mut publisher = site.spawn(&format!("pub logs.app --url {}", c.url));
    let lines: String = (0..3000).map(|n| format!("line {n}\r\n\r\n")).collect();
    publisher.write(format!("\u{feff}{lines}").as_bytes()).unwrap();
    publisher.succeed();

    c.process.signal("TERM");
    c.process.succeed();
    for subscriber in subscribers {
        assert_eq!(
            subscriber.succeed(),
            (0..3000).map(|n| format!("logs.app line {n}")).collect::<Vec<_>>()
        );
    }
    until(|| site.members(&b) == ["a alive", "b alive", "c left"]);
}

#[test]
fn a_killed_node_is_alive_nowhere_within_ten_seconds_and_rejoins_on_restart() {
    let site = Site::new();
    let mut nodes = vec![site.node("n0", &[])];
    for n in 1..5 {
        nodes.push(site.node(&format!("n{n}"), &[&nodes[0]]));
    }
    let all_alive = |node: &NodeProcess| {
        site.members(node) == (0..5).map(|n| format!("n{n} alive")).collect::<Vec<_>>()
    };
    until(|| nodes.iter().all(all_alive));

    // The seed, so that nothing depends on it.
    drop(nodes.remove(0));
    // This bound is the protocol's promise and not a measure of speed: it takes 2 to 5 s, nearly
    // all of it spent waiting on timers.
    let promised = Instant::now() + Duration::from_secs(10);
    for node in &nodes {
        until(|| {
            let asked = Instant::now();
            let alive = site.members(node)[0] == "n0 alive";
            assert!(!alive || asked < promised, "still alive after 10 s");
            !alive
        });
    }
    until(|| nodes.iter().all(|node| site.members(node)[0] == "n0 dead"));

    nodes.push(site.node("n0", &[&nodes[0]]));
    until(|| nodes.iter().all(all_alive));
    let subscriber = site.subscribe(&nodes[4], "t --count 1");
    site.run(&format!("pub t back --url {}", nodes[2].url));
    assert_eq!(subscriber.succeed(), ["t back"]);
}

#[test]
fn payloads_stay_text_on_the_way_out() {
    let site = Site::new();
    let node = site.node("a", &[]);
    let (plain, json) =
        (site.subscribe(&node, "t --count 4"), site.subscribe(&node, "t --count 4 --json"));
    let payloads: [&[u8]; 4] =
        [b"a\n\x1b[2Jb", b"\xff\x00", "{\"k\":\n\"\u{9b}\"}".as_bytes(), b"null"];
    for payload in payloads {
        site.write("payload", payload);
        site.run(&format!("pub t --file payload -H unit=W --url {}", node.url));
    }
    assert_eq!(
        plain.succeed(),
        [r"t a\n\u{1b}[2Jb", "t base64:/wA=", r#"t {"k":\n"\u{9b}"}"#, "t null"]
    );
    assert!(json.succeed()[2].ends_with(r#""headers":{"unit":"W"},"payload":{"k": "\u009b"}}"#));
}

#[test]
fn dev_checks_itself_and_can_reuse_its_folder() {
    let site = Site::new();
    for (line, last) in [
        ("dev --check", "node3"),
        ("dev --check --dir d --nodes 1", "node1"),
        ("dev --check --dir d --nodes 4", "node4"),
    ] {
        let crossed = site.run(line).pop().unwrap();
        assert!(
            crossed.starts_with(&format!("An event published at node1 reached {last} in ")),
            "{crossed}"
        );
    }
}

#[test]
fn the_commands_that_dev_prints_work() {
    let site = Site::new();
    let dev = site.spawn("dev --dir it's");
    while dev.line() != "Paste this into another terminal:" {}
    let script: Vec<_> =
        std::iter::from_fn(|| Some(dev.line()).filter(|line| !line.starts_with("Ctrl-C")))
            .collect();
    let mut shell = Process::spawn(std::process::Command::new("sh").arg("-e"));
    for line in script {
        // In place of the script's pause, this waits for what the pause is for.
        if line.trim() == "sleep 1" {
            shell.logged("Subscribed");
        } else {
            shell.write(format!("{line}\n").as_bytes()).unwrap();
        }
    }
    shell.write(b"wait\n").unwrap();
    let out = shell.succeed();
    for expected in ["node3  alive", "demo.greeting hello, mesh", "demo.reading {\"watts\": 42}"] {
        assert!(out.iter().any(|line| line.contains(expected)), "{expected:?} is not in {out:#?}");
    }
    dev.signal("INT");
    dev.succeed();
}
