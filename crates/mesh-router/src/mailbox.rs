//! The bounded queue of one subscriber.
//!
//! It has two buffers. Senders fill one while the subscriber reads the other, and the two are swapped when
//! the subscriber's is empty. So the subscriber takes the lock once for each batch, not for each event.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use mesh_event::delivery::Item;
use mesh_event::{Event, Gap, GapCause};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout_at};

use crate::config::Config;

/// An idle buffer keeps room for this many items, and frees the rest.
const IDLE_CAPACITY: usize = 4096;

/// The batches of stored events that are fetched at once for one subscriber.
const MAX_FETCHES: usize = 4;

#[derive(Debug)]
struct Buffer {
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
    id: u64,
    buffer: Mutex<Buffer>,
    buffer_bytes: usize,
    /// A lower limit for each buffer, if the mailbox shares a budget with others.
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
        let buffer = Buffer {
            items: VecDeque::new(),
            bytes: 0,
            since: Instant::now(),
            lagging: false,
            closed: false,
            reader: None,
        };
        static OPENED: AtomicU64 = AtomicU64::new(0);
        let mailbox = Arc::new(Self {
            id: OPENED.fetch_add(1, Relaxed),
            buffer: Mutex::new(buffer),
            buffer_bytes: config.subscription_queue / 2,
            share,
            stall: config.subscriber_stall,
            room: Notify::new(),
            fetches: Semaphore::new(MAX_FETCHES),
            dropped,
        });
        MailboxReceiver { mailbox, items: VecDeque::new() }
    }

    /// A number that no other mailbox in this process has. Unlike its address, it is the same each time
    /// that a simulation is repeated.
    #[inline]
    pub fn id(&self) -> u64 {
        self.id
    }

    /// The bytes that one buffer takes before it is full.
    #[inline]
    fn buffer_bytes(&self) -> usize {
        self.share
            .as_ref()
            .map_or(self.buffer_bytes, |share| self.buffer_bytes.min(share.load(Relaxed)))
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
        let mut buffer = self.buffer.lock();
        if buffer.closed {
            return Ok(());
        }
        if buffer.bytes >= self.buffer_bytes() {
            // The wait counts from when the oldest item was queued, so subscribers that stall together cost
            // the publisher one wait, not one each.
            let deadline = buffer.since + self.stall;
            if !buffer.lagging && Instant::now() < deadline {
                return Err(deadline);
            }
            if !std::mem::replace(&mut buffer.lagging, true) {
                tracing::warn!("a subscriber has stalled; it misses events until it catches up");
            }
            self.dropped.fetch_add(count as u64, Relaxed);
            let gap = Gap::from_parts(GapCause::SlowSubscriber, None, Some(count as u64));
            self.add_gap(buffer, gap);
            return Ok(());
        }
        append(buffer, events().map(Ok));
        Ok(())
    }

    /// Queues all of `events`. If there is no room by the time the subscriber counts as stalled, it drops
    /// them.
    pub(crate) async fn push(&self, events: &mut Vec<Event>) {
        loop {
            let room = self.room.notified();
            let Err(deadline) = self.try_push(events.len(), || events.drain(..)) else { break };
            let _ = timeout_at(deadline, room).await;
        }
        events.clear();
    }

    /// Stored events may fill only half of a buffer. The rest is for live ones, which cannot wait in a log.
    fn has_room_for_stored(&self, buffer: &Buffer) -> bool {
        buffer.closed || buffer.bytes < self.buffer_bytes() / 2
    }

    /// Queues stored events if there is room. They are never dropped, and never make a subscriber lag.
    pub fn try_push_stored(&self, events: &mut Vec<Event>) -> bool {
        let buffer = self.buffer.lock();
        let room = self.has_room_for_stored(&buffer)
            && self.max_stored_batch().is_none_or(|most| events.len() <= most);
        if room {
            append(buffer, events.drain(..).map(Ok));
        }
        room
    }

    /// Queues stored events and their gaps, waiting for as long as the subscriber takes.
    pub async fn push_stored(&self, items: Vec<Item>) {
        append(self.lock_with_room().await, items.into_iter());
    }

    /// Waits for room and for a permit to fetch a batch of stored events. Hold the permit until the batch
    /// is queued, so that a subscriber that does not read ties up a few batches, not one for each origin.
    pub async fn fetch_permit(&self) -> Option<SemaphorePermit<'_>> {
        let permit = self.fetches.acquire().await.ok();
        drop(self.lock_with_room().await);
        permit
    }

    async fn lock_with_room(&self) -> MutexGuard<'_, Buffer> {
        loop {
            let room = self.room.notified();
            if let Some(buffer) =
                Some(self.buffer.lock()).filter(|buffer| self.has_room_for_stored(buffer))
            {
                return buffer;
            }
            room.await;
        }
    }

    /// Tells the subscriber that it has missed events. This never waits.
    pub fn push_gap(&self, gap: Gap) {
        self.add_gap(self.buffer.lock(), gap);
    }

    /// Gaps in a row merge, so they need no room of their own.
    fn add_gap(&self, mut buffer: MutexGuard<'_, Buffer>, gap: Gap) {
        if buffer.items.is_empty() {
            buffer.since = Instant::now();
        }
        // Gaps of different causes stay apart, or lost stored events could pass for live ones.
        let mut last_gaps = buffer.items.iter_mut().rev().map_while(|item| item.as_mut().err());
        match last_gaps.find(|last| last.cause == gap.cause) {
            Some(last) => last.absorb(&gap),
            None => buffer.items.push_back(Err(gap)),
        }
        wake(buffer);
    }

    /// Closes the mailbox to further events. The subscriber's stream ends after what is queued.
    pub fn close(&self) {
        let mut buffer = self.buffer.lock();
        buffer.closed = true;
        wake(buffer);
        self.room.notify_waiters();
    }
}

