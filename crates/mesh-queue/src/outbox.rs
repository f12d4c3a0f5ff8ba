//! The outbox: stores sends, and forwards them with one task for each queue.
//!
//! A queue's node recognises a duplicate by the highest sequence that it has had from the sender.
//! Another node with the same queue could not. So the outbox pins one node, and a batch whose reply
//! was lost goes to no other node while the pinned one may still come back.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::OptionFuture;
use mesh_auth::Action;
use mesh_event::Sent;
use mesh_event::encoding::{BatchEntry, QueueBatch};
use mesh_pubsub::PubSub;
use mesh_rt::{Backoff, HashMap};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};

use crate::entry::{Address, Destination};
use crate::protocol::{FRAMING, MAX_BATCH, SendReply, host_tag, read_reply};
use crate::realm_calls;
use crate::spawner::Spawner;
use crate::{Error, Storage};

/// The pauses between attempts to forward.
const RETRY: Backoff = Backoff::new(Duration::from_millis(20), Duration::from_secs(1));
/// After this many replies in a row from other nodes, the pinned node is taken to be out of reach.
const MAX_OTHER_REPLIES: u32 = 12;

/// What a running forwarder shares with the senders to its queue.
#[derive(Default)]
struct ForwarderStatus {
    /// The sends whose senders still wait for an outcome, by the id of their first message. Each
    /// has the id of its last.
    waiting: BTreeMap<u64, (u64, oneshot::Sender<Result<Sent, Error>>)>,
    /// Whether the queue is out of reach, in which case senders do not wait for it.
    unreachable: bool,
    /// Why the queue refuses what is in the outbox, and so would refuse more.
    refusal: Option<Error>,
}

/// Stores sends for queues at other nodes, and runs the forwarders that deliver them.
pub(crate) struct Outbox {
    realm: PubSub,
    storage: Arc<Storage>,
    spawner: Spawner,
    /// One entry for each forwarder that is running.
    forwarders: Mutex<HashMap<Address, ForwarderStatus>>,
}

impl Outbox {
    pub(crate) fn new(realm: PubSub, storage: Arc<Storage>, spawner: Spawner) -> Self {
        Self { realm, storage, spawner, forwarders: Mutex::default() }
    }

    /// Why the queue `to` refuses the messages that wait for it, if it does.
    pub(crate) fn refusal(&self, to: &Address) -> Option<String> {
        Some(self.forwarders.lock().get(to)?.refusal.as_ref()?.to_string())
    }

    /// Stores a send, and then waits a while for the queue to take it. It does not wait if the
    /// queue is known to be `unreachable`.
    pub(crate) async fn send(
        self: &Arc<Self>,
        to: &Address,
        payloads: Vec<Bytes>,
        unreachable: bool,
        tenant: Option<&str>,
    ) -> Result<Sent, Error> {
        let storage = &self.storage;
        let allowance = self.realm.store().allowance(&to.name).await;
        let (answered, mut answer) = oneshot::channel();
        let (first, commit) = {
            let mut forwarders = self.forwarders.lock();
            let earlier = storage.read(|state| state.backlog(to));
            if let Some(status) = forwarders.get_mut(to) {
                status.refusal.take_if(|_| earlier.is_none());
                status
                    .refusal
                    .as_ref()
                    .and_then(|refusal| refusal.as_refusal(false))
                    .map_or(Ok(()), Err)?;
            }
            let (ids, commit) = storage.begin(|state, now| {
                state.check_outbox_share(to, tenant)?;
                state.check_quota(allowance.as_ref(), payloads.iter(), None)?;
                state.add_to_outbox(now, to, payloads)
            })?;
            let status =
                forwarders.entry(to.clone()).or_insert_with(|| self.start_forwarder(to, earlier));
            status.waiting.extend(
                Some((*ids.start(), (*ids.end(), answered)))
                    .filter(|_| !unreachable && !status.unreachable),
            );
            (*ids.start(), commit)
        };
        commit.synced().await?;
        if let Ok(answer) = timeout(storage.config.forward_wait, &mut answer).await {
            return answer.unwrap_or(Ok(Sent::Stored));
        }
        // If the forwarder has already taken the send off the list, it is about to report the
        // outcome.
        if let Some(status) = self.forwarders.lock().get_mut(to) {
            status.unreachable |= status.waiting.remove(&first).is_some();
        }
        self.spawner
            .closing
            .run_until_cancelled(answer)
            .await
            .and_then(Result::ok)
            .unwrap_or(Ok(Sent::Stored))
    }

