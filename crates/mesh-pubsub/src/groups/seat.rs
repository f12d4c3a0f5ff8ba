//! A group's members on this node.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use foldhash::HashMap;
use mesh_event::internal::Item;
use mesh_wire::NodeId;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::Member;
use super::floors::{Floors, raise};
use super::protocol::{Deal, Taken};
use crate::access::Access;
use crate::handle::Shared;
use crate::{Gap, GapCause};

/// How long dealt items wait for a member before they go back.
const HOLD: Duration = Duration::from_millis(100);

/// The items of one deal that are not taken yet.
struct Hand {
    items: Mutex<VecDeque<Item>>,
    /// They are all taken, or their member has left.
    done: Notify,
}

#[derive(Default)]
struct State {
    /// Hands that no member has, oldest first.
    open: VecDeque<Arc<Hand>>,
    /// The members that have asked for an item and got none, longest first.
    waiting: VecDeque<(u64, Waker)>,
    /// Hands that were given to a waiting member, which has not looked yet.
    given: HashMap<u64, Arc<Hand>>,
    /// By the node that deals its own events, or `None` for what gateways deal.
    floors: HashMap<Option<NodeId>, Floors>,
    seats: u64,
    closed: bool,
}

#[derive(Default)]
pub(super) struct Group(Mutex<State>);

impl Group {
    pub(super) fn close(&self) {
        let mut state = self.0.lock();
        state.closed = true;
        state.waiting.drain(..).for_each(|(_, waker)| waker.wake());
    }
}

/// One reader of a group.
pub(crate) struct Seat {
    group: Arc<Group>,
    id: u64,
    hand: Option<Arc<Hand>>,
    member: Weak<Member>,
    access: Arc<Access>,
    /// The generation of the rules under which it is in the right group.
    checked: Option<u64>,
    /// The timestamp of the last event that it took.
    taken: u64,
}

impl Group {
    fn new_seat(&self) -> u64 {
        let mut state = self.0.lock();
        state.seats += 1;
        state.seats
    }
}

impl Seat {
    pub(super) fn new(group: Arc<Group>, member: Weak<Member>, access: Arc<Access>) -> Self {
        Self { id: group.new_seat(), group, hand: None, member, access, checked: None, taken: 0 }
    }

    pub(crate) fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Item>> {
        // A member whose rights have changed would use up events that the others may still read.
        let generation = Some(self.access.generation.load(SeqCst));
        if std::mem::replace(&mut self.checked, generation) != generation
            && let Some(group) = self.member.upgrade().map(|member| member.review(self.taken))
            && !Arc::ptr_eq(&group, &self.group)
        {
            self.stand_up();
            (self.id, self.group) = (group.new_seat(), group);
            return Poll::Ready(Some(Err(Gap::new(GapCause::Resume))));
        }
        loop {
            if let Some(hand) = &self.hand {
                let mut items = hand.items.lock();
                if let Some(item) = items.pop_front() {
                    if items.is_empty() {
                        hand.done.notify_one();
                    }
                    self.taken = item.as_ref().map_or(self.taken, |event| event.timestamp);
                    return Poll::Ready(Some(item));
                }
            }
            let state = &mut *self.group.0.lock();
            self.hand = state.given.remove(&self.id).or_else(|| state.open.pop_front());
            if self.hand.is_some() {
                continue;
            } else if state.closed {
                return Poll::Ready(None);
            }
            match state.waiting.iter_mut().find(|(id, _)| *id == self.id) {
                Some((_, waker)) => waker.clone_from(cx.waker()),
                None => state.waiting.push_back((self.id, cx.waker().clone())),
            }
            return Poll::Pending;
        }
    }

    /// Gives back what it holds, and gets nothing more until it asks again.
    pub(crate) fn stand_up(&mut self) {
        let mut state = self.group.0.lock();
        state.waiting.retain(|(id, _)| *id != self.id);
        self.hand
            .take()
            .into_iter()
            .chain(state.given.remove(&self.id))
            .for_each(|hand| hand.done.notify_one());
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.stand_up();
    }
}

/// Takes a hand out of play when dropped, so that no item is taken after the count.
struct InPlay<'a>(&'a Group, &'a Arc<Hand>);

impl InPlay<'_> {
    /// Returns how many items were left.
    fn end(&self) -> usize {
        self.0.0.lock().open.retain(|other| !Arc::ptr_eq(other, self.1));
        std::mem::take(&mut *self.1.items.lock()).len()
    }
}

impl Drop for InPlay<'_> {
    fn drop(&mut self) {
        self.end();
    }
}

impl Shared {
    pub(super) async fn hand_to_members(
        &self,
        origin: NodeId,
        deal: &Deal,
        items: Vec<Item>,
    ) -> Taken {
        let Some((group, _)) = self.groups.local.lock().get(&deal.key).cloned() else {
            return Taken::default();
        };
        let dealt = items.len();
        let hand = Arc::new(Hand { items: Mutex::new(items.into()), done: Notify::new() });
        {
            let state = &mut *group.0.lock();
            let known = state.floors.entry((!deal.brought).then_some(origin)).or_default();
            raise(known, deal.floors.clone());
            if dealt == 0 {
                return Taken { count: 0, floors: known.clone() };
            }
            match state.waiting.pop_front() {
                Some((id, waker)) => {
                    state.given.insert(id, hand.clone());
                    waker.wake();
                }
                None => state.open.push_back(hand.clone()),
            }
        }
        let in_play = InPlay(&group, &hand);
        let _ = timeout(HOLD, hand.done.notified()).await;
        Taken { count: dealt - in_play.end(), floors: Floors::new() }
    }
}
