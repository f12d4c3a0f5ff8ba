//! Refills the damaged parts of the logs from the other nodes that hold them.

use std::sync::Arc;
use std::time::Duration;

use mesh_log::{DamageKind, Gap, GapCause, Limits, Log, Loss, Page, Query, SourceInfo};
use mesh_rt::{Backoff, blocking};
use tokio::time::{Instant, sleep};

use crate::disk::append::store_copies;
use crate::disk::local_pull::LocalPull;
use crate::disk::reader::{has_record, jump_over};
use crate::disk::storage::Storage;
use crate::fetch::fetcher::Fetcher;
use crate::replicate::notices::LateNotices;
use crate::tracking::Holders;
use crate::wire::protocol::{HolderKind, Hole, Loss as Missing, Pull, Want, everything};

/// How often the logs' lists of damage are looked at.
const REVIEW: Duration = Duration::from_secs(1);
/// The longest that damage that could not be refilled rests, unless the members change.
const RETRY: Duration = Duration::from_secs(60);

pub(crate) async fn keep_repaired(
    fetcher: Arc<Fetcher>,
    notices: Arc<LateNotices>,
    storage: Storage,
) {
    let mut storage_nodes = fetcher.base.storage_nodes.subscribe();
    let mut losses = storage.run.losses.subscribe();
    let mut backoff = Backoff::new(REVIEW, RETRY);
    let (mut tried, mut rest) = (None::<(Instant, Vec<(HolderKind, u64)>)>, REVIEW);
    let (began, mut handled, mut awaited_replicas) = (Instant::now(), None, false);
    loop {
        // Readers no longer wait for the loss that the last round dealt with.
        storage
            .run
            .refill_due
            .send_if_modified(|due| due.take_if(|at| Some(*at) == handled).is_some());
        tokio::select! {
            () = sleep(REVIEW) => {}
            _ = losses.changed() => {}
        }
        handled = *storage.run.refill_due.borrow();
        // Received copies promise nothing, and their readers go to the origin where they have holes.
        let logs = storage.logs().into_iter().filter(|(kind, _)| *kind != HolderKind::Partial);
        let found: Vec<_> = logs
            .flat_map(|(kind, log)| log.damage().into_iter().map(move |damage| (kind, log, damage)))
            .collect();
        let ids: Vec<_> = found.iter().map(|(kind, _, damage)| (*kind, damage.id)).collect();
        let last_try = tried.as_ref().filter(|(_, before)| *before == ids).map(|(at, _)| *at);
        // A replica that was restored too can lack events without knowing it, so one's word is not enough.
        let awaits_replicas =
            began.elapsed() < fetcher.base.config.patience && !storage.run.has_heard_all_replicas();
        let resting =
            last_try.is_some_and(|at| at.elapsed() < rest) && awaited_replicas == awaits_replicas;
        if found.is_empty() || resting && !storage_nodes.has_changed().unwrap_or(false) {
            continue;
        }
        storage_nodes.mark_unchanged();
        // Another holder may be refilling its own copy, so the first retries come soon.
        if last_try.is_none() {
            backoff.reset();
        }
        rest = backoff.next_delay();
        (tried, awaited_replicas) = (Some((Instant::now(), ids)), awaits_replicas);
        for (kind, log, damage) in found {
            let is_rollback = kind == HolderKind::Origin && damage.kind == DamageKind::Reported;
            let mut whole = true;
            for loss in &damage.losses {
                // After a rollback the last lost event is known to have existed, whatever a copy says.
                whole &= is_outlived(log, loss).await
                    || refill(&fetcher, (kind, log), loss).await.is_some_and(|whole| whole)
                        && (!is_rollback || has_last(log, loss).await);
            }
            let (log, id) = (log.clone(), damage.id);
            if whole && is_rollback && awaits_replicas {
                tracing::debug!(
                    "damage in a log stays listed until all replicas have answered: {damage}"
                );
            } else if whole {
                // An entry that has grown meanwhile stays, and is refilled in the next round.
                if blocking(move || log.clear_damage(id)).await.is_ok_and(|cleared| cleared) {
                    tracing::info!("damage in a log is made good: {damage}");
                    for loss in damage.losses.iter().filter(|_| is_rollback) {
                        announce_revived(&notices, &storage, loss).await;
                    }
                }
            } else {
                tracing::warn!(
                    "no node has all that this damage took, so readers see a gap: {damage}"
                );
            }
        }
    }
}

