//! `mesh queue receive` and `mesh queue work`.

use std::convert::Infallible;
use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::time::Duration;

use anyhow::{Context, Result};
use mesh_client::{Error, Job, Queue};
use tokio::process::Command;
use tokio::time::{Instant, sleep};

use super::args::QueueArgs;
use crate::client::child::{output_of, unless_hung_up};
use crate::client::print::payload_text;
use crate::signals::Signals;
use crate::terminal::{self, print_json};

/// How long each request waits for a message, in a command that keeps waiting.
const POLL: Duration = Duration::from_secs(10);

/// Turns the error of a queue whose node is down into a warning and `None`, so that a long-running
/// command waits for the node to return.
fn unless_down<T>(outcome: Result<T, Error>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.code() == "queue_unavailable" => {
            terminal::note(&format!("warning: {error}"));
            Ok(None)
        }
        outcome => Ok(Some(outcome?)),
    }
}

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  mesh queue receive thumbnails --wait 20s        prints RECEIPT DELIVERIES PAYLOAD
  mesh queue receive thumbnails.dead --max 100 --ack --follow --json > failed.jsonl")]
pub(crate) struct Receive {
    /// The most messages to take at once
    #[arg(long, default_value_t = 1, value_name = "N")]
    max: usize,
    /// How long to wait for the first, at most 1m
    #[arg(long, default_value = "0s", value_name = "TIME", value_parser = humantime::parse_duration)]
    wait: Duration,
    /// Acknowledge each message once it is printed
    #[arg(long)]
    ack: bool,
    /// Go on receiving until Ctrl-C
    #[arg(long, conflicts_with = "wait")]
    follow: bool,
    #[command(flatten)]
    args: QueueArgs,
}

impl Receive {
    pub(super) async fn run(self) -> Result<()> {
        let queue = self.args.open(None).await?;
        if !self.follow {
            let jobs = queue.receive(self.max, self.wait).await?;
            return Ok(self.print_and_ack(&queue, &jobs).await??);
        }
        loop {
            let jobs = unless_down(queue.receive(self.max, POLL).await)?.unwrap_or_default();
            unless_down(self.print_and_ack(&queue, &jobs).await?)?;
        }
    }

    /// Prints the messages and, with `--ack`, acknowledges them. The outer error is of printing,
    /// and the inner one of acknowledging.
    async fn print_and_ack(&self, queue: &Queue, jobs: &[Job]) -> Result<Result<(), Error>> {
        for job in jobs {
            match self.args.target.json {
                true => print_json(&mesh_api::to_json::job(job))?,
                false => terminal::say(&format!(
                    "{} {} {}",
                    terminal::escaped(job.receipt()),
                    job.deliveries(),
                    payload_text(job.payload())
                ))?,
            }
        }
        Ok(if self.ack && !jobs.is_empty() { queue.ack(jobs).await.map(drop) } else { Ok(()) })
    }
}

#[derive(Debug, clap::Args)]
#[command(after_help = "Example:
  mesh queue work thumbnails -- xargs mogrify -resize 128

The command gets the payload on standard input, and the count of its deliveries in MESH_DELIVERIES.
The message stays hidden for as long as the command runs, and is returned if it fails. A signal lets
the command finish, and a second kills it with all that it started.")]
pub(crate) struct Work {
    /// How long until a message that failed can be received again
    #[arg(long, default_value = "1s", value_name = "TIME", value_parser = humantime::parse_duration)]
    retry_after: Duration,
    /// Exit after this many messages
    #[arg(long, value_name = "N")]
    count: Option<NonZeroUsize>,
    #[command(flatten)]
    args: QueueArgs,
    /// Run this for each message
    #[arg(last = true, required = true, help_heading = "Arguments")]
    command: Vec<OsString>,
}

impl Work {
    pub(super) async fn run(self) -> Result<()> {
        unless_hung_up(self.consume()).await
    }

    async fn consume(&self) -> Result<()> {
        let (queue, mut signals) = (self.args.open(None).await?, Signals::listen()?);
        // A queue that is missing or out of reach at the start is an error, and is not waited for.
        queue.status().await?;
        let mut left = self.count.map_or(usize::MAX, Into::into);
        while left > 0 {
            let jobs = tokio::select! {
                jobs = queue.receive(1, POLL) => unless_down(jobs)?.unwrap_or_default(),
                () = signals.next() => break,
            };
            let Some(job) = jobs.first() else { continue };
            left -= 1;
            let stop = async {
                signals.next().await;
                left = 0;
                signals.next().await;
            };
            tokio::select! {
                done = self.work(&queue, job) => done?,
                () = stop => drop(queue.nack(&jobs, Duration::ZERO).await?),
            }
        }
        Ok(())
    }

    async fn work(&self, queue: &Queue, job: &Job) -> Result<()> {
        let (program, arguments) = self.command.split_first().context("give a command after --")?;
        let (mut command, receipt) = (Command::new(program), [job]);
        command.args(arguments).env("MESH_DELIVERIES", job.deliveries().to_string());
        let outcome = tokio::select! {
            outcome = output_of(command, job.payload().clone()) => outcome,
            never = keep_hidden(queue, job) => match never {},
        };
        let counted = match outcome {
            Ok(output) => {
                let counted = queue.ack(&receipt).await;
                terminal::write(&output)?;
                counted
            }
            // Stop if the command cannot even start, or it would use up every message's deliveries.
            Err(error) if error.is::<std::io::Error>() => {
                queue.nack(&receipt, Duration::ZERO).await?;
                return Err(error.context(format!("cannot run {program:?}")));
            }
            Err(error) => {
                terminal::note(&format!(
                    "warning: {program:?} failed delivery {} of a message: {error}",
                    job.deliveries()
                ));
                queue.nack(&receipt, self.retry_after).await
            }
        };
        if unless_down(counted)? == Some(0) {
            terminal::note("warning: a message had gone to another consumer meanwhile");
        }
        Ok(())
    }
}

/// Renews the lease of `job` whenever a third of it has passed. A failed renewal is ignored, since
/// the acknowledgement will show whether the message was lost to another consumer.
async fn keep_hidden(queue: &Queue, job: &Job) -> Infallible {
    let lease = match job.lease() {
        Some(lease) => lease,
        // An older node does not say when the lease ends, so replace the lease at once with one of
        // a known length.
        None => {
            let setting = queue.status().await.map(|status| status.options.visibility_timeout);
            let lease = setting.ok().flatten().unwrap_or(POLL);
            let _ = queue.extend(&[job], lease).await;
            lease
        }
    };
    let mut pause = lease / 3;
    loop {
        sleep(pause).await;
        let asked = Instant::now();
        let _ = queue.extend(&[job], lease).await;
        pause = (lease / 3).saturating_sub(asked.elapsed());
    }
}
