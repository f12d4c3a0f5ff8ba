//! The events that wait for one peer: publishers push, and the current link's writer drains.

mod event;
mod queue;

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use mesh_wire::NodeId;
use parking_lot::Mutex;
use quinn::SendStream;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

pub use self::event::OutgoingEvent;
pub(crate) use self::queue::{MAX_ALIASES, Position};
use self::queue::{Queue, StreamState};
use crate::compression::RUN_ALLOWANCE;
use crate::config::Config;
use crate::error::LinkError;
use crate::hello::RemoteNode;
use crate::monitor::Monitor;

struct State {
    queue: Queue,
    /// When the writer last made progress, or when the queue last stopped being empty.
    progress: Instant,
    lagging: bool,
    closed: bool,
    /// Whether a link's writer is draining the queue.
    attached: bool,
    /// Wakes the writer, if it is waiting for events.
    writer: Option<Waker>,
    /// The peer has read, or been told of the loss of, this many events.
    confirmed: u64,
    /// The position that the peer must confirm, either for a flush or so that it learns what a
    /// broken link lost.
    flush_to: u64,
}

pub(crate) struct Outbox {
    peer: NodeId,
    state: Mutex<State>,
    stall_timeout: Duration,
    /// Wakes the publishers and flushes that wait for the queue to move.
    moved: Notify,
    /// Tells the supervisor that there is work and no link.
    pub(crate) needs_link: Notify,
}

pub(crate) struct OutboxStatus {
    pub(crate) bytes: usize,
    pub(crate) lagging: bool,
    pub(crate) sent: u64,
    pub(crate) dropped: u64,
    pub(crate) delay: mesh_telemetry::Timings,
}

impl Outbox {
    pub(crate) fn new(peer: NodeId, config: &Config, monitor: Arc<Monitor>) -> Self {
        let state = State {
            queue: Queue::new(config.send_queue, config.overflow, monitor),
            progress: Instant::now(),
            lagging: false,
            closed: false,
            attached: false,
            writer: None,
            confirmed: 0,
            flush_to: 0,
        };
        Self {
            peer,
            state: Mutex::new(state),
            stall_timeout: config.stall_timeout,
            moved: Notify::new(),
            needs_link: Notify::new(),
        }
    }

    /// Queues or drops `event`. If the caller should wait for room instead, the error is the time
    /// at which the link will count as lagging.
    #[inline]
    pub(crate) fn try_push(&self, event: &OutgoingEvent<'_>) -> Result<(), Instant> {
        let mut state = self.state.lock();
        if state.closed {
            state.queue.skip();
            return Ok(());
        }
        if state.queue.is_full() && !state.lagging {
            let deadline = state.progress + self.stall_timeout;
            if Instant::now() < deadline {
                return Err(deadline);
            }
            state.lagging = true;
            tracing::warn!(
                "the link to node {:?} has stalled for {:?}; its events are dropped until it \
                 catches up",
                self.peer,
                self.stall_timeout
            );
        }
        let was_empty = state.queue.is_empty();
        state.queue.push(event);
        if was_empty {
            state.progress = Instant::now();
            self.wake(state);
        }
        Ok(())
    }

    pub(crate) async fn push(&self, event: &OutgoingEvent<'_>) {
        loop {
            let moved = self.moved.notified();
            let Err(deadline) = self.try_push(event) else { return };
            let _ = timeout_at(deadline, moved).await;
        }
    }

    /// Wakes the current writer, or asks the supervisor for a link if there is no writer.
    fn wake(&self, mut state: parking_lot::MutexGuard<'_, State>) {
        let (writer, attached) = (state.writer.take(), state.attached);
        drop(state);
        match writer {
            Some(writer) if attached => writer.wake(),
            _ if attached => {}
            _ => self.needs_link.notify_one(),
        }
    }

    /// Whether events are queued, or the peer has yet to confirm a position.
    pub(crate) fn has_work(&self) -> bool {
        let state = self.state.lock();
        !state.queue.is_empty() || state.confirmed < state.flush_to
    }

