//! The receiving end of a copy: this node as a replica of another node's log.

use std::sync::Arc;

use mesh_link::Channel;
use mesh_log::{Mark, Query, Source};
use mesh_realm::PeerLimit;
use mesh_rt::blocking;
use mesh_wire::{Pattern, codec};

use crate::base::node::Base;
use crate::disk::append::store_copies;
use crate::disk::marks;
use crate::disk::marks::Copied;
use crate::disk::reader::{extent, lost_before_copying};
use crate::read::feeds::MAX_EPOCHS;
use crate::wire::protocol::{
    ACK, Batch, HolderKind, Hole, Loss, TransferError, everything, send_frame,
};

/// The most ranges of one batch that are listed as lost. Any more are joined to the last.
const MAX_REPORTED_HOLES: usize = 16;

/// Stores the logs that other nodes copy here.
pub(crate) struct ReplicaServer {
    base: Arc<Base>,
    /// Limits each node to two channels: one that is in use, and one that is ending.
    pub(crate) copying: PeerLimit,
}

impl ReplicaServer {
    pub(crate) fn new(base: &Arc<Base>) -> Self {
        Self { base: base.clone(), copying: PeerLimit::new(2) }
    }

    /// Keeps a copy of the log that `opening` names. The node at the other end of `channel` is its origin,
    /// or a replica that stands in for that.
    pub(crate) async fn keep_copy(
        &self,
        channel: &mut Channel,
        opening: &[u8],
    ) -> Result<(), TransferError> {
        let (source, sender): (Source, _) = (codec::decode(opening)?, channel.remote.claims());
        let may_stand_in =
            || !source.origin.is_derived() && self.base.access.may_hold_log(sender, &source.origin);
        // Nothing is published on a federation link, so a partner could only fill the disk.
        let welcome = (sender.id() == source.origin || may_stand_in())
            && !self.base.access.is_federation_link()
            && self.base.access.exchanges_with(sender)
            && !self.base.is_own(&source);
        let log =
            &self.base.storage.as_ref().filter(|_| welcome).ok_or(TransferError::NotHeld)?.replicas;
        let _turn =
            self.copying.of(sender.id()).try_acquire_owned().map_err(|_| TransferError::Silent)?;
        // A tenant's node has no right to an endless number of logs.
        let epochs = || log.sources().iter().filter(|it| it.source.origin == source.origin).count();
        if sender.tenant().is_some() && log.mark(source).is_none() && epochs() >= MAX_EPOCHS {
            return Err(TransferError::NotHeld);
        }
        if codec::decode::<(Source, bool)>(opening).is_ok_and(|(_, is_open)| is_open) {
            self.base.access.remember_open_origins([source.origin].into_iter());
        }
        let mut through = extent(log, HolderKind::Replica, source);
        loop {
            send_frame(&mut channel.sender, ACK, &through).await?;
            let mut batch = Batch::receive_all(&mut channel.receiver, source).await?;
            if let Some(tenant) = channel.remote.claims().tenant() {
                let own = Pattern::new("**").ok().and_then(|all| {
                    mesh_wire::scoped::confine(&all, self.base.access.rules().prefix_of(tenant)?)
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
            through = batch.through.max(extent(log, HolderKind::Replica, source));
            let mut lost = lost_before_copying(log, source);
            lost[0] = removed.iter().map(|hole| hole.last).fold(lost[0], u64::max);
            store_copies(
                log,
                &batch.records,
                Some(Mark::new(
                    source,
                    marks::tag(&Copied {
                        lost,
                        more: self.base.access.accepts_gateways(&source.origin),
                    }),
                    through,
                )),
            )
            .await?;
        }
    }
}

/// Lists what the sender could not read as damage in this copy, so that it is refilled. Blocks.
fn report_lost(log: &mesh_log::Log, source: Source, holes: &[Hole]) -> Result<(), mesh_log::Error> {
    // A copy that has the last event of a lost history has all of it, and may be the only one that can say so.
    let lacks = |hole: &&Hole| {
        let query =
            Query::new(source, everything()).after(hole.last.saturating_sub(1)).until(hole.last);
        log.read(&query).map_or(true, |page| page.records.is_empty())
    };
    let holes: Vec<_> = holes.iter().filter(lacks).collect();
    let (listed, rest) = holes.split_at(holes.len().min(MAX_REPORTED_HOLES));
    let rest =
        rest.iter().map(|hole| (hole.first, hole.last)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
    let mut ranges = listed.iter().map(|hole| (hole.first, hole.last)).chain(rest);
    ranges.try_for_each(|(first, last)| log.report_loss(source, first, last))
}
