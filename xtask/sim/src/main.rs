//! The command line of the simulator.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::panic::catch_unwind;
use std::process::ExitCode;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use clap::Parser;
use clap::builder::{PossibleValue, PossibleValuesParser, RangedU64ValueParser};
use mesh_sim::{Report, SCENARIOS, Scenario};

/// Drives the protocol state machines in virtual time. The output depends on the arguments alone.
///
/// `cargo xtask sim` also has the scenarios store, groups, queues and gateways, which run whole nodes.
#[derive(Parser)]
struct Args {
    /// The scenario to run [default: all of them]
    #[arg(value_parser = scenario_names())]
    scenario: Option<String>,
    /// The number of nodes [default: the scenario's own]
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<usize>::new().range(2..=100_000))]
    nodes: Option<usize>,
    /// Picks the ids, the workload and the faults
    #[arg(long, value_name = "S", default_value_t = 1)]
    seed: u64,
    /// Run this many seeds from that one, on all cores, and print only the runs that fail
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=1_000_000))]
    seeds: Option<u64>,
}

fn scenario_names() -> PossibleValuesParser {
    SCENARIOS.iter().map(|scenario| PossibleValue::new(scenario.name).help(scenario.about)).into()
}

/// The reports of `count` seeds, in their order.
fn run(scenario: &Scenario, nodes: usize, first: u64, count: u64) -> Vec<Report> {
    let (next, reports) = (AtomicU64::new(0), Mutex::new(BTreeMap::new()));
    let work = || {
        for turn in
            std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|it| *it < count)
        {
            let seed = first.wrapping_add(turn);
            let report = catch_unwind(|| scenario.run(nodes, seed)).unwrap_or_else(|_| {
                let mut report = Report::new(scenario.name, nodes, seed);
                report.check_none("panics", 1);
                report
            });
            reports.lock().expect("nothing panics under it").insert(turn, report);
        }
    };
    let cores = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| (0..cores).for_each(|_| _ = scope.spawn(work)));
    reports.into_inner().expect("nothing panics under it").into_values().collect()
}

fn main() -> ExitCode {
    let args = Args::parse();
    let mut passed = true;
    for scenario in SCENARIOS {
        if args.scenario.as_ref().is_none_or(|name| name == scenario.name) {
            let nodes = args.nodes.unwrap_or(scenario.default_nodes);
            let reports = run(scenario, nodes, args.seed, args.seeds.unwrap_or(1));
            let good = reports.iter().filter(|report| report.passed()).count();
            passed &= good == reports.len();
            let shown = reports.iter().filter(|report| args.seeds.is_none() || !report.passed());
            let mut text: String = shown.map(|report| format!("{report}\n")).collect();
            if let Some(seeds) = args.seeds {
                let hash = reports.iter().fold(0, |hash, report| hash ^ report.hash());
                text += &format!(
                    "{}: {nodes} nodes, {good} of {seeds} seeds pass, trace {hash:016x}\n",
                    scenario.name
                );
            }
            if io::stdout().write_all(text.as_bytes()).is_err() {
                return ExitCode::FAILURE;
            }
        }
    }
    if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
