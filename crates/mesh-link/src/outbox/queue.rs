//! Events in their wire form, in batches, numbered so that every loss can be counted.

use std::collections::VecDeque;
use std::num::NonZeroU16;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use bytes::{Bytes, BytesMut};
use foldhash::HashMap;
use mesh_telemetry::Histogram;
use mesh_wire::frame::{self, FrameType};
use mesh_wire::{EventFrame, Topic, TopicRef, codec, encode_alias};
use serde::{Deserialize, Serialize};

use super::OutgoingEvent;
use crate::Overflow;
use crate::config::MIN_MESSAGE_SIZE;
use crate::status::Tally;

/// The topics that have a number on one stream. Others are sent in full.
pub(crate) const MAX_ALIASES: usize = 4096;
/// The most that one write takes, so that room is freed in small steps.
const WRITE_BYTES: usize = 128 << 10;
/// The memory taken at a time for small events.
const BLOCK_BYTES: usize = 64 << 10;

/// The body of a [`FrameType::POSITION`] frame.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Position {
    /// Names the queue, since a new one counts from zero again.
    pub(crate) queue: u64,
    /// How many events came before the next one.
    pub(crate) next: u64,
    /// How many of them were dropped since the last that was written, for a receiver that has not
    /// met this queue before.
    pub(crate) skipped: u64,
    /// Asks for a [`FrameType::DRAINED`] frame once all before this has been delivered.
    pub(crate) confirm: bool,
}

/// Consecutive events.
struct Batch {
    first: u64,
    count: u64,
    /// When the first was queued.
    since: Instant,
    frames: Bytes,
    /// The payload of a batch of one large event, shared instead of copied.
    payload: Bytes,
}

impl Batch {
    fn len(&self) -> usize {
        self.frames.len() + self.payload.len()
    }
}

/// What has been written to one stream.
pub(super) struct StreamState {
    max_message_size: usize,
    position: Option<u64>,
    /// The generation of the alias table, and how much of it the stream has.
    aliases: (u64, usize),
    /// The position at which confirmation was last asked for.
    asked: Option<u64>,
}

impl StreamState {
    pub(super) fn new(max_message_size: usize) -> Self {
        Self { max_message_size, position: None, aliases: (0, 0), asked: None }
    }

    fn position(&self) -> u64 {
        self.position.unwrap_or(0)
    }
}

/// Numbers for topics. Only the writer sends definitions, so dropping a batch never loses one.
#[derive(Default)]
struct Aliases {
    numbers: HashMap<Topic, NonZeroU16>,
    topics: Vec<Topic>,
    generation: u64,
    /// Events sent with their topic in full since the table filled up.
    misses: usize,
}

impl Aliases {
    #[inline]
    fn of(&mut self, topic: &Topic) -> TopicRef {
        if let Some(alias) = self.numbers.get(topic) {
            return TopicRef::Alias(*alias);
        }
        if self.topics.len() == MAX_ALIASES {
            self.misses += 1;
            return TopicRef::Inline(topic.clone());
        }
        let alias = Self::at(self.topics.len());
        self.topics.push(topic.clone());
        self.numbers.insert(topic.clone(), alias);
        TopicRef::Alias(alias)
    }

    fn at(index: usize) -> NonZeroU16 {
        NonZeroU16::MIN.saturating_add(index as u16)
    }

    fn define_new(&self, written: &mut (u64, usize), out: &mut BytesMut) {
        let known = if written.0 == self.generation { written.1 } else { 0 };
        for (index, topic) in self.topics.iter().enumerate().skip(known) {
            encode_alias(out, Self::at(index), topic);
        }
        *written = (self.generation, self.topics.len());
    }

    /// Starts afresh if the table no longer holds the topics in use. No queued event may refer to it.
    fn renew(&mut self) {
        if self.misses > 4 * MAX_ALIASES {
            *self = Self { generation: self.generation + 1, ..Self::default() };
        }
    }
}

pub(super) struct Queue {
    id: u64,
    limit: usize,
    overflow: Overflow,
    sealed: VecDeque<Batch>,
    sealed_bytes: usize,
    /// The batch being filled: the last `open_count` events.
    open: BytesMut,
    open_count: u64,
    open_since: Instant,
    aliases: Aliases,
    /// Events ever offered, the dropped ones included.
    total: u64,
    /// The position after the last event written to any stream.
    written: u64,
    sent: u64,
    dropped: u64,
    tally: Arc<Tally>,
    pub(super) delay: Histogram,
}

impl Queue {
    pub(super) fn new(limit: usize, overflow: Overflow, tally: Arc<Tally>) -> Self {
        Self {
            id: rand::random(),
            limit,
            overflow,
            sealed: VecDeque::new(),
            sealed_bytes: 0,
            open: BytesMut::new(),
            open_count: 0,
            open_since: Instant::now(),
            delay: Histogram::default(),
            aliases: Aliases::default(),
            total: 0,
            written: 0,
            sent: 0,
            dropped: 0,
            tally,
        }
    }

    #[inline]
    pub(super) fn bytes(&self) -> usize {
        self.sealed_bytes + self.open.len()
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.bytes() == 0
    }

