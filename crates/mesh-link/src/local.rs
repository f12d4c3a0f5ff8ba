//! This node's side of every link in one realm.

use std::sync::Arc;
use std::time::Duration;

use mesh_identity::Identity;
use mesh_wire::{NodeId, Realm};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout_at};

use crate::attachment::Attachment;
use crate::config::Config;
use crate::error::LinkError;
use crate::handler::LinkHandler;
use crate::hello::Hello;

/// How often the identity's files are checked for changes.
const POLL_FILES: Duration = Duration::from_millis(500);

/// Who this node is in one realm, and the settings that it was attached with.
pub(crate) struct LocalNode {
    pub(crate) id: NodeId,
    pub(crate) identity: Identity,
    pub(crate) config: Arc<Config>,
    pub(crate) hello: Hello,
    pub(crate) handler: Option<Arc<dyn LinkHandler>>,
    /// The latest [`Identity::generation`] that has been noticed.
    generation: watch::Sender<u64>,
}

impl LocalNode {
    pub(crate) fn new(identity: Identity, config: Arc<Config>, attachment: Attachment) -> Self {
        let Attachment { features, boot, handler, .. } = attachment;
        let features = if config.relay { features } else { features.without_relay() };
        Self {
            id: identity.claims().id(),
            hello: Hello::new(identity.claims(), features, boot, config.max_message_size),
            generation: watch::Sender::new(identity.generation()),
            identity,
            config,
            handler,
        }
    }

    pub(crate) fn realm(&self) -> &Realm {
        self.identity.claims().realm()
    }

    /// Changes whenever this node's certificate, or what it trusts, may have changed.
    pub(crate) fn identity_changes(&self) -> watch::Receiver<u64> {
        self.generation.subscribe()
    }

    /// Reloads the identity's files when they change. It announces those changes, and also any that
    /// was made through another clone of the identity.
    pub(crate) async fn follow_identity(self: Arc<Self>) {
        let realm = self.identity.claims().home();
        loop {
            sleep(POLL_FILES).await;
            if self.identity.has_files() {
                let identity = self.identity.clone();
                match tokio::task::spawn_blocking(move || identity.refresh()).await {
                    Ok(Ok(true)) => tracing::info!(%realm, "reloaded the certificates"),
                    Ok(Err(error)) => {
                        tracing::warn!(%realm, "the old certificates stay in use: {error}");
                    }
                    _ => {}
                }
            }
            let now = self.identity.generation();
            self.generation.send_if_modified(|known| std::mem::replace(known, now) != now);
        }
    }

    /// Runs one step of a handshake, and fails it with a timeout at `deadline`.
    pub(crate) async fn handshake_step<T>(
        &self,
        deadline: Instant,
        step: impl Future<Output = Result<T, LinkError>>,
    ) -> Result<T, LinkError> {
        timeout_at(deadline, step)
            .await
            .unwrap_or(Err(LinkError::Timeout(self.config.handshake_timeout)))
    }
}