    /// Drops what is queued, because the peer is gone.
    pub(crate) fn discard(&self) {
        let mut state = self.state.lock();
        state.queue.clear();
        state.lagging = false;
        state.confirmed = state.queue.total();
        self.moved.notify_waiters();
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.state.lock().closed
    }

    /// Drops what is queued and all that comes later.
    pub(crate) fn close(&self) {
        self.state.lock().closed = true;
        self.discard();
    }

    /// Waits until the peer has read all that is queued now, or has been told of its loss. Returns
    /// whether no event was dropped in the meantime.
    pub(crate) async fn flush(&self) -> bool {
        let (target, dropped) = {
            let mut state = self.state.lock();
            let before = (state.queue.total(), state.queue.dropped());
            state.flush_to = before.0;
            self.wake(state);
            before
        };
        loop {
            let moved = self.moved.notified();
            {
                let state = self.state.lock();
                if state.confirmed >= target {
                    return state.queue.dropped() == dropped;
                }
            }
            moved.await;
        }
    }

    /// Records that the peer has read up to `position`.
    pub(crate) fn confirm(&self, position: u64) {
        let mut state = self.state.lock();
        state.confirmed = state.confirmed.max(position.min(state.queue.total()));
        self.moved.notify_waiters();
    }

    /// Records that a link ended before the peer had read all of it. The next link asks the peer to
    /// confirm its position, which shows it what was lost.
    pub(crate) fn link_broke(&self) {
        let mut state = self.state.lock();
        state.flush_to = state.queue.total();
        self.wake(state);
    }

    pub(crate) fn status(&self) -> OutboxStatus {
        let state = self.state.lock();
        let State { queue, lagging, .. } = &*state;
        let (bytes, sent, dropped) = (queue.bytes(), queue.sent(), queue.dropped());
        OutboxStatus { bytes, lagging: *lagging, sent, dropped, delay: queue.delay.read() }
    }

    /// Writes events to `stream` until `stop`.
    pub(crate) async fn drain(
        &self,
        stream: &mut SendStream,
        to: &RemoteNode,
        stop: &CancellationToken,
    ) -> Result<(), LinkError> {
        self.state.lock().attached = true;
        let mut written = StreamState::new(to.max_message_size);
        let mut chunks = Vec::new();
        let mut stopped = pin!(stop.cancelled());
        let outcome = async {
            while !stop.is_cancelled() {
                poll_fn(|cx| {
                    match !stop.is_cancelled() && self.take(&mut written, &mut chunks, cx.waker()) {
                        true => Poll::Ready(()),
                        false => stopped.as_mut().poll(cx),
                    }
                })
                .await;
                if let Some(compression) = &to.compression
                    && let Some(packed) =
                        compression.pack(&chunks, to.max_message_size.saturating_add(RUN_ALLOWANCE))
                {
                    chunks.clear();
                    chunks.push(packed);
                }
                let mut rest = &mut chunks[..];
                while !rest.is_empty() {
                    let done = stream.write_chunks(rest).await.map_err(LinkError::from_write)?;
                    rest = &mut rest[done.chunks..];
                    if !rest.is_empty() {
                        // A large event that is partly written counts as progress, not as a stall.
                        self.state.lock().progress = Instant::now();
                    }
                }
                chunks.clear();
            }
            Ok(())
        };
        let outcome = outcome.await;
        let mut state = self.state.lock();
        state.attached = false;
        self.wake(state);
        outcome
    }

    /// Moves the data for the next write into `chunks`. If there is none, it returns `false`, and
    /// `waker` is woken when there is.
    fn take(&self, written: &mut StreamState, chunks: &mut Vec<Bytes>, waker: &Waker) -> bool {
        let mut state = self.state.lock();
        let confirm_at = (state.confirmed < state.flush_to).then_some(state.flush_to);
        state.queue.take(written, confirm_at, chunks);
        if state.queue.is_empty() && std::mem::take(&mut state.lagging) {
            tracing::info!("the link to node {:?} has caught up", self.peer);
        }
        if chunks.is_empty() {
            state.writer = Some(waker.clone());
            return false;
        }
        if !state.queue.is_empty() {
            state.progress = Instant::now();
        }
        drop(state);
        self.moved.notify_waiters();
        true
    }
}
