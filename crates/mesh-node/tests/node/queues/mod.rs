//! Work queues between embedded nodes.

pub(crate) mod clocks;
mod consuming;
mod forwarding;
pub(crate) mod restoring;
mod sharing;

use std::ops::Range;
use std::time::Duration;

use mesh_node::{
    Bytes, DirectoryMode, Job, MemberState, Node, NodeBuilder, Queue, QueueError, QueueOptions,
    Sent,
};

use crate::stored::Farm;
use crate::support::*;

const MINUTE: Duration = Duration::from_secs(60);
const NOW: Duration = Duration::ZERO;

/// A send waits for its queue however busy the machine is.
fn patient(builder: NodeBuilder) -> NodeBuilder {
    builder.configure_queues(|queues| queues.forward_wait = MINUTE)
}

fn jobs(node: &Node) -> Queue {
    node.queue("jobs").unwrap()
}

/// No message comes back by its timeout, unless `options` say so.
async fn declare(node: &Node, mut options: QueueOptions) -> Queue {
    options.visibility_timeout.get_or_insert(60 * MINUTE);
    assert!(bounded(jobs(node).declare(options)).await.unwrap());
    jobs(node)
}

fn payloads(numbers: Range<u64>) -> Vec<Bytes> {
    numbers.map(|number| number.to_string().into()).collect()
}

fn number(job: &Job) -> u64 {
    str::from_utf8(job.payload()).unwrap().trim().parse().unwrap()
}

async fn take(queue: &Queue) -> Job {
    queue.receive(1, MINUTE).await.unwrap().remove(0)
}

/// Receives and acknowledges `count` messages.
async fn drain(queue: &Queue, count: usize) -> Vec<u64> {
    let mut numbers = Vec::new();
    while numbers.len() < count {
        let jobs = queue.receive((count - numbers.len()).min(100), MINUTE).await.unwrap();
        assert!(!jobs.is_empty() && queue.ack(&jobs).await.unwrap() == jobs.len(), "{numbers:?}");
        numbers.extend(jobs.iter().map(number));
    }
    numbers
}

/// The messages that are ready, and those in flight.
async fn counts(queue: &Queue) -> (u64, u64) {
    let status = queue.status().await.unwrap();
    (status.ready, status.in_flight)
}

async fn stop(node: &Node, witness: &Node) {
    node.shutdown().await;
    until(|| state_of(witness, node.name().as_str()) == Some(MemberState::Left)).await;
}

/// Waits until the listing of `jobs` at `node` shows so many nodes, and so many messages in the outbox.
async fn listed(node: &Node, nodes: usize, outbox: u64) {
    let is_so = async || {
        node.list_queues("jobs")
            .await
            .unwrap()
            .first()
            .map_or((0, 0), |info| (info.nodes.len(), info.outbox))
            == (nodes, outbox)
    };
    bounded(async {
        while !is_so().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
}
