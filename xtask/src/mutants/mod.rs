//! `cargo xtask mutants`: puts faults into a copy of the code, one at a time, and demands that the
//! simulator of whole nodes finds each.

mod list;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use self::list::MUTANTS;
use crate::{cargo, output, root, target};

/// How many seeds a scenario has to find a fault.
const SEEDS: &str = "200";

/// One fault.
struct Mutant {
    name: &'static str,
    /// The scenario that must find it.
    scenario: &'static str,
    /// Each is a file under `crates`, a text that it has once, and the text to put in its place.
    edits: &'static [(&'static str, &'static str, &'static str)],
}

/// Complains of each edit that no longer fits the code.
pub(crate) fn stale_edits() -> Result<Vec<String>> {
    let mut problems = Vec::new();
    for Mutant { name, edits, .. } in MUTANTS {
        for (file, old, _) in *edits {
            let count = fs::read_to_string(root().join("crates").join(file))
                .unwrap_or_default()
                .matches(old)
                .count();
            if count != 1 {
                problems.push(format!("crates/{file} has the text of the mutant {name} {count} times; update xtask/src/mutants/list.rs"));
            }
        }
    }
    Ok(problems)
}

/// Tries the mutants that are `named`, or else all of them.
pub(crate) fn run(named: &[&str]) -> Result<()> {
    let names: Vec<_> = MUTANTS.iter().map(|mutant| mutant.name).collect();
    let unknown = named.iter().find(|name| !names.contains(name));
    ensure!(unknown.is_none(), "there is no mutant {unknown:?}; choose from {}", names.join(", "));
    let problems = stale_edits()?;
    ensure!(problems.is_empty(), "{}", problems.join("\n"));

    let (folder, mut missed) = (target()?.join("mutants"), Vec::new());
    let files = output(
        Command::new("git").args(["ls-files", "-co", "--exclude-standard"]).current_dir(root()),
    )?;
    let read = |file: &str| Some((file.to_owned(), fs::read(root().join(file)).ok()?));
    let sources: Vec<_> = files.lines().filter_map(read).collect();
    let original = folder.join("target/original");
    write_tree(&folder, &sources, &[])?;
    fs::copy(build(&folder)?, &original)?;
    for mutant in MUTANTS.iter().filter(|mutant| named.is_empty() || named.contains(&mutant.name)) {
        write_tree(&folder, &sources, mutant.edits)?;
        let failure = first_failure(&build(&folder)?, mutant.scenario)?;
        if let Some((seed, _)) = &failure {
            let mut control = Command::new(&original);
            let passes = control
                .args([mutant.scenario, "--seed", &seed.to_string()])
                .output()?
                .status
                .success();
            ensure!(passes, "seed {seed} of {} fails without a mutant too", mutant.scenario);
        }
        println!(
            "{} ({}): {}",
            mutant.name,
            mutant.scenario,
            failure.as_ref().map_or("NOT FOUND", |(_, line)| line)
        );
        missed.extend(failure.is_none().then_some(mutant.name));
    }
    ensure!(missed.is_empty(), "{SEEDS} seeds did not find {}", missed.join(", "));
    Ok(())
}

/// Makes `folder` a copy of `sources` with `edits`. Files that are right already are left
/// alone, so that cargo does not build them again.
fn write_tree(
    folder: &Path,
    sources: &[(String, Vec<u8>)],
    edits: &[(&str, &str, &str)],
) -> Result<()> {
    for (file, bytes) in sources {
        let mut bytes = bytes.clone();
        for (_, old, new) in
            edits.iter().filter(|(edited, ..)| file.strip_prefix("crates/") == Some(edited))
        {
            bytes = String::from_utf8(bytes)?.replace(old, new).into_bytes();
        }
        let path = folder.join(file);
        if fs::read(&path).ok().as_ref() != Some(&bytes) {
            fs::create_dir_all(path.parent().context("a file has a folder")?)?;
            fs::write(path, bytes)?;
        }
    }
    Ok(())
}

/// Builds the simulator in `folder`, and returns its path.
fn build(folder: &Path) -> Result<PathBuf> {
    let build =
        ["build", "--profile", "sim", "--package", "mesh-sim-nodes", "--target-dir", "target"];
    output(cargo(&build).current_dir(folder))?;
    Ok(folder.join("target/sim/mesh-sim-nodes"))
}

/// Returns the lowest seed of `scenario` that fails, and the line that says why.
fn first_failure(simulator: &Path, scenario: &str) -> Result<Option<(u64, String)>> {
    let mut search = Command::new(simulator);
    let printed = search.args([scenario, "--seeds", SEEDS, "--fail-fast"]).output()?.stdout;
    let printed = String::from_utf8(printed)?;
    let seed = |line: &str| line.strip_prefix("seed ")?.split(' ').next()?.parse::<u64>().ok();
    let failures = printed.lines().filter_map(|line| Some((seed(line)?, line)));
    Ok(failures.min().map(|(seed, line)| (seed, line.into())))
}
