//! The queue of events that no node has answered yet, and how it is cut into batches.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};

use mesh_event::delivery::{MAX_IN_FLIGHT, Stamp};
use mesh_proto::convert::{self, ReceiptCodec};
use mesh_proto::v1 as proto;
use mesh_proto::v1::outcome::Result as Outcome;
use mesh_wire::{NameError, Topic};
use tokio::sync::oneshot;

use crate::connection::NodeLimits;
use crate::connector::Counters;
use crate::{Error, Message, Receipt};

/// The queue accepts no more events once it holds this many bytes.
const MAX_BYTES: usize = 8 << 20;
/// A batch ends with the event that takes it past this many bytes.
const BATCH_BYTES: usize = 128 << 10;
/// No new batch is sent while this many are unanswered, so events gather into larger ones.
const MAX_BATCHES: usize = 256;
/// The most bytes of key and idempotency key together that any node accepts in one event.
const MAX_KEYS: usize = 64 << 10;

pub(super) type AckSender = oneshot::Sender<Result<Receipt, Error>>;

struct Entry {
    message: Message,
    reply: Option<AckSender>,
    /// The entry's position among all that were ever queued.
    number: u64,
    /// The error for which the event was left out of its batch. It is reported, in order, when the
    /// batch is answered.
    withheld: Option<Box<Error>>,
}

fn keys_len(message: &Message) -> usize {
    [&message.key, &message.idempotency_key].into_iter().flatten().map(|key| key.len()).sum()
}

/// Roughly how much memory a queued message takes.
fn weight(message: &Message) -> usize {
    size_of::<Entry>() + message.payload.len() + message.headers.encoded_len() + keys_len(message)
}

pub(super) struct PublishQueue {
    /// The unanswered events, oldest first. The first `sent` of them were sent on the current
    /// stream.
    entries: VecDeque<Entry>,
    sent: usize,
    /// How many entries each unanswered batch stands for.
    batches: VecDeque<usize>,
    bytes: usize,
    /// How many of the entries are stored events (QoS 1 or 2).
    stored: usize,
    pushed: u64,
    /// The random id in this client's stamps, by which subscribers recognise an event that was sent
    /// again.
    producer: u64,
    /// The number of the current stream. An earlier stream that is still polled gets no more
    /// batches.
    stream: u32,
    /// The sequence of the next stamp.
    sequence: u64,
    /// The lowest stamp sequence that is still unanswered.
    unanswered: u64,
    last_topic: Option<Topic>,
    /// The waker of the sending task, or of its stream.
    waker: Option<Waker>,
    closed: bool,
    /// The first error of an event that has no `Ack`, for the next flush to return.
    pub(super) unreported: Option<Error>,
    counters: Arc<Counters>,
}

impl PublishQueue {
    pub(super) fn new(producer: u64, counters: Arc<Counters>) -> Self {
        let (entries, batches, last_topic, waker, unreported) = Default::default();
        Self {
            entries,
            sent: 0,
            batches,
            bytes: 0,
            stored: 0,
            pushed: 0,
            producer,
            stream: 0,
            sequence: 0,
            unanswered: 0,
            last_topic,
            waker,
            closed: false,
            unreported,
            counters,
        }
    }

    /// Parses a topic. Most publishes repeat the previous topic, which then needs no validation and
    /// no allocation.
    pub(super) fn topic(&mut self, text: &str) -> Result<Topic, NameError> {
        match &self.last_topic {
            Some(topic) if topic == text => Ok(topic.clone()),
            _ => Ok(self.last_topic.insert(Topic::new(text)?).clone()),
        }
    }

