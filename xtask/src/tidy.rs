//! The repository's rules that no compiler checks.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use serde::Deserialize;

use crate::{cargo, output, root};

/// A crate may depend only on those before it, dev-dependencies included.
pub(crate) const LAYERS: &[&str] = &[
    "mesh-rt",
    "mesh-units",
    "mesh-wire",
    "mesh-event",
    "mesh-telemetry",
    "mesh-tls",
    "mesh-identity",
    "mesh-kad",
    "mesh-swim",
    "mesh-auth",
    "mesh-log",
    "mesh-signature",
    "mesh-gateway",
    "mesh-link",
    "mesh-directory",
    "mesh-realm",
    "mesh-router",
    "mesh-store",
    "mesh-rpc",
    "mesh-channel",
    "mesh-group",
    "mesh-pubsub",
    "mesh-queue",
    "mesh-bridge",
    "mesh-ingress",
    "mesh-proto",
    "mesh-client",
    "mesh-api",
    "mesh-node",
];
const WITHOUT_IO: &[&str] = &[
    "mesh-directory",
    "mesh-rt",
    "mesh-units",
    "mesh-wire",
    "mesh-event",
    "mesh-telemetry",
    "mesh-kad",
    "mesh-swim",
    "mesh-auth",
    "mesh-gateway",
];
/// The one package that may use `unsafe`, and so has lints of its own.
const WITH_UNSAFE: &str = "mesh-sim-os";
const IO_CRATES: [&str; 2] = ["tokio", "quinn"];
/// What an embedded node must not have to build.
const FRONT_END_CRATES: [&str; 6] = ["hyper", "http", "axum", "tonic", "clap", "mesh-api"];

/// Crates that must not need an earlier layer, however indirectly: the server the SDK, the SDK the CA, and pub/sub
/// the gateway's policies.
const APART: [(&str, &str); 3] = [
    ("mesh-api", "mesh-client"),
    ("mesh-client", "mesh-identity"),
    ("mesh-pubsub", "mesh-gateway"),
];

/// Where protocol state machines live, and what would make a simulation differ from its seed.
const STATE_MACHINES: [&str; 3] =
    ["crates/mesh-kad/src", "crates/mesh-swim/src", "crates/mesh-directory/src"];
const AMBIENT: [&str; 6] =
    ["Instant::now", "SystemTime::now", ".elapsed()", "rand::rng(", "rand::random", "tokio::"];

#[derive(Deserialize)]
struct Metadata {
    packages: Vec<Package>,
}

#[derive(Deserialize)]
struct Package {
    name: String,
    manifest_path: PathBuf,
    dependencies: Vec<Dependency>,
}

#[derive(Deserialize)]
struct Dependency {
    name: String,
}

pub(crate) fn check() -> Result<()> {
    let metadata = output(&mut cargo(&["metadata", "--no-deps", "--format-version", "1"]))?;
    let Metadata { packages } = serde_json::from_str(&metadata)?;
    let mut problems = Vec::new();
    for Package { name, manifest_path, dependencies } in &packages {
        if name != WITH_UNSAFE
            && !fs::read_to_string(manifest_path)?.contains("[lints]\nworkspace = true")
        {
            problems.push(format!("{name} does not take the workspace's lints"));
        }
        if manifest_path.ancestors().nth(2).is_some_and(|folder| folder.ends_with("crates")) {
            let dependencies: Vec<_> =
                dependencies.iter().map(|dependency| &*dependency.name).collect();
            problems.extend(layering(name, &dependencies));
            problems.extend(usable_alone(name, manifest_path)?);
            if !fs::read_to_string(manifest_path.with_file_name("src/lib.rs"))?.contains("//! ```")
            {
                problems.push(format!("{name} has no example in its crate-level doc"));
            }
        }
        if WITHOUT_IO.contains(&name.as_str()) {
            problems.extend(pulled_in(name, &IO_CRATES)?);
        }
    }
    problems.extend(pulled_in("mesh-node", &FRONT_END_CRATES)?);
    for (package, banned) in APART {
        problems.extend(pulled_in(package, &[banned])?);
    }
    for folder in STATE_MACHINES {
        for file in rust_files(&root().join(folder))? {
            let found = ambient_inputs(&fs::read_to_string(&file)?);
            let file = file.strip_prefix(root())?.display();
            problems.extend(found.iter().map(|(line, word)| {
                format!(
                    "{file}:{line}: a state machine must not use {word}; pass it `now` and a seed"
                )
            }));
        }
    }
    problems.extend(crate::mutants::stale_edits()?);
    ensure!(problems.is_empty(), "{}", problems.join("\n"));
    eprintln!("tidy: {} packages are in order", packages.len());
    Ok(())
}

