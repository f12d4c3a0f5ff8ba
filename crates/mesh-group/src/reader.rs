//! A group's members on this node.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use foldhash::HashMap;
use mesh_event::delivery::Item;
use parking_lot::Mutex;
use tokio::sync::RwLock;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::Member;
use crate::hand::{Hand, Loan};
use crate::protocol::{Dealt, Taken};
use crate::store::SharedProgress;
use mesh_event::{Gap, GapCause};
use mesh_realm::access::Access;

#[derive(Default)]
struct State {
    /// Hands that no member has, oldest first.
    open: VecDeque<Arc<Hand>>,
    /// The members that have asked for an item and got none, longest first.
    waiting: VecDeque<(u64, Waker)>,
    /// Hands that were given to a waiting member, which has not looked yet.
    given: HashMap<u64, Arc<Hand>>,
    seats: u64,
    closed: bool,
}

pub(crate) struct Group {
    state: Mutex<State>,
    pub(crate) progress: Arc<SharedProgress>,
    /// Each hand in play holds a read lock.
    in_play: RwLock<()>,
    /// Cancelled when its last member on this node has left.
    pub(crate) deserted: CancellationToken,
}

impl Group {
    pub(crate) fn new(progress: Arc<SharedProgress>) -> Self {
        let (state, in_play, deserted) = Default::default();
        Self { state, progress, in_play, deserted }
    }

    pub(crate) fn close(&self) {
        let mut state = self.state.lock();
        state.closed = true;
        state.waiting.drain(..).for_each(|(_, waker)| waker.wake());
    }

    fn new_seat(&self) -> u64 {
        let mut state = self.state.lock();
        state.seats += 1;
        state.seats
    }

    /// Offers `items` to the member that has waited longest, or else to the next that asks.
    pub(crate) async fn offer(&self, items: Vec<Dealt>) -> Taken {
        let _playing = self.in_play.read().await;
        let hand = Arc::new(Hand::new(items, self.progress.clone()));
        {
            let state = &mut *self.state.lock();
            match state.waiting.pop_front() {
                Some((id, waker)) => {
                    state.given.insert(id, hand.clone());
                    waker.wake();
                }
                None => state.open.push_back(hand.clone()),
            }
        }
        let _in_play = InPlay(self, &hand);
        hand.played().await;
        hand.end()
    }

    /// Waits, for at most a second, until the progress has what is taken of the hands now in play.
    pub(crate) async fn settled(&self) {
        let _ = timeout(Duration::from_secs(1), self.in_play.write()).await;
    }
}

/// Takes a hand out of play when dropped, also if its deal is cancelled.
struct InPlay<'a>(&'a Group, &'a Arc<Hand>);

impl Drop for InPlay<'_> {
    fn drop(&mut self) {
        self.0.state.lock().open.retain(|other| !Arc::ptr_eq(other, self.1));
        self.1.end();
    }
}

/// One reader of a group.
pub struct MemberReader {
    group: Arc<Group>,
    id: u64,
    hand: Option<Arc<Hand>>,
    member: Weak<Member>,
    access: Arc<Access>,
    /// The generation of the rules under which it is in the right group.
    checked: Option<u64>,
    /// The timestamp of the last event that it took.
    pub(crate) taken: u64,
}

impl MemberReader {
    pub(crate) fn new(group: Arc<Group>, member: Weak<Member>, access: Arc<Access>) -> Self {
        Self { id: group.new_seat(), group, hand: None, member, access, checked: None, taken: 0 }
    }

    /// The next item, which counts as taken from this moment.
    pub fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Item>> {
        let item = ready!(self.poll_hands(cx, |hand| hand.take())).map(|item| item?);
        if let Some(Ok(event)) = &item {
            self.taken = event.timestamp;
        }
        Poll::Ready(item)
    }

    /// The next items, which count as taken only once they are confirmed. See [`Hand::lend`].
    pub(crate) fn poll_loan(
        &mut self,
        cx: &mut Context<'_>,
        skips: impl Fn(&Item) -> bool,
    ) -> Poll<Option<Result<Loan, Gap>>> {
        self.poll_hands(cx, |hand| hand.lend(&skips))
    }

    /// Tries `take` on one hand after another. The gap says that new rules have moved the member to
    /// another group.
    fn poll_hands<T>(
        &mut self,
        cx: &mut Context<'_>,
        take: impl Fn(&Arc<Hand>) -> Option<T>,
    ) -> Poll<Option<Result<T, Gap>>> {
        // A member whose rights have changed would use up events that the others may still read.
        let generation = Some(self.access.rules_generation());
        if std::mem::replace(&mut self.checked, generation) != generation
            && let Some(group) = self.member.upgrade().map(|member| member.review(self.taken))
            && !Arc::ptr_eq(&group, &self.group)
        {
            self.release();
            (self.id, self.group) = (group.new_seat(), group);
            return Poll::Ready(Some(Err(Gap::new(GapCause::Resume))));
        }
        loop {
            if let Some(taken) = self.hand.as_ref().and_then(&take) {
                return Poll::Ready(Some(Ok(taken)));
            }
            let state = &mut *self.group.state.lock();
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
    pub fn release(&mut self) {
        let given = {
            let mut state = self.group.state.lock();
            state.waiting.retain(|(id, _)| *id != self.id);
            state.given.remove(&self.id)
        };
        self.hand.take().into_iter().chain(given).for_each(|hand| hand.finish());
    }
}

impl Drop for MemberReader {
    fn drop(&mut self) {
        self.release();
    }
}
