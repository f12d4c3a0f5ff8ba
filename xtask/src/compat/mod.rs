//! `cargo xtask compat`: checks that the working tree breaks nothing that is released.

mod api;
mod cli;
mod data;
mod site;
mod upgrade;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};

use crate::{build_for_tests, cargo, empty_folder, root, succeed, target};

/// Every release. After adding one, run `cargo xtask compat write-fixture --release COMMIT`.
const RELEASES: [Release; 1] =
    [Release { commit: "1a3961a", unstable_features: &["mesh-pubsub/sim"] }];

const USAGE: &str = "\
usage: cargo xtask compat [PART].. [--release COMMIT] [--old-binary FILE] [--new-binary FILE]

  fixture        the committed files of a release open whole; needs no old build
  data           the same for files that the release's binary writes now
  cli            the release's command line works against new nodes
  upgrade        a realm under load is upgraded one node at a time, and loses nothing
  api            the Rust API of the release's crates is unchanged
  write-fixture  writes the committed files again; runs only when it is named";

const DEFAULT_PARTS: [&str; 5] = ["fixture", "data", "cli", "upgrade", "api"];

struct Release {
    commit: &'static str,
    /// The Cargo features that the release's manifests called unstable, as `CRATE/FEATURE`.
    unstable_features: &'static [&'static str],
}

impl Release {
    /// The folder under `target/` for all that is built from this release.
    fn folder(&self) -> Result<PathBuf> {
        Ok(work_folder()?.join(self.commit))
    }

    /// The committed archive of the files that this release's binary wrote.
    fn fixture(&self) -> PathBuf {
        root().join(format!("xtask/compat/{}.tar.gz", self.commit))
    }

    /// Returns a Cargo command for the release's sources, which are unpacked on first use.
    fn cargo(&self, args: &[&str]) -> Result<Command> {
        let folder = self.folder()?;
        let source = folder.join("source");
        if !source.exists() {
            let (unpacked, archive) = (empty_folder(folder.join("unpacked"))?, folder.join("tar"));
            let mut git = Command::new("git");
            git.current_dir(root()).args(["archive", self.commit, "--output"]).arg(&archive);
            succeed(&mut git).context("a shallow clone needs `git fetch --unshallow`")?;
            succeed(Command::new("tar").arg("-xf").arg(&archive).current_dir(&unpacked))?;
            fs::remove_file(archive)?;
            fs::rename(unpacked, &source)?;
        }
        let mut command = cargo(args);
        command.current_dir(source);
        command.env("CARGO_TARGET_DIR", folder.join("target")).env("CARGO_INCREMENTAL", "0");
        Ok(command)
    }

    /// Returns the release's `mesh` binary, which is built on first use.
    fn binary(&self) -> Result<PathBuf> {
        let folder = self.folder()?;
        let binary = folder.join("mesh");
        if !binary.exists() {
            succeed(&mut self.cargo(&["build", "--locked", "--package", "mesh-node"])?)?;
            fs::rename(folder.join("target/debug/mesh"), &binary)?;
        }
        Ok(binary)
    }
}

fn work_folder() -> Result<PathBuf> {
    Ok(target()?.join("compat"))
}

#[derive(Default)]
struct Options<'a> {
    parts: Vec<&'a str>,
    release: Option<&'a str>,
    old_binary: Option<PathBuf>,
    new_binary: Option<PathBuf>,
}

impl<'a> Options<'a> {
    fn parse(mut args: &[&'a str]) -> Result<Self> {
        let file = |path: &str| {
            Path::new(path).canonicalize().with_context(|| format!("cannot find {path}"))
        };
        let mut options = Self::default();
        while let [first, rest @ ..] = args {
            args = rest;
            if DEFAULT_PARTS.contains(first) || *first == "write-fixture" {
                options.parts.push(first);
                continue;
            }
            match (*first, args.split_off_first()) {
                ("--release", Some(commit)) => options.release = Some(commit),
                ("--old-binary", Some(path)) => options.old_binary = Some(file(path)?),
                ("--new-binary", Some(path)) => options.new_binary = Some(file(path)?),
                _ => bail!("{USAGE}"),
            }
        }
        if options.parts.is_empty() {
            options.parts = DEFAULT_PARTS.into();
        }
        Ok(options)
    }

    fn old_binary(&self, release: &Release) -> Result<PathBuf> {
        self.old_binary.clone().map_or_else(|| release.binary(), Ok)
    }

    fn new_binary(&self) -> Result<PathBuf> {
        match &self.new_binary {
            Some(binary) => Ok(binary.clone()),
            None => build_for_tests().and_then(|()| Ok(target()?.join("debug/mesh"))),
        }
    }
}

/// Runs the parts that `args` name for each release. A part that fails does not stop the others.
pub(crate) fn run(args: &[&str]) -> Result<()> {
    let options = Options::parse(args)?;
    let chosen = |release: &&Release| options.release.is_none_or(|name| name == release.commit);
    let releases: Vec<_> = RELEASES.iter().filter(chosen).collect();
    ensure!(!releases.is_empty(), "xtask/src/compat/mod.rs lists no such release");
    ensure!(releases.len() == 1 || options.old_binary.is_none(), "--old-binary needs --release");
    let mut failed = Vec::new();
    for release in releases {
        for part in &options.parts {
            let (name, start) = (format!("{} {part}", release.commit), Instant::now());
            eprintln!("== compat {name}");
            match run_part(part, release, &options) {
                Ok(()) => eprintln!("{name}: ok, in {} s", start.elapsed().as_secs()),
                Err(error) => {
                    eprintln!("{name}: {error:#}");
                    failed.push(name);
                }
            }
        }
    }
    ensure!(failed.is_empty(), "compat failed: {}", failed.join(", "));
    Ok(())
}

fn run_part(part: &str, release: &Release, options: &Options) -> Result<()> {
    let folder = empty_folder(work_folder()?.join("run").join(release.commit).join(part))?;
    let (old, new) = (|| options.old_binary(release), || options.new_binary());
    let result = match part {
        "fixture" => data::check(&folder, &release.fixture(), &new()?),
        "data" => {
            let (archive, new) = (folder.join("written.tar.gz"), new()?);
            data::write(&folder, &archive, &old()?)
                .and_then(|()| data::check(&folder, &archive, &new))
        }
        "write-fixture" => data::write(&folder, &release.fixture(), &old()?),
        "cli" => cli::check(&folder, &old()?, &new()?),
        "upgrade" => upgrade::check(&folder, &old()?, &new()?),
        "api" => api::check(&folder, release),
        _ => bail!("{USAGE}"),
    };
    result.with_context(|| format!("failed, and left its files in {}", folder.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fixture_is_written_only_on_request() {
        assert_eq!(Options::parse(&[]).unwrap().parts, DEFAULT_PARTS);
        let options = Options::parse(&["--release", "abc", "write-fixture"]).unwrap();
        assert_eq!((options.parts, options.release), (vec!["write-fixture"], Some("abc")));
    }

    #[test]
    fn an_unknown_part_or_a_missing_value_is_refused() {
        for args in [&["apis"][..], &["--release"], &["--old-binary", "/no/such/file"]] {
            assert!(Options::parse(args).is_err(), "{args:?}");
        }
    }
}
