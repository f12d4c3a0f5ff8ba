//! Collects a route's losses of live events until they are reported.

use parking_lot::Mutex;
use tokio::sync::Notify;

/// Whether a route has a loss to report.
#[derive(Debug, Default)]
pub(crate) struct LiveLosses {
    /// The fewest gateways that have passed on any of the losses.
    hops: Mutex<Option<u8>>,
    noted: Notify,
}

impl LiveLosses {
    /// Notes a loss that `hops` gateways have passed on before this one.
    pub(crate) fn note(&self, hops: u8) {
        let mut fewest = self.hops.lock();
        *fewest = Some(fewest.map_or(hops, |earlier| earlier.min(hops)));
        self.noted.notify_one();
    }

    /// Waits for a loss, and returns the fewest hops of those since the last call.
    pub(crate) async fn next(&self) -> u8 {
        loop {
            if let Some(hops) = self.hops.lock().take() {
                return hops;
            }
            self.noted.notified().await;
        }
    }
}
