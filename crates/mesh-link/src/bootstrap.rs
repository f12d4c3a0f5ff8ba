//! Keeps dialling seeds, and peers that died. Seeds join a node to its realm, and both bring the two
//! sides of a partition together again.

use std::sync::Arc;

use mesh_wire::NodeId;
use tokio::sync::watch;
use tokio::time::sleep;

use crate::dial::Dialer;
use crate::error::Refusal;
use crate::local::LocalNode;
use crate::members::Members;
use crate::router::Router;

/// Dials addresses that may lead to parts of the realm that this node is out of touch with.
pub(crate) struct Bootstrap {
    pub(crate) local: Arc<LocalNode>,
    pub(crate) members: Arc<Members>,
    pub(crate) router: Arc<Router>,
    pub(crate) dialer: Arc<Dialer>,
    /// Signalled when a member is removed, the overlay is set, or the links change.
    pub(crate) changes: watch::Sender<()>,
}

impl Bootstrap {
    /// Dials a seed whenever this node may need it to reach the realm.
    pub(crate) async fn keep_seed(self: Arc<Self>, address: String) {
        let realm = self.local.realm();
        let mut changes = self.changes.subscribe();
        let mut backoff = self.local.config.backoff();
        let mut reported = None;
        loop {
            match self.dialer.direct(&address, None).await {
                Ok(id) => {
                    if reported.take().is_some() {
                        tracing::info!(%realm, "reached seed {address}");
                    }
                    // If both nodes dialled, the link that won may not be installed just yet.
                    sleep(backoff.next_delay()).await;
                    if !self.needs_seed(&id) {
                        backoff = self.local.config.backoff();
                    }
                    while !self.needs_seed(&id) && changes.changed().await.is_ok() {}
                }
                Err(error) if error.refusal() == Some(Refusal::Itself) => {
                    return tracing::info!(%realm, "seed {address} is this node itself");
                }
                Err(error) => {
                    if reported.as_ref() != Some(&error) {
                        tracing::warn!(%realm, "cannot link to seed {address}, and will keep trying: {error}");
                    }
                    reported = Some(error);
                }
            }
            sleep(backoff.next_delay()).await;
        }
    }

    /// Whether the seed `id` should be dialled. A seed that is a member and is reached through
    /// others is left alone, so that the seeds of a large realm do not hold a link to everyone.
    pub(crate) fn needs_seed(&self, id: &NodeId) -> bool {
        let wanted = !self.members.contains(id) || self.members.keeps_link_to(id);
        wanted && self.router.link(id).is_none_or(|link| link.relayed)
    }

    /// Dials the remembered dead peers in turn, one at a time.
    pub(crate) async fn redial_dead_peers(self: Arc<Self>) {
        for turn in 0_usize.. {
            sleep(self.local.config.backoff_max.mul_f64(rand::random_range(0.25..0.5))).await;
            if let Some((id, address)) = self.members.dead_peer(turn)
                && self.router.link(&id).is_none()
                && let Err(error) = self.dialer.direct(&address, Some(id)).await
            {
                tracing::debug!("dead peer {id:?} is still out of reach at {address}: {error}");
            }
        }
    }
}
