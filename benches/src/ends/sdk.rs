//! A client of a `mesh` process, with a client certificate.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use mesh_client::{Client, Message, Options, Qos, Start, Topic};
use mesh_drill::{Job, Outcome, Role, TOPIC, Tally, finish, say};

pub(super) async fn run(job: Job) -> Result<()> {
    let options = Options::new().certificate(&job.identity);
    let client = &Client::connect([format!("https://{}", job.to[0])], options).await?;
    let outcome = match job.role {
        Role::Receive => receive(client).await?,
        Role::Store { copies, .. } => store(&job, client, copies).await?,
        Role::Replay(_) => replay(&job, client).await?,
        _ => {
            say(true);
            let publish = |payload| async move { Ok(client.publish(TOPIC, payload).await?) };
            let outcome = mesh_drill::send(&job, |payload| payload, publish).await?;
            client.flush().await.map(|()| outcome)?
        }
    };
    finish(outcome).await
}

async fn receive(client: &Client) -> Result<Outcome> {
    let (mut events, mut tally) = (client.subscribe(TOPIC).await?, Tally::default());
    say(true);
    loop {
        let event = events.recv().await.context("the subscription ended")??;
        if let Some(outcome) = tally.take(event.payload()) {
            return Ok(outcome);
        }
    }
}

async fn store(job: &Job, client: &Client, copies: u8) -> Result<Outcome> {
    let topic = &Topic::new(TOPIC)?;
    say(true);
    let publish = |payload| async move {
        let message = Message::to(topic.clone(), payload).qos(Qos::AtLeastOnce);
        let message = if copies > 1 { message.replicas(copies) } else { message };
        let ack = client.publish_pipelined(message).await?;
        Ok(async move {
            let receipt = ack.await?;
            ensure!(receipt.is_synced(), "an event was acknowledged before its sync");
            receipt.offset().context("an event was not stored")
        })
    };
    mesh_drill::store(job, publish).await
}

async fn replay(job: &Job, client: &Client) -> Result<Outcome> {
    let stored = store(job, client, 1).await?;
    let start = Instant::now();
    let mut events = client.subscribe(TOPIC).start(Start::Beginning).await?;
    for offset in 0..stored.count {
        let event = events.recv().await.context("the subscription ended")??;
        ensure!(event.offset() == Some(offset), "event {offset} is missing");
    }
    Ok(Outcome { seconds: start.elapsed().as_secs_f64(), ..stored })
}