    /// Starts a forwarder for each queue that has messages in the outbox and no forwarder.
    pub(crate) fn forward_all(self: &Arc<Self>) {
        let mut forwarders = self.forwarders.lock();
        let backlogs: Vec<_> = self.storage.read(|state| {
            state.backlogs().map(|(to, _)| (to.clone(), state.backlog(to))).collect()
        });
        for (to, ids) in backlogs {
            forwarders.entry(to.clone()).or_insert_with(|| self.start_forwarder(&to, ids));
        }
    }

    /// Starts a forwarder. The messages `earlier` were stored before it, and may have been sent.
    fn start_forwarder(
        self: &Arc<Self>,
        to: &Address,
        earlier: Option<RangeInclusive<u64>>,
    ) -> ForwarderStatus {
        let (outbox, storage, to) = (self.clone(), self.storage.clone(), to.clone());
        let maybe_delivered = earlier.map_or(0, |ids| *ids.end());
        self.spawner.spawn(
            Forwarder {
                outbox,
                storage,
                to,
                maybe_delivered,
                connected: true,
                singles: 0,
                other_replies: None,
            }
            .run(),
        );
        ForwarderStatus::default()
    }
}

/// The task that delivers the outbox's messages to one queue. It ends when there are no more.
struct Forwarder {
    outbox: Arc<Outbox>,
    storage: Arc<Storage>,
    to: Address,
    /// The pinned node may already have the messages up to this id, though it has not said so.
    maybe_delivered: u64,
    /// Whether the last batch got through. If not, the next is empty, and only tests the
    /// connection.
    connected: bool,
    /// How many sends are to go one at a time, to find the one for which their batch was refused.
    singles: usize,
    /// How many replies in a row came from other nodes than the pinned one, and since when.
    other_replies: Option<(u32, Instant)>,
}

impl Forwarder {
    async fn run(mut self) {
        let mut backoff = RETRY;
        while !self.is_done() {
            match self.step().await {
                Ok(true) => backoff.reset(),
                Ok(false) => {}
                Err(error) => {
                    self.connected = matches!(error, Error::Full(_));
                    // A reply may be lost only because a link was replaced, so senders go on
                    // waiting.
                    if !error.is_ambiguous() {
                        self.release_senders(&error).await;
                    }
                    if self.is_done() {
                        return;
                    }
                    sleep(backoff.next_jittered(rand::random())).await;
                }
            }
        }
    }

    /// Returns whether the outbox has no more messages for the queue, and if so unregisters this
    /// forwarder. A destination that never replied is then forgotten.
    fn is_done(&self) -> bool {
        let (mut forwarders, to) = (self.outbox.forwarders.lock(), &self.to);
        let (backlog, destination) =
            self.storage.read(|state| (state.backlog(to), state.destination(to)));
        if backlog.is_none() {
            forwarders.remove(to);
            if destination.is_some_and(|destination| destination.host.is_none()) {
                let _ = self.storage.begin(|state, _| Ok(state.discard(to)));
            }
        }
        backlog.is_none()
    }

