//! mesh beside Zenoh, NATS and bare quinn, on loopback: `cargo xtask bench`.
//!
//! Every end of a run is a process of its own. Receivers count every event, and a run that loses one
//! fails. `docs/performance.md` gives the method.

mod cases;
mod chart;
mod ends;
mod memory;
mod peers;
mod process;
mod report;
mod runs;
mod stage;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Parser;

use crate::stage::Stage;

#[derive(Debug, Parser)]
#[command(name = "cargo xtask bench", about = "mesh beside Zenoh, NATS and bare quinn")]
struct Args {
    /// The cases to run, by their names or how those begin; all of them if absent
    cases: Vec<String>,
    /// One short run of each, instead of five of 2 s
    #[arg(long)]
    quick: bool,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    /// Measure only mesh, and so install nothing
    #[arg(long)]
    alone: bool,
    /// Also draw the ratios, as SVG
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// Be one end of a run
    #[arg(long, hide = true)]
    job: Option<String>,
}

fn main() -> Result<()> {
    let args = Args::parse();
    if let Some(job) = args.job {
        return mesh_drill::run(&job, ends::run);
    }
    ensure!(
        !cfg!(debug_assertions),
        "figures from a debug build mean nothing; run `cargo xtask bench`"
    );
    let (runs, time) =
        if args.quick { (1, Duration::from_millis(700)) } else { (5, Duration::from_secs(2)) };
    let mut rows = Vec::new();
    for case in cases::named(&args.cases)? {
        eprintln!("{} ..", case.name);
        let measure = |setup: &runs::Setup| {
            setup.measure(&Stage::new(time)?).with_context(|| format!("{}: {setup:?}", case.name))
        };
        // In turn, so that a change in the machine's load falls on both.
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        for _ in 0..runs {
            ours.push(measure(&case.ours)?);
            let peer = case.peer.as_ref().filter(|_| !args.alone);
            // Only a loss-free run of a peer counts, and it has three more tries at that. We have none.
            let patiently = |(name, setup): &(&str, _)| {
                let tries = if name.starts_with("mesh") { 0 } else { 3 };
                (0..tries).fold(measure(setup), |outcome, _| {
                    outcome.or_else(|error| {
                        eprintln!("a run of {name} failed: {error:#}");
                        measure(setup)
                    })
                })
            };
            theirs.extend(peer.map(patiently).transpose()?);
        }
        rows.extend(report::rows(&case, &ours, &theirs));
    }
    if let Some(file) = args.chart {
        std::fs::write(&file, chart::draw(&rows))
            .with_context(|| format!("cannot write {}", file.display()))?;
    }
    report::print(&rows, args.json)
}
