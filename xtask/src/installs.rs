//! `cargo xtask installs`: every way in which a user gets the product, tried outside the checkout.
//!
//! All builds use the workspace's target folder, so third-party crates are compiled once.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use crate::{cargo, dist, empty_folder, output, root, succeed, target, tidy};

const STEPS: [&str; 4] = ["archive", "git", "package", "crates"];

struct Trial {
    /// Outside the checkout, so that none of its files or settings can help.
    scratch: PathBuf,
    target: PathBuf,
    url: String,
    commit: String,
    debug: bool,
}

pub(crate) fn check(args: &[&str]) -> Result<()> {
    let (flags, steps): (Vec<&str>, Vec<&str>) = args.iter().partition(|arg| **arg == "--debug");
    if let Some(unknown) = steps.iter().find(|step| !STEPS.contains(step)) {
        bail!("there is no step {unknown:?}; give any of {}, or none for all", STEPS.join(", "));
    }
    let git = |args: &[&str]| output(Command::new("git").args(args).current_dir(root()));
    if !git(&["status", "--porcelain"])?.is_empty() {
        eprintln!("warning: the steps `git` and `crates` do not see what is not committed");
    }
    // That of a linked work tree too.
    let repository = git(&["rev-parse", "--path-format=absolute", "--git-common-dir"])?;
    let scratch = std::env::temp_dir().join(format!("mesh-installs-{}", std::process::id()));
    let trial = Trial {
        scratch: empty_folder(scratch)?,
        target: target()?,
        url: format!("file://{}", repository.trim().replace('%', "%25").replace(' ', "%20")),
        commit: git(&["rev-parse", "HEAD"])?.trim().into(),
        debug: !flags.is_empty(),
    };
    // The builds are long, so one failure does not hide the next.
    let mut failures = Vec::new();
    for step in if steps.is_empty() { &STEPS[..] } else { &steps } {
        eprintln!("== {step}");
        let outcome = match *step {
            "archive" => trial.archive(),
            "git" => trial.git(),
            "package" => trial.package(),
            _ => trial.crates(),
        };
        match outcome {
            Ok(()) => eprintln!("== {step}: ok"),
            Err(error) => failures.push(format!("{step}: {error:#}")),
        }
    }
    ensure!(failures.is_empty(), "{}\nsee {}", failures.join("\n"), trial.scratch.display());
    Ok(fs::remove_dir_all(&trial.scratch)?)
}

impl Trial {
    /// Runs in `folder`, with the toolchain that runs this.
    fn cargo(&self, folder: &Path, args: &[&str]) -> Command {
        let mut command = cargo(args);
        command.current_dir(folder).env("CARGO_TARGET_DIR", &self.target);
        command.env("CARGO_INCREMENTAL", "0");
        command
    }

    fn runs_a_mesh(&self, binary: &Path) -> Result<()> {
        succeed(Command::new(binary).args(["dev", "--check"]).current_dir(&self.scratch))
    }

    fn archive(&self) -> Result<()> {
        let (archive, folder) =
            (dist::build(self.debug)?, empty_folder(self.scratch.join("archive"))?);
        let unpack = ["--strip-components=1", "-xzf"];
        succeed(Command::new("tar").args(unpack).arg(archive).current_dir(&folder))?;
        for file in ["LICENSE-MIT", "docs/installing.md", "deploy/mesh.service", "proto/mesh.proto"]
        {
            ensure!(folder.join(file).is_file(), "the archive lacks {file}");
        }
        let licences = fs::read_to_string(folder.join("LICENSE-DEPENDENCIES"))?;
        ensure!(licences.contains("\nquinn "), "the archive lacks its dependencies' licences");
        self.runs_a_mesh(&folder.join("mesh"))
    }

    fn git(&self) -> Result<()> {
        let install =
            ["install", "--locked", "--git", &self.url, "--rev", &self.commit, "mesh-node"];
        let (mut install, folder) = (self.cargo(&self.scratch, &install), self.scratch.join("git"));
        succeed(install.args(self.debug.then_some("--debug")).arg("--root").arg(&folder))?;
        self.runs_a_mesh(&folder.join("bin/mesh"))
    }

    fn package(&self) -> Result<()> {
        // Cargo unpacks a version of a crate once for each path of the target folder, and would
        // verify against the first run's sources for ever. So it gets the folder under a new name.
        let alias = self.scratch.join("target");
        succeed(Command::new("ln").arg("-s").args([&self.target, &alias]))?;
        // The workspace's tools are never published, and some need the rest of the checkout.
        let mut package = self.cargo(root(), &["package", "--locked", "--allow-dirty"]);
        package.args(tidy::LAYERS.iter().flat_map(|name| ["--package", name]));
        succeed(package.env("CARGO_TARGET_DIR", alias))
    }

    /// One project for each crate, so that no other crate turns on a feature that it lacks.
    fn crates(&self) -> Result<()> {
        let alone = tidy::LAYERS.iter().map(|name| (*name, true));
        let mut failed = Vec::new();
        for (name, defaults) in alone.into_iter().chain([("mesh-node", false)]) {
            let folder = empty_folder(self.scratch.join(format!("{name}-{defaults}")))?;
            fs::write(folder.join("Cargo.toml"), self.manifest(name, defaults)?)?;
            fs::write(
                folder.join("main.rs"),
                format!("use {} as _;\n\nfn main() {{}}\n", name.replace('-', "_")),
            )?;
            // The same versions, or nothing that is already compiled would fit.
            fs::copy(root().join("Cargo.lock"), folder.join("Cargo.lock"))?;
            let name =
                if defaults { name.into() } else { format!("{name} without default features") };
            eprintln!("{name}");
            if succeed(&mut self.cargo(&folder, &["run", "--quiet"])).is_err() {
                failed.push(name);
            }
        }
        ensure!(failed.is_empty(), "no project builds with only {}", failed.join(", or "));
        Ok(())
    }

    fn manifest(&self, name: &str, defaults: bool) -> Result<String> {
        let Self { url, commit, .. } = self;
        // The same profile too.
        let workspace = fs::read_to_string(root().join("Cargo.toml"))?;
        let profiles = &workspace[workspace.find("[profile.").context("there is no profile")?..];
        Ok(format!(
            r#"[package]
name = "scratch"
edition = "2024"

[[bin]]
name = "scratch"
path = "main.rs"

[dependencies]
{name} = {{ git = "{url}", rev = "{commit}", default-features = {defaults} }}

[workspace]

{profiles}"#
        ))
    }
}
