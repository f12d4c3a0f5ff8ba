//! Spawns one realm's background tasks, and stops them when its links close.

use futures_util::FutureExt;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// The background tasks of one realm. Clones share them.
///
/// Tasks are boxed, so that tokio's task code is compiled once and not for each of them.
#[derive(Clone)]
pub(crate) struct Tasks {
    /// Cancelled when the realm's links start to close.
    pub(crate) closing: CancellationToken,
    tracker: TaskTracker,
    /// The runtime in which the realm was attached, so that any thread can start a task.
    pub(crate) runtime: Handle,
}

impl Tasks {
    pub(crate) fn new() -> Self {
        Self {
            closing: CancellationToken::new(),
            tracker: TaskTracker::new(),
            runtime: Handle::current(),
        }
    }

    /// Runs `task` until it ends or the links start to close.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.runtime.spawn(self.closing.clone().run_until_cancelled_owned(task.boxed()));
    }

    /// Runs `task` to its end. [`close`](Self::close) waits for it.
    pub(crate) fn spawn_tracked<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        self.tracker.spawn_on(task.boxed(), &self.runtime)
    }

    /// Signals `closing`, and waits for the tracked tasks to end.
    pub(crate) async fn close(&self) {
        self.closing.cancel();
        self.tracker.close();
        self.tracker.wait().await;
    }
}
