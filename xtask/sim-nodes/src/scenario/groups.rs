//! Subscription groups within one realm.

use std::path::Path;

use rand::{random_bool, random_range};

use super::tenants::{EVERYTHING, OPS, RED, SharedRealm};
use super::{finish, read_back, work_and_drain};
use crate::cluster::pick;
use crate::faults;
use crate::history::History;
use crate::workload::publish::{self, Target};
use crate::workload::read;

pub(super) fn play(folder: &Path) -> History {
    let mut realm = SharedRealm::new(folder);
    let (hosts, replicas) = (realm.hosts(), pick(&[2, 3]));
    let flood = random_bool(0.1).then(|| realm.flood(replicas));
    let SharedRealm { topology, nodes, clients, red } = realm;
    let mut cluster = topology.build();
    let recorder = cluster.recorder.clone();

    let targets = [
        Target::new("ops.safe", replicas),
        Target::new("ops.plain", pick(&[1, replicas])),
        Target::new("ops.live", pick(&[0, replicas])),
        Target::new("red.news", replicas),
        Target::new("red.secret", replicas),
    ];
    (0..3).for_each(|_| cluster.install(pick(&hosts), publish::bursts(&targets)));
    for _ in 0..random_range(1..=3) {
        let host = pick(&[pick(&nodes), pick(&clients)]);
        cluster.install(host, read::member(&recorder, host, OPS, "workers"));
    }
    flood.into_iter().for_each(|flood| cluster.install(pick(&nodes), flood));
    cluster.install(red, read::member(&recorder, red, RED, "reds"));

    faults::weather(&mut cluster);
    work_and_drain(&mut cluster);
    read_back(&cluster, &nodes[..2], EVERYTHING);
    finish(cluster)
}
