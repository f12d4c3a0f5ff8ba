//! Runs the background tasks of a node's queues.

use futures_util::FutureExt;
use mesh_wire::Realm;
use tokio::runtime;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

/// Spawns tasks that end when the queues close. It works from any thread, also in a `Drop`.
#[derive(Clone)]
pub(crate) struct Spawner {
    /// Cancelling this closes the queues.
    pub(crate) closing: CancellationToken,
    /// The realm that the tasks' log messages name.
    realm: Realm,
    runtime: runtime::Handle,
}

impl Spawner {
    /// Creates a spawner for the current runtime.
    pub(crate) fn new(realm: Realm) -> Self {
        Self { closing: CancellationToken::new(), realm, runtime: runtime::Handle::current() }
    }

    /// Runs `task` until it ends or the queues close.
    pub(crate) fn spawn(
        &self,
        task: impl Future<Output = ()> + Send + 'static,
    ) -> JoinHandle<Option<()>> {
        let span = tracing::info_span!(parent: None, "realm", name = %self.realm);
        // With one type for all tasks, tokio's task code is compiled only once.
        let task = task.boxed().instrument(span);
        self.runtime.spawn(self.closing.clone().run_until_cancelled_owned(task))
    }
}
