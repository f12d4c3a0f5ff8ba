//! Work queues and calls within one realm.

use std::path::Path;

use rand::{random_bool, random_range};

use super::tenants::SharedRealm;
use super::{REQUEST_LIMIT, finish, work_and_drain};
use crate::cluster::{Cluster, pick};
use crate::faults;
use crate::history::{History, HostId};
use crate::workload::calls;
use crate::workload::queue::{self, Destination};

pub(super) fn play(folder: &Path) -> History {
    let realm = SharedRealm::new(folder);
    let hosts = realm.hosts();
    let SharedRealm { topology, nodes, clients, red } = realm;
    let mut cluster = topology.build();

    let [jobs, red_jobs] = ["ops.jobs", "red.jobs"].map(|name| Destination {
        name,
        realm: None,
        host: pick(&nodes),
        is_forbidden: false,
    });
    for (queue, dead_letters) in [(jobs, "ops.jobs.dead"), (red_jobs, "red.jobs.dead")] {
        cluster.install(queue.host, queue::owner(queue.name));
        cluster.install(pick(&clients), queue::consumer(dead_letters));
    }
    (0..3).for_each(|_| cluster.install(pick(&hosts), queue::sender(&[jobs, jobs, red_jobs])));
    cluster.install(red, queue::sender(&[red_jobs, Destination { is_forbidden: true, ..jobs }]));
    // A client is never lost for good, so each queue keeps a consumer.
    cluster.install(pick(&clients), queue::consumer(jobs.name));
    cluster.install(pick(&clients), queue::consumer(red_jobs.name));
    (0..random_range(0..3)).for_each(|_| cluster.install(pick(&hosts), queue::consumer(jobs.name)));
    [jobs, red_jobs]
        .into_iter()
        .for_each(|queue| cluster.install(red, queue::consumer(queue.name)));
    let providers = [nodes[0], nodes[1], clients[0]];
    providers.into_iter().for_each(|host| cluster.install(host, calls::provider()));
    cluster.frozen = random_bool(0.25).then(|| pick(&providers));
    cluster.install(pick(&hosts), calls::caller());

    faults::weather(&mut cluster);
    work_and_drain(&mut cluster);
    [jobs, red_jobs].into_iter().for_each(|queue| expect_empty(&cluster, clients[0], queue));
    finish(cluster)
}

/// Asks through `asker` whether `queue` is empty, unless its node is gone.
pub(super) fn expect_empty(cluster: &Cluster, asker: HostId, queue: Destination) {
    if cluster.hosts[queue.host].is_enabled {
        let left = cluster.hosts[asker].call(REQUEST_LIMIT, move |session| async move {
            session
                .queue(queue.name, None)
                .status()
                .await
                .map(|status| status.ready + status.in_flight)
        });
        if left != Some(Ok(0)) {
            cluster
                .recorder
                .problem("all works once healed", format!("{} still holds {left:?}", queue.name));
        }
    }
}
