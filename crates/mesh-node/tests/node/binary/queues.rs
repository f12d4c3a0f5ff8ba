//! `mesh queue`, and processes that are killed while they work.

use std::collections::BTreeSet;
use std::process::Command;

use serde_json::Value;

use super::site::*;

fn json(line: &str) -> Value {
    serde_json::from_str(line).unwrap()
}

/// The messages that are ready and in flight, if the queue can be asked.
fn counts(site: &Site, node: &NodeProcess, queue: &str) -> Option<[u64; 2]> {
    let status = json(
        site.spawn(&format!("queue status {queue} --json --url {}", node.url))
            .finish()
            .1
            .first()?,
    );
    Some(["ready", "in_flight"].map(|key| status[key].as_u64().unwrap()))
}

/// Sends 10,000 jobs with the command `send`, and has them done through `worker`, while consumers
/// and the node `host` are killed.
fn ten_thousand_jobs_are_done(
    site: &Site,
    worker: &NodeProcess,
    host: impl Fn() -> NodeProcess,
    send: impl Fn() -> Process,
) {
    let mut holder = host();
    let declare = "queue declare jobs --visibility-timeout 2s --max-deliveries 0";
    assert_eq!(site.run(&format!("{declare} --url {}", holder.url)), ["jobs is new"]);
    let consume = |options: &str| {
        site.spawn(&format!("queue receive jobs --follow --json --url {} {options}", worker.url))
    };
    let (mut done, mut sender) = (BTreeSet::new(), send());
    let mut note = |line: &str| {
        let job = json(line);
        // A job that was enqueued twice would have two first deliveries.
        let new = done.insert(job["payload"].as_u64().unwrap());
        assert!(new || job["deliveries"] != 1, "{job}");
        done.len()
    };
    let mut feed = |numbers: std::ops::Range<u64>| {
        sender
            .write(numbers.map(|number| format!("{number}\n")).collect::<String>().as_bytes())
            .unwrap();
    };
    for first in [0, 2500, 5000, 7500] {
        feed(first..first + 1500);
        // One dies with all that it took, and the others in the middle of their work.
        let idler = consume("--max 20");
        idler.line();
        drop(idler);
        let consumers = [(); 2].map(|()| consume("--max 20 --ack"));
        let mut lines = Vec::new();
        until(|| {
            lines.extend(consumers.iter().flat_map(Process::lines));
            lines.len() >= 300
        });
        feed(first + 1500..first + 2000);
        drop(holder);
        feed(first + 2000..first + 2500);
        for consumer in consumers {
            consumer.signal("KILL");
            lines.extend(consumer.finish().1);
        }
        lines.iter().for_each(|line| _ = note(line));
        holder = host();
    }
    sender.succeed();
    let last = consume("--max 200 --ack");
    while note(&last.line()) < 10_000 {}
    until(|| counts(site, worker, "jobs") == Some([0, 0]));
    assert!(done.into_iter().eq(0..10_000));
}

#[test]
fn ten_thousand_jobs_are_done_while_consumers_and_the_queues_node_are_killed() {
    let site = Site::new();
    let worker = site.node("worker", &[]);
    let sender = site.node("sender", &[&worker]);
    let send = || site.spawn(&format!("queue send jobs --url {}", sender.url));
    ten_thousand_jobs_are_done(&site, &worker, || site.node("host", &[&worker]), send);
}

