//! NATS clients. The server drops a slow subscriber's messages, so a flood keeps to a window of credit.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use async_nats::jetstream::consumer::push::OrderedConfig;
use async_nats::jetstream::{self, stream};
use async_nats::{Client, ConnectOptions, Subject};
use futures_util::StreamExt;
use mesh_drill::{Job, Outcome, Role, TOPIC, Tally, finish, say};
use tokio::sync::Semaphore;

/// The events that one credit is good for, and the credits that a publisher starts with.
const CREDIT: u64 = 2048;
const WINDOW: usize = 16;
/// Interest is not confirmed across a route, so it is given time to arrive.
const SETTLE: Duration = Duration::from_millis(300);
const SUBJECT: Subject = Subject::from_static(TOPIC);

async fn connect(job: &Job, address: &str) -> Result<Client> {
    let file = |name| job.identity.join(name);
    let options = ConnectOptions::new()
        .require_tls(true)
        .ignore_discovered_servers()
        .add_root_certificates(file("ca.pem"))
        .add_client_certificate(file("cert.pem"), file("key.pem"));
    Ok(options.connect(format!("tls://{address}")).await?)
}

pub(crate) async fn run(job: Job) -> Result<()> {
    let client = connect(&job, &job.to[0]).await?;
    let outcome = match job.role {
        Role::Receive => receive(&job, &client).await?,
        Role::Store { copies, .. } => store(&job, &client, copies).await?.0,
        Role::Replay(_) => replay(&job, &client).await?,
        _ => send(&job, &client).await?,
    };
    finish(outcome).await
}

async fn receive(job: &Job, client: &Client) -> Result<Outcome> {
    let mut messages = client.subscribe(SUBJECT).await?;
    client.flush().await?;
    say(true);
    let (mut tally, mut count) = (Tally::default(), 0_u64);
    loop {
        let message = messages.next().await.context("the subscription ended")?;
        if let Some(outcome) = tally.take(&message.payload) {
            return Ok(outcome);
        }
        count += 1;
        if count.is_multiple_of(CREDIT) {
            client.publish(format!("credit.{}", job.receivers.1), "".into()).await?;
        }
    }
}

async fn send(job: &Job, client: &Client) -> Result<Outcome> {
    let mut windows = Vec::new();
    for receiver in 0..job.receivers.0 {
        let mut credits = client.subscribe(format!("credit.{receiver}")).await?;
        let window = Arc::new(Semaphore::new(WINDOW));
        windows.push(window.clone());
        tokio::spawn(async move {
            while credits.next().await.is_some() {
                window.add_permits(1);
            }
        });
    }
    tokio::time::sleep(SETTLE).await;
    say(true);
    let (mut count, windows) = (0_u64, &windows);
    let publish = |payload| {
        count += 1;
        let due = count.is_multiple_of(CREDIT);
        async move {
            for window in windows.iter().filter(|_| due) {
                window.acquire().await?.forget();
            }
            Ok(client.publish(SUBJECT, payload).await?)
        }
    };
    mesh_drill::send(job, |payload| payload, publish).await
}

/// Makes the stream, and publishes at the server that leads it, which saves a hop.
async fn store(job: &Job, client: &Client, copies: u8) -> Result<(Outcome, stream::Stream)> {
    let config = stream::Config {
        name: "bench".into(),
        subjects: vec![TOPIC.into()],
        num_replicas: copies.into(),
        ..Default::default()
    };
    let mut context = jetstream::new(client.clone());
    context.set_timeout(Duration::from_secs(1));
    // A new cluster takes a moment to elect.
    let stream = loop {
        match context.create_stream(config.clone()).await {
            Ok(stream) => break stream,
            Err(_) => tokio::time::sleep(SETTLE).await,
        }
    };
    let leader = stream.cached_info().cluster.as_ref().and_then(|it| it.leader.as_ref());
    let leader: usize = leader.and_then(|name| name.strip_prefix('n')?.parse().ok()).unwrap_or(0);
    let context = &jetstream::new(connect(job, &job.to[leader]).await?);
    say(true);
    let publish = |payload| async move {
        let ack = context.publish(SUBJECT, payload).await?;
        Ok(async move { Ok(ack.await?.sequence - 1) })
    };
    Ok((mesh_drill::store(job, publish).await?, stream))
}

async fn replay(job: &Job, client: &Client) -> Result<Outcome> {
    let (stored, stream) = store(job, client, 1).await?;
    let start = Instant::now();
    let config = OrderedConfig { deliver_subject: client.new_inbox(), ..Default::default() };
    let mut messages = stream.create_consumer(config).await?.messages().await?;
    for _ in 0..stored.count {
        messages.next().await.context("the consumer ended")?.map_err(|error| anyhow!(error))?;
    }
    Ok(Outcome { seconds: start.elapsed().as_secs_f64(), ..stored })
}
