//! A member whose program runs in another process, and has to say which events it has had.

use std::collections::BTreeSet;
use std::fmt;
use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join;
use mesh_auth::Action;
use mesh_event::delivery::Item;
use tokio::time::timeout;

use crate::Groups;
use crate::hand::{Hand, Loan};
use crate::protocol::MAX_ITEMS;
use crate::{MemberReader, Membership, backup};
use mesh_event::{Confirmation, Cursor, Event, EventId, Gap};
use mesh_realm::{Error, Handle};

/// The most events that are remembered because they were confirmed too late.
const MAX_LATE: usize = 4 * MAX_ITEMS;
/// How long leaving waits for the group's progress to be stored.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(2);

/// The batch that the program has been sent.
struct Batch {
    hand: Arc<Hand>,
    /// The place of its first item in the hand.
    first: usize,
    /// The id and timestamp of each item that is an event.
    events: Vec<Option<(EventId, u64)>>,
    confirmed: usize,
}

/// A member of a group, kept on behalf of a program at the other end of a connection.
///
/// Unlike a member in this process, it counts an event as taken only once that is
/// [confirmed](Self::confirm). It has one batch out at a time. What is not confirmed within 10 s, or
/// by the time that this is dropped, is dealt again if it is stored, and is a `link` gap if not.
pub struct RemoteMember {
    seat: MemberReader,
    membership: Membership,
    batch: Option<Batch>,
    /// Events that were confirmed after their dealer had taken them back, and so will come again.
    late: BTreeSet<EventId>,
    confirmation: Confirmation,
    realm: Handle,
    groups: Arc<Groups>,
}

impl RemoteMember {
    /// Joins the group `name` on the [wire pattern](Handle::resolve_pattern) for `handle`, and waits for the other nodes
    /// to confirm. `start` counts only if the group has never had a member.
    pub async fn join(
        groups: &Arc<Groups>,
        handle: Handle,
        pattern: &mesh_wire::Pattern,
        name: &str,
        start: mesh_event::Start,
    ) -> Result<Self, Error> {
        let (membership, confirmed) =
            groups.prepare_join(&handle, pattern, name, start).await.join()?;
        Ok(Self {
            seat: membership.reader(),
            membership,
            batch: None,
            late: BTreeSet::new(),
            confirmation: confirmed.await?,
            realm: handle,
            groups: groups.clone(),
        })
    }

    /// Whether the other nodes knew of it when joining returned.
    pub fn confirmation(&self) -> &Confirmation {
        &self.confirmation
    }

    /// Where it began.
    pub fn cursor(&self) -> Cursor {
        Cursor::after(self.membership.since)
    }

    /// [Releases](Self::release) the last batch, and waits for the next, of which only the last item
    /// can be a gap. `None` once the node has shut down. Safe to cancel.
    pub async fn next_batch(&mut self) -> Option<Vec<Result<Event, Gap>>> {
        self.release();
        let Self { seat, late, realm, .. } = self;
        let skips = |item: &Item| {
            item.as_ref().is_ok_and(|event| {
                late.contains(&event.id()) || !realm.actor().allows(Action::Subscribe, event.wire())
            })
        };
        let Loan { hand, first, items } = match poll_fn(|cx| seat.poll_loan(cx, skips)).await? {
            Ok(loan) => loan,
            Err(gap) => return Some(vec![Err(gap)]),
        };
        let events = items.iter().map(|item| item.as_ref().ok().map(|it| (it.id(), it.timestamp)));
        self.batch = Some(Batch { hand, first, events: events.collect(), confirmed: 0 });
        Some(items)
    }

    /// Says that the program has had the first `count` items of the last batch.
    pub fn confirm(&mut self, count: usize) {
        let Some(batch) = &mut self.batch else { return };
        let count = count.clamp(batch.confirmed, batch.events.len());
        let events = batch.events[batch.confirmed..count].iter().flatten();
        batch.confirmed = count;
        if let Some((_, timestamp)) = events.clone().next_back() {
            self.seat.taken = *timestamp;
        }
        if !batch.hand.confirm(batch.first + count) {
            if self.late.len() >= MAX_LATE {
                self.late.clear();
            }
            self.late.extend(events.map(|(id, _)| *id));
        }
    }

    /// Says that the program will take no more of the last batch, so that the rest is dealt again.
    pub fn release(&mut self) {
        if let Some(batch) = self.batch.take() {
            batch.hand.give_back();
        }
    }

    /// Releases the last batch and leaves the group. It waits up to 2 s until what was confirmed is on
    /// this node's disk and known to other nodes.
    pub async fn leave(mut self) {
        self.release();
        let (_handle, groups) = (self.realm.clone(), &self.groups.clone());
        let (key, progress) = self.membership.progress();
        drop(self);
        let stored = join(groups.progress.save(), backup::send(groups, &key, &progress));
        let _ = timeout(LEAVE_TIMEOUT, stored).await;
    }
}

impl fmt::Debug for RemoteMember {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RemoteMember").finish_non_exhaustive()
    }
}

#[cfg(any())] // UNPORTED
mod tests {
    use super::*;
    use mesh_event::{GapCause, Message, Qos};

    fn payloads(batch: Option<Vec<Item>>) -> Vec<Result<bytes::Bytes, GapCause>> {
        let plain = |item: Item| item.map(|event| event.payload).map_err(|gap| gap.cause);
        batch.unwrap().into_iter().map(plain).collect()
    }

    #[tokio::test]
    async fn a_live_event_comes_again_if_it_is_released_and_is_a_gap_if_it_is_in_doubt() {
        let realm = crate::testing::Realm::new();
        let node = realm.node("n", None, |_| ()).await;
        let join = async || RemoteMember::join(node.subscribe("t").group("g")).await.unwrap();
        let (mut first, mut second) = (join().await, join().await);
        node.publish("t", "live").await.unwrap();
        for _ in 0..2 {
            assert_eq!(payloads(first.next_batch().await), [Ok("live".into())]);
        }
        drop(first);
        assert_eq!(payloads(second.next_batch().await), [Err(GapCause::Link)]);
    }

    #[tokio::test]
    async fn an_event_that_is_confirmed_after_its_lease_is_not_sent_again() {
        let realm = crate::testing::Realm::new();
        let node = realm.node("n", None, |_| ()).await;
        let store = async |text: &'static str| {
            let message = Message::new("t", text).unwrap().qos(Qos::AtLeastOnce);
            node.publish_message(message).await.unwrap();
        };
        let mut member = RemoteMember::join(node.subscribe("t").group("g")).await.unwrap();
        store("slow").await;
        assert_eq!(payloads(member.next_batch().await), [Ok("slow".into())]);
        // Another member is dealt the event once the lease is over, and gives it back.
        let mut other = RemoteMember::join(node.subscribe("t").group("g")).await.unwrap();
        assert_eq!(payloads(other.next_batch().await), [Ok("slow".into())]);
        other.leave().await;

        member.confirm(1);
        store("next").await;
        assert_eq!(payloads(member.next_batch().await), [Ok("next".into())]);
    }
}
