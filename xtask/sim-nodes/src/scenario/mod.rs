//! The scenarios, and the end that all of them share.

mod gateways;
mod groups;
mod queues;
mod store;
mod tenants;

use std::path::Path;
use std::time::Duration;

use crate::cluster::Cluster;
use crate::history::{Expect, History, HostId, Moment, Pace, View};
use crate::session::Either;
use crate::workload::read;

/// A kind of topology and workload.
#[derive(Debug)]
pub struct Scenario {
    /// Its name on the command line.
    pub name: &'static str,
    /// What it exercises.
    pub about: &'static str,
    /// Directs one run. It is given an empty real folder.
    pub(crate) play: fn(&Path) -> History,
}

/// All scenarios.
pub const SCENARIOS: &[Scenario] = &[
    Scenario {
        name: "store",
        about: "stored and live events, replicas, keys and tenants",
        play: store::play,
    },
    Scenario {
        name: "groups",
        about: "subscription groups whose members come and go",
        play: groups::play,
    },
    Scenario {
        name: "queues",
        about: "work queues, their outboxes, and calls",
        play: queues::play,
    },
    Scenario {
        name: "gateways",
        about: "events and messages between realms, under a policy",
        play: gateways::play,
    },
];

/// The longest that one request may take in a realm that has settled.
const REQUEST_LIMIT: Duration = Duration::from_secs(60);

/// Has the programs work for a while in the settled cluster, and then lets the readers catch up.
fn work_and_drain(cluster: &mut Cluster) {
    // What a full replica has removed counts as lacking a copy, and nobody copies it again.
    let has_flood =
        cluster.recorder.lock().publishes.iter().any(|event| event.expect == Expect::Evictable);
    for host in cluster.hosts.iter().filter(|host| host.is_enabled) {
        let readiness = host.call(REQUEST_LIMIT, async move |session| match session.handle {
            Either::Embedded(node) => match node.store().stats().under_replicated {
                count @ 1.. if !has_flood => Some(format!("{count} events lack copies")),
                _ => node.why_not_ready().map(String::from),
            },
            Either::Sdk(_) => None,
        });
        if let Some(why) = readiness.unwrap_or(Some("it has not started".into())) {
            cluster.recorder.problem(
                "all works once healed",
                format!("{} is not ready: {why}", host.machine.name()),
            );
        }
    }
    for (pace, seconds) in [(Pace::Busy, 3), (Pace::Stopped, 15)] {
        cluster.recorder.lock().pace = pace;
        cluster.wait(Duration::from_secs(seconds));
    }
}

/// Reads all that `view` shows at each of `hosts` that is left: at the first through a subscription
/// too, and at all of them through a replay.
fn read_back(cluster: &Cluster, hosts: &[HostId], view: View) {
    // A subscriber is told of a node that is gone only after it has waited for that node.
    let quiet = cluster.recorder.lock().patience + Duration::from_secs(5);
    let hosts = hosts.iter().map(|host| &cluster.hosts[*host]).filter(|host| host.is_enabled);
    for (index, host) in hosts.enumerate() {
        let outcome = host.call(REQUEST_LIMIT + 2 * quiet, move |session| async move {
            read::replay(session.clone(), view).await?;
            if index == 0 { read::subscribe_late(session, view, quiet).await } else { Ok(()) }
        });
        if let Err(why) = outcome.unwrap_or(Err("no answer".into())) {
            cluster.recorder.problem(
                "all works once healed",
                format!("{} cannot read {}: {why}", host.machine.name(), view.pattern),
            );
        }
    }
}

/// Looks at the disks, shuts every host down, and returns the history.
fn finish(mut cluster: Cluster) -> History {
    (0..cluster.hosts.len()).for_each(|host| cluster.record_disk(host, Moment::End));
    // What the readers are told while the nodes leave is not part of the run.
    let mut history = cluster.recorder.lock().clone();
    for host in &mut cluster.hosts {
        host.is_enabled = false;
        host.stop();
    }
    cluster.wait(REQUEST_LIMIT);
    let running = cluster.hosts.iter().filter(|host| host.machine.is_running());
    history.problems.extend(
        running.map(|host| ("a node shuts down", format!("{} does not", host.machine.name()))),
    );
    history
}