/// Tells readers and replicas of the events just before the refilled `loss`, if the run that stored its events had
/// skipped those. That run began from an older backup than the present one.
async fn announce_revived(notices: &Arc<LateNotices>, storage: &Storage, loss: &Loss) {
    let (log, source, last) = (storage.own.clone(), loss.source, loss.first.saturating_sub(1));
    let find = move || {
        jump_over(&log, source, last)
            .ok()?
            .filter(|_| has_record(&log, source, last).is_ok_and(|has| has))
    };
    if let Some(notice) = blocking(find).await {
        storage.run.tell_replicas([Hole { loss: Missing::Damage, first: notice.first, last }]);
        drop(notices.announce(notice, Vec::new(), Box::new(drop)));
    }
}

/// Copies back what the other holders have of `loss`, from as many as it takes. Returns whether that was
/// all of it.
async fn refill(fetcher: &Fetcher, (kind, log): (HolderKind, &Log), loss: &Loss) -> Option<bool> {
    let mut found = fetcher.locator.locate(loss.source).await;
    found.retain(|(node, holding)| (*node, holding.kind) != (fetcher.base.id, kind));
    let holders = Holders::of(loss.source, &found);
    // A loss at the end of a copy has no known last sequence, and goes as far as the copy claims to.
    let claimed = log.mark(loss.source).map_or(0, |mark| mark.through).max(log.tail(loss.source));
    let (mut after, until, mut whole) =
        (loss.first.saturating_sub(1), loss.last.min(claimed), true);
    while after < until {
        // The loss is only a bound, so what this log has inside it counts too.
        let pull =
            Pull { until, ..Pull::new(loss.source, HolderKind::Origin, Want::everything(after)) };
        let mut batch = LocalPull::open(log, pull.clone()).await.ok()?.next().await.ok()?;
        let held: Vec<_> = batch.records.iter().map(|record| record.sequence).collect();
        batch.through = if batch.end { until } else { batch.through };
        batch.holes.retain(|hole| hole.loss == Missing::Damage);
        if batch.end && log.tail(loss.source) < until {
            let first = log.tail(loss.source).max(after) + 1;
            batch.holes.push(Hole { loss: Missing::Damage, first, last: until });
        }
        fetcher.fill(&pull, (fetcher.base.id, HolderKind::Origin), &mut batch, &holders).await;
        batch.records.retain(|record| held.binary_search(&record.sequence).is_err());
        store_copies(log, &batch.records, None).await.ok()?;
        // Only the origin can say that an event is no longer meant to be kept.
        whole &= batch.holes.iter().all(|hole| hole.loss == Missing::Retention);
        after = Some(batch.through).filter(|through| *through > after)?;
    }
    Some(whole)
}

/// Whether retention has passed `loss`: the log has nothing older, and has removed something newer.
async fn is_outlived(log: &Log, loss: &Loss) -> bool {
    let is_older =
        |info: &SourceInfo| info.source == loss.source && info.first_sequence <= loss.last;
    !log.sources().iter().any(is_older)
        && first_after(log, loss, loss.last)
            .await
            .is_some_and(|page| page.gaps.iter().any(|gap| gap.cause == GapCause::Retention))
}

/// Whether the log has the last event of `loss`, or retention has removed that.
async fn has_last(log: &Log, loss: &Loss) -> bool {
    first_after(log, loss, loss.last - 1).await.is_some_and(|page| {
        let is_removed = |gap: &Gap| gap.cause == GapCause::Retention && gap.first == loss.last;
        page.records.first().is_some_and(|it| it.sequence == loss.last)
            || page.gaps.iter().any(is_removed)
    })
}

async fn first_after(log: &Log, loss: &Loss, after: u64) -> Option<Page> {
    let (log, query) = (log.clone(), Query::new(loss.source, everything()).after(after));
    blocking(move || log.read(&query.limits(Limits::new(1, 1)))).await.ok()
}
