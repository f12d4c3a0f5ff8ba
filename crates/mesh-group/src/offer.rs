//! A batch while it is on offer to a member on this node.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use mesh_event::delivery::Item;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::batch::BatchItem;
use crate::progress::Span;
use crate::progress_store::SharedProgress;
use crate::protocol::Taken;

/// How long a batch is on offer before its remaining items go back to the dispatcher.
const OFFER_TIME: Duration = Duration::from_millis(100);
/// How much longer a member in another process has to say what it did with the items that it has leased.
const LEASE_TIME: Duration = Duration::from_secs(10);

#[derive(Default)]
struct State {
    /// The items that are still on offer.
    items: VecDeque<Item>,
    /// How many of the batch's first items are taken.
    taken: usize,
    /// How many of those have been added to the progress.
    recorded: usize,
    /// The index after the last leased item, or 0 if there is no lease.
    leased_until: usize,
    /// Whether the offer is over, and the dispatcher's answer is fixed.
    withdrawn: bool,
}

/// A member takes a batch's items in order, so a count says which of them are taken.
pub(crate) struct OfferedBatch {
    state: Mutex<State>,
    /// What taking each item adds to the progress.
    spans: Vec<Option<Span>>,
    progress: Arc<SharedProgress>,
    /// Is notified when the member will take no more.
    done: Notify,
}

/// Items that a member in another process has been sent, and has yet to confirm.
pub(crate) struct BatchLease {
    pub(crate) batch: Arc<OfferedBatch>,
    /// The index of the first of them in the batch.
    pub(crate) first: usize,
    pub(crate) items: Vec<Item>,
}

impl OfferedBatch {
    pub(crate) fn new(items: Vec<BatchItem>, progress: Arc<SharedProgress>) -> Self {
        let (items, spans) = items.into_iter().map(|it| (it.item, it.span)).unzip();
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

    /// Leases the next items, up to and including the first gap. They are taken only once they are
    /// [confirmed](Self::confirm). Items that `skips` accepts count as taken without being leased.
    pub(crate) fn lease(self: &Arc<Self>, skips: impl Fn(&Item) -> bool) -> Option<BatchLease> {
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
        (state.items, state.leased_until) = (VecDeque::new(), state.taken + items.len());
        Some(BatchLease { batch: self.clone(), first: state.taken, items })
    }

    /// Counts the batch's first `count` items as taken. Returns `false` if that is too late for the dispatcher's answer.
    pub(crate) fn confirm(&self, count: usize) -> bool {
        let state = &mut *self.state.lock();
        state.taken = state.taken.max(count);
        self.record(state);
        !state.withdrawn
    }

    /// Ends the lease. The member has said that it did not take the unconfirmed items, so they are not in doubt.
    pub(crate) fn end_lease(&self) {
        let state = &mut *self.state.lock();
        state.leased_until = 0;
        self.finish_with(state);
    }

    /// Says that the member takes no more. Leased items that it has not confirmed stay in doubt.
    pub(crate) fn finish(&self) {
        self.finish_with(&mut self.state.lock());
    }

    fn finish_with(&self, state: &mut State) {
        self.record(state);
        self.done.notify_one();
    }

    /// Adds the newly taken items to the progress.
    fn record(&self, state: &mut State) {
        let spans = &self.spans[state.recorded..state.taken];
        state.recorded = state.taken;
        if spans.iter().any(Option::is_some) {
            self.progress.update(|progress| progress.add_all(spans.iter().flatten().copied()));
        }
    }

    /// Waits until the member is done with the batch, or its time is up.
    pub(crate) async fn finished(&self) {
        if timeout(OFFER_TIME, self.done.notified()).await.is_ok() {
            return;
        }
        let is_leased = {
            let state = &mut *self.state.lock();
            state.items.clear();
            state.leased_until > 0
        };
        if is_leased {
            let _ = timeout(LEASE_TIME, self.done.notified()).await;
        }
    }

    /// Ends the offer, so that no further item is handed out, and returns the answer for the dispatcher.
    pub(crate) fn withdraw(&self) -> Taken {
        let state = &mut *self.state.lock();
        (state.items, state.withdrawn) = (VecDeque::new(), true);
        self.record(state);
        let in_doubt = state.leased_until.saturating_sub(state.taken);
        Taken { count: state.taken, in_doubt, ..Taken::default() }
    }
}
