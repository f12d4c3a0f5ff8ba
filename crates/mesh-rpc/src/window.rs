//! Flow control for streamed replies.
//!
//! The provider's node spends credit on each part that it sends, and the caller's node returns the credit
//! once its program has the part. So a slow caller holds up its own provider, and not the whole link.

use bytes::Bytes;
use tokio::sync::Semaphore;

/// The total cost of the parts that may be on their way to one caller.
const WINDOW: u32 = 256 << 10;

/// The credit that sending `part` uses. It is at most half the window, so that any part can be sent while
/// the caller is still collecting credit to return.
fn cost(part: &Bytes) -> u32 {
    (part.len() + 64).min(WINDOW as usize / 2) as u32
}

/// The credit that the provider's node has left.
pub(crate) struct SendWindow(Semaphore);

impl SendWindow {
    pub(crate) fn new() -> Self {
        Self(Semaphore::new(WINDOW as usize))
    }

    /// Waits until there is credit for `part`, and spends it.
    pub(crate) async fn spend(&self, part: &Bytes) -> Option<()> {
        self.0.acquire_many(cost(part)).await.ok().map(|credit| credit.forget())
    }

    /// Adds credit that the caller has returned. A caller cannot raise it above the size of the window.
    pub(crate) fn refill(&self, credit: u32) {
        let spent = WINDOW as usize - self.0.available_permits().min(WINDOW as usize);
        self.0.add_permits(spent.min(credit as usize));
    }
}

/// The caller's account of the window.
#[derive(Default)]
pub(crate) struct ReceiveWindow {
    /// The cost of the parts that have arrived, and that the program does not have yet.
    buffered: u32,
    /// The cost of the parts that the program has, for which no credit has been returned yet.
    consumed: u32,
}

impl ReceiveWindow {
    /// Counts a part that has arrived. Returns `false` if the provider's node has overrun the window.
    pub(crate) fn admit(&mut self, part: &Bytes) -> bool {
        let fits = self.buffered + cost(part) <= WINDOW;
        if fits {
            self.buffered += cost(part);
        }
        fits
    }

    /// Counts an admitted part as passed to the program.
    pub(crate) fn consume(&mut self, part: &Bytes) {
        self.buffered -= cost(part);
        self.consumed += cost(part);
    }

    /// Takes the credit to return, once there is enough to be worth a frame.
    pub(crate) fn take_credit(&mut self) -> Option<u32> {
        (self.consumed >= WINDOW / 4).then(|| std::mem::take(&mut self.consumed))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;
    use std::pin::pin;
    use std::task::{Context, Waker};

    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    fn try_spend(window: &SendWindow, part: &Bytes) -> bool {
        pin!(window.spend(part)).poll(&mut Context::from_waker(Waker::noop())).is_ready()
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        /// Each step sends a part of some size, or has the caller read one.
        #[test]
        fn a_sender_never_overruns_the_window_and_waits_only_for_an_unread_part(
            steps in prop::collection::vec(prop::option::of(prop_oneof![0..40_000_usize, 0..300_000_usize]), 0..200),
        ) {
            let zeros = Bytes::from(vec![0; 300_000]);
            let (sender, mut receiver) = (SendWindow::new(), ReceiveWindow::default());
            let mut unread = VecDeque::new();
            for step in steps {
                if let Some(part) = step.map(|size| zeros.slice(..size)) {
                    if try_spend(&sender, &part) {
                        prop_assert!(receiver.admit(&part));
                        unread.push_back(part);
                    } else {
                        prop_assert!(!unread.is_empty());
                    }
                } else if let Some(part) = unread.pop_front() {
                    receiver.consume(&part);
                    sender.refill(receiver.take_credit().unwrap_or(0));
                }
                let spent = unread.iter().map(cost).sum::<u32>() + receiver.consumed;
                prop_assert_eq!(sender.0.available_permits() as u32 + spent, WINDOW);
            }
        }
    }

    #[test]
    fn neither_end_can_widen_the_window() {
        let half = Bytes::from(vec![0; WINDOW as usize]);
        let (sender, mut receiver) = (SendWindow::new(), ReceiveWindow::default());
        sender.refill(u32::MAX);
        assert_eq!([(); 3].map(|()| try_spend(&sender, &half)), [true, true, false]);
        assert_eq!([(); 3].map(|()| receiver.admit(&half)), [true, true, false]);
    }
}
