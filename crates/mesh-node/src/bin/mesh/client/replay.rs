//! `mesh replay`.

use anyhow::Result;
use mesh_wire::Pattern;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::print::{Gap, event_line};
use super::{Target, url_encoded};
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
    #[command(flatten)]
    target: Target,
}

#[derive(Deserialize)]
struct Page<'a> {
    #[serde(borrow)]
    events: Vec<&'a RawValue>,
    gaps: Vec<Gap>,
    next: Option<String>,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let mut api = self.target.connect().await?;
        let mut route = format!(
            "/api/v1/topics/{}/events?time={}",
            url_encoded(self.pattern.as_str()),
            url_encoded(&self.from)
        );
        route.extend(self.offset.map(|offset| format!("&offset={offset}")));
        route.extend(self.origin.map(|origin| format!("&origin={}", url_encoded(&origin))));

        let (mut left, mut cursor, mut reported) =
            (self.limit.unwrap_or(u64::MAX), String::new(), Vec::new());
        // Events on the terminal are their own sign of progress.
        let progress = terminal::progress("{spinner} {human_pos} events", !terminal::is_watched());
        while left > 0 {
            let answer = api.get(&format!("{route}&limit={}{cursor}", left.min(PAGE))).await?;
            let Page { events, gaps, next } = serde_json::from_slice(&answer)?;
            // A node that is out of reach is so on every page.
            progress.suspend(|| {
                gaps.iter().filter(|gap| !reported.contains(*gap)).for_each(Gap::report);
            });
            reported = gaps;
            let lines = events.iter().map(|event| event_line(event.get(), self.target.json));
            terminal::write(lines.collect::<Result<String>>()?.as_bytes())?;
            progress.inc(events.len() as u64);
            left = left.saturating_sub(events.len() as u64);
            let Some(next) = next else { break };
            cursor = format!("&cursor={next}");
        }
        Ok(())
    }
}
