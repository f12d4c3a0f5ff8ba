//! Checks that the files which a release wrote open whole under the new binary.
//!
//! The files are those of three nodes and two CAs. `n1` publishes and holds the queues. `n2` holds
//! replicas, received events and an outbox. `gw` is a gateway from `com.example` to `com.cloud`.

mod open;
mod write;

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::site::{Mesh, Node};
use crate::{empty_folder, succeed};

const RECORD_FILE: &str = "record.json";

/// What the release's clients were given while it wrote the files. It is stored beside them.
#[derive(Serialize, Deserialize)]
struct Record {
    /// When the last node stopped, in seconds since 1970.
    written_at: i64,
    /// The addresses of the nodes, which their `peers` files hold.
    addresses: Vec<String>,
    admin_token: String,
    cloud_token: String,
    api_key: String,
    revoked_api_key: String,
    /// What `mesh replay --json` printed for each topic of `com.example`.
    replays: Value,
    /// What it printed for the topic that the gateway exports.
    exported: Value,
    /// The answer to a publish with an idempotency key.
    publish_receipt: Value,
    /// A cursor and a server-sent event's id, each from before the last event of `orders`.
    cursor: String,
    event_stream_id: String,
    /// The receipt of a message that was received and not acknowledged.
    queue_receipt: String,
    queue_status: Value,
    usage: Value,
    /// Whether the release keeps the progress of groups on disk. The first one does not.
    stores_groups: bool,
    /// The hash of the audit trail's last line.
    audit_head: String,
}

fn nodes() -> Result<[Node; 3]> {
    Ok([Node::new("n1")?, Node::new("n2")?, Node::new("gw")?])
}

/// The settings of a node. Segments are small, so that the logs have indexes and get compacted.
fn settings(node: &Node, seeds: &[String]) -> String {
    let realm = format!(
        "identity: ids/{}, seeds: {seeds:?}, confirm_timeout: 30s, \
         storage: {{patience: 1s, segment_bytes: 4096, retention_interval: 1s}}, \
         topics: [{{pattern: 'state.**', compact: true}}]",
        node.name
    );
    match node.name {
        "gw" => format!("gateway: policy.yaml\nrealms: [{{{realm}}}, {{identity: ids/cloud}}]\n"),
        _ => format!("realms: [{{{realm}, isolation: gateway}}]\n"),
    }
}

fn unix_time() -> Result<i64> {
    Ok(SystemTime::now().duration_since(SystemTime::UNIX_EPOCH)?.as_secs().try_into()?)
}

/// Has the binary `old` write every kind of file, and packs them into `archive`.
pub(super) fn write(folder: &Path, archive: &Path, old: &Path) -> Result<()> {
    let folder = empty_folder(folder.join("written"))?;
    let record = write::write(&Mesh::new(old, &folder))?;
    fs::write(folder.join(RECORD_FILE), serde_json::to_string_pretty(&record)?)?;
    let mut tar = Command::new("tar");
    tar.current_dir(folder)
        .args(["--owner=0", "--group=0", "--numeric-owner", "-czf"])
        .arg(archive);
    succeed(tar.args([RECORD_FILE, "ca", "ca-cloud", "data", "ids", "keys.jsonl", "policy.yaml"]))
}

/// Checks that the binary `new` finds all that is in `archive`, and that a damaged copy fails.
pub(super) fn check(folder: &Path, archive: &Path, new: &Path) -> Result<()> {
    let (mesh, record) = unpack(&folder.join("opened"), archive, new)?;
    open::check(&mesh, &record)?;

    // Without its log, a node starts an empty one and reports nothing. The check must notice.
    let (mesh, record) = unpack(&folder.join("damaged"), archive, new)?;
    fs::remove_dir_all(mesh.path("data/n1/realms/com.example/own"))?;
    match open::check(&mesh, &record) {
        Err(error) if format!("{error:#}").contains("the events of") => Ok(()),
        Err(error) => Err(error.context("a copy without a log failed for another reason")),
        Ok(()) => bail!("the check is blind: it passed a copy without a log"),
    }
}

/// Unpacks `archive`, and returns a `mesh` whose clock says that it was written a moment ago.
///
/// Certificates, tokens, idempotency keys and tombstones all expire. With the clock set back by
/// libfaketime, the check is the same on any date.
fn unpack(folder: &Path, archive: &Path, binary: &Path) -> Result<(Mesh, Record)> {
    let folder = empty_folder(folder.into())?;
    succeed(Command::new("tar").arg("-xzf").arg(archive).current_dir(&folder))?;
    let record: Record = serde_json::from_slice(&fs::read(folder.join(RECORD_FILE))?)?;
    let library =
        format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
    ensure!(fs::exists(&library)?, "this needs Debian's package libfaketime");
    let mesh = Mesh::new(binary, &folder)
        .with("LD_PRELOAD", &library)
        .with("FAKETIME", &format!("{:+}", record.written_at + 30 - unix_time()?))
        .with("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    Ok((mesh, record))
}

/// Checks that `actual` has all that `expected` has. An object may have gained fields.
fn includes(actual: &Value, expected: &Value) -> Result<()> {
    match (actual, expected) {
        (Value::Object(actual), Value::Object(expected)) => {
            expected.iter().try_for_each(|(name, expected)| {
                let actual = actual.get(name).with_context(|| format!("`{name}` is missing"))?;
                includes(actual, expected).with_context(|| format!("`{name}`"))
            })
        }
        (Value::Array(actual), Value::Array(expected)) => {
            let (found, wanted) = (actual.len(), expected.len());
            ensure!(found == wanted, "there are {found}, and should be {wanted}");
            let mut pairs = actual.iter().zip(expected).enumerate();
            pairs.try_for_each(|(at, (actual, expected))| {
                includes(actual, expected).with_context(|| format!("number {at}"))
            })
        }
        _ if actual == expected => Ok(()),
        _ => bail!("{actual} should be {expected}"),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_answer_may_gain_fields_and_nothing_else() {
        let recorded = json!([{"id": 1, "headers": {"a": "b"}}]);
        let error = |actual| format!("{:#}", includes(&actual, &recorded).unwrap_err());
        includes(&json!([{"id": 1, "headers": {"a": "b"}, "new": true}]), &recorded).unwrap();
        assert_eq!(error(json!([])), "there are 0, and should be 1");
        assert_eq!(error(json!([{"id": 1, "headers": {}}])), "number 0: `headers`: `a` is missing");
        assert_eq!(
            error(json!([{"id": 2, "headers": {"a": "b"}}])),
            "number 0: `id`: 2 should be 1"
        );
    }
}
