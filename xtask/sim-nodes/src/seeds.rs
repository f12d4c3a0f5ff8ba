//! Runs many seeds, each in a process of its own.

use std::collections::BTreeMap;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use mesh_sim_nodes::Scenario;
use parking_lot::Mutex;

#[derive(Default)]
struct Totals {
    started: u64,
    failed: u64,
    /// The sums of the counts that the runs printed.
    counts: BTreeMap<String, u64>,
    time: Duration,
    slowest: (Duration, u64),
}

impl Totals {
    fn add(&mut self, seed: u64, output: &str, time: Duration) {
        let counts = output.lines().filter_map(|line| line.trim_start().split_once("  "));
        for (count, name) in counts {
            if let Ok(count) = count.parse::<u64>() {
                *self.counts.entry(name.into()).or_default() += count;
            }
        }
        (self.time, self.slowest) = (self.time + time, self.slowest.max((time, seed)));
    }
}

/// Runs one seed. Returns what it printed, and the first reason if it failed.
fn run_child(scenario: &Scenario, seed: u64) -> (String, Option<String>) {
    let run = std::env::current_exe().and_then(|program| {
        Command::new(program).args([scenario.name, "--seed", &seed.to_string()]).output()
    });
    let output = match run {
        Ok(output) => output,
        Err(error) => return (String::new(), Some(format!("FAILED: cannot start: {error}"))),
    };
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    let reason = text.lines().find(|line| line.starts_with("FAILED")).map(String::from);
    let reason = reason.unwrap_or_else(|| format!("FAILED: {}", output.status));
    (text, (!output.status.success()).then_some(reason))
}

/// Runs `count` seeds from `first`, prints the failures and the totals, and returns whether all passed.
pub(crate) fn run(scenario: &Scenario, first: u64, count: u64, fail_fast: bool) -> bool {
    let totals = Mutex::new(Totals::default());
    let next_seed = || {
        let mut totals = totals.lock();
        let wanted = totals.started < count && !(fail_fast && totals.failed > 0);
        totals.started += u64::from(wanted);
        wanted.then(|| first.wrapping_add(totals.started - 1))
    };
    let work = |core| {
        mesh_sim_os::stay_on_core(Some(core));
        while let Some(seed) = next_seed() {
            let start = Instant::now();
            let (output, failure) = run_child(scenario, seed);
            totals.lock().add(seed, &output, start.elapsed());
            if let Some(reason) = failure {
                totals.lock().failed += 1;
                println!("seed {seed} {reason}\n  {}", crate::repeat_command(scenario, seed));
            }
        }
    };
    let cores = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| (0..cores).for_each(|core| _ = scope.spawn(move || work(core))));

    let Totals { started, failed, counts, time, slowest } = totals.into_inner();
    counts.iter().for_each(|(name, count)| println!("{count:>10}  {name}"));
    println!(
        "{}: {} of {started} seeds pass, in {:.2} s each; seed {} took longest, {:.2} s",
        scenario.name,
        started - failed,
        time.as_secs_f64() / started as f64,
        slowest.1,
        slowest.0.as_secs_f64(),
    );
    failed == 0
}