    /// A queue that is not full takes one event of any size.
    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.bytes() >= self.limit
    }

    pub(super) fn total(&self) -> u64 {
        self.total
    }

    pub(super) fn sent(&self) -> u64 {
        self.sent
    }

    pub(super) fn dropped(&self) -> u64 {
        self.dropped
    }

    /// Queues `event`. If the queue is full, something is dropped as the overflow policy says.
    #[inline]
    pub(super) fn push(&mut self, event: &OutgoingEvent<'_>) {
        while self.is_full() {
            match self.overflow {
                Overflow::DropNewest => return self.skip(),
                Overflow::DropOldest => self.drop_oldest(),
            }
        }
        let OutgoingEvent { topic, sequence, timestamp, headers, payload } = *event;
        let shared = payload.len() > MIN_MESSAGE_SIZE;
        let copied = if shared { 0 } else { payload.len() };
        let most = 64 + topic.as_str().len() + headers.encoded_len() + copied;
        let block_full = self.open.capacity() - self.open.len() < most;
        if shared || block_full || self.open.len() >= self.limit / 8 {
            self.seal(Bytes::new());
            if block_full {
                self.open.reserve(BLOCK_BYTES);
            }
        }
        let topic = self.aliases.of(topic);
        EventFrame::encode_head(
            &mut self.open,
            &topic,
            sequence,
            timestamp,
            headers,
            payload.len(),
        );
        if self.open_count == 0 {
            self.open_since = Instant::now();
        }
        self.open_count += 1;
        self.total += 1;
        if shared {
            self.seal(payload.clone());
        } else {
            self.open.extend_from_slice(payload);
        }
    }

    /// Counts an event as dropped without queueing it.
    pub(super) fn skip(&mut self) {
        self.seal(Bytes::new());
        self.total += 1;
        self.count_dropped(1);
    }

    pub(super) fn clear(&mut self) {
        while !self.is_empty() {
            self.drop_oldest();
        }
        self.open = BytesMut::new();
    }

    fn drop_oldest(&mut self) {
        if let Some(batch) = self.pop() {
            self.count_dropped(batch.count);
        }
    }

    fn count_dropped(&mut self, count: u64) {
        self.dropped += count;
        self.tally.events_dropped.fetch_add(count, Relaxed);
    }

    fn seal(&mut self, payload: Bytes) {
        let count = std::mem::take(&mut self.open_count);
        if count > 0 {
            let frames = self.open.split().freeze();
            let batch =
                Batch { first: self.total - count, count, since: self.open_since, frames, payload };
            self.sealed_bytes += batch.len();
            self.sealed.push_back(batch);
        }
    }

    fn pop(&mut self) -> Option<Batch> {
        if self.sealed.is_empty() {
            self.seal(Bytes::new());
        }
        let batch = self.sealed.pop_front()?;
        self.sealed_bytes -= batch.len();
        Some(batch)
    }

    /// Appends what `stream` should be sent next: nothing, if it is up to date. Once it has reached
    /// `confirm_at`, the peer is asked to confirm.
    pub(super) fn take(
        &mut self,
        stream: &mut StreamState,
        confirm_at: Option<u64>,
        chunks: &mut Vec<Bytes>,
    ) {
        let mut notes = BytesMut::new();
        let mut taken = 0;
        while taken < WRITE_BYTES
            && let Some(batch) = self.pop()
        {
            // The peer would close the link over it.
            if batch.payload.len() > stream.max_message_size {
                tracing::warn!(
                    "dropped an event of {} bytes for a node whose max_message_size is {}",
                    batch.payload.len(),
                    stream.max_message_size
                );
                self.count_dropped(batch.count);
                continue;
            }
            self.aliases.define_new(&mut stream.aliases, &mut notes);
            if stream.position != Some(batch.first) {
                self.note_position(stream, batch.first, false, &mut notes);
            }
            if taken == 0 {
                self.delay.observe(batch.since.elapsed());
            }
            self.sent += batch.count;
            self.written = batch.first + batch.count;
            stream.position = Some(self.written);
            taken += batch.len();
            let parts = [notes.split().freeze(), batch.frames, batch.payload];
            chunks.extend(parts.into_iter().filter(|part| !part.is_empty()));
        }

        let next = if self.is_empty() { self.total } else { self.written };
        let confirm = confirm_at.is_some_and(|at| next >= at && stream.asked < Some(at));
        if confirm || stream.position() != next {
            self.note_position(stream, next, confirm, &mut notes);
            chunks.push(notes.freeze());
        }
        if self.is_empty() {
            self.aliases.renew();
        }
    }

    fn note_position(
        &mut self,
        stream: &mut StreamState,
        next: u64,
        confirm: bool,
        out: &mut BytesMut,
    ) {
        let position = Position { queue: self.id, next, skipped: next - self.written, confirm };
        frame::put(out, FrameType::POSITION, &codec::encode(&position));
        (self.written, stream.position) = (next, Some(next));
        if confirm {
            stream.asked = Some(next);
        }
    }
}
