//! `mesh pub`.

use std::collections::BTreeMap;
use std::io::{self, BufRead, IsTerminal, Read};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use mesh_wire::Topic;
use serde::Serialize;
use serde_json::value::RawValue;
use tokio::sync::mpsc;

use super::{Api, Target};
use crate::terminal::{self, json_line};

/// The most that any node takes.
const MAX_PAYLOAD: u64 = 64 << 20;
/// Lines that are waiting go in one request, up to this many and about this many bytes.
const BATCH_LINES: usize = 500;
const BATCH_BYTES: usize = 256 << 10;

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
    #[arg(long, short = 'H', value_name = "NAME=VALUE", value_parser = header)]
    header: Vec<(String, String)>,
    #[command(flatten)]
    promise: Promise,
    #[command(flatten)]
    target: Target,
}

#[derive(Debug, clap::Args, Serialize)]
struct Promise {
    /// 0: not stored; 1: on disk before it is acknowledged; 2: also once for its idempotency key [default: 1]
    #[arg(long, value_parser = clap::value_parser!(u8).range(0..=2))]
    qos: Option<u8>,
    /// How many nodes must have it on disk
    #[arg(long, value_name = "N")]
    replicas: Option<u8>,
    /// The key by which a compacted topic keeps only its latest event
    #[arg(long)]
    key: Option<String>,
    /// Makes a repeat of this command store nothing
    #[arg(long, value_name = "KEY", requires = "one_event")]
    idempotency_key: Option<String>,
}

fn header(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(name, value)| (name.into(), value.into()))
        .ok_or("write it as NAME=VALUE")
}

#[derive(Serialize)]
struct Event<'a> {
    topic: &'a Topic,
    headers: BTreeMap<&'a str, &'a str>,
    payload_base64: String,
    #[serde(flatten)]
    promise: &'a Promise,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let mut api = self.target.connect().await?;
        let payload = match (&self.payload, &self.file) {
            (Some(text), _) => text.clone().into_bytes(),
            (None, Some(path)) => {
                let mut bytes = Vec::new();
                let read = std::fs::File::open(path)
                    .and_then(|file| file.take(MAX_PAYLOAD + 1).read_to_end(&mut bytes));
                let size = read.with_context(|| format!("cannot read {path:?}"))?;
                ensure!(
                    size as u64 <= MAX_PAYLOAD,
                    "{path:?} is over 64 MiB, the most that any node takes"
                );
                bytes
            }
            (None, None) => return self.publish_lines(&mut api).await,
        };
        let receipt =
            api.post("/api/v1/events", serde_json::to_string(&self.event(&payload))?).await?;
        self.report(&[serde_json::from_slice(&receipt)?])
    }

    fn event(&self, payload: &[u8]) -> Event<'_> {
        let headers = self.header.iter().map(|(name, value)| (&**name, &**value)).collect();
        Event {
            topic: &self.topic,
            headers,
            payload_base64: STANDARD.encode(payload),
            promise: &self.promise,
        }
    }

    fn report(&self, receipts: &[&RawValue]) -> Result<()> {
        let lines =
            receipts.iter().filter(|_| self.target.json).map(|receipt| json_line(receipt.get()));
        terminal::write(lines.collect::<String>().as_bytes())
    }

    async fn publish_lines(&self, api: &mut Api) -> Result<()> {
        if io::stdin().is_terminal() {
            terminal::note("Each line that you type is an event. Ctrl-D ends.");
        }
        let (sender, mut lines) = mpsc::channel(BATCH_LINES);
        let reader = tokio::task::spawn_blocking(move || read_lines(io::stdin().lock(), &sender));
        let mut published = 0;
        while let Some(first) = lines.recv().await {
            let (mut bytes, mut batch) = (first.len(), vec![self.event(&first)]);
            while batch.len() < BATCH_LINES
                && bytes < BATCH_BYTES
                && let Ok(line) = lines.try_recv()
            {
                bytes += line.len();
                batch.push(self.event(&line));
            }
            let receipts = api.post("/api/v1/events", serde_json::to_string(&batch)?).await;
            let receipts =
                receipts.with_context(|| format!("after {published} events were published"))?;
            self.report(&serde_json::from_slice::<Vec<_>>(&receipts)?)?;
            published += batch.len();
        }
        reader.await?.with_context(|| format!("after {published} events were published"))
    }
}

/// Passes on each line that is not empty, without its ending or a byte-order mark.
fn read_lines(mut input: impl BufRead, lines: &mpsc::Sender<Vec<u8>>) -> Result<()> {
    for number in 1.. {
        let mut line = Vec::new();
        if input.by_ref().take(MAX_PAYLOAD + 2).read_until(b'\n', &mut line)? == 0 {
            break;
        }
        match line[..] {
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] if number == 1 => {
                bail!("the input is UTF-16; save it as UTF-8")
            }
            [0xef, 0xbb, 0xbf, ..] if number == 1 => drop(line.drain(..3)),
            _ => {}
        }
        line.pop_if(|byte| *byte == b'\n');
        line.pop_if(|byte| *byte == b'\r');
        ensure!(
            line.len() as u64 <= MAX_PAYLOAD,
            "line {number} is over 64 MiB, the most that any node takes"
        );
        if !line.is_empty() && lines.blocking_send(line).is_err() {
            break;
        }
    }
    Ok(())
}
