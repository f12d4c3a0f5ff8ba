//! Uses a release's binary until it has written every kind of file.

use std::fs;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::{Record, nodes, settings, unix_time};
use crate::compat::site::{Mesh, await_members, make_realm, until};

/// A window stays open for `lateness`, in which time the gateway must be stopped.
const POLICY: &str = "\
gateway:
  realms: [com.example, com.cloud]
  policies:
    - from_realm: com.example
      to_realm: com.cloud
      allowed_topics: [com.example.shifts]
      topic_translation: [{ from: com.example.shifts, to: com.cloud.shifts }]
      transformations: { anonymize_fields: [operator] }
      aggregations:
        - { from: 'com.example.meters.{id}', to: com.cloud.demand, window: 1s, lateness: 8s, fields: [kw] }
";

pub(super) fn write(mesh: &Mesh) -> Result<Record> {
    let nodes = nodes()?;
    let admin = make_realm(mesh, &nodes[..2])?;
    let admin_token = mesh.run("token issue --ca ca --client admin --admin --ttl 1d")?;
    let cloud_token = gateway_files(mesh)?;
    let (api_key, revoked_api_key) = credentials(mesh)?;

    let start = |at: usize| nodes[at].start(mesh, &settings(&nodes[at], &[nodes[0].address()]));
    let [first, second, gateway] = [start(0)?, start(1)?, start(2)?];
    await_members(&admin, &nodes)?;
    let [n1, n2, gw] = nodes.each_ref().map(|node| admin.at(node));
    let cloud = gw.with("MESH_TOKEN", &cloud_token);

    n1.start("pub orders --replicas 3 --header colour=red", "1\n2\nnot JSON\n")?.finish()?;
    let cursor = text(&n1.get("/api/v1/topics/orders/events")?["cursor"])?;
    let event_stream_id = last_event_stream_id(&n1)?;
    let publish_receipt = n1.json("pub orders 4 --replicas 3 --idempotency-key once")?;
    received_events(&n1, &n2)?;
    group(&n1)?;
    let tenant = mesh.run("token issue --ca ca --client meter --tenant red --publish **")?;
    n1.with("MESH_TOKEN", &tenant).start("pub red.usage", "1\n22\n")?.finish()?;
    n1.run(r#"pub shifts {"operator":7} --sign"#)?;
    await_exports(&cloud, 1)?;
    compacted_keys(&n1)?;
    let queue_receipt = queues(&n1, &n2)?;

    let mut replays = json!({});
    for topic in ["orders", "notes", "tasks", "red.usage", "state"] {
        replays[topic] = n1.json(&format!("replay {topic}"))?;
        ensure!(replays[topic][0].is_object(), "{topic} has no events");
    }
    let queue_status = n1.json("queue status jobs")?;
    let usage = n1.get("/api/v1/usage")?;
    ensure!(usage["tenants"][0]["messages"] == 2, "the usage is {usage}");

    // The reading has QoS 0, so afterwards it is in the gateway's file of windows and nowhere else.
    // A stored event follows it, to give it the time to get there.
    n1.run(r#"pub meters.a {"kw":42} --qos 0"#)?;
    n1.run(r#"pub shifts {"operator":8}"#)?;
    let exported = await_exports(&cloud, 2)?;
    cloud.prints("replay demand", "").context("the window closed before the gateway stopped")?;
    gateway.stop()?;
    replays["shifts"] = n1.json("replay shifts")?;
    first.stop()?;
    // With the queue's node away, this message stays in the outbox of n2.
    n2.prints("queue send jobs 4 --json", r#"{"state":"stored"}"#)?;
    second.stop()?;

    Ok(Record {
        written_at: unix_time()?,
        addresses: nodes.iter().map(|node| node.address()).collect(),
        admin_token,
        cloud_token,
        api_key,
        revoked_api_key,
        replays,
        exported,
        publish_receipt,
        cursor,
        event_stream_id,
        queue_receipt,
        queue_status,
        usage,
        stores_groups: mesh.path("data/n1/realms/com.example/groups").exists(),
        audit_head: text(&mesh.json("audit verify data/gw")?[0]["head"])?,
    })
}

fn text(value: &Value) -> Result<String> {
    Ok(value.as_str().with_context(|| format!("{value} is not a string"))?.into())
}

/// Writes the gateway's policy and identities, and returns an admin's token for `com.cloud`.
fn gateway_files(mesh: &Mesh) -> Result<String> {
    fs::write(mesh.path("policy.yaml"), POLICY)?;
    mesh.run("ca init --realm com.cloud --dir ca-cloud")?;
    mesh.run("ca issue --ca ca --name gw --role gateway --out ids/gw")?;
    mesh.run("ca issue --ca ca-cloud --name gw --role gateway --out ids/cloud")?;
    mesh.run("token issue --ca ca-cloud --client admin --admin --ttl 1d")
}

/// Makes a good and a revoked client certificate. Returns a good and a revoked API key.
fn credentials(mesh: &Mesh) -> Result<(String, String)> {
    for client in ["device", "stolen"] {
        mesh.run(&format!("ca client --ca ca --client {client} --out ids/{client} --admin"))?;
    }
    mesh.run("ca revoke --ca ca --client stolen")?;
    fs::copy(mesh.path("ca/crl.pem"), mesh.path("ids/n1/crl.pem"))?;
    let issue = "key issue --keys keys.jsonl --realm com.example --subscribe tasks --client";
    let keys = (mesh.run(&format!("{issue} app"))?, mesh.run(&format!("{issue} leaked"))?);
    mesh.run("key revoke --keys keys.jsonl leaked")?;
    Ok(keys)
}

/// Waits until the gateway has exported `count` events, and returns them.
fn await_exports(cloud: &Mesh, count: usize) -> Result<Value> {
    until(|| {
        let events = cloud.json("replay shifts")?;
        ensure!(events[count - 1].is_object(), "shift {count} is not exported");
        Ok(events)
    })
}

/// Reads `orders` as server-sent events, and returns the id that follows the third event.
fn last_event_stream_id(client: &Mesh) -> Result<String> {
    let stream = client.start_get("/api/v1/events/stream?topic=orders&from=start")?;
    until(|| {
        let lines = stream.lines()?;
        let mut rest = lines.iter().skip_while(|line| !line.contains(r#""offset":2,"#));
        Ok(rest.find_map(|line| line.strip_prefix("id: ")).context("no id has come")?.into())
    })
}

/// Leaves an event without replicas in the log of what the subscribers of `n2` were sent.
fn received_events(n1: &Mesh, n2: &Mesh) -> Result<()> {
    // Only live events are copied, so the first one serves to show that the subscription is live.
    let subscriber = n2.start("sub notes --from start", "")?;
    for count in 1..=2 {
        n1.run(&format!("pub notes {count}"))?;
        until(|| {
            ensure!(subscriber.lines()?.len() == count, "note {count} has not arrived");
            Ok(())
        })?;
    }
    Ok(())
}

/// Leaves a group that has taken both events of `tasks`.
fn group(n1: &Mesh) -> Result<()> {
    n1.start("pub tasks", "1\n2\n")?.finish()?;
    n1.prints("sub tasks --group workers --from start --count 2", "tasks 1\ntasks 2")
}

/// Leaves a topic from which compaction has removed a replaced value and a deleted one.
fn compacted_keys(n1: &Mesh) -> Result<()> {
    // A segment is compacted once it is full, and a quarter of it is dead.
    let large = "x".repeat(2500);
    n1.run(&format!("pub state {large} --key kept"))?;
    n1.run(&format!("pub state {large} --key deleted"))?;
    n1.run("pub state latest --key kept")?;
    fs::write(n1.path("empty"), "")?;
    n1.run("pub state --file empty --key deleted")?;
    until(|| {
        // This fills the segment, and adds to the keyed bytes that set off a compaction.
        n1.run(&format!("pub state.filler {large} --key filler"))?;
        ensure!(n1.run("replay state")? == "state latest\nstate", "`state` is not compacted");
        Ok(())
    })
}

/// Leaves `jobs` with message 2 in flight and 3 ready, and `jobs.dead` with message 1.
/// Returns the receipt of message 2.
fn queues(n1: &Mesh, n2: &Mesh) -> Result<String> {
    n1.run("queue declare jobs --max-deliveries 1 --visibility-timeout 12h")?;
    until(|| n2.prints_like("queue list", "...jobs..."))?;
    n2.start("queue send jobs", "0\n1\n2\n3\n")?.finish()?;
    let receive = || text(&n1.json("queue receive jobs --wait 1m")?[0]["receipt"]);
    n1.run(&format!("queue ack jobs {}", receive()?))?;
    n1.run(&format!("queue nack jobs {}", receive()?))?;
    let receipt = receive()?;
    until(|| n1.prints_like("queue status jobs --json", r#"{"ready":1,"in_flight":1,..."#))?;
    Ok(receipt)
}
