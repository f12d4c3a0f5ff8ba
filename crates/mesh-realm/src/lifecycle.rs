//! Whether the node is joining, ready, leaving or closed, and the tasks that end when it closes.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use mesh_wire::Realm;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

pub(crate) struct Lifecycle {
    realm: Realm,
    pub(crate) runtime: tokio::runtime::Handle,
    pub(crate) ready: watch::Sender<bool>,
    pub(crate) boot: watch::Sender<u64>,
    /// Set once the node has begun to join. Until then its protocols may still be registering.
    started: AtomicBool,
    leaving: AtomicBool,
    pub(crate) closing: CancellationToken,
}

impl Lifecycle {
    pub(crate) fn new(realm: Realm, boot: u64, is_ready: bool) -> Self {
        Self {
            realm,
            runtime: tokio::runtime::Handle::current(),
            ready: watch::Sender::new(is_ready),
            boot: watch::Sender::new(boot),
            started: AtomicBool::new(false),
            leaving: AtomicBool::new(false),
            closing: CancellationToken::new(),
        }
    }

    /// Runs `task` until it ends or the node closes.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.spawn_boxed(Box::pin(task));
    }

    /// This part is not generic, so that tokio's task code is compiled once and not for each task.
    fn spawn_boxed(&self, task: std::pin::Pin<Box<dyn Future<Output = ()> + Send>>) {
        let span = tracing::info_span!(parent: None, "realm", name = %self.realm);
        self.runtime.spawn(self.closing.clone().run_until_cancelled_owned(task.instrument(span)));
    }

    pub(crate) fn start(&self) {
        self.started.store(true, SeqCst);
    }

    pub(crate) fn has_started(&self) -> bool {
        self.started.load(SeqCst)
    }

    pub(crate) fn set_ready(&self) {
        self.ready.send_modify(|ready| *ready = !self.is_leaving());
    }

    pub(crate) fn begin_leaving(&self) {
        self.leaving.store(true, SeqCst);
        self.ready.send_replace(false);
    }

    pub(crate) fn is_leaving(&self) -> bool {
        self.leaving.load(SeqCst)
    }
}
