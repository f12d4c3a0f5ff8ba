//! The `mesh` binary.

mod audit;
mod ca;
mod channel_token;
mod client;
mod config;
mod dev;
mod key;
mod log;
mod logging;
mod policy;
mod run;
mod signals;
mod terminal;
mod token;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use futures_util::future::LocalBoxFuture;

use crate::logging::Format;

/// A brokerless, multi-tenant event mesh over QUIC
#[derive(Debug, Parser)]
#[command(
    name = "mesh",
    version,
    after_help = "Start with `mesh dev`, which runs a mesh on this machine."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run a small mesh on this machine, to try things out
    Dev(dev::Args),
    /// Make a realm's certificate authority, and certificates for its nodes
    #[command(subcommand)]
    Ca(ca::CaCommand),
    /// Make tokens for clients
    #[command(subcommand)]
    Token(token::TokenCommand),
    /// Make, list and revoke API keys for clients
    #[command(subcommand)]
    Key(key::Command),
    /// Run a node until SIGTERM or Ctrl-C
    Run {
        /// The node's settings; variables such as MESH__API__LISTEN override its keys
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
        /// How to write the log; RUST_LOG says how much
        #[arg(long, env = "MESH_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
        log_format: Format,
    },
    /// Check a file, and those that it names, without starting a node
    Check {
        /// A node's settings, a rules file or a gateway's policy
        file: PathBuf,
    },
    /// Ask rules or a gateway's policy what they would decide
    #[command(subcommand)]
    Policy(policy::Command),
    /// Publish events
    Pub(client::publish::Args),
    /// Print the events that match a pattern
    Sub(client::subscribe::Args),
    /// Print the stored events that match a pattern, and exit
    Replay(client::replay::Args),
    /// Call a procedure, and print its reply
    Call(client::call::Args),
    /// Provide procedures
    Serve(client::serve::Args),
    /// Use durable work queues
    #[command(subcommand)]
    Queue(client::queue::Command),
    /// Look into a stopped node's data folder
    #[command(subcommand)]
    Log(log::Command),
    /// Check or read a gateway's audit trail
    #[command(subcommand)]
    Audit(audit::Command),
    /// List the nodes of the realm
    Members(client::members::Args),
    /// Say where an event would go, and why
    Trace(client::trace::Args),
    /// See the realms beyond the gateways
    #[command(subcommand)]
    Federation(client::federation::Command),
    /// Measure throughput and latency through running nodes
    Bench(client::bench::Args),
    /// Print a script that completes this program's commands in a shell
    #[command(after_help = "Example:\n  source <(mesh completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

fn main() -> ExitCode {
    match execute(Cli::parse().command) {
        Ok(()) => ExitCode::SUCCESS,
        // A reader such as `head` has closed the pipe because it has seen enough, which is not a
        // failure.
        Err(error) if error.is::<terminal::PipeClosed>() => ExitCode::SUCCESS,
        Err(error) => {
            terminal::note(&format!("error: {error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn execute(command: Command) -> Result<()> {
    match command {
        Command::Ca(command) => command.run(),
        Command::Token(command) => command.run(),
        Command::Key(command) => command.run(),
        Command::Check { file } => config::check(&file),
        Command::Dev(args) => {
            let _logging = logging::start("warn", Format::Text, true)?;
            block_on(Box::pin(dev::run(args)))
        }
        Command::Run { config, log_format } => {
            let _logging = logging::start("info", log_format, true)?;
            block_on(Box::pin(run::run(config::load(&config)?)))
        }
        Command::Trace(args) => as_client(args.run()),
        Command::Pub(args) => as_client(args.run()),
        Command::Sub(args) => as_client(args.run()),
        Command::Replay(args) => as_client(args.run()),
        Command::Policy(command) => command.run(),
        Command::Audit(command) => command.run(),
        Command::Log(command) => command.run(),
        Command::Federation(command) => as_client(command.run()),
        Command::Members(args) => as_client(args.run()),
        Command::Call(args) => as_client(args.run()),
        Command::Serve(args) => as_client(args.run()),
        Command::Queue(command) => as_client(command.run()),
        Command::Bench(args) => as_client(args.run()),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "mesh", &mut script);
            terminal::write(&script)
        }
    }
}

/// Runs a command that is a node's client. It logs nothing unless `RUST_LOG` is set.
fn as_client(work: impl Future<Output = Result<()>>) -> Result<()> {
    let _logging = logging::start("off", Format::Text, false)?;
    block_on(Box::pin(work))
}

/// Takes its future boxed, so that the runtime's code is compiled once and not for each command.
fn block_on(work: LocalBoxFuture<'_, Result<()>>) -> Result<()> {
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(work);
    // Do not wait for blocking tasks: a read of standard input or a name look-up may never return.
    runtime.shutdown_background();
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The words of each `mesh` command in a line of shell.
    fn commands(line: &str) -> Vec<Vec<String>> {
        // A command that is substituted into another ends with the line.
        let line = line.split_once("$(mesh ").map_or(line.into(), |(_, rest)| {
            format!("mesh {}", rest.rsplit_once(')').map_or(rest, |(inner, _)| inner))
        });
        // A variable's name stands for its value.
        let words = shlex::split(&line.replace('$', "")).unwrap_or_default();
        let ends = |word: &String| word.starts_with(['|', '&', '>', '<']) || word.starts_with("2>");
        let is_ours = |words: &&[String]| words.first().is_some_and(|first| first == "mesh");
        words.split(ends).filter(is_ours).map(<[_]>::to_vec).collect()
    }

    #[test]
    fn every_command_in_the_manual_is_one_that_the_program_takes() {
        let (docs, mut count) = (concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs"), 0);
        for path in std::fs::read_dir(docs).unwrap().map(|entry| entry.unwrap().path()) {
            let page = std::fs::read_to_string(&path).unwrap_or_default().replace("\\\n", "");
            let blocks = page.split("```sh\n").skip(1).filter_map(|it| it.split("```").next());
            for words in blocks.flat_map(str::lines).flat_map(commands) {
                if let Err(error) = Cli::try_parse_from(&words) {
                    panic!("{}: {words:?}: {error}", path.display());
                }
                count += 1;
            }
        }
        assert!(count > 40, "only {count} were found");
    }
}
