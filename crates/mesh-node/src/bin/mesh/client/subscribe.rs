//! `mesh sub`.

use anyhow::{Error, Result, anyhow};
use futures_util::FutureExt;
use mesh_client::{Client, Pattern, Start, Subscribe};
use mesh_identity::Verifier;

use super::Target;
use super::print::{event_line, report};
use crate::terminal;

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
        let start = mesh_api::text::start(&self.from).map_err(Error::msg)?;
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
        terminal::note(&format!("Subscribed to {}.", self.pattern));
        let (mut left, mut lines) = (self.count.unwrap_or(u64::MAX), String::new());
        while left > 0 {
            // Events that are waiting are written together.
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
                Some(Ok(event)) => {
                    if let Some(Err(error)) =
                        verifier.map(|verifier| mesh_node::gateway::verify(verifier, &event))
                    {
                        terminal::note(&format!(
                            "warning: an event on {} is left out: {error}",
                            event.topic()
                        ));
                        continue;
                    }
                    lines += &event_line(&event, self.target.json)?;
                    left -= 1;
                }
                Some(Err(gap)) => report(&gap),
                None => {
                    return Err(events
                        .error()
                        .cloned()
                        .map_or(anyhow!("the subscription ended"), Into::into));
                }
            }
        }
        terminal::write(lines.as_bytes())
    }
}
