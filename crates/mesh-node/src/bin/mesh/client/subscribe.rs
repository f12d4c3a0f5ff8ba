//! `mesh sub`.

use anyhow::{Context, Result, bail};
use http_body_util::BodyExt;
use hyper::Method;
use mesh_wire::Pattern;
use tokio::time::timeout;

use super::print::{Gap, event_line};
use super::{PATIENCE, Target, url_encoded};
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
    #[command(flatten)]
    target: Target,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let route = format!(
            "/api/v1/events/stream?topic={}&from={}",
            url_encoded(self.pattern.as_str()),
            url_encoded(&self.from)
        );
        let mut api = self.target.connect().await?;
        let mut body = api.send(Method::GET, &route, String::new()).await?;
        terminal::note(&format!("Subscribed to {}.", self.pattern));

        let (mut left, mut messages) = (self.count.unwrap_or(u64::MAX), Messages::default());
        while left > 0 {
            let frame =
                timeout(PATIENCE * 2, body.frame()).await.context("the node has gone silent")?;
            let Some(frame) = frame.transpose().context("the connection to the node broke")? else {
                bail!("the node ended the stream: it is shutting down, or the token has expired");
            };
            let mut lines = String::new();
            for (name, data) in messages.push(frame.data_ref().map_or(&[], |data| data)) {
                match name.as_str() {
                    "" if left > 0 => {
                        lines += &event_line(&data, self.target.json)?;
                        left -= 1;
                    }
                    "gap" => serde_json::from_str::<Gap>(&data)?.report(),
                    _ => {}
                }
            }
            terminal::write(lines.as_bytes())?;
        }
        Ok(())
    }
}

/// Splits a node's event stream into messages. A node ends its lines with a line feed alone.
#[derive(Default)]
struct Messages {
    line: Vec<u8>,
    name: String,
    data: Vec<String>,
}

impl Messages {
    /// The name and data of each message that `bytes` complete.
    fn push(&mut self, bytes: &[u8]) -> Vec<(String, String)> {
        let mut complete = Vec::new();
        for part in bytes.split_inclusive(|byte| *byte == b'\n') {
            self.line.extend_from_slice(part);
            if self.line.pop_if(|byte| *byte == b'\n').is_none() {
                break;
            }
            let line = String::from_utf8_lossy(&self.line);
            match line.split_once(": ") {
                Some(("data", data)) => self.data.push(data.into()),
                Some(("event", name)) => self.name = name.into(),
                None if line.is_empty() && !self.data.is_empty() => {
                    complete.push((
                        std::mem::take(&mut self.name),
                        std::mem::take(&mut self.data).join("\n"),
                    ));
                }
                _ => {}
            }
            self.line.clear();
        }
        complete
    }
}
