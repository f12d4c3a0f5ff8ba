//! `mesh pub`.

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use anyhow::{Context, Result};
use futures_util::FutureExt;
use mesh_client::{Ack, Client, Headers, Message, Qos, Receipt, Topic};
use tokio::sync::mpsc;

use super::input;
use super::target::Target;
use crate::terminal::{self, json_line};

/// How many lines of input are read ahead.
const READ_AHEAD: usize = 64;
/// How many events may be unacknowledged.
const IN_FLIGHT: usize = 1024;

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  mesh pub home.hall.temperature 21.5
  mesh pub firmware.v2 --file image.bin
  tail -f app.log | mesh pub logs.app")]
pub(crate) struct Args {
    /// The topic
    topic: Topic,
    /// The payload, sent as it is; without one, each line of standard input is an event
    #[arg(allow_negative_numbers = true, group = "one_event")]
    payload: Option<String>,
    /// Send this file's bytes as one event
    #[arg(long, group = "one_event")]
    file: Option<PathBuf>,
    /// Add a header
    #[arg(long, short = 'H', value_name = "NAME=VALUE", value_parser = input::header)]
    header: Vec<(String, String)>,
    #[command(flatten)]
    delivery: DeliveryArgs,
    #[command(flatten)]
    target: Target,
}

#[derive(Debug, clap::Args)]
struct DeliveryArgs {
    /// 0: not stored; 1: on disk before it is acknowledged; 2: also once for its idempotency key [default: 1]
    #[arg(long, value_parser = clap::value_parser!(u32).range(0..=2))]
    qos: Option<u32>,
    /// How many nodes must have it on disk
    #[arg(long, value_name = "N")]
    replicas: Option<u8>,
    /// The key by which a compacted topic keeps only its latest event
    #[arg(long)]
    key: Option<String>,
    /// Makes a repeat of this command store nothing
    #[arg(long, value_name = "KEY", requires = "one_event")]
    idempotency_key: Option<String>,
    /// Have the node sign it, so that other realms can check where it comes from
    #[arg(long)]
    sign: bool,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let (headers, client) = (input::headers(&self.header)?, self.target.connect().await?);
        let Some(payload) = input::payload(self.payload.as_deref(), self.file.as_deref())? else {
            return self.publish_lines(&client, &headers).await;
        };
        let receipt = client.publish_message(self.message(&headers, payload)).await?;
        terminal::write(self.line(&receipt)?.as_bytes())
    }

    fn message(&self, headers: &Headers, payload: Vec<u8>) -> Message {
        let DeliveryArgs { qos, replicas, key, idempotency_key, sign } = &self.delivery;
        let least = if idempotency_key.is_some() { Qos::ExactlyOnce } else { Qos::AtLeastOnce };
        let message = Message::to(self.topic.clone(), payload).headers(headers.clone());
        let message = if *sign { message.signed() } else { message };
        let message = replicas
            .iter()
            .copied()
            .fold(message.qos(qos.and_then(Qos::from_level).unwrap_or(least)), Message::replicas);
        idempotency_key
            .iter()
            .cloned()
            .fold(key.iter().cloned().fold(message, Message::key), Message::idempotency_key)
    }

    fn line(&self, receipt: &Receipt) -> Result<String> {
        Ok(if self.target.json {
            json_line(&mesh_api::to_json::receipt(receipt))
        } else {
            String::new()
        })
    }

    async fn publish_lines(&self, client: &Client, headers: &Headers) -> Result<()> {
        if io::stdin().is_terminal() {
            terminal::note("Each line that you type is an event. Ctrl-D ends.");
        }
        let ((sender, mut lines), (sent, mut acks)) =
            (mpsc::channel(READ_AHEAD), mpsc::channel::<Ack>(IN_FLIGHT));
        let reader =
            tokio::task::spawn_blocking(move || input::read_lines(io::stdin().lock(), &sender));
        let sending = async move {
            while let Some(line) = lines.recv().await {
                sent.reserve()
                    .await?
                    .send(client.publish_pipelined(self.message(headers, line)).await?);
            }
            anyhow::Ok(())
        };
        let (mut published, mut out) = (0_u64, String::new());
        let confirming = async {
            while let Some(mut ack) = acks.recv().await {
                // Receipts that have arrived together are written together.
                let receipt = match (&mut ack).now_or_never() {
                    Some(receipt) => receipt,
                    None => {
                        terminal::write(std::mem::take(&mut out).as_bytes())?;
                        ack.await
                    }
                };
                let first = || {
                    format!("after {published} events were published (and perhaps some later ones)")
                };
                out += &self.line(&receipt.with_context(first)?)?;
                published += 1;
                if acks.is_empty() || out.len() > 64 << 10 {
                    terminal::write(std::mem::take(&mut out).as_bytes())?;
                }
            }
            anyhow::Ok(())
        };
        let outcome = tokio::try_join!(sending, confirming);
        outcome.and(terminal::write(out.as_bytes()))?;
        reader.await?.with_context(|| format!("after {published} events were published"))
    }
}
