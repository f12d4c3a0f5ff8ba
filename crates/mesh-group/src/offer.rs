//! The items of one deal, while they are on offer to a member on this node.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use mesh_event::delivery::Item;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::progress::Span;
use crate::protocol::{Dealt, Taken};
use crate::store::SharedProgress;

/// How long dealt items wait for a member before they go back.
const HOLD: Duration = Duration::from_millis(100);
/// How much longer a member in another process has to say what it did with the items lent to it.
const LEASE: Duration = Duration::from_secs(10);

#[derive(Default)]
struct State {
    /// The items that are still on offer.
    items: VecDeque<Item>,
    /// How many of the deal's first items are taken, and how many of those the progress has.
    taken: usize,
    recorded: usize,
    /// The end of the items that were lent and have not been given back.
    lent_until: usize,
    /// Whether the dealer has had its answer.
    ended: bool,
}

pub(crate) struct Hand {
    state: Mutex<State>,
    /// What taking each item adds to the progress.
    spans: Vec<Option<Span>>,
    progress: Arc<SharedProgress>,
    /// No more will be taken.
    done: Notify,
}

/// Items that a member in another process has been sent.
pub(crate) struct Loan {
    pub(crate) hand: Arc<Hand>,
    /// The place of the first of them in the deal.
    pub(crate) first: usize,
    pub(crate) items: Vec<Item>,
}

impl Hand {
    pub(crate) fn new(dealt: Vec<Dealt>, progress: Arc<SharedProgress>) -> Self {
        let (items, spans) = dealt.into_iter().map(|dealt| (dealt.item, dealt.span)).unzip();
        let state = Mutex::new(State { items, ..State::default() });
        Self { state, spans, progress, done: Notify::new() }
    }

    /// Takes the next item, for a member in this process.
    pub(crate) fn take(&self) -> Option<Item> {
        let state = &mut *self.state.lock();
        let item = state.items.pop_front()?;
        state.taken += 1;
        if state.items.is_empty() {
            self.finish_with(state);
        }
        Some(item)
    }

    /// Lends the next items, up to and including the first gap. They are taken only once they are
    /// [confirmed](Self::confirm). Items that `skips` accepts count as taken without being lent.
    pub(crate) fn lend(self: &Arc<Self>, skips: impl Fn(&Item) -> bool) -> Option<Loan> {
        let state = &mut *self.state.lock();
        while state.items.pop_front_if(|item| skips(item)).is_some() {
            state.taken += 1;
        }
        let mut items = Vec::<Item>::new();
        while items.last().is_none_or(Result::is_ok)
            && let Some(item) = state.items.pop_front_if(|item| !skips(item))
        {
            items.push(item);
        }
        if items.is_empty() {
            self.finish_with(state);
            return None;
        }
        (state.items, state.lent_until) = (VecDeque::new(), state.taken + items.len());
        Some(Loan { hand: self.clone(), first: state.taken, items })
    }

    /// The deal's first `count` items are taken. Returns whether the dealer will hear of it.
    pub(crate) fn confirm(&self, count: usize) -> bool {
        let state = &mut *self.state.lock();
        state.taken = state.taken.max(count);
        self.record(state);
        !state.ended
    }

    /// The member has said that it will not take the rest of its loan.
    pub(crate) fn give_back(&self) {
        let state = &mut *self.state.lock();
        state.lent_until = 0;
        self.finish_with(state);
    }

    /// Its member takes no more.
    pub(crate) fn finish(&self) {
        self.finish_with(&mut self.state.lock());
    }

    fn finish_with(&self, state: &mut State) {
        self.record(state);
        self.done.notify_one();
    }

    fn record(&self, state: &mut State) {
        let spans = &self.spans[state.recorded..state.taken];
        state.recorded = state.taken;
        if spans.iter().any(Option::is_some) {
            self.progress.update(|progress| progress.add_all(spans.iter().flatten().copied()));
        }
    }

    /// Waits until its member is done with it, or has had its time.
    pub(crate) async fn played(&self) {
        if timeout(HOLD, self.done.notified()).await.is_ok() {
            return;
        }
        let is_lent = {
            let state = &mut *self.state.lock();
            state.items.clear();
            state.lent_until > 0
        };
        if is_lent {
            let _ = timeout(LEASE, self.done.notified()).await;
        }
    }

    /// Takes it out of play, so that no item is taken after the count.
    pub(crate) fn end(&self) -> Taken {
        let state = &mut *self.state.lock();
        (state.items, state.ended) = (VecDeque::new(), true);
        self.record(state);
        let in_doubt = state.lent_until.saturating_sub(state.taken);
        Taken { count: state.taken, in_doubt, ..Taken::default() }
    }
}
