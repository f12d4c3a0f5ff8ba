//! Takes a member's events out of the batches that are offered on this node.

use std::fmt;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};

use mesh_event::delivery::Item;
use mesh_event::{Gap, GapCause};
use mesh_realm::access::Access;

use crate::local::LocalGroup;
use crate::offer::{BatchLease, OfferedBatch};
use crate::registration::LocalMember;

/// Reads the events of one member. It comes from [`Membership::reader`](crate::Membership::reader).
///
/// It does not check each event against the member's rights, so its user must.
pub struct MemberReader {
    group: Arc<LocalGroup>,
    /// Tells this reader from the others of `group`.
    id: u64,
    batch: Option<Arc<OfferedBatch>>,
    member: Weak<LocalMember>,
    access: Arc<Access>,
    /// The generation of the rules under which `group` was last found to be the right one.
    checked: Option<u64>,
    /// The timestamp of the last event that the member took.
    pub(crate) last_taken: u64,
}

impl MemberReader {
    pub(crate) fn new(
        group: Arc<LocalGroup>,
        member: Weak<LocalMember>,
        access: Arc<Access>,
    ) -> Self {
        Self {
            id: group.new_reader_id(),
            group,
            batch: None,
            member,
            access,
            checked: None,
            last_taken: 0,
        }
    }

    /// Polls for the next event or gap, which counts as taken from this moment. Returns `None` once the node has
    /// closed.
    pub fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Item>> {
        let item = ready!(self.poll_batches(cx, |batch| batch.take())).map(|item| item?);
        if let Some(Ok(event)) = &item {
            self.last_taken = event.timestamp;
        }
        Poll::Ready(item)
    }

    /// Polls for the next items, which count as taken only once they are confirmed. See [`OfferedBatch::lease`].
    pub(crate) fn poll_lease(
        &mut self,
        cx: &mut Context<'_>,
        skips: impl Fn(&Item) -> bool,
    ) -> Poll<Option<Result<BatchLease, Gap>>> {
        self.poll_batches(cx, |batch| batch.lease(&skips))
    }

    /// Tries `take` on one batch after another. Returns a gap if new rules have moved the member to another group.
    fn poll_batches<T>(
        &mut self,
        cx: &mut Context<'_>,
        take: impl Fn(&Arc<OfferedBatch>) -> Option<T>,
    ) -> Poll<Option<Result<T, Gap>>> {
        // A member whose rights have changed must move, or it would use up events that only the others may read.
        let generation = Some(self.access.rules_generation());
        if std::mem::replace(&mut self.checked, generation) != generation
            && let Some(group) =
                self.member.upgrade().map(|member| member.follow_rules(self.last_taken))
            && !Arc::ptr_eq(&group, &self.group)
        {
            self.release();
            (self.id, self.group) = (group.new_reader_id(), group);
            return Poll::Ready(Some(Err(Gap::new(GapCause::Resume))));
        }
        loop {
            if let Some(taken) = self.batch.as_ref().and_then(&take) {
                return Poll::Ready(Some(Ok(taken)));
            }
            self.batch = None;
            let Some(batch) = ready!(self.group.poll_batch(self.id, cx)) else {
                return Poll::Ready(None);
            };
            self.batch = Some(batch);
        }
    }

    /// Gives back the events that the reader holds and has not yielded. It gets no more until it is polled again.
    pub fn release(&mut self) {
        let assigned = self.group.stop_waiting(self.id);
        self.batch.take().into_iter().chain(assigned).for_each(|batch| batch.finish());
    }
}

impl Drop for MemberReader {
    fn drop(&mut self) {
        self.release();
    }
}

impl fmt::Debug for MemberReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemberReader").finish_non_exhaustive()
    }
}
