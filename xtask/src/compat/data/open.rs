//! Starts new nodes on a release's files, and compares their answers with the release's.

use std::fs;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::{Record, includes, nodes, settings};
use crate::compat::site::{Mesh, Node, await_members, until};

pub(super) fn check(mesh: &Mesh, record: &Record) -> Result<()> {
    let nodes = nodes()?;
    readdress_peers(mesh, record, &nodes)?;
    verify(mesh, record, &nodes)?;
    let admin = mesh.with("MESH_CA", "ca/ca.pem").with("MESH_TOKEN", &record.admin_token);
    let [n1, n2, gw] = nodes.each_ref().map(|node| admin.at(node));
    let cloud = gw.with("MESH_TOKEN", &record.cloud_token);
    // The nodes have no seeds, so they can find each other only through their `peers` files.
    let start = |at: usize| nodes[at].start(mesh, &settings(&nodes[at], &[]));

    // Each node runs alone first, so that no other can make up for a file that it fails to read.
    let alone = start(0)?;
    for (topic, events) in record.replays.as_object().context("the record has no replays")? {
        replays(&n1, topic, events).context("the own log")?;
    }
    includes(&n1.get("/api/v1/usage")?, &record.usage).context("the usage")?;
    queues(&n1, record).context("the queues")?;
    credentials(&n1, record).context("the credentials")?;
    if record.stores_groups {
        n1.run("pub tasks 3")?;
        let next = "sub tasks --group workers --from start --count 1";
        n1.prints(next, "tasks 3").context("the group")?;
    }
    alone.stop()?;

    let alone = start(1)?;
    replays(&n2, "orders", &record.replays["orders"]).context("the replicas")?;
    n2.prints_like("replay notes --allow-gaps", "notes 2").context("the received events")?;
    alone.stop()?;

    let gateway = start(2)?;
    until(|| replays(&cloud, "shifts", &record.exported)).context("the export log")?;

    let running = [start(0)?, start(1)?, gateway];
    await_members(&admin, &nodes).context("the remembered peers")?;
    n1.prints_like("queue receive jobs --wait 1m --ack", "... 1 4").context("the outbox")?;
    positions(&n1, &n2, record)?;
    gateway_state(&n1, &cloud, record)?;
    running.into_iter().try_for_each(|node| node.stop())?;
    verify(mesh, record, &nodes).context("after the new binary has added to the files")?;
    certificate_authority(mesh).context("the CA")
}

/// Replaces the addresses in each `peers` file with those that the nodes have in this run.
fn readdress_peers(mesh: &Mesh, record: &Record, nodes: &[Node]) -> Result<()> {
    for Node { name, .. } in nodes {
        let file = mesh.path(&format!("data/{name}/realms/com.example/peers"));
        let mut text = String::new();
        for line in fs::read_to_string(&file).context("a `peers` file")?.lines() {
            let mut moves = record.addresses.iter().zip(nodes);
            let moved = moves.find_map(|(old, node)| {
                Some(format!("{}{}", line.strip_suffix(old.as_str())?, node.address()))
            });
            text += moved.as_deref().unwrap_or(line);
            text += "\n";
        }
        fs::write(file, text)?;
    }
    Ok(())
}

/// Has the binary read every byte of the logs and the audit trail.
fn verify(mesh: &Mesh, record: &Record, nodes: &[Node]) -> Result<()> {
    for Node { name, .. } in nodes {
        mesh.run(&format!("log verify data/{name}"))?;
    }
    mesh.run(&format!("audit verify data/gw --expect {}", record.audit_head)).map(drop)
}

fn replays(client: &Mesh, topic: &str, expected: &Value) -> Result<()> {
    let events = client.json(&format!("replay {topic}"));
    events
        .and_then(|events| includes(&events, expected))
        .with_context(|| format!("the events of {topic}"))
}

