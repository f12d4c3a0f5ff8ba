//! `mesh call`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use mesh_client::{Call, Topic};

use super::input;
use super::print::payload_text;
use super::target::Target;
use crate::terminal;

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  mesh call prices.quote '{\"item\": 7}'
  mesh call images.shrink --file photo.jpg --timeout 1m > small.jpg

Into a file or a pipe, the reply is written byte for byte.")]
pub(crate) struct Args {
    /// The procedure's name
    procedure: Topic,
    /// The payload, sent as it is [default: empty]
    #[arg(allow_negative_numbers = true, conflicts_with = "file")]
    payload: Option<String>,
    /// Send this file's bytes, or with `-` all of standard input
    #[arg(long)]
    file: Option<PathBuf>,
    /// Add a header
    #[arg(long, short = 'H', value_name = "NAME=VALUE", value_parser = input::header)]
    header: Vec<(String, String)>,
    /// The time for the whole call, finding a provider included
    #[arg(long, default_value = "10s", value_name = "TIME", value_parser = humantime::parse_duration)]
    timeout: Duration,
    /// Running it twice does no harm, so try again if its provider is lost
    #[arg(long)]
    idempotent: bool,
    /// Take many replies, and print one a line
    #[arg(long)]
    stream: bool,
    /// The realm that the procedure is in [default: the client's own]
    #[arg(long)]
    realm: Option<String>,
    #[command(flatten)]
    target: Target,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let payload =
            input::payload(self.payload.as_deref(), self.file.as_deref())?.unwrap_or_default();
        let call = self.target.connect().await?.call(&self.procedure, payload);
        let call = self
            .realm
            .iter()
            .fold(call.headers(input::headers(&self.header)?).timeout(self.timeout), Call::realm);
        let call = if self.idempotent { call.idempotent() } else { call };
        if !self.stream {
            return self.print(&call.await?);
        }
        let mut replies = call.stream();
        while let Some(reply) = replies.recv().await {
            self.print(&reply?)?;
        }
        Ok(())
    }

    fn print(&self, reply: &[u8]) -> Result<()> {
        if self.target.json {
            terminal::print_json(&mesh_api::to_json::payload(reply))
        } else if self.stream || terminal::stdout_is_terminal() {
            terminal::say(&payload_text(reply.strip_suffix(b"\n").unwrap_or(reply)))
        } else {
            terminal::write(reply)
        }
    }
}
