//! `cargo xtask chaos`: real `mesh` processes under load and faults.
//!
//! Each scenario runs as the first process of new network, mount and process namespaces, and makes
//! its hosts inside them. They have no route out, and the kernel removes them, with every process
//! and mount, when that one process ends, however it does.

mod checker;
mod client;
mod history;
mod load;
mod net;
mod scenarios;
mod site;
mod soak;
mod storage;

use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::sync::OnceLock;
use std::time::{Duration, Instant};
use std::{env, fs, io, process, thread};

use anyhow::{Context, Result, bail, ensure};
use clap::{Parser, ValueEnum};

use self::scenarios::Scenario;

const SANDBOX: [&str; 6] = ["--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"];

/// The `mesh` program that is tested.
static MESH: OnceLock<PathBuf> = OnceLock::new();

/// Runs real nodes through faults in network namespaces, and checks what their clients saw
#[derive(Parser)]
#[command(name = "cargo xtask chaos", bin_name = "cargo xtask chaos")]
struct Args {
    /// Default: all but the soak
    scenario: Option<Scenario>,
    /// How long the soak lasts
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u64).range(1..=240))]
    minutes: u64,
    /// The events a second that the storage scenarios offer
    #[arg(long, default_value_t = 4000, value_parser = clap::value_parser!(u32).range(400..=100_000))]
    rate: u32,
    /// Test this `mesh` program, such as an earlier release [default: the one just built]
    #[arg(long, value_name = "FILE")]
    mesh: Option<PathBuf>,
    /// Run the scenario here, as the sandbox's first process
    #[arg(long, hide = true, requires = "scenario")]
    inside: bool,
    /// Be the client that this JSON describes
    #[arg(long, hide = true)]
    client: Option<String>,
    /// Be a member of the group at these URLs
    #[arg(long, hide = true, value_delimiter = ',')]
    member: Vec<String>,
}

fn main() -> ExitCode {
    let args = Args::parse();
    run(&args)
        .inspect_err(|error| eprintln!("{error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn run(args: &Args) -> Result<()> {
    if let Some(path) = &args.mesh {
        let path = fs::canonicalize(path).with_context(|| format!("cannot find {path:?}"))?;
        MESH.get_or_init(|| path);
    }
    match (&args.client, args.scenario) {
        (Some(plan), _) => client::run(plan),
        _ if !args.member.is_empty() => storage::run_member(&args.member),
        (None, Some(scenario)) if args.inside => inside(scenario, args),
        _ => outside(args),
    }
}

fn outside(args: &Args) -> Result<()> {
    check_machine()?;
    let all =
        Scenario::value_variants().iter().copied().filter(|scenario| *scenario != Scenario::Soak);
    let chosen = args.scenario.map_or_else(|| all.collect(), |scenario| vec![scenario]);
    if chosen.contains(&Scenario::Clocks) {
        storage::find_libfaketime()?;
    }
    let mut failed = 0;
    for scenario in &chosen {
        let name =
            scenario.to_possible_value().context("a scenario has no name")?.get_name().to_owned();
        let folder = beside_this("chaos")?.join(&name);
        if folder.exists() {
            fs::remove_dir_all(&folder).with_context(|| format!("cannot clear {folder:?}"))?;
        }
        fs::create_dir_all(&folder)?;
        println!("{name}");
        let started = Instant::now();
        let mut sandbox = Command::new("unshare")
            .args(SANDBOX)
            .arg(env::current_exe()?)
            .args([&name, "--inside", "--minutes", &args.minutes.to_string()])
            .args(["--rate", &args.rate.to_string(), "--mesh"])
            .arg(mesh_program()?)
            .current_dir(&folder)
            .stdin(Stdio::piped())
            .spawn()?;
        // The sandbox ends when this closes, and so with this process.
        let _lifeline = sandbox.stdin.take();
        if sandbox.wait()?.success() {
            println!("  passed in {} s", started.elapsed().as_secs());
        } else {
            failed += 1;
            println!(
                "  FAILED; logs and histories are in {}; repeat with `cargo xtask chaos {name}`",
                folder.display()
            );
        }
    }
    println!("{} passed, {failed} failed", chosen.len() - failed);
    ensure!(failed == 0, "not every scenario passed");
    Ok(())
}

fn inside(scenario: Scenario, args: &Args) -> Result<()> {
    ensure!(process::id() == 1, "this is not a sandbox; leave out --inside");
    thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        process::exit(1);
    });
    scenario.run(Duration::from_secs(args.minutes * 60), args.rate)
}

fn check_machine() -> Result<()> {
    ensure!(cfg!(target_os = "linux"), "chaos needs Linux, for its network namespaces");
    let runs = |program, args: &[&str]| {
        Command::new(program).args(args).output().is_ok_and(|output| output.status.success())
    };
    let tools = [
        ("ip", "iproute2"),
        ("nft", "nftables"),
        ("unshare", "util-linux"),
        ("mount", "mount"),
        ("curl", "curl"),
    ];
    let absent = tools.iter().filter(|(program, _)| !runs(*program, &["-V"]));
    let mut missing: Vec<_> =
        absent.map(|(program, package)| format!("`{program}` (install {package})")).collect();
    if !net::run("id -u").is_ok_and(|id| id.trim() == "0") {
        missing.push("root (run it with sudo)".into());
    }
    ensure!(missing.is_empty(), "chaos needs {}", missing.join(", and "));
    if !runs("unshare", &[&SANDBOX[..], &["true"]].concat()) {
        bail!("chaos cannot make namespaces here; in a container, it needs --privileged");
    }
    ensure!(mesh_program()?.exists(), "`mesh` is not built; start this with `cargo xtask chaos`");
    Ok(())
}

fn mesh_program() -> Result<PathBuf> {
    MESH.get().cloned().map_or_else(|| beside_this("mesh"), Ok)
}

fn beside_this(name: impl AsRef<Path>) -> Result<PathBuf> {
    Ok(env::current_exe()?.with_file_name(name.as_ref()))
}

/// Waits for `condition`. No passing run comes near the limit, even on a busy machine.
fn until(what: &str, mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    let (started, patience) = (Instant::now(), Duration::from_secs(120));
    while !condition().with_context(|| format!("while waiting until {what}"))? {
        ensure!(started.elapsed() < patience, "waited {patience:?} in vain until {what}");
        thread::sleep(Duration::from_millis(400));
    }
    Ok(())
}
