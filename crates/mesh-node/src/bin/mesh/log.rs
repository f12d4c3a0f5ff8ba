//! `mesh log`: inspects and verifies the logs of a stopped node.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use mesh_log::Summary;
use serde_json::json;

use crate::terminal::{self, say};

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Command {
    /// Say what each log holds, without reading it all
    Inspect(Args),
    /// Read every byte and report damage; exit 1 if there is any
    Verify(Args),
    /// Give up on the damage that the logs list, so that readers no longer see gaps for it
    AcceptLoss {
        /// A stopped node's data_dir, or one log's folder within it
        dir: PathBuf,
    },
}

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// A node's data_dir, or one log's folder within it
    dir: PathBuf,
    /// Print one line of JSON for each log
    #[arg(long)]
    json: bool,
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        let Args { dir, json } = match &self {
            Self::Inspect(args) | Self::Verify(args) => args,
            Self::AcceptLoss { dir } => {
                return logs_in(dir)?.iter().try_for_each(|log| accept_loss(log));
            }
        };
        let mut damaged = 0;
        for log in logs_in(dir)? {
            let summary =
                if let Self::Verify(_) = self { verify(&log)? } else { mesh_log::inspect(&log)? };
            if *json { print_json(&log, &summary) } else { print(&log, &summary) }?;
            damaged += summary.damage.len();
        }
        if let Self::Verify(_) = self {
            ensure!(
                damaged == 0,
                "found damage in {damaged} places; a running node refills what replicas hold, and shows the rest as gaps"
            );
            terminal::note("No damage found.");
        }
        Ok(())
    }
}

fn logs_in(dir: &Path) -> Result<Vec<PathBuf>> {
    let logs = find_logs(dir, 3).with_context(|| format!("cannot read {dir:?}"))?;
    ensure!(!logs.is_empty(), "there is no log in {dir:?}; give a node's data_dir");
    Ok(logs)
}

fn accept_loss(dir: &Path) -> Result<()> {
    let summary = mesh_log::inspect(dir)?;
    if summary.damage.is_empty() {
        return say(&format!("{}: no damage is listed", dir.display()));
    }
    // The node's settings are not known here, so retention is off and no idempotency key may
    // expire.
    let mut config = mesh_log::Config::default();
    (config.retention_interval, config.idempotency_count) = (None, 10_000_000);
    config.idempotency_window = std::time::Duration::MAX;
    let log = mesh_log::Log::open(dir, summary.source.origin, config)?;
    for damage in log.damage() {
        log.clear_damage(damage.id)?;
        say(&format!("{}: gave up on this: {damage}", dir.display()))?;
    }
    Ok(log.close()?)
}

/// Finds the folders that hold segment files, at most `depth` levels below `dir`.
fn find_logs(dir: &Path, depth: usize) -> std::io::Result<Vec<PathBuf>> {
    let mut entries =
        fs::read_dir(dir)?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    if entries.iter().any(|path| path.extension().is_some_and(|extension| extension == "seg")) {
        return Ok(vec![dir.into()]);
    }
    entries.retain(|path| depth > 0 && path.is_dir());
    entries.sort();
    Ok(entries
        .iter()
        .map(|path| find_logs(path, depth - 1))
        .collect::<Result<Vec<_>, _>>()?
        .concat())
}

fn verify(log: &Path) -> Result<Summary> {
    let bar = terminal::progress("{wide_bar} {bytes} of {total_bytes}, {eta} left", true);
    Ok(mesh_log::verify(log, |progress| {
        bar.set_length(progress.total);
        bar.set_position(progress.done);
    })?)
}

fn print(log: &Path, summary: &Summary) -> Result<()> {
    let Summary { format, records, topics, .. } = summary;
    let (size, segments) = (ByteSize(summary.bytes), summary.segments.len());
    say(&format!(
        "{}: format {format}, {records} records, {topics} topics, {size} in {segments} segments",
        log.display()
    ))?;
    for info in summary.sources.iter().filter(|info| info.first_sequence <= info.last_sequence) {
        let (source, first, last) = (info.source, info.first_sequence, info.last_sequence);
        say(&format!(
            "  node {:?}, epoch {:x}: sequences {first} to {last}",
            source.origin, source.epoch
        ))?;
    }
    if summary.torn_bytes > 0 {
        say(&format!(
            "  {} bytes that were never acknowledged are cut at the next start",
            summary.torn_bytes
        ))?;
    }
    summary.damage.iter().try_for_each(|damage| say(&format!("  damage: {damage}")))
}

fn print_json(log: &Path, summary: &Summary) -> Result<()> {
    let sources = summary.sources.iter().map(|info| {
        json!({
            "origin": info.source.origin,
            "epoch": format!("{:x}", info.source.epoch),
            "first_sequence": info.first_sequence,
            "last_sequence": info.last_sequence,
        })
    });
    let damage = summary.damage.iter().map(|damage| {
        json!({ "file": damage.file, "position": damage.position, "bytes": damage.len, "detail": damage.to_string() })
    });
    let line = json!({
        "dir": log.to_string_lossy(),
        "format": summary.format,
        "records": summary.records,
        "topics": summary.topics,
        "bytes": summary.bytes,
        "segments": summary.segments.len(),
        "torn_bytes": summary.torn_bytes,
        "sources": sources.collect::<Vec<_>>(),
        "damage": damage.collect::<Vec<_>>(),
    });
    terminal::print_json(&line.to_string())
}
