//! Events that are not stored. Every gateway of a route gets them, and one forwards each.

use std::sync::Arc;

use mesh_event::Event;
use mesh_event::internal::Item;
use mesh_gateway::Content;
use mesh_pubsub::Start;
use mesh_pubsub::port::Tap;
use mesh_wire::Pattern;
use tokio::time::{Instant, timeout_at};

use crate::lane::{Entry, Lane, Way};

/// A tap that the next policy goes on with if it reads the same, so that a reload loses nothing.
#[derive(Debug)]
pub(crate) struct Parked {
    patterns: Vec<Pattern>,
    tap: Tap,
    items: Vec<Item>,
}

pub(crate) async fn start(lane: &Arc<Lane>) -> Option<()> {
    let patterns = lane.near.patterns(lane.route.raw_reads(), false);
    let parked = lane.standing.parked.lock().take();
    let mut parked = match parked {
        Some(parked) if parked.patterns == patterns => parked,
        earlier => {
            let tap = lane
                .persist("read events", || lane.near.port.tap(patterns.clone(), false, Start::Now))
                .await?;
            if earlier.is_some() {
                lane.lose("policy_changed", 1);
            }
            Parked { patterns, tap, items: Vec::new() }
        }
    };
    let own = lane.clone();
    lane.spawn(async move {
        while let Some(Some(())) = own.unless_stopped(parked.gather(&own)).await {
            forward(&own, std::mem::take(&mut parked.items)).await;
        }
        *own.standing.parked.lock() = Some(parked);
    });
    Some(())
}

impl Parked {
    /// Waits for events, and then for as long as they are to be buffered. Safe to cancel.
    async fn gather(&mut self, lane: &Lane) -> Option<()> {
        if self.items.is_empty() {
            self.items = Some(self.tap.recv_many(4096).await).filter(|items| !items.is_empty())?;
        }
        let Some(buffering) = lane.route.buffering() else { return Some(()) };
        let size = |items: &[Item]| {
            items.iter().flatten().map(|event| event.payload().len()).sum::<usize>()
        };
        let (deadline, mut bytes) =
            (Instant::now() + buffering.flush_interval(), size(&self.items));
        while !buffering.is_full(self.items.len(), bytes)
            && let Ok(more) = timeout_at(deadline, self.tap.recv_many(256)).await
            && !more.is_empty()
        {
            bytes += size(&more);
            self.items.extend(more);
        }
        Some(())
    }
}

async fn forward(lane: &Lane, items: Vec<Item>) {
    let (keys, operation, mut passing) =
        (lane.keys(), lane.operation(), Vec::<(Arc<Way>, Content)>::new());
    let mut last = None;
    for item in items {
        let event: Event = match item {
            Ok(event) => event,
            Err(gap) => {
                lane.lose(gap.cause().as_str(), gap.missed().unwrap_or(1));
                continue;
            }
        };
        let origin = event.origin();
        last = last
            .filter(|(known, _)| *known == origin)
            .or_else(|| Some((origin, lane.is_mine(&origin))));
        let Some(way) = last.filter(|(_, mine)| *mine).and_then(|_| lane.way(event.wire())) else {
            continue;
        };
        if lane.target.is_wanted(&way.wire).await.is_ok_and(|wanted| !wanted) {
            continue;
        }
        let Some(content) = lane.transform(
            &way,
            Content::new(event.headers, event.payload, None),
            event.timestamp,
            &keys,
        ) else {
            continue;
        };
        match lane.acquire(way.crossing.original(), content.size()) {
            Ok(()) => passing.push((way, content)),
            Err(_) => lane.limited(operation, "dropped", way.crossing.original()),
        }
        tokio::task::coop::consume_budget().await;
    }
    let entries = passing.iter().map(|(way, content)| Entry::new(&way.crossing, &content.payload));
    if lane.audit("crossed", operation, None, entries).await.is_err() {
        return lane.lose("audit_failed", passing.len() as u64);
    }
    for (way, content) in passing {
        if lane.target.publish(&way.wire, &content.headers, &content.payload).await.is_err() {
            lane.lose("refused", 1);
        }
    }
}
