//! `cargo xtask dist`: the release archive.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde::Deserialize;

use crate::{build_for_tests, cargo, empty_folder, output, root, succeed, target};

/// What the archive has beside the binary and its dependencies' licences.
const CONTENTS: [&str; 6] = [
    "README.md",
    "LICENSE-APACHE",
    "LICENSE-MIT",
    "docs",
    "crates/mesh-node/deploy",
    "crates/mesh-proto/proto",
];

/// Builds the binary, and returns the archive. `debug` is for trying the packing out.
pub(crate) fn build(debug: bool) -> Result<PathBuf> {
    let (profile, suffix) = if debug {
        build_for_tests()?;
        ("debug", "-debug")
    } else {
        succeed(&mut cargo(&["build", "--locked", "--profile", "dist", "--package", "mesh-node"]))?;
        ("dist", "")
    };
    let (target, host) = (target()?, host()?);
    let name = format!("mesh-{}-{host}{suffix}", env!("CARGO_PKG_VERSION"));
    let (dist, archive) = (target.join("dist"), format!("{name}.tar.gz"));

    let stage = empty_folder(dist.join(&name))?;
    fs::copy(target.join(profile).join("mesh"), stage.join("mesh"))?;
    succeed(Command::new("cp").arg("-R").args(CONTENTS).arg(&stage).current_dir(root()))?;
    fs::write(stage.join("LICENSE-DEPENDENCIES"), licences(&host)?)?;
    // Whoever unpacks it as root must not hand the files to the builder's user id.
    let tar = ["--owner=0", "--group=0", "--numeric-owner", "-czf", &archive, &name];
    succeed(Command::new("tar").args(tar).current_dir(&dist))?;
    fs::remove_dir_all(stage)?;
    Ok(dist.join(archive))
}

fn host() -> Result<String> {
    let about = output(&mut cargo(&["--version", "--verbose"]))?;
    let host = about.lines().find_map(|line| line.strip_prefix("host: "));
    Ok(host.context("cargo names no host")?.into())
}

#[derive(Deserialize)]
struct Metadata {
    packages: Vec<Package>,
}

#[derive(Deserialize)]
struct Package {
    name: String,
    version: String,
    license: Option<String>,
    source: Option<String>,
    manifest_path: PathBuf,
}

/// The crates in the binary, and each licence text that they come with, once.
fn licences(host: &str) -> Result<String> {
    let tree = ["tree", "--package", "mesh-node", "--edges", "normal", "--prefix", "none"];
    let tree = output(&mut cargo(&tree))?;
    let used: BTreeSet<Vec<_>> =
        tree.lines().map(|line| line.split(' ').take(2).collect()).collect();
    let metadata = ["metadata", "--format-version", "1", "--filter-platform", host];
    let Metadata { packages } = serde_json::from_str(&output(&mut cargo(&metadata))?)?;

    let mut all = String::from("The mesh binary is built with these crates.\n\n");
    let mut texts = BTreeMap::<String, BTreeSet<&str>>::new();
    for Package { name, version, license, source, manifest_path } in &packages {
        if source.is_some() && used.contains(&vec![&**name, &format!("v{version}")]) {
            all += &format!("{name} {version}: {}\n", license.as_deref().unwrap_or("see below"));
            for file in licence_files(&manifest_path.with_file_name(""))? {
                let text = String::from_utf8_lossy(&fs::read(file)?).trim().to_owned();
                texts.entry(text).or_default().insert(name);
            }
        }
    }
    for (text, names) in texts {
        all += &format!("\n\n======== {}\n\n{text}\n", Vec::from_iter(names).join(", "));
    }
    Ok(all)
}

fn licence_files(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().to_uppercase();
        let is_licence = ["LICEN", "COPYING", "NOTICE"].iter().any(|word| name.starts_with(word));
        files.extend(Some(entry.path()).filter(|path| is_licence && path.is_file()));
    }
    Ok(files)
}
