//! The bounded queue between those who deliver and one subscriber.
//!
//! It has two halves: deliverers fill one while the subscriber reads the other, and they swap when
//! the subscriber's is empty. So the subscriber takes the lock once a batch, not once an event.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout_at};

use crate::config::Config;
use mesh_event::delivery::Item;
use mesh_event::{Event, Gap, GapCause};

/// An idle half keeps room for this many items, and gives the rest back.
const IDLE_CAPACITY: usize = 4096;

/// The batches of stored events that are fetched at once for one subscriber.
const MAX_FETCHES: usize = 4;

#[derive(Debug)]
struct Half {
    items: VecDeque<Item>,
    bytes: usize,
    /// Since when the oldest item has been waiting.
    since: Instant,
    /// Set by a stall, and cleared only when the subscriber has caught up. Were it cleared by mere
    /// progress, a subscriber that is always too slow would stall everyone again and again.
    lagging: bool,
    closed: bool,
    reader: Option<Waker>,
}

/// The sending end of one subscriber's bounded queue.
#[derive(Debug)]
pub struct Mailbox {
    half: Mutex<Half>,
    half_bytes: usize,
    /// A lower limit for each half, if it shares a budget with other mailboxes.
    share: Option<Arc<AtomicUsize>>,
    stall: Duration,
    room: Notify,
    fetches: Semaphore,
    dropped: Arc<AtomicU64>,
}

impl Mailbox {
    /// `dropped` counts the events that a lagging subscriber misses.
    pub(crate) fn open(
        config: &Config,
        dropped: Arc<AtomicU64>,
        share: Option<Arc<AtomicUsize>>,
    ) -> MailboxReceiver {
        let half = Half {
            items: VecDeque::new(),
            bytes: 0,
            since: Instant::now(),
            lagging: false,
            closed: false,
            reader: None,
        };
        let mailbox = Arc::new(Self {
            half: Mutex::new(half),
            half_bytes: config.subscription_queue / 2,
            share,
            stall: config.subscriber_stall,
            room: Notify::new(),
            fetches: Semaphore::new(MAX_FETCHES),
            dropped,
        });
        MailboxReceiver { mailbox, items: VecDeque::new() }
    }

    /// What one half takes before it is full.
    #[inline]
    fn half_bytes(&self) -> usize {
        self.share
            .as_ref()
            .map_or(self.half_bytes, |share| self.half_bytes.min(share.load(Relaxed)))
    }

    /// The most stored events that it is given at once, if a shared budget limits that.
    pub fn max_stored_batch(&self) -> Option<usize> {
        Some(self.share.as_ref()?.load(Relaxed) / (2 * size_of::<Item>()) + 1)
    }

    /// Queues `count` events, or drops them if the subscriber is lagging. Fails, without calling
    /// `events`, with the time until which the caller should wait for room.
    #[inline]
    pub(crate) fn try_push<I: Iterator<Item = Event>>(
        &self,
        count: usize,
        events: impl FnOnce() -> I,
    ) -> Result<(), Instant> {
        let mut half = self.half.lock();
        if half.closed {
            return Ok(());
        }
        if half.bytes >= self.half_bytes() {
            // Counted from when the subscriber last read, so several that stall together cost one
            // wait, not one each.
            let deadline = half.since + self.stall;
            if !half.lagging && Instant::now() < deadline {
                return Err(deadline);
            }
            if !std::mem::replace(&mut half.lagging, true) {
                tracing::warn!("a subscriber has stalled; it misses events until it catches up");
            }
            self.dropped.fetch_add(count as u64, Relaxed);
            let gap = Gap::from_parts(GapCause::SlowSubscriber, None, Some(count as u64));
            self.add_gap(half, gap);
            return Ok(());
        }
        append(half, events().map(Ok));
        Ok(())
    }

    /// Takes all of `events`, waiting for at most one stall.
    pub(crate) async fn push(&self, events: &mut Vec<Event>) {
        loop {
            let room = self.room.notified();
            let Err(deadline) = self.try_push(events.len(), || events.drain(..)) else { break };
            let _ = timeout_at(deadline, room).await;
        }
        events.clear();
    }

    /// Stored events leave room for others, which cannot wait in a log.
    fn has_room_for_stored(&self, half: &Half) -> bool {
        half.closed || half.bytes < self.half_bytes() / 2
    }

    /// Queues stored events if there is room. They are never dropped, and never make a subscriber lag.
    pub fn try_push_stored(&self, events: &mut Vec<Event>) -> bool {
        let half = self.half.lock();
        let room = self.has_room_for_stored(&half)
            && self.max_stored_batch().is_none_or(|most| events.len() <= most);
        if room {
            append(half, events.drain(..).map(Ok));
        }
        room
    }

