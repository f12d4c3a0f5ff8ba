//! The groups that have members on this node, and how a batch finds one of those members.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::future::join_all;
use mesh_event::delivery::LogKey;
use mesh_rt::HashMap;
use parking_lot::Mutex;
use tokio::sync::RwLock;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::batch::BatchItem;
use crate::key::GroupKey;
use crate::offer::OfferedBatch;
use crate::progress_store::SharedProgress;
use crate::protocol::{BatchHeader, Taken};

#[derive(Default)]
struct State {
    /// The batches that no reader has, oldest first.
    unclaimed: VecDeque<Arc<OfferedBatch>>,
    /// The readers that have asked for an item and got none. The first has waited longest.
    waiting: VecDeque<(u64, Waker)>,
    /// The batches that were assigned to a waiting reader, which has not polled since.
    assigned: HashMap<u64, Arc<OfferedBatch>>,
    last_reader_id: u64,
    closed: bool,
}

/// Matches one group's batches with its readers on this node.
pub(crate) struct LocalGroup {
    state: Mutex<State>,
    pub(crate) progress: Arc<SharedProgress>,
    /// Each batch holds a read lock while it is on offer.
    on_offer: RwLock<()>,
    /// Is cancelled when the group's last member on this node has left.
    pub(crate) deserted: CancellationToken,
}

impl LocalGroup {
    fn new(progress: Arc<SharedProgress>) -> Self {
        let (state, on_offer, deserted) = Default::default();
        Self { state, progress, on_offer, deserted }
    }

    fn close(&self) {
        let mut state = self.state.lock();
        state.closed = true;
        state.waiting.drain(..).for_each(|(_, waker)| waker.wake());
    }

    pub(crate) fn new_reader_id(&self) -> u64 {
        let mut state = self.state.lock();
        state.last_reader_id += 1;
        state.last_reader_id
    }

    /// The next batch for a reader, or `None` if there is none and the node has closed.
    pub(crate) fn poll_batch(
        &self,
        reader: u64,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Arc<OfferedBatch>>> {
        let state = &mut *self.state.lock();
        let batch = state.assigned.remove(&reader).or_else(|| state.unclaimed.pop_front());
        if batch.is_some() || state.closed {
            return Poll::Ready(batch);
        }
        match state.waiting.iter_mut().find(|(id, _)| *id == reader) {
            Some((_, waker)) => waker.clone_from(cx.waker()),
            None => state.waiting.push_back((reader, cx.waker().clone())),
        }
        Poll::Pending
    }

    /// Takes a reader off the waiting list, and returns the batch that was assigned to it meanwhile, if any.
    pub(crate) fn stop_waiting(&self, reader: u64) -> Option<Arc<OfferedBatch>> {
        let mut state = self.state.lock();
        state.waiting.retain(|(id, _)| *id != reader);
        state.assigned.remove(&reader)
    }

    /// Offers `items` to the reader that has waited longest, or else to the next that asks.
    async fn offer(&self, items: Vec<BatchItem>) -> Taken {
        let _on_offer = self.on_offer.read().await;
        let batch = Arc::new(OfferedBatch::new(items, self.progress.clone()));
        {
            let state = &mut *self.state.lock();
            match state.waiting.pop_front() {
                Some((id, waker)) => {
                    state.assigned.insert(id, batch.clone());
                    waker.wake();
                }
                None => state.unclaimed.push_back(batch.clone()),
            }
        }
        let _guard = OfferGuard(self, &batch);
        batch.finished().await;
        batch.withdraw()
    }

    /// Waits until the progress includes what is taken of the batches now on offer, but for at most a second.
    pub(crate) async fn settled(&self) {
        let _ = timeout(Duration::from_secs(1), self.on_offer.write()).await;
    }
}

/// Withdraws a batch when it is dropped, so that this happens even if the offer is cancelled.
struct OfferGuard<'a>(&'a LocalGroup, &'a Arc<OfferedBatch>);

impl Drop for OfferGuard<'_> {
    fn drop(&mut self) {
        self.0.state.lock().unclaimed.retain(|other| !Arc::ptr_eq(other, self.1));
        self.1.withdraw();
    }
}

/// Each group with members on this node, and the number of those members.
#[derive(Default)]
pub(crate) struct LocalGroups(Mutex<HashMap<GroupKey, (Arc<LocalGroup>, usize)>>);

impl LocalGroups {
    /// Counts a new member. Returns its group, and whether it is the first member on this node.
    pub(crate) fn add_member(
        &self,
        key: &GroupKey,
        progress: Arc<SharedProgress>,
    ) -> (Arc<LocalGroup>, bool) {
        let mut groups = self.0.lock();
        let (group, members) =
            groups.entry(key.clone()).or_insert_with(|| (Arc::new(LocalGroup::new(progress)), 0));
        *members += 1;
        (group.clone(), *members == 1)
    }

    pub(crate) fn remove_member(&self, key: &GroupKey) {
        let mut groups = self.0.lock();
        if let Some((group, members)) = groups.get_mut(key) {
            *members -= 1;
            if *members == 0 {
                group.deserted.cancel();
                groups.remove(key);
            }
        }
    }

    /// Ends the streams of all readers.
    pub(crate) fn close(&self) {
        self.0.lock().values().for_each(|(group, _)| group.close());
    }

    fn get(&self, key: &GroupKey) -> Option<Arc<LocalGroup>> {
        self.0.lock().get(key).map(|(group, _)| group.clone())
    }

    /// Waits for [`LocalGroup::settled`], if the group has members here.
    pub(crate) async fn settled(&self, key: &GroupKey) {
        if let Some(group) = self.get(key) {
            group.settled().await;
        }
    }

    /// Waits for [`LocalGroup::settled`] of every group.
    pub(crate) async fn all_settled(&self) {
        let groups: Vec<_> = self.0.lock().values().map(|(group, _)| group.clone()).collect();
        join_all(groups.iter().map(|group| group.settled())).await;
    }

    /// Records the floors in `header`, and offers `items` to a member. An empty batch is answered with the floors
    /// that this node knows. In both directions, only the floors of logs that pass `is_relevant` count.
    pub(crate) async fn deliver(
        &self,
        header: &BatchHeader,
        is_relevant: impl Fn(LogKey) -> bool,
        items: Vec<BatchItem>,
    ) -> Taken {
        let Some(group) = self.get(&header.key) else { return Taken::default() };
        let floors = header.floors.clone().into_iter().filter(|(log, _)| is_relevant(*log));
        group.progress.update(|progress| progress.raise(floors));
        if !items.is_empty() {
            return group.offer(items).await;
        }
        let mut floors = group.progress.read().floors();
        floors.retain(|log, _| is_relevant(*log));
        Taken { floors, ..Taken::default() }
    }
}
