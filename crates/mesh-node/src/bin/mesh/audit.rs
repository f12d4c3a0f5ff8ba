//! `mesh audit`: prints and verifies a gateway's audit trail.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use mesh_bridge::audit::{self, Tail};
use serde_json::{Map, Value, json};

use crate::terminal::{self, json_line, say};

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Command {
    /// Check the chain of hashes; exit 1 if a line was changed, moved or removed
    Verify {
        /// A gateway's data_dir, or the audit folder within it
        dir: PathBuf,
        /// The last hash of an earlier check, to prove that the trail was not cut or rewritten since
        #[arg(long, value_name = "HASH")]
        expect: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Print the last lines
    Tail {
        /// A gateway's data_dir, or the audit folder within it
        dir: PathBuf,
        /// How many
        #[arg(short = 'n', long, default_value_t = 20, value_parser = clap::value_parser!(u32).range(..=1_000_000))]
        lines: u32,
        /// Go on printing lines as they are written
        #[arg(short, long)]
        follow: bool,
        /// Print the lines as they are stored
        #[arg(long)]
        json: bool,
    },
}

/// The trail's folder, given either that folder or the data folder that holds it.
fn trail_in(dir: &Path) -> PathBuf {
    Some(dir.join("audit")).filter(|inner| inner.is_dir()).unwrap_or(dir.into())
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        match self {
            Self::Verify { dir, expect, json } => verify(&trail_in(&dir), expect.as_deref(), json),
            Self::Tail { dir, lines, follow, json } => {
                let (mut lines, mut follower) = Tail::open(&trail_in(&dir), lines as usize)?;
                loop {
                    lines.iter().try_for_each(|line| print(line, json))?;
                    if !follow {
                        return Ok(());
                    }
                    if lines.is_empty() {
                        std::thread::sleep(Duration::from_millis(200));
                    }
                    lines = follower.read()?;
                }
            }
        }
    }
}

fn verify(dir: &Path, expect: Option<&str>, json: bool) -> Result<()> {
    let bar = terminal::progress("{wide_bar} {pos} of {len} files, {eta} left", true);
    let audit::Verified { files, first, last, head, torn_bytes, .. } =
        audit::verify(dir, expect, |done, total| {
            bar.set_length(total as u64);
            bar.set_position(done as u64);
        })?;
    bar.finish_and_clear();
    if json {
        return say(&json!({"files": files, "first": first, "last": last, "head": head, "torn_bytes": torn_bytes}).to_string());
    }
    say(&format!(
        "The chain is whole: lines {first} to {last}, in {files} file{}.",
        if files == 1 { "" } else { "s" }
    ))?;
    if torn_bytes > 0 {
        say(&format!(
            "An unfinished line of {torn_bytes} bytes follows; nothing has crossed for it."
        ))?;
    }
    say(&format!("Last hash: {head}"))
}

fn print(line: &str, json: bool) -> Result<()> {
    let Some(mut entry) = serde_json::from_str::<Map<String, Value>>(line).ok().filter(|_| !json)
    else {
        return terminal::write(json_line(line).as_bytes());
    };
    entry
        .retain(|key, _| !matches!(key.as_str(), "v" | "n" | "hash" | "previous" | "id" | "sizes"));
    let mut take = |key: &str| {
        entry
            .remove(key)
            .map(|value| value.as_str().map_or_else(|| value.to_string(), str::to_owned))
    };
    let direction = take("from").zip(take("to")).map(|(from, to)| format!("{from} -> {to}"));
    let mut words: Vec<_> =
        [take("time"), take("kind"), direction, take("operation"), take("topic")]
            .into_iter()
            .flatten()
            .collect();
    words.extend(entry.iter().map(|(key, value)| format!("{key}={value}")));
    say(&words.join("  "))
}
