//! `mesh replay`.

use anyhow::{Result, ensure};
use mesh_client::{Gap, GapCause, History, NodeId, Pattern, Start};

use super::print::{event_line, warn_of_gap};
use super::target::Target;
use crate::terminal;

/// The most events that a node puts on a page.
const PAGE: u64 = 4096;

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  mesh replay 'orders.**'
  mesh replay meters.7.power --from 2026-01-31T08:00:00Z --limit 100 --json")]
pub(crate) struct Args {
    /// The topics: * is one segment, and a final ** any number
    pattern: Pattern,
    /// Where to begin: `start`, or a time such as 2026-01-31T08:00:00Z
    #[arg(long, default_value = "start", value_name = "WHEN", alias = "time")]
    from: String,
    /// Begin at this offset of the topic
    #[arg(long, value_name = "N")]
    offset: Option<u64>,
    /// Only the events published through this node, by name or id
    #[arg(long, value_name = "NODE")]
    origin: Option<String>,
    /// Stop after this many events
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    limit: Option<u64>,
    /// The realm that the topics are in [default: the client's own]
    #[arg(long)]
    realm: Option<String>,
    /// Succeed even if events are unavailable or damaged
    #[arg(long)]
    allow_gaps: bool,
    #[command(flatten)]
    target: Target,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let mut start = mesh_ingress::parse_start(Some(&self.from), None)?.unwrap_or_default();
        let client = self.target.connect().await?;
        let realm = self.realm.as_ref().map_or(Ok(client.realm().clone()), |realm| realm.parse());
        let node = |text: &String| {
            text.parse().or_else(|_| anyhow::Ok(NodeId::new(&realm.clone()?, &text.parse()?)))
        };
        let origin = self.origin.as_ref().map(node).transpose()?;
        let (mut left, mut reported) = (self.limit.unwrap_or(u64::MAX), Vec::new());
        let mut is_complete = true;
        // Progress is shown only when the events are not, since they show it themselves.
        let progress =
            terminal::progress("{spinner} {human_pos} events", !terminal::stdout_is_terminal());
        while left > 0 {
            let history = client.history(&self.pattern).start(start).limit(left.min(PAGE) as usize);
            let history = origin
                .into_iter()
                .fold(self.offset.into_iter().fold(history, History::offset), History::origin);
            let page = self.realm.iter().fold(history, History::realm).await?;
            // A node that is out of reach causes the same gap on every page, so warn of it only
            // once.
            progress.suspend(|| {
                page.gaps.iter().filter(|gap| !reported.contains(*gap)).for_each(warn_of_gap);
            });
            // Events that retention has removed were meant to go, so their gaps are not a failure.
            is_complete &=
                page.gaps.iter().map(Gap::cause).all(|cause| cause == GapCause::Retention);
            let lines = page.events.iter().map(|event| event_line(event, self.target.json));
            terminal::write(lines.collect::<Result<String>>()?.as_bytes())?;
            progress.inc(page.events.len() as u64);
            left = if page.more { left.saturating_sub(page.events.len() as u64) } else { 0 };
            (start, reported) = (Start::Cursor(page.cursor), page.gaps);
        }
        progress.finish_and_clear();
        ensure!(
            is_complete || self.allow_gaps,
            "the replay is incomplete, since events are unavailable or damaged; start the nodes that are named above, or accept that with --allow-gaps"
        );
        Ok(())
    }
}
