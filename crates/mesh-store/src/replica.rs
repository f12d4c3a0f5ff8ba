//! This node as a replica of another's log.

use mesh_link::Channel;
use mesh_log::{Mark, Source};
use mesh_wire::{Pattern, codec};

use crate::feeds::MAX_EPOCHS;
use crate::marks::{self, Copied};
use crate::protocol::{self, ACK, Batch, Failure, Hole, Kind, Loss};
use crate::reader::{extent, lost_before_copying};
use crate::storage::store_copies;
use crate::store::Store;
use crate::{blocking, rollback};

/// The most ranges of one batch that are listed as lost. Any more are joined to the last.
const MAX_REPORTED_HOLES: usize = 16;

/// Keeps a copy of the log that `opening` names. The node at the other end of `channel` is its origin,
/// or a replica that stands in for that.
pub(crate) async fn keep_copy(
    store: &Store,
    channel: &mut Channel,
    opening: &[u8],
) -> Result<(), Failure> {
    let (source, sender): (Source, _) = (codec::decode(opening)?, channel.remote.claims());
    let may_stand_in =
        || !source.origin.is_derived() && store.access.may_hold_log(sender, &source.origin);
    // Nothing is published on a federation link, so a partner could only fill the disk.
    let welcome = (sender.id() == source.origin || may_stand_in())
        && !store.access.is_federation_link()
        && store.access.exchanges_with(sender)
        && !rollback::is_own(store, &source);
    let log = &store.storage.as_ref().filter(|_| welcome).ok_or(Failure::NotHeld)?.replicas;
    let _turn = store.copying.of(sender.id()).try_acquire_owned().map_err(|_| Failure::Silent)?;
    // A tenant's node has no right to an endless number of logs.
    let epochs = || log.sources().iter().filter(|it| it.source.origin == source.origin).count();
    if sender.tenant().is_some() && log.mark(source).is_none() && epochs() >= MAX_EPOCHS {
        return Err(Failure::NotHeld);
    }
    if codec::decode::<(Source, bool)>(opening).is_ok_and(|(_, is_open)| is_open) {
        store.access.remember_open_origins([source.origin].into_iter());
    }
    let mut through = extent(log, Kind::Replica, source);
    loop {
        protocol::say(&mut channel.sender, ACK, &through).await?;
        let mut batch = Batch::receive_all(&mut channel.receiver, source).await?;
        if let Some(tenant) = channel.remote.claims().tenant() {
            let own = Pattern::new("**").ok().and_then(|all| {
                mesh_wire::scoped::confine(&all, store.access.rules().prefix_of(tenant)?)
            });
            batch
                .records
                .retain(|record| own.as_ref().is_some_and(|own| own.matches(&record.topic)));
        }
        let (damaged, removed): (Vec<Hole>, Vec<_>) =
            batch.holes.iter().partition(|hole| hole.loss == Loss::Damage);
        if !damaged.is_empty() {
            let log = log.clone();
            blocking(move || report_lost(&log, source, &damaged)).await?;
        }
        // Another node may be copying the same log here.
        through = batch.through.max(extent(log, Kind::Replica, source));
        let mut lost = lost_before_copying(log, source);
        lost[0] = removed.iter().map(|hole| hole.last).fold(lost[0], u64::max);
        store_copies(
            log,
            &batch.records,
            Some(Mark::new(
                source,
                marks::tag(&Copied { lost, more: store.access.accepts_gateways(&source.origin) }),
                through,
            )),
        )
        .await?;
    }
}

/// Lists what the sender could not read as damage in this copy, so that it is refilled. Blocks.
fn report_lost(log: &mesh_log::Log, source: Source, holes: &[Hole]) -> Result<(), mesh_log::Error> {
    let (listed, rest) = holes.split_at(holes.len().min(MAX_REPORTED_HOLES));
    let rest =
        rest.iter().map(|hole| (hole.first, hole.last)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
    let mut ranges = listed.iter().map(|hole| (hole.first, hole.last)).chain(rest);
    ranges.try_for_each(|(first, last)| log.report_loss(source, first, last))
}