    pub(super) fn has_room(&self) -> bool {
        self.bytes < MAX_BYTES && self.stored < MAX_IN_FLIGHT
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn push(&mut self, mut message: Message, reply: Option<AckSender>) {
        message.stamp = None;
        self.bytes += weight(&message);
        self.stored += usize::from(message.is_stored());
        self.entries.push_back(Entry { message, reply, number: self.pushed, withheld: None });
        self.pushed += 1;
        if self.batches.len() < MAX_BATCHES {
            self.wake();
        }
    }

    /// The position after the newest entry, for [`is_past`](Self::is_past).
    pub(super) fn mark(&self) -> u64 {
        self.pushed
    }

    /// Whether every entry before `mark` has left the queue.
    pub(super) fn is_past(&self, mark: u64) -> bool {
        self.entries.front().is_none_or(|entry| entry.number >= mark)
    }

    pub(super) fn close(&mut self) {
        self.closed = true;
        self.wake();
    }

    pub(super) fn stream(&self) -> u32 {
        self.stream
    }

    fn wake(&mut self) {
        self.waker.take().into_iter().for_each(Waker::wake);
    }

    /// Waits for something to send. Returns `false` if the queue is closed and empty.
    pub(super) fn poll_work(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        if self.is_empty() && !self.closed {
            self.waker = Some(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(!self.is_empty())
    }

    /// Takes the next batch for the stream with the number `stream`, and stamps its stored events.
    pub(super) fn poll_batch(
        &mut self,
        cx: &mut Context<'_>,
        stream: u32,
        limits: NodeLimits,
    ) -> Poll<Option<proto::PublishStreamRequest>> {
        let waiting = self.entries.len() - self.sent;
        if stream != self.stream || (self.closed && waiting == 0) {
            return Poll::Ready(None);
        } else if waiting == 0 || self.batches.len() >= MAX_BATCHES {
            self.waker = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let most = waiting.min(limits.max_batch);
        let mut messages = Vec::with_capacity(most.min(BATCH_BYTES / size_of::<Entry>() + 1));
        let (mut count, mut bytes, mut previous) = (0, 0, None);
        for Entry { message, reply, withheld, .. } in self.entries.range_mut(self.sent..).take(most)
        {
            if message.is_stored() {
                let earlier = message.stamp.map(|stamp| stamp.sequence);
                let sequence = earlier.unwrap_or(self.sequence);
                match earlier {
                    Some(_) => _ = self.counters.resent.fetch_add(1, Relaxed),
                    None => self.sequence += 1,
                }
                let (producer, in_flight) = (self.producer, (sequence - self.unanswered) as u32);
                message.stamp = Some(Stamp {
                    producer,
                    connection: stream,
                    sequence,
                    in_flight,
                    retry: earlier.is_some(),
                });
            }
            let fits = match keys_len(message) {
                0..=MAX_KEYS => limits.check_size(message.payload.len()),
                _ => Err(Error::refused(
                    "too_large",
                    "the event's keys are over the limit of 64 KiB",
                )),
            };
            *withheld = fits.err().map(Box::new);
            if withheld.is_none() {
                messages.push(convert::message(message, previous, reply.is_none()));
                previous = Some(&message.topic);
            }
            (count, bytes) = (count + 1, bytes + weight(message));
            if bytes >= BATCH_BYTES {
                break;
            }
        }
        self.sent += count;
        self.batches.push_back(count);
        Poll::Ready(Some(proto::PublishStreamRequest { messages, compact: true }))
    }

    /// Completes the entries of the oldest batch with the node's answer.
    pub(super) fn settle(&mut self, answer: proto::PublishStreamResponse) -> Result<(), Error> {
        if self.batches.len() >= MAX_BATCHES {
            self.wake();
        }
        let count = self
            .batches
            .pop_front()
            .ok_or_else(|| Error::protocol("it answered a batch that was not sent"))?;
        let (mut outcomes, mut receipts) =
            (answer.outcomes.into_iter().peekable(), ReceiptCodec::default());
        let (mut index, mut published) = (0, 0);
        self.sent -= count;
        for _ in 0..count {
            let Some(mut entry) = self.entries.pop_front() else { break };
            let outcome = match entry.withheld.take() {
                Some(error) => Err(*error),
                None => {
                    index += 1;
                    match outcomes
                        .next_if(|outcome| outcome.index == index - 1)
                        .and_then(|outcome| outcome.result)
                    {
                        Some(Outcome::Receipt(receipt)) => {
                            receipts.read(&receipt).map(Some).map_err(Error::protocol)
                        }
                        Some(Outcome::Error(error)) => {
                            Err(Error::refused(&error.code, error.message))
                        }
                        None => Ok(None),
                    }
                }
            };
            published += u64::from(outcome.is_ok());
            if entry.reply.is_some() {
                // Update the counter first, so that it is right by the time that the program sees
                // the receipt.
                self.counters.published.fetch_add(std::mem::take(&mut published), Relaxed);
            }
            self.finish(entry, outcome);
        }
        self.counters.published.fetch_add(published, Relaxed);
        Ok(())
    }

    fn finish(&mut self, entry: Entry, outcome: Result<Option<Receipt>, Error>) {
        self.bytes -= weight(&entry.message);
        self.stored -= usize::from(entry.message.is_stored());
        self.unanswered = entry.message.stamp.map_or(self.unanswered, |stamp| stamp.sequence + 1);
        if outcome.is_err() {
            self.counters.failed.fetch_add(1, Relaxed);
        }
        match (entry.reply, outcome) {
            (Some(reply), outcome) => {
                let receipt = outcome.and_then(|receipt| {
                    receipt.ok_or_else(|| Error::protocol("it gave no receipt"))
                });
                // An error only means that the `Ack` was dropped.
                let _ = reply.send(receipt);
            }
            (None, Err(error)) => _ = self.unreported.get_or_insert(error),
            (None, Ok(_)) => {}
        }
    }

    /// Ends the current stream and fails its events. With `retry`, those that can safely go on
    /// another stream stay queued: the unsent and the stored.
    pub(super) fn interrupt(&mut self, error: &Error, retry: bool) {
        let in_doubt = match error {
            Error::Lost(_) => error.clone(),
            _ => Error::Lost(error.to_string()),
        };
        for (at, entry) in std::mem::take(&mut self.entries).into_iter().enumerate() {
            let was_sent = at < self.sent || entry.message.stamp.is_some();
            match (retry && (!was_sent || entry.message.is_stored()), was_sent) {
                (true, _) => self.entries.push_back(entry),
                (false, true) if error.is_connection_error() => {
                    self.finish(entry, Err(in_doubt.clone()));
                }
                (false, _) => self.finish(entry, Err(error.clone())),
            }
        }
        (self.sent, self.stream) = (0, self.stream.wrapping_add(1));
        self.batches.clear();
        self.wake();
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::Qos;

    #[derive(Debug, Clone)]
    enum Step {
        Publish { stored: bool },
        Send,
        Answer,
        Break,
    }

    fn step() -> impl Strategy<Value = Step> {
        prop_oneof![
            4 => any::<bool>().prop_map(|stored| Step::Publish { stored }),
            2 => Just(Step::Send),
            1 => Just(Step::Answer),
            1 => Just(Step::Break),
        ]
    }

    /// Takes the next batch, if there is one.
    fn send(queue: &mut PublishQueue) -> Option<Vec<proto::Message>> {
        let limits = NodeLimits { max_message_size: 100, max_batch: 3 };
        match queue.poll_batch(&mut Context::from_waker(Waker::noop()), queue.stream(), limits) {
            Poll::Ready(batch) => batch.map(|batch| batch.messages),
            Poll::Pending => None,
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        /// Each event's payload is its number.
        #[test]
        fn stored_events_are_answered_once_in_order_and_others_are_never_sent_twice(
            steps in prop::collection::vec(step(), 0..80),
        ) {
            let mut queue = PublishQueue::new(7, Arc::default());
            // For each event, whether it is stored and how often it was sent.
            let mut events: Vec<(bool, u32)> = Vec::new();
            let (mut in_flight, mut answered) = (VecDeque::new(), Vec::new());
            let drain = [Step::Send, Step::Answer].into_iter().cycle().take(160);
            for step in steps.into_iter().chain(drain) {
                match step {
                    Step::Publish { stored } => {
                        let qos = if stored { Qos::AtLeastOnce } else { Qos::AtMostOnce };
                        let message = Message::new("t", vec![events.len() as u8]).unwrap();
                        queue.push(message.qos(qos), None);
                        events.push((stored, 0));
                    }
                    Step::Send => {
                        let batch = send(&mut queue);
                        for message in batch.iter().flatten() {
                            let number = usize::from(message.payload[0]);
                            let sequence = events[..number].iter().filter(|it| it.0).count();
                            let (stored, sent) = &mut events[number];
                            let stamp = message.stamp.map(|stamp| (stamp.sequence, stamp.retry));
                            prop_assert_eq!(stamp, stored.then_some((sequence as u64, *sent > 0)));
                            *sent += 1;
                        }
                        in_flight.extend(batch);
                    }
                    Step::Answer => {
                        let Some(batch) = in_flight.pop_front() else { continue };
                        queue.settle(Default::default()).unwrap();
                        let stored = batch.iter().filter(|message| message.stamp.is_some());
                        answered.extend(stored.map(|message| usize::from(message.payload[0])));
                    }
                    Step::Break => {
                        queue.interrupt(&Error::ended(), true);
                        in_flight.clear();
                    }
                }
            }
            prop_assert!(answered.into_iter().eq((0..events.len()).filter(|it| events[*it].0)));
            prop_assert!(events.iter().all(|(stored, sent)| *stored || *sent == 1));
            prop_assert_eq!((queue.is_empty(), queue.bytes, queue.stored), (true, 0, 0));
        }
    }

    #[test]
    fn an_oversized_event_fails_alone_and_is_never_sent() {
        let mut queue = PublishQueue::new(7, Arc::default());
        for size in [101, 100] {
            queue.push(Message::new("t", vec![0; size]).unwrap(), None);
        }
        let batch = send(&mut queue).unwrap();
        assert_eq!((batch.len(), &*batch[0].topic, batch[0].payload.len()), (1, "t", 100));
        queue.settle(Default::default()).unwrap();
        assert_eq!(queue.unreported.unwrap().code(), "too_large");
        assert_eq!(queue.counters.published.load(Relaxed), 1);
    }
}