#[test]
fn ten_thousand_jobs_from_another_realm_are_done_likewise() {
    let site = Site::new();
    site.run("ca init --realm org.far --dir far");
    site.run("ca issue --ca far --name sender --out sender");
    for ca in ["ca", "far"] {
        site.run(&format!("ca issue --ca {ca} --name gateway --role gateway --out gateway-{ca}"));
    }
    site.write(
        "policy.yaml",
        "gateway: {realms: [com.acme, org.far], policies: [{from_realm: com.acme, to_realm: org.far, \
         allowed_topics: [com.acme.jobs], allowed_operations: [enqueue]}]}",
    );
    let realms = "realms: [{identity: gateway-ca}, {identity: gateway-far}]";
    let gateway = site.start("gateway", &format!("gateway: policy.yaml\n{realms}"));
    let member = |name| site.node_with(name, &[&gateway], ", isolation: gateway");
    let (worker, sender) = (member("worker"), member("sender"));
    let token = site.run("token issue --ca far --client test --admin").concat();
    let far = format!("--url {} --token {token} --ca far/ca.pem", sender.url);
    let send = || {
        until(|| site.run(&format!("queue list jobs --json {far}")).concat().contains("com.acme"));
        site.spawn(&format!("queue send jobs --realm com.acme {far}"))
    };
    ten_thousand_jobs_are_done(&site, &worker, || member("host"), send);
}

#[test]
fn a_job_that_always_fails_ends_in_the_dead_letter_queue() {
    let site = Site::new();
    let node = site.node("a", &[]);
    let queue =
        |line: &str| format!("queue {}", line.replacen(' ', &format!(" --url {} ", node.url), 1));
    site.run(&queue("declare jobs --max-deliveries 3"));
    for payload in ["good-1", "bad\x1b[2J", "good-2"] {
        site.run(&queue(&format!("send jobs {payload}")));
    }
    let (code, out, err) =
        site.spawn(&queue("work jobs --retry-after 0s --count 5 -- grep good")).finish();
    assert!(code == Some(0) && out == ["good-1", "good-2"] && err.len() == 3, "{out:?} {err:?}");
    assert_eq!(
        [counts(&site, &node, "jobs"), counts(&site, &node, "jobs.dead")],
        [Some([0, 0]), Some([1, 0])]
    );

    let [line] = site.run(&queue("receive jobs.dead")).try_into().unwrap();
    let (receipt, rest) = line.split_once(' ').unwrap();
    assert!(rest.starts_with("1 bad") && !rest.contains('\x1b'), "{rest:?}");
    site.run(&queue(&format!("extend jobs.dead --for 1h {receipt}")));
    site.run(&queue(&format!("ack jobs.dead {receipt}")));
    site.refuses(&queue(&format!("nack jobs.dead {receipt}")), &["1 of 1 receipts"]);
    assert_eq!(site.run(&queue("list **")).len(), 3);
    site.run(&queue("delete jobs"));
    site.refuses(&queue("send jobs late"), &["no queue jobs", "declare"]);
}

#[test]
fn a_disk_that_takes_no_more_refuses_sends_and_loses_nothing() {
    let site = Site::new();
    site.issue("a");
    site.write("a.yaml", "listen: 127.0.0.1:0\napi: {listen: '127.0.0.1:0'}\nqueues: {max_queues: 2}\nrealms: [{identity: a}]");
    // The system refuses to let its files grow past a few MiB.
    let limited = format!(
        "trap '' XFSZ; ulimit -f 4096; exec '{}' run --config a.yaml",
        env!("CARGO_BIN_EXE_mesh")
    );
    let process =
        Process::spawn(Command::new("sh").args(["-c", &limited]).current_dir(site.path("")));
    let node =
        NodeProcess { url: process.logged("the API is at "), address: String::new(), process };
    site.run(&format!("queue declare jobs --url {}", node.url));
    site.refuses(&format!("queue declare more --url {}", node.url), &["max_queues"]);
    site.write("payload", "x".repeat(900_000));
    let mut sent = 0;
    let refusal = loop {
        match site.spawn(&format!("queue send jobs --file payload --url {}", node.url)).finish() {
            (Some(0), ..) => sent += 1,
            (_, _, mut err) => break err.remove(0),
        }
        assert!(sent < 20);
    };
    assert!(sent > 0 && refusal.ends_with("(storage_failed)"), "{refusal}");
    // What is small still fits, and the send that failed is forgotten.
    until(|| counts(&site, &node, "jobs") == Some([sent, 0]));
    site.run(&format!("queue send jobs small --url {}", node.url));
    drop(node);
    assert_eq!(counts(&site, &site.node("a", &[]), "jobs"), Some([sent + 1, 0]));
}
