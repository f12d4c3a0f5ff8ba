//! Stored and live events within one realm.

use std::path::Path;
use std::time::Duration;

use mesh_node::Retention;
use rand::random_bool;

use super::tenants::{EVERYTHING, OPS, RED, SharedRealm};
use super::{finish, read_back, work_and_drain};
use crate::cluster::pick;
use crate::faults;
use crate::history::{Expect, History, KEEP_TOMBSTONES, Role};
use crate::workload::publish::{self, Target};
use crate::workload::{read, register};

pub(super) fn play(folder: &Path) -> History {
    let mut realm = SharedRealm::new(folder);
    let (hosts, replicas) = (realm.hosts(), pick(&[2, 3]));
    let (has_keys, flood) = (random_bool(0.3), random_bool(0.15).then(|| realm.flood(replicas)));
    let log = &mut realm.topology.config.storage.log;
    let all = "**".parse().expect("it is a pattern");
    log.rules.push(Retention::new(all).max_age(Duration::from_secs(3_600)));
    if has_keys {
        let keys = "keys.*".parse().expect("it is a pattern");
        log.rules.push(Retention::new(keys).compact(KEEP_TOMBSTONES));
    }
    // With the usual interval, few passes of retention would meet a fault.
    if has_keys || random_bool(0.6) {
        log.retention_interval = Some(Duration::from_secs(pick(&[1, 5])));
    }
    let SharedRealm { topology, nodes, red, .. } = realm;
    let mut cluster = topology.build();
    let recorder = cluster.recorder.clone();

    // Without events that have one copy, no single fault excuses any gap.
    let fewest = pick(&[1, replicas]);
    let ops = [
        Target::new("ops.safe", replicas),
        Target::new("ops.plain", fewest),
        Target::new("ops.live", 0),
    ];
    let for_red = [Target::new("red.news", replicas), Target::new("red.secret", replicas)];
    for _ in 0..3 {
        cluster.install(pick(&hosts), publish::bursts(&[&ops[..], &ops, &for_red].concat()));
    }
    let forbidden =
        ["red.locked", "blue.news"].map(|topic| Target::new(topic, 1).expecting(Expect::Forbidden));
    // Replicas take only so many logs of a tenant's node.
    let is_forgetful = recorder.lock().hosts[red].role == Role::Node && random_bool(0.05);
    if is_forgetful {
        cluster.forgetful = Some(red);
        cluster.install(red, publish::at_start(Target::new("red.news", 1)));
        cluster.install(nodes[0], read::follower(&recorder, nodes[0], EVERYTHING));
    }
    let by_red = [
        Target::new("red.news", if is_forgetful { 1 } else { replicas }),
        Target::new("red.live", 0),
    ];
    cluster.install(red, publish::bursts(&[&by_red[..], &by_red, &forbidden].concat()));
    cluster.install(pick(&nodes), publish::idempotent(Target::new("ops.once", replicas)));
    if has_keys {
        (0..3).for_each(|_| {
            cluster.install(pick(&hosts), publish::keys(Target::new("keys.a", replicas)));
        });
    }
    if let Some(flood) = flood {
        (0..2).for_each(|_| cluster.install(pick(&nodes), flood.clone()));
    }
    if random_bool(0.3) {
        let node = pick(&nodes);
        (0..3).for_each(|_| {
            cluster.install(node, register::client(Target::new("ops.register", replicas)));
        });
    }
    for (host, view) in [(pick(&hosts), EVERYTHING), (pick(&hosts), OPS), (red, RED)] {
        if random_bool(0.7) {
            cluster.install(host, read::follower(&recorder, host, view));
        }
    }

    faults::weather(&mut cluster);
    work_and_drain(&mut cluster);
    read_back(&cluster, &[pick(&hosts), nodes[0], nodes[1]], EVERYTHING);
    read_back(&cluster, &[red], RED);
    finish(cluster)
}