    /// Sends one batch. Returns whether any messages left the outbox.
    async fn step(&mut self) -> Result<bool, Error> {
        let (storage, to) = (self.storage.clone(), self.to.clone());
        let bytes = self.outbox.realm.max_message_size().min(256 << 10) - FRAMING;
        let sends = if self.singles > 0 { 1 } else { MAX_BATCH };
        // Only messages that are on disk here are sent. Otherwise a crash could give one sequence
        // to two messages.
        let (destination, front) = storage
            .change(|state, _| Ok((state.next_destination(&to), state.front(&to, sends, bytes))))
            .await?;
        let Some(destination) = destination else { return Ok(false) };
        if destination.host.is_none() || !self.connected {
            self.connected = self.send_batch(destination, Vec::new()).await?.is_some()
                || destination.host.is_none();
            return Ok(false);
        }
        let mut payloads =
            storage.payloads(&front.iter().map(|(id, _)| *id).collect::<Vec<_>>()).await?;
        front
            .iter()
            .filter(|(id, _)| !payloads.contains_key(id))
            .for_each(|(id, _)| self.report_lost(*id));
        let entry = |&(sequence, more): &(u64, bool)| {
            Some(BatchEntry { sequence, more, payload: payloads.remove(&sequence)? })
        };
        let entries: Vec<_> = front.iter().filter_map(entry).collect();
        let Some(ids) =
            entries.first().zip(entries.last()).map(|(first, last)| first.sequence..=last.sequence)
        else {
            return Ok(false);
        };

        match self.send_batch(destination, entries).await {
            Ok(None) => return Ok(false),
            Ok(Some(through)) if through < *ids.start() => return Err(Error::Unavailable(to.name)),
            Ok(Some(through)) => self.confirm(*ids.start()..=through.min(*ids.end()))?,
            Err(error) if matches!(error, Error::Full(_)) || error.as_refusal(true).is_none() => {
                return Err(error);
            }
            // If an empty batch gets through, the refusal was caused by something in this batch.
            Err(_) if self.send_batch(destination, Vec::new()).await?.is_none() => {
                return Ok(false);
            }
            Err(error) => match front.iter().rev().skip(1).filter(|(_, more)| !more).count() {
                0 => self.reject(ids, &error).await?,
                others => {
                    self.singles = others + 1;
                    return Ok(false);
                }
            },
        }
        self.singles = self.singles.saturating_sub(1);
        Ok(true)
    }

    /// Sends a batch, and returns the sequence through which the pinned node has the messages.
    ///
    /// Returns `None` if another node replied. That node is pinned in its place if none was pinned,
    /// or if the pinned one is out of reach and it is safe or overdue to give it up.
    async fn send_batch(
        &mut self,
        destination: Destination,
        entries: Vec<BatchEntry>,
    ) -> Result<Option<u64>, Error> {
        let (realm, Address { realm: other, name }) = (&self.outbox.realm, &self.to);
        let last = entries.last().map_or(0, |entry| entry.sequence);
        let body = QueueBatch { sender: Some(destination.sender), host: destination.host, entries }
            .encode();
        // The timeout is long enough for a link of 16 KiB a second.
        let time_limit = Duration::from_secs(5 + (body.len() as u64 >> 14));
        let mut call =
            realm_calls::call_queue(realm, name, Action::Publish, body).timeout(time_limit);
        if let Some(other) = other {
            call = call.realm(other.as_str());
        } else if let Some(node) = realm
            .rpc()
            .queue_nodes(name)
            .await?
            .into_iter()
            .find(|node| Some(host_tag(node, name)) == destination.host)
        {
            call = call.at(node);
        }
        let answer = call
            .await
            .map_err(|error| Error::of_call(error, name))
            .and_then(read_reply::<SendReply>);
        if answer.as_ref().is_err_and(Error::is_ambiguous) {
            self.maybe_delivered = self.maybe_delivered.max(last);
        }
        let (SendReply { host, through }, _) = answer?;
        if Some(host) == destination.host {
            self.other_replies = None;
            return Ok(Some(through));
        }

        let (count, since) = self.other_replies.get_or_insert((0, Instant::now()));
        *count = count.saturating_add(1);
        if destination.host.is_some() {
            let in_doubt = self
                .storage
                .read(|state| state.backlog(&self.to))
                .is_some_and(|ids| *ids.start() <= self.maybe_delivered);
            if *count < MAX_OTHER_REPLIES {
                // Calls go to the queue's nodes in turn. A random pause keeps this forwarder from
                // falling into step with another, and so always missing its node.
                sleep(Duration::from_millis(rand::random_range(0..8))).await;
                return Ok(None);
            } else if in_doubt && since.elapsed() < self.storage.config.failover {
                return Err(Error::Unavailable(name.clone()));
            }
        }
        self.storage
            .change(|state, _| {
                state.pin(&self.to, host);
                Ok(())
            })
            .await?;
        (self.maybe_delivered, self.other_replies) = (0, None);
        Ok(None)
    }

