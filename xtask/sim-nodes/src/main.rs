//! The command line of the simulator of whole nodes.

mod logging;
mod seeds;

use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use clap::builder::{PossibleValue, PossibleValuesParser};
use mesh_sim_nodes::{SCENARIOS, Scenario};
use tracing_subscriber::filter::Targets;

/// The real time after which a run is taken to be in an endless loop.
const HANG: Duration = Duration::from_secs(300);

/// Runs whole nodes and their clients in virtual time, under faults that the seed picks.
#[derive(Parser)]
struct Args {
    /// The scenario to run
    #[arg(value_parser = scenario_names())]
    scenario: String,
    /// Picks the topology, the workload and the faults
    #[arg(long, value_name = "S", default_value_t = 1)]
    seed: u64,
    /// Run this many seeds from that one, on all cores, and print only the runs that fail
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=1_000_000))]
    seeds: Option<u64>,
    /// With --seeds, start no more runs after the first failure
    #[arg(long, requires = "seeds")]
    fail_fast: bool,
    /// Log to standard error, as in `info` or `info,mesh_sim_nodes=debug`. It does not change the run
    #[arg(long, value_name = "FILTER", conflicts_with = "seeds")]
    log: Option<Targets>,
}

fn scenario_names() -> PossibleValuesParser {
    SCENARIOS.iter().map(|scenario| PossibleValue::new(scenario.name).help(scenario.about)).into()
}

fn repeat_command(scenario: &Scenario, seed: u64) -> String {
    format!("repeat with: cargo xtask sim {} --seed {seed} --log info", scenario.name)
}

/// Runs one seed in this process, and returns whether it passed.
fn run_one(scenario: &'static Scenario, seed: u64) -> bool {
    let fail = move |why: &str| -> ! {
        println!("FAILED: {why}\n{}", repeat_command(scenario, seed));
        std::process::exit(1)
    };
    // tokio would catch the panic of a task, and the run would go on without it.
    std::panic::set_hook(Box::new(move |panic| {
        let backtrace = std::backtrace::Backtrace::capture();
        if backtrace.status() == std::backtrace::BacktraceStatus::Captured {
            eprintln!("{backtrace}");
        }
        fail(&format!("no panic: {}", panic.to_string().replace('\n', " ")))
    }));
    std::thread::spawn(move || {
        std::thread::sleep(HANG);
        fail("no endless loop: the run has not ended")
    });
    let report = scenario.run(seed);
    print!("{report}");
    if !report.violations.is_empty() {
        println!("{}", repeat_command(scenario, seed));
    }
    report.violations.is_empty()
}

fn main() -> ExitCode {
    let args = Args::parse();
    if !mesh_sim_os::SUPPORTED {
        eprintln!("whole nodes can be simulated only on Linux with glibc");
        return ExitCode::FAILURE;
    }
    let scenario = SCENARIOS.iter().find(|scenario| scenario.name == args.scenario);
    let scenario = scenario.expect("the parser takes no other name");
    args.log.into_iter().for_each(logging::start);
    let passed = match args.seeds {
        Some(count) => seeds::run(scenario, args.seed, count, args.fail_fast),
        None => run_one(scenario, args.seed),
    };
    if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
