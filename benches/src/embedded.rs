//! Two embedded nodes with the default settings, and one `publish` call for each event.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mesh_node::{Bytes, Identity, Node};

const TOPIC: &str = "bench.sensors.reading";

pub(crate) async fn receive(identity: Identity, size: usize) -> Result<()> {
    let node = Node::builder(identity).start().await?;
    let mut events = node.subscribe("bench.*.reading").await?;
    println!("{}", node.local_address());

    // An empty event stands before the first that counts, and after the last.
    events.recv().await.context("the node stopped")??;
    let (start, mut count) = (Instant::now(), 0);
    while events.recv().await.context("the node stopped")??.payload().len() == size {
        count += 1;
    }
    crate::run::print_received(count, start);
    std::future::pending().await
}

pub(crate) async fn send(
    identity: Identity,
    to: SocketAddr,
    size: usize,
    time: Duration,
) -> Result<()> {
    let node = Node::builder(identity).seed(to).start().await?;
    let payload = Bytes::from(vec![b'x'; size]);
    node.publish(TOPIC, "").await?;
    let (start, mut count) = (Instant::now(), 0_u64);
    while !count.is_multiple_of(256) || start.elapsed() < time {
        node.publish(TOPIC, payload.clone()).await?;
        count += 1;
    }
    node.publish(TOPIC, "").await?;
    println!("{count}");
    std::future::pending().await
}
