//! `mesh queue`.

mod args;
mod consume;
mod send;

use std::time::Duration;

use anyhow::{Result, ensure};
use mesh_client::{Client, Pattern, QueueInfo, QueueOptions, Realm};
use serde_json::json;

use self::args::QueueArgs;
use super::target::Target;
use crate::terminal::{self, print_json};

#[derive(Debug, clap::Subcommand)]
#[command(after_help = "Example:
  mesh queue declare thumbnails --max-deliveries 3
  ls *.png | mesh queue send thumbnails
  mesh queue work thumbnails -- xargs mogrify -resize 128")]
pub(crate) enum Command {
    /// Make a queue, or change the settings that are given
    Declare(Declare),
    /// List the queues that you may use, other realms' included
    List {
        /// Their names: * is one segment, and a final ** any number
        #[arg(default_value = "**")]
        pattern: Pattern,
        #[command(flatten)]
        target: Target,
    },
    /// Show a queue's settings, and how much it holds
    Status(QueueArgs),
    /// Send messages
    Send(send::Args),
    /// Print messages and their receipts
    Receive(consume::Receive),
    /// Run a command for each message, and acknowledge it if that succeeds
    Work(consume::Work),
    /// Finish messages
    Ack(Receipts),
    /// Return messages to their queue
    Nack {
        /// How long until they can be received again
        #[arg(long, default_value = "0s", value_name = "TIME", value_parser = humantime::parse_duration)]
        delay: Duration,
        #[command(flatten)]
        receipts: Receipts,
    },
    /// Keep messages hidden for longer
    Extend {
        /// Counted from now
        #[arg(long = "for", value_name = "TIME", value_parser = humantime::parse_duration)]
        time: Duration,
        #[command(flatten)]
        receipts: Receipts,
    },
    /// Delete a queue with its messages, and those for it in the node's outbox
    Delete {
        /// Delete only what the outbox has for the queue of this other realm
        #[arg(long)]
        realm: Option<Realm>,
        #[command(flatten)]
        args: QueueArgs,
    },
}

#[derive(Debug, clap::Args)]
pub(crate) struct Declare {
    /// For how long a received message is hidden [default: 30s]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    visibility_timeout: Option<Duration>,
    /// After this many a message moves to QUEUE.dead; with 0, never [default: 5]
    #[arg(long, value_name = "N")]
    max_deliveries: Option<u32>,
    /// The most unfinished messages [default: 1000000]
    #[arg(long, value_name = "N")]
    max_messages: Option<u64>,
    /// The most bytes of their payloads [default: 256MiB]
    #[arg(long, value_name = "SIZE")]
    max_bytes: Option<bytesize::ByteSize>,
    /// Whether gateways may offer it to other realms, as far as their policies allow [default: true]
    #[arg(long)]
    advertise: Option<bool>,
    #[command(flatten)]
    args: QueueArgs,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Receipts {
    #[command(flatten)]
    args: QueueArgs,
    /// From `mesh queue receive`
    #[arg(required = true, value_name = "RECEIPT", help_heading = "Arguments")]
    list: Vec<String>,
}

impl Receipts {
    fn check(&self, counted: usize) -> Result<()> {
        let (stale, all) = (self.list.len().saturating_sub(counted), self.list.len());
        ensure!(
            stale == 0,
            "{stale} of {all} receipts no longer count: their messages were finished, returned or received again"
        );
        Ok(())
    }
}

impl Command {
    pub(crate) async fn run(self) -> Result<()> {
        match self {
            Self::Declare(args) => args.run().await,
            Self::List { pattern, target } => {
                list(&target.connect().await?, &pattern, target.json).await
            }
            Self::Status(args) => status(&args).await,
            Self::Send(args) => args.run().await,
            Self::Receive(args) => args.run().await,
            Self::Work(args) => args.run().await,
            Self::Ack(receipts) => {
                receipts.check(receipts.args.open(None).await?.ack(&receipts.list).await?)
            }
            Self::Nack { delay, receipts } => {
                receipts.check(receipts.args.open(None).await?.nack(&receipts.list, delay).await?)
            }
            Self::Extend { time, receipts } => {
                receipts.check(receipts.args.open(None).await?.extend(&receipts.list, time).await?)
            }
            Self::Delete { realm, args } => Ok(args.open(realm.as_ref()).await?.delete().await?),
        }
    }
}

impl Declare {
    async fn run(self) -> Result<()> {
        let mut options = QueueOptions::new();
        (options.visibility_timeout, options.max_deliveries) =
            (self.visibility_timeout, self.max_deliveries);
        (options.max_messages, options.max_bytes) =
            (self.max_messages, self.max_bytes.map(|size| size.as_u64()));
        options.advertise = self.advertise;
        let created = self.args.open(None).await?.declare(options).await?;
        match self.args.target.json {
            true => print_json(&json!({ "created": created }).to_string()),
            false => terminal::say(&format!(
                "{} {}",
                terminal::escaped(self.args.queue.as_str()),
                if created { "is new" } else { "exists" }
            )),
        }
    }
}

async fn list(client: &Client, pattern: &Pattern, json: bool) -> Result<()> {
    let queues = client.list_queues(pattern).await?;
    if json {
        return print_json(&mesh_api::to_json::queues(&queues));
    }
    let row = |QueueInfo { realm, name, nodes, outbox, refusal, .. }| {
        let nodes: Vec<_> = nodes.iter().map(|node| format!("{node:.8}")).collect();
        let nodes = if nodes.is_empty() { "-".into() } else { nodes.join(",") };
        [
            realm.to_string(),
            name.to_string(),
            nodes,
            outbox.to_string(),
            refusal.unwrap_or("-".into()),
        ]
    };
    terminal::table(
        ["REALM", "NAME", "NODES", "OUTBOX", "REFUSAL"],
        queues.into_iter().map(row).collect(),
    )
}

async fn status(args: &QueueArgs) -> Result<()> {
    let status = args.open(None).await?.status().await?;
    if args.target.json {
        return print_json(&mesh_api::to_json::queue_status(&status));
    }
    let visibility =
        humantime::format_duration(status.options.visibility_timeout.unwrap_or_default())
            .to_string();
    let [ready, in_flight, bytes, deliveries] = [
        status.ready,
        status.in_flight,
        status.bytes,
        status.options.max_deliveries.unwrap_or(0).into(),
    ]
    .map(|count| count.to_string());
    terminal::table(
        ["READY", "IN_FLIGHT", "BYTES", "VISIBILITY", "MAX_DELIVERIES"],
        vec![[ready, in_flight, bytes, visibility, deliveries]],
    )
}
