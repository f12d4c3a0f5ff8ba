//! Events in their wire form, in batches, numbered so that every loss can be counted.

use std::collections::VecDeque;
use std::num::NonZeroU16;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use bytes::{Bytes, BytesMut};
use mesh_rt::HashMap;
use mesh_telemetry::Histogram;
use mesh_wire::frame::{self, FrameType};
use mesh_wire::{EventFrame, Topic, TopicRef, codec, encode_alias};
use serde::{Deserialize, Serialize};

use super::event::OutgoingEvent;
use crate::config::MIN_MESSAGE_SIZE;
use crate::config::Overflow;
use crate::monitor::Monitor;

/// The most topics that have a numeric alias on one stream. Other topics are sent in full.
pub(crate) const MAX_ALIASES: usize = 4096;
/// The most bytes that one write takes, so that room in the queue is freed in small steps.
const WRITE_BYTES: usize = 128 << 10;
/// The size of the buffers that small events are encoded into.
const BLOCK_BYTES: usize = 64 << 10;

/// The body of a [`FrameType::POSITION`] frame.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Position {
    /// The queue's random id. A new queue counts from zero again, and the id tells the receiver so.
    pub(crate) queue: u64,
    /// How many events came before the next one.
    pub(crate) next: u64,
    /// How many of those events were dropped since the last one that was written. A receiver that
    /// has not seen this queue before cannot work that out.
    pub(crate) skipped: u64,
    /// Asks for a [`FrameType::DRAINED`] frame once all before this has been delivered.
    pub(crate) confirm: bool,
}

/// Consecutive events.
struct Batch {
    first: u64,
    count: u64,
    /// When the first of the events was queued.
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

/// The numeric aliases of topics. Their definitions are sent by the writer and are not part of a
/// batch, so dropping a batch never loses one.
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

    /// Clears the table if it no longer holds the topics in use. Call it only when no queued event
    /// refers to an alias.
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
    /// The batch that is being filled, which holds the last `open_count` events.
    open: BytesMut,
    open_count: u64,
    open_since: Instant,
    aliases: Aliases,
    /// How many events were ever offered, including those that were dropped.
    total: u64,
    /// The position after the last event written to any stream.
    written: u64,
    sent: u64,
    dropped: u64,
    monitor: Arc<Monitor>,
    pub(super) delay: Histogram,
}

impl Queue {
    pub(super) fn new(limit: usize, overflow: Overflow, monitor: Arc<Monitor>) -> Self {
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
            monitor,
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

    /// Whether the queue has reached its limit. Until then it takes an event of any size.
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
        self.monitor.events_dropped.fetch_add(count, Relaxed);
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

    /// Appends to `chunks` what `stream` should be sent next, which is nothing if it is up to date.
    /// Once the stream has reached `confirm_at`, the peer is asked to confirm its position.
    pub(super) fn take(
        &mut self,
        stream: &mut StreamState,
        confirm_at: Option<u64>,
        chunks: &mut Vec<Bytes>,
    ) {
        let mut control_frames = BytesMut::new();
        let mut taken = 0;
        while taken < WRITE_BYTES
            && let Some(batch) = self.pop()
        {
            // The peer would close the link on receiving an event over its limit.
            if batch.payload.len() > stream.max_message_size {
                tracing::warn!(
                    "dropped an event of {} bytes for a node whose max_message_size is {}",
                    batch.payload.len(),
                    stream.max_message_size
                );
                self.count_dropped(batch.count);
                continue;
            }
            self.aliases.define_new(&mut stream.aliases, &mut control_frames);
            if stream.position != Some(batch.first) {
                self.put_position(stream, batch.first, false, &mut control_frames);
            }
            if taken == 0 {
                self.delay.observe(batch.since.elapsed());
            }
            self.sent += batch.count;
            self.written = batch.first + batch.count;
            stream.position = Some(self.written);
            taken += batch.len();
            let parts = [control_frames.split().freeze(), batch.frames, batch.payload];
            chunks.extend(parts.into_iter().filter(|part| !part.is_empty()));
        }

        let next = if self.is_empty() { self.total } else { self.written };
        let confirm = confirm_at.is_some_and(|at| next >= at && stream.asked < Some(at));
        if confirm || stream.position() != next {
            self.put_position(stream, next, confirm, &mut control_frames);
            chunks.push(control_frames.freeze());
        }
        if self.is_empty() {
            self.aliases.renew();
        }
    }

    fn put_position(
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

#[cfg(test)]
mod tests {
    use mesh_wire::Headers;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::incoming::{Incoming, IncomingEvents};

    const MAX_SIZE: usize = 8 << 10;

    fn topic(sequence: u64) -> Topic {
        Topic::new(&format!("t.{}", sequence % 5)).unwrap()
    }

    /// Passes one write to `receiver`. `next` counts the events that it has seen or been told of,
    /// and `seen` only the former. Returns whether there was anything to write.
    fn write(
        queue: &mut Queue,
        stream: &mut StreamState,
        receiver: &mut IncomingEvents,
        (next, seen): &mut (u64, u64),
    ) -> bool {
        let mut chunks = Vec::new();
        queue.take(stream, None, &mut chunks);
        receiver.load(chunks.concat().into());
        while let Some(incoming) = receiver.take() {
            match incoming {
                Incoming::Event(found, event) => {
                    assert_eq!((found, event.sequence), (&topic(*next), *next));
                    (*next, *seen) = (*next + 1, *seen + 1);
                }
                Incoming::Gap(missed) => *next += missed,
            }
        }
        receiver.finish().unwrap();
        !chunks.is_empty()
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 64,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        /// Each step queues an event of some size, and may then write or move to a new link. Some
        /// events are too large for the receiver.
        #[test]
        fn every_event_arrives_in_order_or_falls_in_a_gap_of_the_right_size(
            steps in prop::collection::vec((0..MAX_SIZE + 1000, 0..12u8), 0..80),
            overflow in prop::sample::select(vec![Overflow::DropOldest, Overflow::DropNewest]),
        ) {
            let mut queue = Queue::new(16 << 10, overflow, Arc::new(Monitor::new()));
            let (mut stream, mut receiver) = (StreamState::new(MAX_SIZE), IncomingEvents::default());
            receiver.start_stream(MAX_SIZE);
            let mut counts = (0, 0);
            for (sequence, &(size, action)) in (0..).zip(&steps) {
                let (topic, payload) = (topic(sequence), Bytes::from(vec![0; size]));
                queue.push(&OutgoingEvent::new(&topic, sequence, 0, &Headers::new(), &payload));
                if action == 0 {
                    stream = StreamState::new(MAX_SIZE);
                    receiver.start_stream(MAX_SIZE);
                } else if action < 3 {
                    write(&mut queue, &mut stream, &mut receiver, &mut counts);
                }
            }
            while write(&mut queue, &mut stream, &mut receiver, &mut counts) {}
            prop_assert_eq!(counts, (steps.len() as u64, queue.sent()));
            prop_assert_eq!(queue.sent() + queue.dropped(), queue.total());
        }
    }
}
