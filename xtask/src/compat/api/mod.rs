//! Checks that the Rust API of a release's crates is unchanged.
//!
//! Each side's rustdoc JSON is [merged](merge) into one crate, so that an item is checked in full
//! wherever it is defined. cargo-semver-checks then runs its lints on the pair. It compares no
//! types, so [`surface`] compares those.

mod merge;
mod render;
mod sample;
mod surface;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde_json::Value;

use super::{Release, work_folder};
use crate::{cargo, empty_folder, output, succeed, target};

const TOOL_VERSION: &str = "0.51.0";

/// These flags have rustdoc write JSON. That is unstable, so it also needs `RUSTC_BOOTSTRAP=1`.
const JSON_FLAGS: [&str; 5] = [
    "-Zunstable-options",
    "--output-format=json",
    "--document-private-items",
    "--document-hidden-items",
    "--cap-lints=allow",
];
const DOC: [&str; 5] = ["doc", "--locked", "--workspace", "--no-deps", "--lib"];
const METADATA: [&str; 4] = ["metadata", "--no-deps", "--format-version", "1"];

#[derive(Deserialize)]
struct Package {
    name: String,
    manifest_path: PathBuf,
    features: BTreeMap<String, Vec<String>>,
}

impl Package {
    fn crate_name(&self) -> String {
        self.name.replace('-', "_")
    }
}

pub(super) fn check(folder: &Path, release: &Release) -> Result<()> {
    let tool = tool()?;
    sample::check_tool(&tool, &folder.join("sample"))?;

    let rustdoc = rustdoc_script(&work_folder()?)?;
    let old_packages = packages(&mut release.cargo(&METADATA)?)?;
    let new_packages = packages(&mut cargo(&METADATA))?;
    let old_folder = release_json(release, &rustdoc, &old_packages)?;
    forget_docs(&target()?.join("doc"), &new_packages)?;
    succeed(cargo(&DOC).env("RUSTDOC", &rustdoc))?;
    let released: Vec<_> = old_packages.iter().map(Package::crate_name).collect();
    let old = merge::merge(&read_json(&old_folder, &old_packages)?, &released)?;
    let new = merge::merge(&read_json(&target()?.join("doc"), &new_packages)?, &released)?;

    let mut problems = lost_features(&old_packages, &new_packages, release.unstable_features);
    let comparison = surface::compare(&old, &new)?;
    eprintln!("{} crates had {} signatures and paths", released.len(), comparison.count);
    problems.extend(comparison.problems);
    problems.extend(semver_checks(&tool, folder, &old, &new)?);
    ensure!(problems.is_empty(), "the API is broken:\n{}", problems.join("\n"));
    Ok(())
}

/// The packages of a workspace that are released, which are those in `crates/`.
fn packages(metadata: &mut Command) -> Result<Vec<Package>> {
    let mut metadata: Value = serde_json::from_str(&output(metadata)?)?;
    let packages: Vec<Package> = serde_json::from_value(metadata["packages"].take())?;
    let is_released = |package: &Package| {
        package.manifest_path.ancestors().nth(2).is_some_and(|folder| folder.ends_with("crates"))
    };
    Ok(packages.into_iter().filter(is_released).collect())
}

/// Cargo does not notice that another rustdoc is to be used. It would skip a crate whose HTML is up to date, and the
/// check would then read that crate's JSON from an earlier run, or find none.
fn forget_docs(folder: &Path, packages: &[Package]) -> Result<()> {
    for name in packages.iter().map(Package::crate_name) {
        for file in [folder.join(&name).join("index.html"), folder.join(format!("{name}.json"))] {
            if file.exists() {
                fs::remove_file(file)?;
            }
        }
    }
    Ok(())
}

/// Writes a script for Cargo to run in place of rustdoc. Setting `RUSTC_BOOTSTRAP` only in there
/// lets Cargo keep the dependencies that it has already checked.
fn rustdoc_script(folder: &Path) -> Result<PathBuf> {
    let script = folder.join("rustdoc-json");
    let flags = JSON_FLAGS.join(" ");
    fs::write(&script, format!("#!/bin/sh\nRUSTC_BOOTSTRAP=1 exec rustdoc \"$@\" {flags}\n"))?;
    succeed(Command::new("chmod").arg("+x").arg(&script))?;
    Ok(script)
}