#[inline]
fn append(mut buffer: MutexGuard<'_, Buffer>, new: impl Iterator<Item = Item>) {
    if buffer.closed {
        return;
    }
    if buffer.items.is_empty() {
        buffer.since = Instant::now();
    }
    let Buffer { items, bytes, .. } = &mut *buffer;
    items.extend(
        new.inspect(|item| *bytes += item.as_ref().map_or(size_of::<Item>(), Event::weight)),
    );
    wake(buffer);
}

#[inline]
fn wake(mut buffer: MutexGuard<'_, Buffer>) {
    let reader = buffer.reader.take();
    drop(buffer);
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

    /// Polls for what [`recv`](Self::recv) returns.
    #[inline]
    pub fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Item>> {
        match self.items.pop_front() {
            Some(item) => Poll::Ready(Some(item)),
            None => self.swap(cx),
        }
    }

    /// Whether nothing is queued.
    pub fn is_empty(&self) -> bool {
        self.items.is_empty() && self.mailbox.buffer.lock().items.is_empty()
    }

    fn swap(&mut self, cx: &mut Context<'_>) -> Poll<Option<Item>> {
        // A subscriber that always finds more must still let its thread's other tasks run.
        let permit = ready!(tokio::task::coop::poll_proceed(cx));
        let mut buffer = self.mailbox.buffer.lock();
        if buffer.items.is_empty() {
            buffer.lagging = false;
            buffer.items.shrink_to(IDLE_CAPACITY);
            self.items.shrink_to(IDLE_CAPACITY);
            buffer.reader = Some(cx.waker().clone());
            return if buffer.closed { Poll::Ready(None) } else { Poll::Pending };
        }
        std::mem::swap(&mut buffer.items, &mut self.items);
        // A share may have grown since somebody began to wait.
        let was_full = std::mem::take(&mut buffer.bytes) >= self.mailbox.buffer_bytes / 2
            || self.mailbox.share.is_some();
        drop(buffer);
        if was_full {
            self.mailbox.room.notify_waiters();
        }
        permit.made_progress();
        Poll::Ready(self.items.pop_front())
    }
}

impl Drop for MailboxReceiver {
    fn drop(&mut self) {
        self.mailbox.close();
        // Cached routes may keep the mailbox itself for a while.
        self.mailbox.buffer.lock().items = VecDeque::new();
    }
}
