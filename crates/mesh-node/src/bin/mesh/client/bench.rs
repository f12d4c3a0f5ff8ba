//! `mesh bench`: measures a running mesh's latency and throughput from this machine.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use mesh_client::{Client, Message, Qos, Subscription, Topic};
use serde_json::json;

use super::target::Target;
use crate::terminal;

/// How many events are sent one at a time, to measure latency.
const PROBES: u64 = 200;
const STALL_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  mesh bench --url https://node1:8443 --sub-url https://node2:8443
  mesh bench --qos 1 --in-flight 256 --count 50000 --json

At QoS 1 the events stay in the node's log, under the rules for their topic.")]
pub(crate) struct Args {
    /// How many events to publish
    #[arg(long, default_value_t = 100_000, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: u64,
    /// The size of each payload
    #[arg(long, default_value_t = 100, value_name = "BYTES", value_parser = clap::value_parser!(u32).range(..=64 << 20))]
    size: u32,
    /// 0: not stored; 1: on disk before it is acknowledged
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u8).range(0..=1))]
    qos: u8,
    /// The most unacknowledged events at QoS 1
    #[arg(long, default_value_t = 256, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=8192))]
    in_flight: u16,
    /// The topic, which nothing else should publish to meanwhile
    #[arg(long, default_value = "bench.events")]
    topic: Topic,
    /// The node to subscribe at [default: --url]
    #[arg(long, value_name = "URL")]
    sub_url: Option<String>,
    #[command(flatten)]
    target: Target,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let publisher = self.target.connect().await?;
        let urls = self.sub_url.as_ref().map_or(&self.target.url[..], std::slice::from_ref);
        let mut events = self.target.connect_to(urls).await?.subscribe(&self.topic).await?;
        let payload = Bytes::from(vec![b'x'; self.size as usize]);

        let mut latencies = Vec::new();
        for _ in 0..PROBES.min(self.count) {
            let start = Instant::now();
            let arrival = async { receive(&mut events, 1).await.map(|()| start.elapsed()) };
            latencies.push(tokio::try_join!(self.publish(&publisher, &payload, 1), arrival)?.1);
        }
        latencies.sort_unstable();
        let [median, p99] =
            [50, 99].map(|percent| latencies[(latencies.len() - 1) * percent / 100]);

        let (start, count) = (Instant::now(), self.count);
        let receiver = tokio::spawn(async move { receive(&mut events, count).await });
        tokio::try_join!(self.publish(&publisher, &payload, count), async { receiver.await? })?;
        let seconds = start.elapsed().as_secs_f64();
        let rate = count as f64 / seconds;
        if self.target.json {
            let result = json!({
                "events": count, "size": self.size, "qos": self.qos, "seconds": seconds, "events_per_second": rate,
                "latency_p50_us": median.as_micros() as u64, "latency_p99_us": p99.as_micros() as u64,
            });
            return terminal::say(&result.to_string());
        }
        let megabytes = rate * f64::from(self.size) / 1e6;
        let row = [
            count.to_string(),
            format!("{rate:.0}"),
            format!("{megabytes:.1}"),
            format!("{median:.1?}"),
            format!("{p99:.1?}"),
        ];
        terminal::table(["EVENTS", "EVENTS/S", "MB/S", "LATENCY P50", "P99"], vec![row])
    }

    async fn publish(&self, client: &Client, payload: &Bytes, count: u64) -> Result<()> {
        let mut acks = VecDeque::new();
        for _ in 0..count {
            if self.qos == 0 {
                client.publish(&self.topic, payload.clone()).await?;
                continue;
            }
            let message = Message::to(self.topic.clone(), payload.clone()).qos(Qos::AtLeastOnce);
            acks.push_back(client.publish_pipelined(message).await?);
            if acks.len() == usize::from(self.in_flight)
                && let Some(ack) = acks.pop_front()
            {
                ack.await?;
            }
        }
        for ack in acks {
            ack.await?;
        }
        Ok(client.flush().await?)
    }
}

async fn receive(events: &mut Subscription, count: u64) -> Result<()> {
    let mut received = 0;
    while received < count {
        let before = received;
        let some = async {
            while received < count {
                events
                    .recv()
                    .await
                    .context("the subscription ended")?
                    .context("the subscriber lost events")?;
                received += 1;
            }
            anyhow::Ok(())
        };
        match tokio::time::timeout(STALL_TIMEOUT, some).await {
            Ok(outcome) => outcome?,
            Err(_) if received == before => {
                bail!("{received} of {count} events arrived, and then none for {STALL_TIMEOUT:?}")
            }
            Err(_) => {}
        }
    }
    Ok(())
}
