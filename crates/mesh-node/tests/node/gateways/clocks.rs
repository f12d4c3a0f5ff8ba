//! Windows under a wall clock that jumps.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::storage::{next_sum, summing};
use super::*;
use crate::queues::clocks::Skew;
use crate::support::subscribe;

#[tokio::test(flavor = "multi_thread")]
async fn a_short_jump_of_the_clock_closes_no_window_and_a_lasting_one_does() {
    let skew = Arc::<Skew>::default();
    let skewed =
        |node: NodeBuilder| node.configure(|realm| realm.storage.log.clock = Some(skew.clock()));
    let pair = Pair::with(World::new(&["a", "b"]).unwrap(), summing(), skewed).await;
    let mut results = subscribe(&pair.b, "*").await;
    store(&pair.a, "slow", 100..101).await;
    // The short windows show that the gateway has looked at the clock.
    for value in 1..4 {
        store(&pair.a, "x", value..value + 1).await;
        assert_eq!(next_sum(&mut results).await.1, value as f64);
        skew.ahead.store(86_400, SeqCst);
    }
    skew.skipped.store(300, SeqCst);
    assert_eq!(next_sum(&mut results).await.1, 100.0);
}
