//! Picks faults, and takes a cluster through storms of them.
//!
//! Each run draws its faults from a few kinds only. Faults that need each other then meet far more often
//! than they would if every run had all kinds.

mod inject;

use std::time::Duration;

use mesh_sim_os::{Conditions, now};
use rand::seq::IndexedRandom;
use rand::{random_bool, random_range};

use self::inject::Injector;
use crate::cluster::{Cluster, pick, span};
use crate::history::{FaultKind, Pace, Role};
use crate::host::Host;

/// More than the logs of one tenant's node that other nodes keep open.
const MANY_LOGS: usize = 300;

/// Picks the kinds of fault for a run. One run in twenty has none.
fn pick_kinds() -> Vec<FaultKind> {
    let count = if random_bool(0.05) { 0 } else { pick(&[1, 2, 2, 3, 3, 4, 6, 16]) };
    FaultKind::ALL.sample(&mut rand::rng(), count).copied().collect()
}

/// Picks how the machines and the network behave when nothing is wrong.
fn pick_hardware(cluster: &Cluster) -> Conditions {
    let latency = span(0.0001, 0.02);
    let conditions = Conditions { latency, jitter: latency / 4, ..Conditions::default() };
    mesh_sim_os::set_conditions(conditions);
    mesh_sim_os::set_scheduling_delay(span(0.0001, 0.02));
    if random_bool(0.3) {
        for host in &cluster.hosts {
            host.machine.set_clock_drift(random_range(-2_000..=2_000));
        }
    }
    conditions
}

/// Picks by how many seconds each host's clock is wrong throughout. That excuses nothing.
fn pick_skews(cluster: &Cluster) -> Vec<f64> {
    let share = pick(&[0.0, 0.0, 0.0, 0.3]);
    let skew = |host: &Host| {
        let seconds =
            if random_bool(share) { pick(&[3.0, 90.0, 660.0]) * pick(&[1.0, -1.0]) } else { 0.0 };
        host.machine.set_clock_error(seconds);
        seconds
    };
    let skews = cluster.hosts.iter().map(skew).collect();
    tracing::info!("the hosts' clocks are ahead by {skews:?} s");
    skews
}

/// Starts the hosts, lets faults strike them, heals everything, and waits until it must have settled.
pub(crate) fn weather(cluster: &mut Cluster) {
    let (kinds, conditions) = (pick_kinds(), pick_hardware(cluster));
    tracing::info!("the faults are {kinds:?}, on a network with {conditions:?}");
    let nodes = cluster.recorder.lock().hosts.iter().filter(|host| host.role == Role::Node).count();
    let (forgetful, frozen) = (cluster.forgetful, cluster.frozen);
    let skews = pick_skews(cluster);
    let mut injector = Injector::new(cluster, conditions, skews);
    injector.wait(span(0.5, 8.0));

    if frozen.is_some() {
        let length = span(6.0, 15.0);
        injector.inject_at(FaultKind::Pause, frozen, length);
        injector.wait(length);
    }
    if let Some(node) = forgetful {
        injector.set_pace(Pace::Slow);
        for _ in 0..MANY_LOGS {
            injector.inject_at(FaultKind::LostDisk, Some(node), Duration::ZERO);
            injector.wait(Duration::from_millis(500));
        }
        injector.repair();
    }
    // An operator replaces one disk after the other, which loses nothing if copies are restored.
    if kinds.contains(&FaultKind::LostDisk) && random_bool(0.3) {
        injector.set_pace(Pace::Slow);
        for node in 0..nodes.min(4) {
            injector.inject_at(FaultKind::LostDisk, Some(node), span(0.1, 60.0));
            injector.repair();
        }
    }
    let storms = random_range(1..=3);
    for storm in 1..=storms {
        injector.set_pace(Pace::Busy);
        for _ in 0..random_range(1..=8) {
            injector.make_backups();
            injector.wait(span(0.05, 5.0));
            if let Some(kind) = kinds.choose(&mut rand::rng()) {
                injector.inject(*kind);
            }
        }
        injector.wait(span(0.5, 4.0));
        injector.set_pace(Pace::Slow);
        match storm < storms && random_bool(0.5) {
            true => injector.wait(span(1.0, 40.0)),
            false => injector.repair(),
        }
    }
    cluster.recorder.lock().settled = Some(now());
}
