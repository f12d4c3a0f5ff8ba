//! Addresses that are dialled for ever: seeds, and peers that died. They are what joins a realm,
//! and what brings the two sides of a partition together again.

use std::sync::Arc;

use mesh_wire::NodeId;
use tokio::time::sleep;

use crate::links::Shared;
use crate::{Refusal, dial};

/// How many dead peers are remembered. Beyond it a random one makes room, so that a long run of
/// departures does not push out all of those lost to one partition.
pub(crate) const MAX_REMEMBERED: usize = 32;

/// Dials a seed whenever this node may need it to reach the realm.
pub(crate) async fn keep_seed(shared: Arc<Shared>, address: String) {
    let realm = shared.identity.claims().realm().clone();
    let mut changes = shared.changes.subscribe();
    let mut backoff = shared.config.backoff();
    let mut reported = None;
    loop {
        match dial::direct(&shared, &address, None).await {
            Ok(id) => {
                if reported.take().is_some() {
                    tracing::info!(%realm, "reached seed {address}");
                }
                // The link may be the better one of a pair, and a moment from being installed.
                sleep(backoff.next_delay()).await;
                if !needs_seed(&shared, &id) {
                    backoff = shared.config.backoff();
                }
                while !needs_seed(&shared, &id) && changes.changed().await.is_ok() {}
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

/// A seed that is a member and is reached through others is left alone, so that the seeds of a
/// large realm do not hold a link to everyone.
pub(crate) fn needs_seed(shared: &Shared, id: &NodeId) -> bool {
    let book = shared.book.lock();
    let wanted = !book.addresses.contains_key(id) || book.keep_all || book.overlay.contains(id);
    wanted && book.links.get(id).is_none_or(|link| link.relayed)
}

/// Dials the remembered peers in turn, one at a time.
pub(crate) async fn revisit_the_dead(shared: Arc<Shared>) {
    for turn in 0_usize.. {
        sleep(shared.config.backoff_max.mul_f64(rand::random_range(0.25..0.5))).await;
        let next = {
            let book = shared.book.lock();
            let next = turn.checked_rem(book.remembered.len()).map(|at| &book.remembered[at]);
            next.filter(|(id, _)| !book.links.contains_key(id)).cloned()
        };
        if let Some((id, address)) = next
            && let Err(error) = dial::direct(&shared, &address, Some(id)).await
        {
            tracing::debug!("dead peer {id:?} is still out of reach at {address}: {error}");
        }
    }
}