fn queues(n1: &Mesh, record: &Record) -> Result<()> {
    includes(&n1.json("queue status jobs")?, &record.queue_status)?;
    let drain = |queue: &str| n1.json(&format!("queue receive {queue} --max 10 --ack"));
    includes(&drain("jobs.dead")?, &json!([{"payload": 1}]))?;
    includes(&drain("jobs")?, &json!([{"payload": 3, "deliveries": 1}]))?;
    n1.run(&format!("queue ack jobs {}", record.queue_receipt))?;
    includes(&n1.json("queue status jobs")?, &json!([{"ready": 0, "in_flight": 0}]))
}

fn credentials(n1: &Mesh, record: &Record) -> Result<()> {
    let read = "replay tasks --limit 1";
    let with_key = n1.with("MESH_TOKEN", &record.api_key);
    with_key.prints(read, "tasks 1")?;
    with_key.fails("replay orders", "forbidden")?;
    n1.with("MESH_TOKEN", &record.revoked_api_key).fails(read, "invalid_token")?;
    let with_certificate = |folder| n1.without("MESH_TOKEN").with("MESH_CERT", folder);
    with_certificate("ids/device").prints(read, "tasks 1")?;
    with_certificate("ids/stolen").fails(read, "revoked")
}

/// Checks what refers to a place in a log: an idempotency key, a cursor, an event stream's id,
/// and the offset of the next event.
fn positions(n1: &Mesh, n2: &Mesh, record: &Record) -> Result<()> {
    let repeat = n1.json("pub orders 4 --replicas 3 --idempotency-key once")?;
    let first_id = &record.publish_receipt[0]["id"];
    includes(&repeat, &json!([{"id": first_id, "duplicate": true}])).context("a repeat")?;

    let last = &record.replays["orders"][3];
    let page = n2.get(&format!("/api/v1/topics/orders/events?cursor={}", record.cursor))?;
    includes(&page, &json!({"events": [last], "gaps": []})).context("the cursor")?;

    let id = &record.event_stream_id;
    let stream = n2.start_get(&format!("/api/v1/events/stream?topic=orders&since={id}"))?;
    let event = until(|| {
        let lines = stream.lines()?;
        let data = lines.iter().find_map(|line| line.strip_prefix("data: "));
        Ok(serde_json::from_str(data.context("the event stream has not resumed")?)?)
    })?;
    includes(&event, last).context("the event stream's id")?;

    let next = n1.json("pub orders 5 --replicas 3")?;
    includes(&next, &json!([{"offset": 4}])).context("the next event")
}

/// Checks that the gateway has kept its pseudonym key, its place and its open window.
fn gateway_state(n1: &Mesh, cloud: &Mesh, record: &Record) -> Result<()> {
    n1.run(r#"pub shifts {"operator":7}"#)?;
    let (first, second) = (&record.exported[0], &record.exported[1]);
    let again = json!({"origin": first["origin"], "payload": first["payload"]});
    until(|| replays(cloud, "shifts", &json!([first, second, again]))).context("the pseudonyms")?;
    let result = json!([{"payload": {"count": 1, "fields": {"kw": {"sum": 42.0}}}}]);
    until(|| replays(cloud, "demand", &result)).context("the open window")
}

/// Checks that the CA can still sign, and knows what it has issued and revoked.
fn certificate_authority(mesh: &Mesh) -> Result<()> {
    let before = fs::read(mesh.path("ca/crl.pem"))?;
    mesh.run("ca revoke --ca ca --client device")?;
    ensure!(fs::read(mesh.path("ca/crl.pem"))? != before, "revoking left the list as it was");
    mesh.run("ca issue --ca ca --name n3 --out ids/n3")?;
    fs::write(mesh.path("n3.yaml"), "realms: [{identity: ids/n3}]\n")?;
    mesh.run("check n3.yaml")?;
    mesh.run("token issue --ca ca --client new --admin").map(drop)
}
