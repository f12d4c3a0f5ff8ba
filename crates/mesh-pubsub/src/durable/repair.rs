//! Refills what the logs have found damaged, from the other nodes that hold it.

use std::sync::Arc;
use std::time::Duration;

use mesh_log::{Log, Loss};
use mesh_wire::Pattern;
use tokio::time::{Instant, sleep};

use super::protocol::{Kind, Loss as Missing, Pull, Want};
use super::storage::store_copies;
use super::{Storage, blocking};
use crate::handle::Shared;

/// How often the logs' lists of damage are looked at.
const REVIEW: Duration = Duration::from_secs(1);
/// How long damage that could not be refilled rests, unless the members change.
const RETRY: Duration = Duration::from_secs(60);

pub(super) async fn keep_repaired(shared: Arc<Shared>, storage: Storage) {
    let mut keepers = shared.durable.keepers.subscribe();
    let mut tried: Option<(Instant, Vec<(Kind, u64)>)> = None;
    loop {
        sleep(REVIEW).await;
        // Received copies promise nothing, and their readers go to the origin where they have holes.
        let logs = storage.logs().into_iter().filter(|(kind, _)| *kind != Kind::Partial);
        let found: Vec<_> = logs
            .flat_map(|(kind, log)| log.damage().into_iter().map(move |damage| (kind, log, damage)))
            .collect();
        let ids: Vec<_> = found.iter().map(|(kind, _, damage)| (*kind, damage.id)).collect();
        let resting =
            tried.as_ref().is_some_and(|(at, before)| at.elapsed() < RETRY && *before == ids);
        if found.is_empty() || resting && !keepers.has_changed().unwrap_or(false) {
            continue;
        }
        keepers.mark_unchanged();
        tried = Some((Instant::now(), ids));
        for (_, log, damage) in found {
            let mut whole = true;
            for loss in &damage.losses {
                whole &= refill(&shared, log, loss).await.is_some_and(|whole| whole);
            }
            let (log, id) = (log.clone(), damage.id);
            if whole && blocking(move || log.clear_damage(id)).await.is_ok() {
                tracing::info!("damage in a log is made good: {damage}");
            } else {
                tracing::warn!(
                    "no node has all that this damage took, so readers see a gap: {damage}"
                );
            }
        }
    }
}

/// Copies back what others have of `loss`. Returns whether that was all of it.
async fn refill(shared: &Shared, log: &Log, loss: &Loss) -> Option<bool> {
    let everything = Pattern::new("**").ok()?;
    let mut holders =
        shared.survey(std::slice::from_ref(&everything), 0).await.holders.remove(&loss.source)?;
    holders.retain(|(node, _)| *node != shared.id);
    let (mut after, mut whole) = (loss.first.saturating_sub(1), true);
    // A loss at the end of a copy has no known last sequence, and goes as far as the copy claims to.
    let claimed = log.mark(loss.source).map_or(0, |mark| mark.through).max(log.tail(loss.source));
    let until = loss.last.min(claimed);
    while after < until {
        let want = Want { pattern: everything.clone(), after, since: 0 };
        let pull = Pull { until, ..Pull::new(loss.source, Kind::Origin, vec![want]) };
        let (kind, batch) = shared
            .read_best(pull, holders.clone())
            .await
            .1
            .filter(|(_, batch)| batch.through > after)?;
        store_copies(log, &batch.records, None).await.ok()?;
        // Only the origin can say that an event is no longer meant to be kept.
        whole &=
            batch.holes.iter().all(|hole| kind == Kind::Origin && hole.loss == Missing::Retention);
        after = batch.through;
    }
    Some(whole)
}
