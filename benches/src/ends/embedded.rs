//! An embedded node, with an ACL and otherwise the default settings.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use mesh_drill::{ECHO, Job, Outcome, Role, TOPIC, Tally, finish, say};
use mesh_node::{Event, Identity, LinkPath, Node, Subscription};

/// The UDP payload of an Ethernet frame under IPv6, which is where quinn stops by default.
const ETHERNET: u16 = 1452;

async fn start(job: &Job) -> Result<Node> {
    let rules = serde_json::from_value(crate::stage::rules())?;
    let mut node =
        Node::builder(Identity::load(&job.identity)?).configure(|realm| realm.rules = rules);
    if let Some(address) = &job.listen {
        node = node.listen(address.parse()?);
    }
    if let Some(seed) = job.to.first() {
        node = node.seed(seed);
    }
    node = match &*job.system {
        "mesh-ethernet" => node.configure_links(|links| links.max_packet_size = ETHERNET),
        // It gives an address that never answers.
        "mesh-relayed" => node.advertise(&job.to[1]).configure_links(|it| it.hole_punching = false),
        _ => node,
    };
    Ok(node.start().await?)
}

async fn next(events: &mut Subscription) -> Result<Event> {
    Ok(events.recv().await.context("the node stopped")??)
}

pub(super) async fn run(job: Job) -> Result<()> {
    let began = Instant::now();
    let node = &start(&job).await?;
    if job.role == Role::Ping {
        let echoes = &tokio::sync::Mutex::new(node.subscribe(ECHO).await?);
        let trip = |payload| async move {
            node.publish(TOPIC, payload).await?;
            next(&mut *echoes.lock().await).await.map(drop)
        };
        say(true);
        if job.system == "mesh-once" {
            trip("{}".into()).await?;
            let seconds = began.elapsed().as_secs_f64();
            return finish(Outcome { seconds, ..Outcome::default() }).await;
        }
        let outcome = mesh_drill::ping(&job, trip).await?;
        let relayed = node.links().iter().any(|link| link.path == LinkPath::Relayed);
        ensure!(relayed == (job.system == "mesh-relayed"), "the events took another path");
        return finish(outcome).await;
    }
    if !matches!(job.role, Role::Receive | Role::Echo) {
        say(true);
        let publish = |payload| async move { Ok(node.publish(TOPIC, payload).await.map(drop)?) };
        return finish(mesh_drill::send(&job, |payload| payload, publish).await?).await;
    }
    let (mut events, mut tally) = (node.subscribe(TOPIC).await?, Tally::default());
    say(true);
    loop {
        let event = next(&mut events).await?;
        if job.role == Role::Echo {
            node.publish(ECHO, event.payload().clone()).await?;
        } else if let Some(outcome) = tally.take(event.payload()) {
            return finish(outcome).await;
        }
    }
}