/// Complains of a crate that lacks a README, an example or its licences, or that hides an item from its docs.
fn usable_alone(name: &str, manifest: &Path) -> Result<Vec<String>> {
    let needed = ["README.md", "examples", "LICENSE-APACHE", "LICENSE-MIT"].into_iter();
    let missing = needed.filter(|file| !manifest.with_file_name(file).exists());
    let mut problems: Vec<_> = missing.map(|file| format!("{name} has no {file}")).collect();
    for file in rust_files(&manifest.with_file_name("src"))? {
        if fs::read_to_string(&file)?.contains("doc(hidden)") {
            problems
                .push(format!("{} hides an item; document it or make it private", file.display()));
        }
    }
    Ok(problems)
}

fn layering(name: &str, dependencies: &[&str]) -> Vec<String> {
    let Some(layer) = LAYERS.iter().position(|layer| *layer == name) else {
        return vec![format!("{name} has no place among the layers in xtask/src/tidy.rs")];
    };
    let breach = |dependency: &&str| match *dependency {
        "bincode" if name != "mesh-wire" => {
            Some(format!("{name} uses bincode; use mesh_wire::codec"))
        }
        // Its order differs from run to run, so a simulation could not be repeated.
        "foldhash" if name != "mesh-rt" => {
            Some(format!("{name} uses foldhash; use mesh_rt::HashMap"))
        }
        _ if LAYERS[layer + 1..].contains(dependency) => {
            Some(format!("{name} depends on {dependency}, which is a later layer"))
        }
        _ => None,
    };
    dependencies.iter().filter_map(breach).collect()
}

/// Complains of each of `banned` that `package` needs, however indirectly, without its default features.
fn pulled_in(package: &str, banned: &[&str]) -> Result<Vec<String>> {
    let tree = ["tree", "--no-default-features", "--edges", "normal", "--prefix", "none"];
    let tree = output(cargo(&tree).args(["--package", package]))?;
    let used = |name: &&&str| tree.lines().any(|line| line.split(' ').next() == Some(**name));
    Ok(banned
        .iter()
        .filter(used)
        .map(|name| format!("{package} must not pull in {name}"))
        .collect())
}

/// Line numbers and words, outside comments and unit tests.
fn ambient_inputs(source: &str) -> Vec<(usize, &'static str)> {
    let code = source.split("#[cfg(test)]\nmod tests {").next().unwrap_or_default();
    let lines = (1..).zip(code.lines()).filter(|(_, line)| !line.trim_start().starts_with("//"));
    lines
        .filter_map(|(number, line)| {
            Some((number, *AMBIENT.iter().find(|word| line.contains(**word))?))
        })
        .collect()
}

fn rust_files(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.file_stem().is_some_and(|stem| stem == "tests") {
            continue;
        } else if path.is_dir() {
            files.extend(rust_files(&path)?);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    Ok(files)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crate_may_use_earlier_layers_only() {
        assert!(layering("mesh-link", &["mesh-wire", "mesh-link", "tokio"]).is_empty());
        assert_eq!(
            layering("mesh-kad", &["mesh-swim"]),
            ["mesh-kad depends on mesh-swim, which is a later layer"]
        );
        assert_eq!(
            layering("mesh-kad", &["bincode"]),
            ["mesh-kad uses bincode; use mesh_wire::codec"]
        );
        assert_eq!(layering("mesh-new", &[]).len(), 1);
    }

    #[test]
    fn a_clock_is_found_in_code_but_not_in_comments_or_tests() {
        let source = "/// Instant::now()\nlet t = Instant::now();\n#[cfg(test)]\nmod tests {\nrand::rng()\n}";
        assert_eq!(ambient_inputs(source), [(2, "Instant::now")]);
        assert!(ambient_inputs("use rand::rngs::SmallRng;").is_empty());
    }
}