    /// Queues stored events and their gaps, waiting for as long as the subscriber takes.
    pub async fn push_stored(&self, items: Vec<Item>) {
        append(self.lock_with_room().await, items.into_iter());
    }

    /// Waits for room, before a batch is fetched. The turn is held until the batch is queued, so a
    /// subscriber that does not read pins a few batches, not one of each origin.
    pub async fn fetch_permit(&self) -> Option<SemaphorePermit<'_>> {
        let turn = self.fetches.acquire().await.ok();
        drop(self.lock_with_room().await);
        turn
    }

    async fn lock_with_room(&self) -> MutexGuard<'_, Half> {
        loop {
            let room = self.room.notified();
            if let Some(half) = Some(self.half.lock()).filter(|half| self.has_room_for_stored(half))
            {
                return half;
            }
            room.await;
        }
    }

    pub fn push_gap(&self, gap: Gap) {
        self.add_gap(self.half.lock(), gap);
    }

    /// Gaps in a row merge, so they need no room of their own.
    fn add_gap(&self, mut half: MutexGuard<'_, Half>, gap: Gap) {
        match half.items.back_mut() {
            Some(Err(last)) => last.absorb(&gap),
            Some(Ok(_)) => half.items.push_back(Err(gap)),
            None => {
                half.since = Instant::now();
                half.items.push_back(Err(gap));
            }
        }
        wake(half);
    }

    /// Takes no more. The subscriber's stream ends after what is queued.
    pub fn close(&self) {
        let mut half = self.half.lock();
        half.closed = true;
        wake(half);
        self.room.notify_waiters();
    }
}

#[inline]
fn append(mut half: MutexGuard<'_, Half>, new: impl Iterator<Item = Item>) {
    if half.closed {
        return;
    }
    if half.items.is_empty() {
        half.since = Instant::now();
    }
    let Half { items, bytes, .. } = &mut *half;
    items.extend(
        new.inspect(|item| *bytes += item.as_ref().map_or(size_of::<Item>(), Event::weight)),
    );
    wake(half);
}

#[inline]
fn wake(mut half: MutexGuard<'_, Half>) {
    let reader = half.reader.take();
    drop(half);
    if let Some(reader) = reader {
        reader.wake();
    }
}

/// The subscriber's end. Dropping it closes the mailbox.
#[derive(Debug)]
pub struct MailboxReceiver {
    mailbox: Arc<Mailbox>,
    items: VecDeque<Item>,
}

impl MailboxReceiver {
    /// Makes a mailbox that belongs to no router, so that no router counts what it drops.
    pub fn new(config: &Config) -> Self {
        Mailbox::open(config, Arc::default(), None)
    }

    /// The sending end.
    pub fn mailbox(&self) -> &Arc<Mailbox> {
        &self.mailbox
    }

    /// The next event or gap, or `None` once the mailbox is closed and empty. Safe to cancel.
    pub async fn recv(&mut self) -> Option<Item> {
        std::future::poll_fn(|cx| self.poll_next(cx)).await
    }

    #[inline]
    pub fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Item>> {
        match self.items.pop_front() {
            Some(item) => Poll::Ready(Some(item)),
            None => self.swap(cx),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty() && self.mailbox.half.lock().items.is_empty()
    }

    fn swap(&mut self, cx: &mut Context<'_>) -> Poll<Option<Item>> {
        // A subscriber that always finds more must still let its thread's other tasks run.
        let turn = ready!(tokio::task::coop::poll_proceed(cx));
        let mut half = self.mailbox.half.lock();
        if half.items.is_empty() {
            half.lagging = false;
            half.items.shrink_to(IDLE_CAPACITY);
            self.items.shrink_to(IDLE_CAPACITY);
            half.reader = Some(cx.waker().clone());
            return if half.closed { Poll::Ready(None) } else { Poll::Pending };
        }
        std::mem::swap(&mut half.items, &mut self.items);
        // A share may have grown since somebody began to wait.
        let was_full = std::mem::take(&mut half.bytes) >= self.mailbox.half_bytes / 2
            || self.mailbox.share.is_some();
        drop(half);
        if was_full {
            self.mailbox.room.notify_waiters();
        }
        turn.made_progress();
        Poll::Ready(self.items.pop_front())
    }
}

impl Drop for MailboxReceiver {
    fn drop(&mut self) {
        self.mailbox.close();
        // Cached routes may keep the mailbox itself for a while.
        self.mailbox.half.lock().items = VecDeque::new();
    }
}
