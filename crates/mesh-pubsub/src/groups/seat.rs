//! A group's members on this node.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use foldhash::HashMap;
use mesh_event::internal::Item;
use mesh_wire::NodeId;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::protocol::{Deal, Taken};
use crate::handle::Shared;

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
    /// By origin: the epoch of its log, and the floor in it.
    floors: HashMap<NodeId, (u64, u64)>,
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
}

impl Seat {
    pub(super) fn new(group: Arc<Group>) -> Self {
        let mut state = group.0.lock();
        state.seats += 1;
        let id = state.seats;
        drop(state);
        Self { group, id, hand: None }
    }

    pub(crate) fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Item>> {
        loop {
            if let Some(hand) = &self.hand {
                let mut items = hand.items.lock();
                if let Some(item) = items.pop_front() {
                    if items.is_empty() {
                        hand.done.notify_one();
                    }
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
        let floor = {
            let state = &mut *group.0.lock();
            let known = state.floors.entry(origin).or_default();
            let floor = if known.0 == deal.epoch { known.1.max(deal.floor) } else { deal.floor };
            *known = (deal.epoch, floor);
            if dealt == 0 {
                return Taken { count: 0, floor };
            }
            match state.waiting.pop_front() {
                Some((id, waker)) => {
                    state.given.insert(id, hand.clone());
                    waker.wake();
                }
                None => state.open.push_back(hand.clone()),
            }
            floor
        };
        let in_play = InPlay(&group, &hand);
        let _ = timeout(HOLD, hand.done.notified()).await;
        Taken { count: dealt - in_play.end(), floor }
    }
}
