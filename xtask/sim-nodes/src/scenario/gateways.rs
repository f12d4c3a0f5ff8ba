//! A plant that shares some of its events and a queue with a cloud, through one or two gateways that are
//! members of both realms, or through a federation link.

use std::path::Path;

use mesh_node::Isolation;
use rand::{random_bool, random_range};
use serde_json::{Value, json};

use super::queues::expect_empty;
use super::{REQUEST_LIMIT, finish, read_back, work_and_drain};
use crate::cluster::{Cluster, Topology, pick};
use crate::faults;
use crate::history::{History, HostId, Moment, Publish, Role, View};
use crate::workload::publish::{self, Target};
use crate::workload::queue::{self, Destination};
use crate::workload::read;

/// One name is a prefix of the other, which must not make them related.
const PLANT: &str = "com.example.plant";
const CLOUD: &str = "com.example";

/// What crosses under its own name.
const IMPORTED: View = View {
    pattern: "line.**",
    realm: Some(PLANT),
    sees: |event| {
        Some(event.topic).filter(|topic| {
            event.realm == PLANT && ["line.safe", "line.plain", "line.live"].contains(topic)
        })
    },
};
/// The cloud's own events, and those that are translated into its names.
const IN_CLOUD: View = View {
    pattern: "**",
    realm: None,
    sees: |event| match (event.realm, event.topic) {
        (CLOUD, topic) => Some(topic),
        (_, "totals.kwh") => Some("site.kwh"),
        _ => None,
    },
};
const IN_PLANT: View = View {
    pattern: "**",
    realm: None,
    sees: |event| Some(event.topic).filter(|_| event.realm == PLANT),
};

fn may_be_in_cloud(event: &Publish) -> bool {
    (IMPORTED.sees)(event).or((IN_CLOUD.sees)(event)).is_some()
}

/// What the plant lets out.
fn export_policy(is_anonymised: bool) -> Value {
    // Without `publish`, nothing is copied ahead and each read is passed on.
    let operations = pick(&[&["publish", "subscribe", "enqueue"][..], &["subscribe", "enqueue"]]);
    let mut policy = json!({
        "from_realm": PLANT,
        "to_realm": CLOUD,
        "allowed_topics": [format!("{PLANT}.line.**"), format!("{PLANT}.totals.*"), format!("{PLANT}.orders")],
        "denied_topics": [format!("{PLANT}.line.badge")],
        "allowed_operations": operations,
        "topic_translation": [{"from": format!("{PLANT}.totals.{{unit}}"), "to": format!("{CLOUD}.site.{{unit}}")}],
    });
    if is_anonymised {
        policy["transformations"] = json!({"anonymize_fields": ["who"]});
    }
    policy
}

/// Adds gateways that are members of both realms.
fn add_gateways(topology: &mut Topology, policy: &Value) -> Vec<HostId> {
    let key = topology.pseudonym_key();
    let file = json!({"gateway": {"realms": [PLANT, CLOUD], "pseudonym_key_file": key, "policies": [policy]}});
    let gateways = topology.add_many("gateway", Role::Gateway, PLANT, random_range(1..=2));
    gateways
        .iter()
        .for_each(|gateway| topology.set_policy(*gateway, &[PLANT, CLOUD], &file.to_string()));
    gateways
}

/// Adds a gateway to each realm, and makes them partners.
fn add_partners(topology: &mut Topology, export: &Value) -> Vec<HostId> {
    let mut import = export.clone();
    import["allowed_topics"] =
        json!([format!("{PLANT}.line.**"), format!("{CLOUD}.site.*"), format!("{PLANT}.orders")]);
    for key in ["denied_topics", "topic_translation", "transformations"] {
        import.as_object_mut().map(|policy| policy.remove(key));
    }
    let key = topology.pseudonym_key();
    let gateways = [("gateway1", PLANT), ("gateway2", CLOUD)]
        .map(|(name, realm)| topology.add(name, Role::Gateway, realm, None));
    for (own, (realm, partner, policy)) in
        [(PLANT, CLOUD, export), (CLOUD, PLANT, &import)].into_iter().enumerate()
    {
        let addresses = [topology.address(gateways[1 - own])];
        let file = json!({
            "gateway": {"realms": [realm], "pseudonym_key_file": key, "policies": [policy]},
            "federation": {"partners": [{"realm": partner, "roots": topology.roots(partner), "addresses": addresses}]},
        });
        topology.set_policy(gateways[own], &[realm], &file.to_string());
    }
    gateways.into()
}

