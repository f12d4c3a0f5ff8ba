//! `mesh queue send`.

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use anyhow::{Context, Result};
use mesh_client::{Bytes, Queue, Realm, Sent};
use serde_json::json;
use tokio::sync::mpsc;

use super::args::QueueArgs;
use crate::client::input;
use crate::terminal::{self, print_json};

/// The most lines that go in one send.
const BATCH: usize = 256;

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  mesh queue send thumbnails cat.png
  mesh queue send orders --file order.json --realm com.partner
  ls *.png | mesh queue send thumbnails")]
pub(crate) struct Args {
    /// Send this file's bytes as one message
    #[arg(long)]
    file: Option<PathBuf>,
    /// The realm that the queue is in [default: the client's own]
    #[arg(long)]
    realm: Option<Realm>,
    #[command(flatten)]
    args: QueueArgs,
    /// The payload, sent as it is; without one, each line of standard input is a message
    #[arg(allow_negative_numbers = true, conflicts_with = "file", help_heading = "Arguments")]
    payload: Option<String>,
}

/// How many messages have been sent, and how many of those are only in the node's outbox.
#[derive(Default)]
struct Tally {
    sent: usize,
    stored: usize,
}

impl Args {
    pub(super) async fn run(self) -> Result<()> {
        let (queue, mut tally) = (self.args.open(self.realm.as_ref()).await?, Tally::default());
        match input::payload(self.payload.as_deref(), self.file.as_deref())? {
            Some(payload) => self.send(&queue, &[payload.into()], &mut tally).await?,
            None => {
                let outcome = self.send_lines(&queue, &mut tally).await;
                outcome.with_context(|| format!("after {} messages were sent", tally.sent))?;
            }
        }
        if tally.stored > 0 {
            terminal::note(&format!(
                "warning: the queue was out of reach, so the node keeps {} messages in its outbox and forwards them",
                tally.stored
            ));
        }
        Ok(())
    }

    async fn send_lines(&self, queue: &Queue, tally: &mut Tally) -> Result<()> {
        if io::stdin().is_terminal() {
            terminal::note("Each line that you type is a message. Ctrl-D ends.");
        }
        let ((sender, mut lines), mut batch) = (mpsc::channel(BATCH), Vec::new());
        let reader =
            tokio::task::spawn_blocking(move || input::read_lines(io::stdin().lock(), &sender));
        while lines.recv_many(&mut batch, BATCH).await > 0 {
            self.send(queue, &batch.drain(..).map(Bytes::from).collect::<Vec<_>>(), tally).await?;
        }
        reader.await?
    }

    /// Sends `payloads` in order. A batch that is too large, or does not fit in the queue, is
    /// halved until it does or a single message is refused.
    async fn send(&self, queue: &Queue, mut payloads: &[Bytes], tally: &mut Tally) -> Result<()> {
        let mut size = payloads.len();
        while !payloads.is_empty() {
            let (batch, rest) = payloads.split_at(size.min(payloads.len()));
            let sent = match queue.send_all(batch.into()).await {
                Err(error)
                    if batch.len() > 1 && ["too_large", "queue_full"].contains(&error.code()) =>
                {
                    size = batch.len() / 2;
                    continue;
                }
                outcome => outcome?,
            };
            (payloads, tally.sent) = (rest, tally.sent + batch.len());
            tally.stored += if sent == Sent::Stored { batch.len() } else { 0 };
            if self.args.target.json {
                batch
                    .iter()
                    .try_for_each(|_| print_json(&json!({ "state": sent.as_str() }).to_string()))?;
            }
        }
        Ok(())
    }
}
