//! Time-outs under a wall clock that is wrong at start-up.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Instant;

use mesh_node::Clock;

use super::*;

/// The system's clocks, with seconds that a test adds.
#[derive(Default)]
pub(crate) struct Skew {
    /// The seconds added to the wall clock alone.
    pub(crate) ahead: AtomicU64,
    /// The seconds added to both clocks, as if that much time had passed.
    pub(crate) skipped: AtomicU64,
}

impl Skew {
    pub(crate) fn clock(self: &Arc<Self>) -> Clock {
        let (skew, start) = (self.clone(), Instant::now());
        Clock::new(move || {
            let (ahead, skipped) = (skew.ahead.load(SeqCst), skew.skipped.load(SeqCst));
            let wall = mesh_log::now() + (ahead + skipped) * 1_000_000;
            (wall, start.elapsed() + Duration::from_secs(skipped))
        })
    }
}

#[tokio::test]
async fn a_clock_that_is_ahead_at_start_up_ends_no_lease_until_it_has_stayed_so() {
    let (farm, skew) = (Farm::new(DirectoryMode::Gossip), Arc::<Skew>::default());
    let start_with = async |ahead| {
        skew.ahead.store(ahead, SeqCst);
        start(farm.builder("n", None).configure_queues(|queues| queues.clock = skew.clock())).await
    };
    let node = start_with(0).await;
    let queue = declare(&node, QueueOptions::new()).await;
    queue.send("0").await.unwrap();
    take(&queue).await;
    node.shutdown().await;
    for ahead in [86_400, 0] {
        let node = start_with(ahead).await;
        assert_eq!(counts(&jobs(&node)).await, (0, 1));
        node.shutdown().await;
    }

    // This time the node really was stopped for days.
    let node = start_with(3 * 86_400).await;
    assert_eq!(counts(&jobs(&node)).await, (0, 1));
    skew.skipped.store(300, SeqCst);
    assert_eq!(take(&jobs(&node)).await.deliveries(), 2);
}

#[tokio::test]
async fn time_spent_stopped_counts_although_the_node_restarts_before_its_clock_is_believed() {
    // The last start either runs for five minutes, or comes that long after the one before it.
    for (later, runs) in [(0, 300), (300, 0)] {
        let (farm, skew) = (Farm::new(DirectoryMode::Gossip), Arc::<Skew>::default());
        let start_with = async |ahead| {
            skew.ahead.store(ahead, SeqCst);
            let builder = farm.builder("n", None);
            start(builder.configure_queues(|queues| queues.clock = skew.clock())).await
        };
        let node = start_with(0).await;
        let options = QueueOptions::new().visibility_timeout(Duration::from_secs(6 * 3600));
        let queue = declare(&node, options).await;
        queue.send("0").await.unwrap();
        take(&queue).await;
        node.shutdown().await;

        let node = start_with(7 * 3600).await;
        assert_eq!(counts(&jobs(&node)).await, (0, 1));
        node.shutdown().await;

        let node = start_with(7 * 3600 + later).await;
        skew.skipped.store(runs, SeqCst);
        assert_eq!(take(&jobs(&node)).await.deliveries(), 2);
    }
}
