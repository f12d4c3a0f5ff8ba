//! One client of the SDK, as a process on a host. It writes its history to standard output.
//!
//! It subscribes at once, publishes from the first line on standard input until the second, and
//! ends with that input.

use std::time::Duration;
use std::{io, process, thread};

use anyhow::{Result, bail};
use mesh_client::{Client, Message, Options, Qos, Subscription};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, sleep};

use crate::history::{Record, Who, payload};
use crate::site::{self, TENANTS};

/// Between two events. Every other one is stored.
const PACE: Duration = Duration::from_millis(150);

#[derive(Serialize, Deserialize)]
pub(crate) struct Plan {
    pub(crate) who: Who,
    pub(crate) token: String,
    pub(crate) urls: Vec<String>,
}

fn record(record: &Record) {
    println!("{}", serde_json::json!(record));
}

pub(crate) fn run(plan: &str) -> Result<()> {
    let plan: Plan = serde_json::from_str(plan)?;
    let (tell, mut lines) = watch::channel(0);
    thread::spawn(move || {
        io::stdin()
            .lines()
            .map_while(Result::ok)
            .for_each(|_| tell.send_modify(|lines| *lines += 1));
        process::exit(0);
    });
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let client = connect(&plan).await?;
        let subscription = client.subscribe("**").await?;
        if !subscription.confirmation().is_complete() {
            bail!("the subscription is not in force: {:?}", subscription.confirmation());
        }
        record(&Record::Subscribed);
        lines.wait_for(|lines| *lines > 0).await?;
        tokio::try_join!(read(subscription), publish(&client, &plan.who, lines), visit(&plan))
            .map(drop)
    })
}

async fn connect(plan: &Plan) -> Result<Client, mesh_client::Error> {
    // One that can fail over does not wait long for a frozen node.
    let silence = Duration::from_secs(if plan.urls.len() > 1 { 2 } else { 30 });
    Client::connect(
        &plan.urls,
        Options::new().ca(site::api_ca()).token(&plan.token).keep_alive(silence),
    )
    .await
}

async fn read(mut subscription: Subscription) -> Result<()> {
    while let Some(next) = subscription.recv().await {
        record(&match next {
            Ok(event) => Record::Received {
                realm: event.realm().to_string(),
                topic: event.topic().to_string(),
                origin: format!("{:?}", event.origin()),
                payload: String::from_utf8_lossy(event.payload()).into(),
            },
            Err(gap) => Record::Gap { cause: gap.cause().as_str().into() },
        });
    }
    bail!("the subscription has ended: {:?}", subscription.error())
}

async fn publish(client: &Client, who: &Who, lines: watch::Receiver<u32>) -> Result<()> {
    let (mut ticks, mut pending) = (interval(PACE), JoinSet::new());
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    for number in (0..).take_while(|_| *lines.borrow() < 2) {
        ticks.tick().await;
        // Now and then it tries the other tenant's topic, which must be refused.
        let trespass =
            TENANTS.into_iter().find(|tenant| number % 25 == 24 && *tenant != who.tenant);
        let stored = number % 2 == 0;
        let topic = format!(
            "{}.{}",
            trespass.unwrap_or(&who.tenant),
            if stored { "stored" } else { "live" }
        );
        let qos = if stored { Qos::AtLeastOnce } else { Qos::AtMostOnce };
        let message = Message::new(&topic, payload(&who.name, number))?.qos(qos);
        record(&Record::Sent { number, topic, stored });
        let ack = client.publish_pipelined(message).await?;
        pending.spawn(async move {
            record(&match ack.await {
                Ok(_) => Record::Acked { number },
                Err(error) => Record::Failed { number, code: error.code().into() },
            });
        });
        while pending.try_join_next().is_some() {}
    }
    pending.join_all().await;
    record(&Record::Stopped);
    Ok(())
}

/// Connections and subscriptions that come and go. They are load, and are not judged.
async fn visit(plan: &Plan) -> Result<()> {
    loop {
        sleep(Duration::from_secs(10)).await;
        if let Ok(client) = connect(plan).await
            && let Ok(mut subscription) =
                client.subscribe(format!("{}.live", plan.who.tenant)).await
        {
            subscription.recv().await;
        }
    }
}