pub(super) fn play(folder: &Path) -> History {
    let mut topology = Topology::new(folder, &[PLANT, CLOUD]);
    topology.config.isolation = Isolation::Gateway;
    let plant = topology.add_many("plant", Role::Node, PLANT, random_range(2..=4));
    let cloud = topology.add_many("cloud", Role::Node, CLOUD, 2);
    let client = topology.add("client", Role::Client, CLOUD, None);
    let is_anonymised = random_bool(0.6);
    let (policy, is_federated) = (export_policy(is_anonymised), random_bool(0.25));
    let add = if is_federated { add_partners } else { add_gateways };
    let gateways = add(&mut topology, &policy);
    let in_cloud = [cloud[0], cloud[1], client];
    {
        let hosts = &mut topology.recorder.lock().hosts;
        plant.iter().for_each(|node| hosts[*node].may_hold = |event| event.realm == PLANT);
        for host in in_cloud.into_iter().chain(gateways.last().copied().filter(|_| is_federated)) {
            (hosts[host].may_hold, hosts[host].may_hold_secrets) =
                (may_be_in_cloud, !is_anonymised);
        }
    }
    let mut cluster = topology.build();
    let recorder = cluster.recorder.clone();

    let targets = [
        Target::new("line.safe", 2),
        Target::new("line.plain", pick(&[1, 2])),
        Target::new("line.live", 0),
        Target::new("line.badge", pick(&[0, 2])),
        Target::new("totals.kwh", 2),
        Target::new("payroll.new", 2),
    ];
    (0..2).for_each(|_| cluster.install(pick(&plant), publish::bursts(&targets)));
    // The cloud has a topic of the same name as one of the plant's.
    cluster.install(pick(&in_cloud), publish::bursts(&[Target::new("line.safe", 2)]));
    for (host, view) in
        [(pick(&in_cloud), IMPORTED), (pick(&in_cloud), IN_CLOUD), (pick(&plant), IN_PLANT)]
    {
        if random_bool(0.7) {
            cluster.install(host, read::follower(&recorder, host, view));
        }
    }
    for _ in 0..random_range(0..=2) {
        let host = pick(&in_cloud);
        cluster.install(host, read::member(&recorder, host, IMPORTED, "importers"));
    }
    let orders =
        Destination { name: "orders", realm: Some(PLANT), host: pick(&plant), is_forbidden: false };
    let private = Destination { name: "payroll.jobs", is_forbidden: true, ..orders };
    for name in [orders.name, private.name] {
        cluster.install(orders.host, queue::owner(name));
    }
    for name in [orders.name, "orders.dead", private.name] {
        cluster.install(orders.host, queue::consumer(name));
    }
    cluster.install(pick(&in_cloud), queue::sender(&[orders, orders, orders, private]));

    faults::weather(&mut cluster);
    work_and_drain(&mut cluster);
    expect_empty(&cluster, orders.host, orders);
    gateways.iter().for_each(|gateway| cluster.record_disk(*gateway, Moment::BeforeReadingBack));
    read_back(&cluster, &plant[..2], IN_PLANT);
    read_back(&cluster, &[pick(&in_cloud)], IMPORTED);
    read_back(&cluster, &[pick(&in_cloud)], IN_CLOUD);
    gateways.into_iter().for_each(|gateway| verify_audit_trail(&cluster, gateway));
    finish(cluster)
}

fn verify_audit_trail(cluster: &Cluster, gateway: HostId) {
    let verify = || {
        let trail = Path::new(mesh_sim_os::DISK).join("data/audit");
        mesh_node::gateway::audit::verify(&trail, None, |_, _| {})
            .map_err(|error| error.to_string())
    };
    let host = &cluster.hosts[gateway];
    if host.is_enabled
        && let Err(why) = host
            .call(REQUEST_LIMIT, move |_| mesh_rt::blocking(verify))
            .unwrap_or(Err("no answer".into()))
    {
        cluster
            .recorder
            .problem("the audit trail verifies", format!("{}: {why}", host.machine.name()));
    }
}
