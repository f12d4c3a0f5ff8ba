//! The command line of the simulator.

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;
use clap::builder::{PossibleValue, PossibleValuesParser, RangedU64ValueParser};
use mesh_sim::SCENARIOS;

/// Drives the protocol state machines in virtual time. The output depends on the arguments alone.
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
}

fn scenario_names() -> PossibleValuesParser {
    SCENARIOS.iter().map(|scenario| PossibleValue::new(scenario.name).help(scenario.about)).into()
}

fn main() -> ExitCode {
    let args = Args::parse();
    let mut passed = true;
    for scenario in SCENARIOS {
        if args.scenario.as_ref().is_none_or(|name| name == scenario.name) {
            let report = scenario.run(args.nodes.unwrap_or(scenario.default_nodes), args.seed);
            passed &= report.passed();
            if writeln!(io::stdout(), "{report}").is_err() {
                return ExitCode::FAILURE;
            }
        }
    }
    if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
