//! The commands that `mesh serve` and `mesh queue work` start.

use std::fs;

use serde_json::Value;

use super::site::*;

/// Starts a child, an orphan, and a child in a session of its own. Writes their ids and its own, and waits.
const FAMILY: &str = "
    sleep 120 & echo $! > ids.new
    (sleep 120 & echo $! >> ids.new)
    setsid sleep 120 & echo $! $$ >> ids.new
    mv ids.new ids
    wait";

fn site() -> (Site, NodeProcess) {
    let site = Site::new();
    site.write("family.sh", FAMILY);
    let node = site.node("a", &[]);
    (site, node)
}

fn is_running(id: &str) -> bool {
    fs::read_to_string(format!("/proc/{id}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

/// Waits for [`FAMILY`] to start, does what should end it, and waits for all its processes to go.
fn family_ends_after(site: &Site, ending: impl FnOnce()) {
    until(|| site.path("ids").exists());
    let ids = fs::read_to_string(site.path("ids")).unwrap();
    fs::remove_file(site.path("ids")).unwrap();
    assert_eq!(ids.split_whitespace().count(), 4);
    ending();
    until(|| !ids.split_whitespace().any(is_running));
}

#[test]
fn a_call_that_times_out_or_is_cancelled_leaves_no_process_behind() {
    let (site, node) = site();
    let provider = site.spawn(&format!("serve work --url {} -- sh family.sh", node.url));
    provider.logged("Serving");
    let call = |timeout| site.spawn(&format!("call work x --timeout {timeout} --url {}", node.url));

    let caller = call("5s");
    family_ends_after(&site, || assert_eq!(caller.finish().0, Some(1)));
    let caller = call("10m");
    family_ends_after(&site, || drop(caller));
    let _caller = call("10m");
    family_ends_after(&site, || provider.signal("TERM"));
}

#[test]
fn a_worker_that_is_stopped_leaves_no_process_behind() {
    let (site, node) = site();
    site.run(&format!("queue declare jobs --url {}", node.url));
    for signals in [&["TERM", "INT"][..], &["QUIT"]] {
        site.run(&format!("queue send jobs x --url {}", node.url));
        let worker = site.spawn(&format!("queue work jobs --url {} -- sh family.sh", node.url));
        family_ends_after(&site, || signals.iter().for_each(|name| worker.signal(name)));
    }
}

#[test]
fn a_worker_follows_a_visibility_timeout_that_is_lowered_under_it() {
    let (site, node) = site();
    let queue =
        |line: &str| format!("queue {}", line.replacen(' ', &format!(" --url {} ", node.url), 1));
    site.run(&queue("declare jobs --visibility-timeout 1h"));
    site.write("job.sh", "echo started >&2; until [ -e finish ]; do sleep 0.1; done; cat; echo");
    site.write("finish", "");
    let worker = site.spawn(&queue("work jobs --count 2 -- sh job.sh"));
    site.run(&queue("send jobs first"));
    assert_eq!((worker.logged("started"), worker.line()), (String::new(), "first".into()));

    fs::remove_file(site.path("finish")).unwrap();
    site.run(&queue("declare jobs --visibility-timeout 4s"));
    site.run(&queue("send jobs second"));
    worker.logged("started");
    let stolen = site.run(&queue("receive jobs --wait 9s"));
    site.write("finish", "");
    assert_eq!((stolen, worker.succeed()), (vec![], vec!["second".into()]));

    site.run(&queue("send jobs third"));
    let job: Value = serde_json::from_str(&site.run(&queue("receive jobs --json"))[0]).unwrap();
    assert_eq!(job["lease_ms"], 4000);
}