    /// Fails the send of the message `id`, which could not be read back, if its sender still waits.
    fn report_lost(&self, id: u64) {
        if let Some(status) = self.outbox.forwarders.lock().get_mut(&self.to) {
            let lost = status.waiting.extract_if(..=id, |_, (last, _)| *last >= id);
            lost.for_each(|(_, (_, answer))| drop(answer.send(Err(Error::Damaged))));
        }
    }

    /// Removes messages that the queue has taken from the outbox, and tells their senders.
    fn confirm(&self, ids: RangeInclusive<u64>) -> Result<(), Error> {
        let mut forwarders = self.outbox.forwarders.lock();
        if let Some(status) = forwarders.get_mut(&self.to) {
            (status.unreachable, status.refusal) = (false, None);
            let done = status.waiting.extract_if(..=*ids.end(), |_, (last, _)| *last <= *ids.end());
            done.for_each(|(_, (_, answer))| drop(answer.send(Ok(Sent::Enqueued))));
        }
        self.storage
            .begin(|state, _| {
                state.remove_from_outbox(&self.to, ids);
                Ok(())
            })
            .map(drop)
    }

    /// Takes the sends among `ids` back out of the outbox, if their senders still wait and the queue
    /// cannot have them. The future gives those senders `refusal`, once that is on disk.
    fn refuse<'a>(
        &self,
        status: &mut ForwarderStatus,
        ids: RangeInclusive<u64>,
        refusal: &'a Error,
    ) -> impl Future<Output = ()> + use<'a> {
        let can_take_back = |first: &u64, (_, answer): &mut (u64, oneshot::Sender<_>)| {
            *first > self.maybe_delivered && !answer.is_closed()
        };
        let refused: Vec<_> = status.waiting.extract_if(ids, can_take_back).collect();
        let undone = self.storage.begin(|state, _| {
            refused
                .iter()
                .for_each(|(first, (last, _))| state.remove_from_outbox(&self.to, *first..=*last));
            Ok(())
        });
        async move {
            // If the disk fails, the sends stay stored.
            if let Ok(((), commit)) = undone
                && commit.synced().await.is_ok()
            {
                for (_, (_, answer)) in refused {
                    let _ = refusal.as_refusal(false).map(|refusal| answer.send(Err(refusal)));
                }
            }
        }
    }

    /// Removes one send that the queue will never take, so that it does not block later ones. Its
    /// sender gets the refusal if it still waits. Otherwise the send moves to `NAME.refused`.
    async fn reject(&self, ids: RangeInclusive<u64>, refusal: &Error) -> Result<(), Error> {
        let telling = self
            .outbox
            .forwarders
            .lock()
            .get_mut(&self.to)
            .map(|status| self.refuse(status, ids.clone(), refusal));
        OptionFuture::from(telling).await;
        if self
            .storage
            .read(|state| state.backlog(&self.to))
            .is_some_and(|left| ids.contains(left.start()))
        {
            let name = &self.to.name;
            tracing::warn!(
                "a stored send to queue {name} is moved to {name}.refused: {:?}",
                refusal.to_string()
            );
        }
        self.storage
            .change(|state, _| {
                state.move_to_refused(&self.to, ids);
                Ok(())
            })
            .await
    }

    /// Releases all waiting senders: with `error` if it is a refusal, and otherwise with the news
    /// that their sends are stored.
    async fn release_senders(&self, error: &Error) {
        let reached = self
            .storage
            .read(|state| state.destination(&self.to))
            .is_some_and(|destination| destination.host.is_some());
        let telling = self.outbox.forwarders.lock().get_mut(&self.to).and_then(|status| {
            status.refusal = error.as_refusal(reached);
            status.unreachable = status.refusal.is_none();
            let telling = (!status.unreachable).then(|| self.refuse(status, 0..=u64::MAX, error));
            status.waiting.clear();
            telling
        });
        OptionFuture::from(telling).await;
        tracing::debug!("cannot forward to queue {}: {:?}", self.to.name, error.to_string());
    }
}