/// Returns the folder with the release's rustdoc JSON, which is built once for each toolchain.
fn release_json(release: &Release, rustdoc: &Path, packages: &[Package]) -> Result<PathBuf> {
    let version = output(Command::new("rustdoc").arg("--version"))?;
    let version = version.split(' ').nth(1).context("rustdoc gives no version")?;
    let folder = release.folder()?;
    let kept = folder.join(format!("api-{version}"));
    if !kept.exists() {
        succeed(release.cargo(&DOC)?.env("RUSTDOC", rustdoc))?;
        let partial = empty_folder(folder.join("api-partial"))?;
        for file in packages.iter().map(|package| package.crate_name() + ".json") {
            fs::copy(folder.join("target/doc").join(&file), partial.join(&file))?;
        }
        fs::rename(partial, &kept)?;
    }
    Ok(kept)
}

fn read_json(folder: &Path, packages: &[Package]) -> Result<Vec<Value>> {
    let read = |package: &Package| read_crate(&folder.join(package.crate_name() + ".json"));
    packages.iter().map(read).collect()
}

fn read_crate(file: &Path) -> Result<Value> {
    let bytes = fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
    Ok(serde_json::from_slice(&bytes)?)
}

/// Complains of each released feature that is gone, or is no longer a default.
fn lost_features(old: &[Package], new: &[Package], unstable: &[&str]) -> Vec<String> {
    let list = |packages: &[Package]| {
        let mut lines = Vec::new();
        for Package { name, features, .. } in packages {
            lines.extend(features.keys().map(|feature| format!("{name}/{feature}")));
            let defaults = features.get("default").into_iter().flatten();
            lines.extend(defaults.map(|feature| format!("{name}/{feature} as a default")));
        }
        lines
    };
    let (old, new) = (list(old), list(new));
    let lost = old.iter().filter(|line| !new.contains(line) && !unstable.contains(&line.as_str()));
    lost.map(|line| format!("gone: the feature {line}")).collect()
}

/// Finds the pinned cargo-semver-checks on the `PATH`, or else installs it under `target/`.
fn tool() -> Result<PathBuf> {
    let folder = work_folder()?.join("tools");
    let installed = folder.join("bin/cargo-semver-checks");
    for tool in [Path::new("cargo-semver-checks"), &installed] {
        let version = output(Command::new(tool).args(["semver-checks", "--version"]));
        if version.is_ok_and(|text| text.split_whitespace().nth(1) == Some(TOOL_VERSION)) {
            return Ok(tool.into());
        }
    }
    let mut install = cargo(&["install", "cargo-semver-checks", "--version", TOOL_VERSION]);
    install.args(["--locked", "--debug", "--force", "--root"]).arg(folder);
    // Its own profile optimises every dependency, which takes longer than all its runs here.
    install.args(["--config", r#"profile.dev.package."*".opt-level=0"#]);
    succeed(install.args(["--config", "profile.dev.debug=false"]))?;
    Ok(installed)
}

/// Runs cargo-semver-checks on two merged crates, and returns its report if it fails.
fn semver_checks(tool: &Path, folder: &Path, old: &Value, new: &Value) -> Result<Option<String>> {
    let mut command = Command::new(tool);
    // Both sides have the same version. A minor release allows additions and deprecations, and
    // has every lint for a breaking change run.
    command.args(["semver-checks", "--release-type", "minor", "--color", "never"]);
    for (side, json) in [("baseline", old), ("current", new)] {
        let file = folder.join(format!("{side}.json"));
        fs::write(&file, serde_json::to_vec(json)?)?;
        command.arg(format!("--{side}-rustdoc")).arg(file);
    }
    let run = command.output().context("cannot run cargo-semver-checks")?;
    let report = String::from_utf8_lossy(&[run.stdout, run.stderr].concat()).into_owned();
    fs::write(folder.join("semver-checks.txt"), &report)?;
    Ok((!run.status.success()).then_some(report))
}
