//! Throughput between two processes on loopback, beside bare quinn: `cargo xtask bench`.
//!
//! The program starts itself twice for each run, as a receiver and as a sender. The receiver
//! counts every event, and a run that loses one fails.

mod bare;
mod embedded;
mod report;
mod run;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum};

use crate::report::Row;

/// The name of each case, and the size of its events.
const CASES: [(&str, usize); 3] =
    [("embedded-128", 128), ("embedded-1k", 1 << 10), ("embedded-16k", 16 << 10)];

#[derive(Debug, Clone, Copy, PartialEq, ValueEnum)]
enum System {
    Mesh,
    Quinn,
}

#[derive(Debug, Parser)]
#[command(
    name = "cargo xtask bench",
    about = "Throughput between two processes, beside bare quinn"
)]
struct Args {
    /// The case to run; all of them if absent
    #[arg(value_parser = CASES.map(|(name, _)| name))]
    case: Option<String>,
    /// One short run of each, instead of five of 2 s
    #[arg(long)]
    quick: bool,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    end: Option<End>,
}

/// One end of a run.
#[derive(Debug, Clone, clap::Args)]
struct End {
    #[arg(long, hide = true, required = false)]
    system: System,
    #[arg(long, hide = true, required = false)]
    identity: PathBuf,
    #[arg(long, hide = true, required = false)]
    size: usize,
    #[arg(long, hide = true, required = false)]
    millis: u64,
    /// The receiver's address. The receiver itself has none.
    #[arg(long, hide = true)]
    to: Option<std::net::SocketAddr>,
}

fn main() -> Result<()> {
    let args = Args::parse();
    if let Some(end) = args.end {
        return run::end(end);
    }
    ensure!(
        !cfg!(debug_assertions),
        "figures from a debug build mean nothing; run `cargo xtask bench`"
    );
    let (runs, time) =
        if args.quick { (1, Duration::from_millis(500)) } else { (5, Duration::from_secs(2)) };
    let stage = run::Stage::new()?;
    let mut rows = Vec::new();
    for (case, size) in
        CASES.into_iter().filter(|(name, _)| args.case.as_ref().is_none_or(|case| case == name))
    {
        // In turn, so that a change in the machine's load falls on both.
        let (mut mesh, mut quinn) = (Vec::new(), Vec::new());
        for _ in 0..runs {
            mesh.push(stage.measure(System::Mesh, size, time)?);
            quinn.push(stage.measure(System::Quinn, size, time)?);
        }
        rows.push(Row::new(case, mesh, "bare quinn", quinn));
    }
    report::print(&rows, args.json)
}
