//! This node as a replica of another's log.

use mesh_link::Channel;
use mesh_log::{Mark, Source};
use mesh_wire::Pattern;

use super::feed::MAX_EPOCHS;
use super::marks::{self, Copied};
use super::protocol::{self, ACK, Batch, Failure, Kind};
use super::reader::{LOSSES, extent, lost_before_copying};
use super::storage::store_copies;
use crate::handle::Shared;

/// Keeps a copy of the log of the node at the other end of `channel`.
pub(super) async fn keep_copy(
    shared: &Shared,
    channel: &mut Channel,
    source: Source,
) -> Result<(), Failure> {
    let origin = channel.remote.claims();
    // Nothing is published on a federation link, so a partner could only fill the disk.
    let welcome =
        origin.id() == source.origin && !shared.access.is_link && shared.access.deals_with(origin);
    let log =
        &shared.durable.storage.as_ref().filter(|_| welcome).ok_or(Failure::NotHeld)?.replicas;
    let _turn = shared
        .durable
        .copying
        .of(source.origin)
        .try_acquire_owned()
        .map_err(|_| Failure::Silent)?;
    // A log has room for only so many sources, and never forgets one.
    let epochs = || log.sources().iter().filter(|it| it.source.origin == source.origin).count();
    if origin.tenant().is_some() && log.mark(source).is_none() && epochs() >= MAX_EPOCHS {
        return Err(Failure::NotHeld);
    }
    let (mut through, mut lost) =
        (extent(log, Kind::Replica, source), lost_before_copying(log, source));
    loop {
        protocol::say(&mut channel.sender, ACK, &through).await?;
        let mut batch = Batch::receive_all(&mut channel.receiver, source).await?;
        if let Some(tenant) = channel.remote.claims().tenant() {
            let own = Pattern::new("**").ok().and_then(|all| {
                mesh_wire::scoped::confine(&all, shared.access.rules().prefix_of(tenant)?)
            });
            batch
                .records
                .retain(|record| own.as_ref().is_some_and(|own| own.matches(&record.topic)));
        }
        through = through.max(batch.through);
        for (loss, lost) in LOSSES.into_iter().zip(&mut lost) {
            *lost = batch
                .holes
                .iter()
                .filter(|hole| hole.loss == loss)
                .map(|hole| hole.last)
                .fold(*lost, u64::max);
        }
        store_copies(
            log,
            &batch.records,
            Some(Mark::new(
                source,
                marks::tag(&Copied { lost, more: shared.access.is_open(&source.origin) }),
                through,
            )),
        )
        .await?;
    }
}
