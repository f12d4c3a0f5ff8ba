//! A member whose program runs in another process, and has to say which events it has had.

use std::collections::BTreeSet;
use std::fmt;
use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use mesh_auth::Action;
use mesh_event::delivery::Item;
use mesh_event::{Confirmation, Cursor, Event, EventId, Gap, Start};
use mesh_realm::{Error, Handle};
use mesh_wire::Pattern;
use tokio::time::timeout;

use crate::batch::MAX_ITEMS;
use crate::groups::Groups;
use crate::membership::Membership;
use crate::offer::{BatchLease, OfferedBatch};
use crate::reader::MemberReader;

/// The most events that are remembered because they were confirmed too late.
const MAX_LATE: usize = 4 * MAX_ITEMS;
/// How long leaving waits for the group's progress to be stored.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(2);

/// The items that the program was last sent.
struct SentItems {
    batch: Arc<OfferedBatch>,
    /// The index of the first of them in `batch`.
    first: usize,
    /// The id and timestamp of each item that is an event.
    events: Vec<Option<(EventId, u64)>>,
    /// How many of them the program has confirmed.
    confirmed: usize,
}

/// A member of a group, kept on behalf of a program at the other end of a connection.
///
/// Unlike a member in this process, it counts an event as taken only once that is
/// [confirmed](Self::confirm). It has one batch out at a time. What is not confirmed within 10 s, or
/// by the time that this is dropped, is delivered again if it is stored, and is a `link` gap if not.
pub struct RemoteMember {
    reader: MemberReader,
    membership: Membership,
    sent: Option<SentItems>,
    /// Events that were confirmed after their dispatcher had taken them back, and so will come again.
    late: BTreeSet<EventId>,
    confirmation: Confirmation,
    handle: Handle,
}

impl RemoteMember {
    /// Joins the group `name` on the [wire pattern](Handle::resolve_pattern) for `handle`, and waits for the other nodes
    /// to confirm. `start` counts only if the group has never had a member.
    pub async fn join(
        groups: &Groups,
        handle: Handle,
        pattern: &Pattern,
        name: &str,
        start: Start,
    ) -> Result<Self, Error> {
        let (membership, confirmed) =
            groups.prepare_join(&handle, pattern, name, start).await.join()?;
        Ok(Self {
            reader: membership.reader(),
            membership,
            sent: None,
            late: BTreeSet::new(),
            confirmation: confirmed.await?,
            handle,
        })
    }

    /// Whether the other nodes knew of the member when joining returned.
    pub fn confirmation(&self) -> &Confirmation {
        &self.confirmation
    }

    /// The time at which the member asked to begin.
    pub fn cursor(&self) -> Cursor {
        self.membership.cursor()
    }

    /// [Releases](Self::release) the last batch, and waits for the next, of which only the last item
    /// can be a gap. `None` once the node has shut down. Safe to cancel.
    pub async fn next_batch(&mut self) -> Option<Vec<Result<Event, Gap>>> {
        self.release();
        let Self { reader, late, handle, .. } = self;
        let skips = |item: &Item| {
            item.as_ref().is_ok_and(|event| {
                late.contains(&event.id())
                    || !handle.actor().allows(Action::Subscribe, event.wire())
            })
        };
        let BatchLease { batch, first, items } =
            match poll_fn(|cx| reader.poll_lease(cx, skips)).await? {
                Ok(lease) => lease,
                Err(gap) => return Some(vec![Err(gap)]),
            };
        let events = items.iter().map(|item| item.as_ref().ok().map(|it| (it.id(), it.timestamp)));
        self.sent = Some(SentItems { batch, first, events: events.collect(), confirmed: 0 });
        Some(items)
    }

    /// Says that the program has had the first `count` items of the last batch.
    pub fn confirm(&mut self, count: usize) {
        let Some(sent) = &mut self.sent else { return };
        let count = count.clamp(sent.confirmed, sent.events.len());
        let events = sent.events[sent.confirmed..count].iter().flatten();
        sent.confirmed = count;
        if let Some((_, timestamp)) = events.clone().next_back() {
            self.reader.last_taken = *timestamp;
        }
        if !sent.batch.confirm(sent.first + count) {
            if self.late.len() >= MAX_LATE {
                self.late.clear();
            }
            self.late.extend(events.map(|(id, _)| *id));
        }
    }

    /// Says that the program will take no more of the last batch, so that the rest is delivered again.
    pub fn release(&mut self) {
        if let Some(sent) = self.sent.take() {
            sent.batch.end_lease();
        }
    }

    /// Releases the last batch and leaves the group. It waits up to 2 s until what was confirmed is on
    /// this node's disk and known to other nodes.
    pub async fn leave(mut self) {
        self.release();
        // The handle keeps the node in its realm until the progress is stored.
        let (_handle, stored) = (self.handle.clone(), self.membership.store_progress());
        drop(self);
        let _ = timeout(LEAVE_TIMEOUT, stored).await;
    }
}

impl fmt::Debug for RemoteMember {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RemoteMember").finish_non_exhaustive()
    }
}
