//! The batches of a pull that is under way.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use mesh_link::Channel;
use mesh_log::Source;
use mesh_realm::access::Access;
use mesh_wire::scoped::is_reserved;
use mesh_wire::{Pattern, Topic};
use tokio::time::{Instant, timeout_at};

use crate::disk::local_pull::LocalPull;
use crate::wire::protocol::{ACK, Batch, TransferError, send_frame};

/// How long a batch that has begun to arrive may take. A full one needs that at 9 KiB a second.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(120);
/// How long such a batch may go without a further byte.
const STALL: Duration = Duration::from_secs(5);

/// Where the batches of a pull come from.
pub(super) enum PullSource {
    Local(Box<LocalPull>),
    /// From this node as a gateway, with the patterns that were asked for.
    Exported(BoxStream<'static, Batch>, Vec<Pattern>),
    Remote(Box<Channel>, Source, Arc<Access>),
}

/// A pull under way.
pub(crate) struct PullStream(pub(super) PullSource);

impl PullStream {
    /// Returns the reader of this node's log, if the batches come from one.
    pub(crate) fn as_local(&self) -> Option<&LocalPull> {
        match &self.0 {
            PullSource::Local(pull) => Some(pull),
            _ => None,
        }
    }

    pub(crate) fn is_remote(&self) -> bool {
        matches!(self.0, PullSource::Remote(..))
    }

    /// Returns the next batch, or fails if nothing of it has come by the `deadline`, or if it then stalls.
    pub(crate) async fn next_begun_by(
        &mut self,
        mut deadline: Instant,
    ) -> Result<Batch, TransferError> {
        let (last, mut arrived) = (deadline + TRANSFER_TIMEOUT, 0);
        loop {
            if let Ok(batch) = timeout_at(deadline, self.next()).await {
                return batch;
            }
            let PullSource::Remote(channel, ..) = &self.0 else {
                return Err(TransferError::Silent);
            };
            let before = std::mem::replace(&mut arrived, channel.receiver.buffered());
            deadline += STALL;
            if arrived == before || deadline > last {
                return Err(TransferError::Silent);
            }
        }
    }

    /// Returns the next batch, without the records that the rules refuse. It is safe to cancel.
    pub(crate) async fn next(&mut self) -> Result<Batch, TransferError> {
        match &mut self.0 {
            PullSource::Local(pull) => pull.next().await,
            PullSource::Exported(batches, patterns) => {
                let mut batch = batches.next().await.ok_or(TransferError::Silent)?;
                // A log lets `**` match every topic that it holds, including the reserved names of other
                // realms.
                let wanted = |topic: &Topic| {
                    !is_reserved(topic.as_str())
                        || patterns.iter().any(|pattern| pattern.matches(topic))
                };
                batch.records.retain(|record| wanted(&record.topic));
                Ok(batch)
            }
            PullSource::Remote(channel, source, access) => {
                let mut batch = Batch::receive_all(&mut channel.receiver, *source).await?;
                // If the holder is the reason for a refusal, another holder may supply those events. So the
                // pull fails, and does not skip them.
                let (holder, mut runs) =
                    (channel.remote.claims(), batch.records.chunk_by(|a, b| a.topic == b.topic));
                let is_copy = holder.id() != source.origin && !source.origin.is_derived();
                if !access.exchanges_with(holder)
                    || is_copy
                        && runs.any(|run| {
                            !access.peer_may(holder, mesh_auth::Action::Subscribe, &run[0].topic)
                        })
                {
                    return Err(TransferError::NotHeld);
                }
                let refused = retain_topics(&mut batch, |topic| {
                    let accepted = access.accepts_stored(holder, &source.origin, topic);
                    if !accepted {
                        let origin = access.claims_of(&source.origin);
                        let (by, action) =
                            (origin.as_ref().unwrap_or(holder), mesh_auth::Action::Publish);
                        access.record_peer_denial(by, action, topic.as_str());
                    }
                    accepted
                });
                access.count_denials(refused as u64);
                Ok(batch)
            }
        }
    }

    /// Tells the origin that this node has all that it wants up to `through`.
    pub(crate) async fn acknowledge(&mut self, through: u64) -> Result<(), TransferError> {
        match &mut self.0 {
            PullSource::Remote(channel, ..) => send_frame(&mut channel.sender, ACK, &through).await,
            _ => Ok(()),
        }
    }
}

/// Keeps the records whose topics `allows` accepts, and returns how many it removed.
pub(crate) fn retain_topics(batch: &mut Batch, allows: impl Fn(&Topic) -> bool) -> usize {
    let (before, mut last) = (batch.records.len(), None::<(Topic, bool)>);
    batch.records.retain(|record| match &last {
        Some((topic, allowed)) if *topic == record.topic => *allowed,
        _ => last.insert((record.topic.clone(), allows(&record.topic))).1,
    });
    before - batch.records.len()
}
