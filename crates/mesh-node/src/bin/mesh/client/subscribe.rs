//! `mesh sub`.

use std::time::Duration;

use anyhow::{Error, Result, anyhow};
use futures_util::FutureExt;
use mesh_client::{Client, Event, Pattern, Start, Subscribe, Subscription};
use mesh_identity::Verifier;
use tokio::sync::oneshot;

use super::print::{event_line, warn_of_gap};
use super::target::Target;
use crate::signals::Signals;
use crate::terminal;

/// How long a member of a group has to leave it after a signal. It cannot leave while its output is
/// blocked.
const GRACE: Duration = Duration::from_secs(3);

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  mesh sub 'home.*.temperature'\n  mesh sub 'orders.**' --from start --json --count 10"
)]
pub(crate) struct Args {
    /// The topics: * is one segment, and a final ** any number
    pattern: Pattern,
    /// Begin with stored events: `start`, or a time such as 2026-01-31T08:00:00Z
    #[arg(long, default_value = "now", value_name = "WHEN")]
    from: String,
    /// Exit after this many events
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Share the events with the others that subscribe to this pattern under this name
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
    /// The realm that the topics are in [default: the client's own]
    #[arg(long)]
    realm: Option<String>,
    /// Print only events with a good signature from this realm, and warn of others; may be repeated
    #[arg(long, value_name = "REALM=CA_FILE")]
    verify: Vec<String>,
    #[command(flatten)]
    target: Target,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let start = mesh_ingress::parse_start(Some(&self.from), None)?.unwrap_or_default();
        let verifier = self.verify.iter().try_fold(None::<Verifier>, |verifier, trusted| {
            let (realm, roots) = trusted
                .split_once('=')
                .ok_or_else(|| anyhow!("write --verify {trusted:?} as REALM=CA_FILE"))?;
            anyhow::Ok(Some(verifier.unwrap_or_default().trust_file(realm.parse()?, roots)?))
        })?;
        self.target
            .stay_connected(async |client| self.print(&client, start, verifier.as_ref()).await)
            .await
    }

    async fn print(
        &self,
        client: &Client,
        start: Start,
        verifier: Option<&Verifier>,
    ) -> Result<()> {
        let subscribe =
            self.group.iter().fold(client.subscribe(&self.pattern).start(start), Subscribe::group);
        let mut events = self.realm.iter().fold(subscribe, Subscribe::realm).await?;
        // Catch signals before printing that the subscription is in force, since a script may send
        // one as soon as it reads that.
        let signals = self.group.as_ref().map(|_| Signals::listen()).transpose()?;
        terminal::note(&format!("Subscribed to {}.", self.pattern));
        let Some(signals) = signals else { return self.print_batches(events, verifier).await };
        let outcome = tokio::select! {
            biased;
            Ok(()) = interrupted(signals) => Ok(()),
            outcome = self.print_each(&mut events, verifier) => outcome,
        };
        if let Err(error) = events.close().await {
            terminal::note(&format!("warning: the group may get the last events again: {error}"));
        }
        outcome
    }

    /// Prints a group's events one at a time. Each is taken from the group only once it has been
    /// written.
    async fn print_each(
        &self,
        events: &mut Subscription,
        verifier: Option<&Verifier>,
    ) -> Result<()> {
        let mut left = self.count.unwrap_or(u64::MAX);
        while left > 0 {
            match events.peek().await {
                Some(Ok(event)) if is_trusted(event, verifier) => {
                    terminal::write(event_line(event, self.target.json)?.as_bytes())?;
                    left -= 1;
                }
                Some(Ok(_)) => {}
                Some(Err(gap)) => warn_of_gap(gap),
                None => return Err(ended(events)),
            }
            events.recv().await;
        }
        Ok(())
    }

    /// Prints events, using one write for all that are already waiting.
    async fn print_batches(
        &self,
        mut events: Subscription,
        verifier: Option<&Verifier>,
    ) -> Result<()> {
        let (mut left, mut lines) = (self.count.unwrap_or(u64::MAX), String::new());
        while left > 0 {
            let item =
                match (lines.len() < 64 << 10).then(|| events.recv().now_or_never()).flatten() {
                    Some(Some(Ok(event))) => Some(Ok(event)),
                    other => {
                        terminal::write(std::mem::take(&mut lines).as_bytes())?;
                        match other {
                            Some(item) => item,
                            None => events.recv().await,
                        }
                    }
                };
            match item {
                Some(Ok(event)) if is_trusted(&event, verifier) => {
                    lines += &event_line(&event, self.target.json)?;
                    left -= 1;
                }
                Some(Ok(_)) => {}
                Some(Err(gap)) => warn_of_gap(&gap),
                None => return Err(ended(&events)),
            }
        }
        terminal::write(lines.as_bytes())
    }
}

/// Whether `event` passes `--verify`. If not, it warns.
fn is_trusted(event: &Event, verifier: Option<&Verifier>) -> bool {
    let Some(Err(error)) = verifier.map(|verifier| mesh_node::gateway::verify(verifier, event))
    else {
        return true;
    };
    terminal::note(&format!("warning: an event on {} is left out: {error}", event.topic()));
    false
}

fn ended(events: &Subscription) -> Error {
    events.error().cloned().map_or(anyhow!("the subscription ended"), Into::into)
}

/// Resolves at the first signal. If the process is still running [`GRACE`] later, or gets a second
/// signal, this ends it. By then the node has been told of every event that was written.
fn interrupted(mut signals: Signals) -> oneshot::Receiver<()> {
    let (tell, told) = oneshot::channel();
    tokio::spawn(async move {
        signals.next().await;
        let _ = tell.send(());
        let _ = tokio::time::timeout(GRACE, signals.next()).await;
        terminal::note("error: stopped before it had left its group; its output may be blocked");
        std::process::exit(1);
    });
    told
}
