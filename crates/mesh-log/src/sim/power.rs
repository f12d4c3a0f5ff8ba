//! Cuts the power at every step.

use mesh_sim_disk::Contents;

use super::workload::{Promises, Verdict, config, run};
use super::{Disk, Rng, cut_power, open, read_all};

const ROUNDS: usize = 40;

/// Set `MESH_LOG_SEEDS` for a longer search. The first seed has a rewrite that is ahead of the
/// checkpoint, which few have.
fn seeds() -> std::ops::Range<u64> {
    5..5 + std::env::var("MESH_LOG_SEEDS").map_or(1, |count| count.parse::<u64>().unwrap())
}

fn record(disk: &Disk, work: impl FnOnce()) -> Vec<Contents> {
    disk.state().history = Some(Vec::new());
    work();
    let mut state = disk.state();
    let mut history = state.history.take().unwrap();
    history.push(state.contents.clone());
    history
}

fn history(seed: u64, skipped_sync: Option<&'static str>) -> (Promises, Vec<Contents>) {
    let (disk, mut promises) = (Disk::default(), Promises::default());
    disk.state().skipped_sync = skipped_sync;
    let history = record(&disk, || promises = run(&disk, seed, ROUNDS));
    assert_eq!(promises.failures, 0);
    (promises, history)
}

fn cut_at_every_step(seed: u64, skipped_sync: Option<&'static str>) -> Verdict<Promises> {
    let ((promises, history), mut rng) = (history(seed, skipped_sync), Rng(seed));
    for (step, contents) in history.iter().enumerate() {
        let disk = cut_power(contents, &mut rng);
        promises.check(&disk, step).map_err(|why| format!("seed {seed}, step {step}: {why}"))?;
    }
    println!("seed {seed}: {} power cuts", history.len());
    Ok(promises)
}

#[test]
fn a_power_cut_at_any_step_keeps_every_acknowledged_record_and_invents_none() {
    let runs: Vec<_> = seeds().map(|seed| cut_at_every_step(seed, None).unwrap()).collect();
    for name in ["plain.a", "brief.a", "capped.a", "table.a"] {
        assert!(runs.iter().any(|run| run.removed(name) > 0), "nothing was removed from {name}");
    }
}

#[test]
fn the_power_cut_test_fails_if_any_kind_of_sync_is_left_out() {
    // An index is the exception: one that was torn is rebuilt.
    for skipped in [".seg", ".seg.tmp", "-1.seg.tmp", "state.a.tmp", "/"] {
        let verdict = cut_at_every_step(0, Some(skipped));
        let why = verdict.err().unwrap_or_else(|| panic!("passed without the sync of {skipped}"));
        println!("without the sync of {skipped}: {why:.150}", why = why.to_string());
    }
}

#[test]
fn what_is_read_after_a_kill_survives_a_power_cut_during_or_after_the_restart() {
    for seed in seeds() {
        let ((promises, history), mut rng) = (history(seed, None), Rng(seed));
        for (step, contents) in history.into_iter().enumerate().step_by(5) {
            let (disk, mut log) = (Disk::with(contents), None);
            let mut restart = record(&disk, || log = Some(open(&disk, &config()).unwrap()));
            let log = log.unwrap();
            let (seen, _) = read_all(&log, log.source()).unwrap();

            let after = cut_power(&restart.pop().unwrap(), &mut rng);
            let reopened = open(&after, &config()).unwrap();
            assert_eq!(read_all(&reopened, log.source()).unwrap().0, seen, "step {step}");

            let during = cut_power(&restart[rng.below(restart.len())], &mut rng);
            promises.check(&during, step).unwrap_or_else(|why| panic!("{seed}, {step}: {why}"));
        }
    }
}
