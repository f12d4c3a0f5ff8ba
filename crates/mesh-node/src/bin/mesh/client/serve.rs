//! `mesh serve`.

use std::ffi::OsString;
use std::time::Duration;

use anyhow::Result;
use futures_util::StreamExt;
use mesh_client::{Client, Fault, Pattern, Request, Serve};
use tokio::process::Command;
use tokio::time::sleep_until;

use super::child::{output_of, unless_hung_up};
use super::target::Target;
use crate::signals::Signals;
use crate::terminal;

/// How long after its deadline a command is killed, if the node has not cancelled the call by then.
const DEADLINE_GRACE: Duration = Duration::from_secs(1);

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  mesh serve 'echo.*'                    replies with each call's payload
  mesh serve status --reply ok
  mesh serve text.upper -- tr a-z A-Z

A command gets the payload on standard input, and the procedure's name in MESH_PROCEDURE. Its output
is the reply. If it fails, the caller gets the fault `command_failed`. If the call times out or is
cancelled, the command is killed with all that it started.")]
pub(crate) struct Args {
    /// The procedures' names: * is one segment, and a final ** any number
    pattern: Pattern,
    /// Give this reply to every call
    #[arg(long, value_name = "TEXT", conflicts_with = "command")]
    reply: Option<String>,
    /// Run this for each call
    #[arg(last = true)]
    command: Vec<OsString>,
    /// The most calls to answer at once
    #[arg(long, default_value_t = 16, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    concurrency: u16,
    /// Exit after this many calls
    #[arg(long, value_name = "N")]
    count: Option<std::num::NonZeroUsize>,
    /// The realm that the procedures are in [default: the client's own]
    #[arg(long)]
    realm: Option<String>,
    #[command(flatten)]
    target: Target,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        unless_hung_up(self.target.stay_connected(async |client| self.provide(&client).await)).await
    }

    async fn provide(&self, client: &Client) -> Result<()> {
        let (mut signals, concurrency) = (Signals::listen()?, usize::from(self.concurrency));
        let serve = client.serve(&self.pattern).concurrency(concurrency);
        let mut provider = self.realm.iter().fold(serve, Serve::realm).await?;
        terminal::note(&format!("Serving {}.", self.pattern));
        let calls = provider.by_ref().take(self.count.map_or(usize::MAX, Into::into));
        tokio::select! {
            () = calls.for_each_concurrent(concurrency, |request| self.answer(request)) => {}
            () = signals.next() => {}
        }
        tokio::select! {
            closed = provider.close() => Ok(closed?),
            () = signals.next() => Ok(()),
        }
    }

    async fn answer(&self, mut request: Request) {
        let Some((program, arguments)) = self.command.split_first() else {
            let reply = self.reply.clone().map_or_else(|| request.payload().clone(), Into::into);
            return request.reply(reply);
        };
        let mut command = Command::new(program);
        command.args(arguments).env("MESH_PROCEDURE", request.procedure().as_str());
        let overdue = sleep_until((request.deadline() + DEADLINE_GRACE).into());
        let outcome = tokio::select! {
            outcome = output_of(command, request.payload().clone()) => outcome,
            () = request.cancelled() => return,
            () = overdue => return,
        };
        match outcome {
            Ok(reply) => request.reply(reply),
            Err(error) => {
                terminal::note(&format!(
                    "warning: {program:?} failed a call to {}: {error}",
                    request.procedure()
                ));
                request.fail(Fault::new("command_failed", error));
            }
        }
    }
}
