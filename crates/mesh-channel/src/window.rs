//! Flow control for one subscription.
//!
//! The publisher spends credit on each message, and the subscriber returns the credit once its program has
//! read the message.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use bytes::Bytes;
use tokio::sync::Notify;

/// The total cost of the messages that may be between a publisher and one reader.
pub(crate) const WINDOW: u32 = 1 << 20;
/// The most messages that fit in the window.
pub(crate) const MAX_MESSAGES: usize = WINDOW as usize / 64;

/// The credit that sending `payload` uses. It is at most half the window, so that any message can be sent
/// while the subscriber is still collecting credit to return.
pub(crate) fn cost(payload: &Bytes) -> u32 {
    (payload.len() + 64).min(WINDOW as usize / 2) as u32
}

/// The credit for the messages of one stream that the program has read, which has not been returned yet.
#[derive(Default)]
pub(crate) struct PendingCredit {
    amount: AtomicU32,
    due: Notify,
}

impl PendingCredit {
    /// Adds the cost of a message that the program has read.
    pub(crate) fn add(&self, cost: u32) {
        if self.amount.fetch_add(cost, Relaxed) + cost >= WINDOW / 4 {
            self.due.notify_one();
        }
    }

    /// Waits until there is enough credit to be worth a frame, and takes all of it. Safe to cancel.
    pub(crate) async fn take_when_due(&self) -> u32 {
        self.due.notified().await;
        self.amount.swap(0, Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use futures_util::FutureExt;
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        /// Each step publishes a message of some size, or has the program read one.
        #[test]
        fn no_credit_is_lost_and_a_publisher_waits_only_for_an_unread_message(
            steps in prop::collection::vec(prop::option::of(prop_oneof![0..150_000_usize, 0..1_200_000_usize]), 0..200),
        ) {
            let zeros = Bytes::from(vec![0; 1_200_000]);
            let (pending, mut credit, mut unread) = (PendingCredit::default(), WINDOW, VecDeque::new());
            for step in steps {
                match step.map(|size| cost(&zeros.slice(..size))) {
                    Some(cost) if cost <= credit => {
                        credit -= cost;
                        unread.push_back(cost);
                    }
                    Some(_) => prop_assert!(!unread.is_empty()),
                    None => pending.add(unread.pop_front().unwrap_or(0)),
                }
                credit += pending.take_when_due().now_or_never().unwrap_or(0);
                prop_assert_eq!(credit + unread.iter().sum::<u32>() + pending.amount.load(Relaxed), WINDOW);
            }
        }
    }
}
