//! Repository tasks: `cargo xtask TASK`.
//!
//! It builds in seconds. The simulator and the benchmarks are packages of their own, which it
//! starts with optimisations on.

mod clients;
mod compat;
mod dashboard;
mod deploy;
mod dist;
mod installs;
mod mutants;
mod page;
mod tidy;

use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, bail, ensure};

const USAGE: &str = "\
usage: cargo xtask TASK

  ci                                     all that must pass before a change lands
  tidy                                   layer order and other repository rules
  proto                                  mesh-proto's generated code, from mesh.proto
  clients [--no-fuzz]                    the manual's curl and Python examples, and schemathesis
  compat [PART]..                        that nothing released is broken: API, nodes, CLI, files
  deploy                                 the chart, the Compose file and the unit, with real nodes
  dist                                   a release archive under target/dist/
  installs [STEP].. [--debug]            every way to install: archive, git, package, crates
  dashboard [--screenshot]               the dashboard in Chromium, and docs/dashboard.png
  sim [SCENARIO] [--seed S] [--seeds N]  the control plane in virtual time; or whole nodes, in the
                                         scenarios store, groups, queues and gateways
  mutants [NAME]..                       that those scenarios find faults which are put into the code
  chaos [SCENARIO] [--minutes N]         real processes under faults, in network namespaces
  bench [CASE].. [--quick] [--json]      speed and memory, beside Zenoh and NATS";

/// The scenarios that run whole nodes.
const WHOLE_NODES: [&str; 4] = ["store", "groups", "queues", "gateways"];

fn main() -> ExitCode {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let args: Vec<&str> = args.iter().map(String::as_str).collect();
    match run(&args) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(args: &[&str]) -> Result<()> {
    match args {
        ["ci"] => ci(),
        ["clients"] => clients::run(true),
        ["clients", "--no-fuzz"] => clients::run(false),
        ["compat", args @ ..] => compat::run(args),
        ["deploy"] => deploy::check(),
        ["dist"] => dist::build(false).map(|archive| println!("{}", archive.display())),
        ["installs", args @ ..] => installs::check(args),
        ["dashboard"] => dashboard::run(false),
        ["dashboard", "--screenshot"] => dashboard::run(true),
        ["proto"] => succeed(&mut cargo(&["run", "--quiet", "--package", "mesh-protogen"])),
        ["tidy"] => tidy::check(),
        ["sim", args @ ..] if args.iter().any(|arg| WHOLE_NODES.contains(arg)) => {
            simulate("mesh-sim-nodes", "sim", args)
        }
        ["sim", args @ ..] => simulate("mesh-sim", "dist", args),
        ["mutants", names @ ..] => mutants::run(names),
        // Unoptimised, since it measures no speed and debug assertions should hold under faults too.
        ["chaos", args @ ..] => beside_mesh("mesh-chaos", "test", args),
        ["bench", args @ ..] => beside_mesh("mesh-bench", "dist", args),
        ["help" | "--help" | "-h"] => {
            println!("{USAGE}");
            Ok(())
        }
        _ => bail!("{USAGE}"),
    }
}

fn simulate(package: &str, profile: &str, args: &[&str]) -> Result<()> {
    succeed(&mut cargo(&["build", "--profile", profile, "--package", package]))?;
    exit_with(&target()?.join(profile).join(package), args)
}

/// Builds and runs a package that starts the `mesh` binary from its own folder.
fn beside_mesh(package: &str, profile: &str, args: &[&str]) -> Result<()> {
    let build = ["build", "--profile", profile, "--package", "mesh-node", "--package", package];
    succeed(&mut cargo(&build))?;
    let program = target()?.join(if profile == "test" { "debug" } else { profile }).join(package);
    exit_with(&program, args)
}

/// Runs `program`, and ends this process with its status.
fn exit_with(program: &Path, args: &[&str]) -> Result<()> {
    let status = Command::new(program)
        .args(args)
        .status()
        .with_context(|| format!("cannot run {program:?}"))?;
    // It has said why.
    std::process::exit(status.code().unwrap_or(1))
}

fn ci() -> Result<()> {
    let step = |line: &str| {
        eprintln!("== cargo {line}");
        succeed(cargo(&line.split(' ').collect::<Vec<_>>()).env("RUSTDOCFLAGS", "-D warnings"))
    };
    step("fmt --all --check")?;
    step("fmt --check --manifest-path xtask/fuzz/Cargo.toml")?;
    step("fmt --check --manifest-path benches/peers/Cargo.toml")?;
    tidy::check()?;
    // Advisories need the network, and change without a commit. See docs/contributing.md.
    step("deny --locked check bans licenses sources")?;
    step("clippy --locked --workspace --all-targets --all-features -- -D warnings")?;
    step("clippy --locked --package mesh-node --no-default-features -- -D warnings")?;
    step("doc --locked --workspace --no-deps")?;
    // These two are never published, and depend on crates that are not either.
    let exclude = "--exclude mesh-sim-os --exclude mesh-sim-nodes";
    step(&format!("package --quiet --locked --workspace {exclude} --no-verify --allow-dirty"))?;
    step("test --workspace")?;
    compat::run(&["fixture"])?;
    clients::run(false)
}

fn root() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))
}

/// Builds `target/debug/mesh` as `cargo test` does. `--bin` would pick other features, and so build
/// every crate a second time.
fn build_for_tests() -> Result<()> {
    succeed(&mut cargo(&["build", "--quiet", "--profile", "test", "--workspace", "--test", "node"]))
}

fn target() -> Result<PathBuf> {
    let metadata = output(&mut cargo(&["metadata", "--no-deps", "--format-version", "1"]))?;
    let metadata: serde_json::Value = serde_json::from_str(&metadata)?;
    Ok(metadata["target_directory"].as_str().context("cargo names no target folder")?.into())
}

/// Makes `folder`, or empties it.
fn empty_folder(folder: PathBuf) -> Result<PathBuf> {
    if folder.exists() {
        std::fs::remove_dir_all(&folder)?;
    }
    std::fs::create_dir_all(&folder)?;
    Ok(folder)
}

fn cargo(args: &[&str]) -> Command {
    let mut command = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()));
    command.args(args).current_dir(root());
    // `cargo run` describes xtask in these. Build scripts that watch them would run again.
    let of_xtask =
        |name: &String| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
    for name in std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()).filter(of_xtask)
    {
        command.env_remove(name);
    }
    command
}

fn describe(command: &Command) -> String {
    let args: Vec<_> = command.get_args().map(|arg| arg.to_string_lossy()).collect();
    let program = Path::new(command.get_program()).file_name().unwrap_or_default();
    format!("`{} {}`", program.display(), args.join(" "))
}

fn succeed(command: &mut Command) -> Result<()> {
    let status = command.status().with_context(|| format!("cannot run {}", describe(command)))?;
    ensure!(status.success(), "{} failed", describe(command));
    Ok(())
}

fn output(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run {}", describe(command)))?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{} failed: {errors}", describe(command));
    Ok(String::from_utf8(output.stdout)?)
}
