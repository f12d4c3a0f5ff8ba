//! One queue, wherever it is held.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use mesh_auth::Action;
use mesh_event::encoding::{BatchEntry, QueueBatch};
use mesh_event::{Job, QueueOptions, QueueStatus, Sent};
use mesh_swim::State;
use mesh_wire::{NodeId, Realm, Topic};
use rand::seq::SliceRandom;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep};

use crate::Error;
use crate::entry::{Address, MAX_VISIBILITY, QueueSettings, Secret, check_visibility};
use crate::handle::{Handle, Local};
use crate::protocol::{
    self, Command, FRAMING, MAX_BATCH, MAX_WAIT, ReceiveReply, SendReply, Settlement, StatusReply,
    host_tag, read_reply,
};
use crate::realm_calls;

/// How long a queue's node may take to reply, on top of the time that it is asked to wait.
const TIMEOUT: Duration = Duration::from_secs(10);
/// How long a receive waits at a queue's only node before it looks for others.
const LONG_POLL: Duration = Duration::from_secs(5);
/// How long a receive waits at each of several nodes. It is also the pause between tries, when a
/// receive cannot wait at the node.
const SHORT_POLL: Duration = Duration::from_millis(200);
/// How long a node that has just joined may take to say what it holds.
const GRACE: Duration = Duration::from_secs(2);

/// A work queue, used through this node. Each message goes to one consumer at a time, until one
/// acknowledges it.
///
/// ```no_run
/// use std::time::Duration;
///
/// # fn resize(_: &[u8]) -> std::io::Result<()> { Ok(()) }
/// # async fn work(queue: mesh_queue::Queue) -> Result<(), mesh_queue::Error> {
/// loop {
///     for job in queue.receive(10, Duration::from_secs(30)).await? {
///         match resize(job.payload()) {
///             Ok(()) => queue.ack(&[job]).await?,
///             Err(_) => queue.nack(&[job], Duration::from_secs(5)).await?,
///         };
///     }
/// }
/// # }
/// ```
#[derive(Debug, Clone)]
pub struct Queue {
    handle: Handle,
    to: Address,
}

impl Queue {
    pub(crate) fn new(handle: Handle, name: Topic) -> Self {
        Self { handle, to: Address { realm: None, name } }
    }

    /// The queue of this name in another realm, which can only be sent to, through a gateway.
    pub fn in_realm(mut self, realm: impl AsRef<str>) -> Result<Self, Error> {
        self.to.realm =
            Some(Realm::new(realm.as_ref())?).filter(|realm| realm != self.handle.realm.realm());
        Ok(self)
    }

    /// The queue's name.
    pub fn name(&self) -> &Topic {
        &self.to.name
    }

    /// Creates the queue at this node, unless a node in reach has it, and applies `options`.
    /// Returns whether the queue is new.
    pub async fn declare(&self, options: QueueOptions) -> Result<bool, Error> {
        self.authorize(Action::Register)?;
        QueueSettings::DEFAULT.with(&options)?;
        realm_calls::charge_queue(&self.handle.realm, self.name(), &[0])?;
        let tenant = self.handle.realm.handle().actor().guest_prefix();
        // A node that has not joined its realm yet would think that every queue is new.
        let _ = tokio::time::timeout(GRACE, self.handle.realm.ready()).await;
        match self.nodes().await? {
            nodes if nodes.is_empty() => {
                let local = self.handle.shared.local.as_ref().ok_or(Error::NoStorage)?;
                local.host.declare(self.name(), &options, tenant.as_deref()).await
            }
            // Declaring this would create a further dead-letter queue at the queue's node. That
            // node is not told the tenant, so the new queue would escape the tenant's limit.
            _ if tenant.is_some()
                && self.name().as_str().ends_with(".dead")
                && options.max_deliveries.is_some_and(|most| most > 0) =>
            {
                Err(Error::Invalid(
                    "a tenant's dead-letter queue cannot have one of its own; leave max_deliveries out",
                ))
            }
            nodes => {
                Ok(self.ask_all::<bool>(nodes, Command::Declare(options)).await?.contains(&true))
            }
        }
    }

    /// Deletes the queue and its messages at the nodes in reach, and the messages for it in this
    /// node's outbox. For another realm's queue, it deletes only those in the outbox.
    pub async fn delete(&self) -> Result<(), Error> {
        realm_calls::authorize_queue(&self.handle.realm, None, self.name(), Action::Register)?;
        if let Some(other) = &self.to.realm {
            realm_calls::authorize_queue(
                &self.handle.realm,
                Some(other),
                self.name(),
                Action::Publish,
            )?;
        }
        let discarded = match self.handle.storage() {
            Some(storage) => storage.change(|state, _| Ok(state.discard(&self.to))).await?,
            None => false,
        };
        match self.to.realm {
            None if discarded => {
                self.ask_all::<()>(self.nodes().await?, Command::Delete).await.map(drop)
            }
            None => {
                self.ask_all::<()>(self.require_nodes().await?, Command::Delete).await.map(drop)
            }
            Some(_) => discarded.then_some(()).ok_or(Error::Invalid(
                "only its own realm can delete a queue, and this node's outbox has nothing for it",
            )),
        }
    }

    /// The queue's settings, and how much it holds at all nodes in reach.
    pub async fn status(&self) -> Result<QueueStatus, Error> {
        self.authorize(Action::Subscribe)?;
        let mut total = QueueStatus::default();
        for part in
            self.ask_all::<StatusReply>(self.require_nodes().await?, Command::Status).await?
        {
            (total.options, total.bytes) = (part.options, total.bytes.saturating_add(part.bytes));
            (total.ready, total.in_flight) = (
                total.ready.saturating_add(part.ready),
                total.in_flight.saturating_add(part.in_flight),
            );
        }
        Ok(total)
    }

    /// Sends one message, and returns once it is on disk: in the queue, or in this node's outbox.
    pub async fn send(&self, payload: impl Into<Bytes>) -> Result<Sent, Error> {
        self.send_all(vec![payload.into()]).await
    }

    /// Sends up to 1,000 messages in order. The queue takes all or none.
    ///
    /// Together, with 64 bytes for each and 192 more, they must fit the node's largest payload.
    pub async fn send_all(&self, payloads: Vec<Bytes>) -> Result<Sent, Error> {
        let (Handle { shared, realm }, Address { realm: other, name }) = (&self.handle, &self.to);
        realm_calls::authorize_queue(realm, other.as_ref(), name, Action::Publish)?;
        let sizes: Vec<_> = payloads.iter().map(Bytes::len).collect();
        let (size, limit) =
            (sizes.iter().map(|size| size + 64).sum::<usize>() + FRAMING, realm.max_message_size());
        if !(1..=MAX_BATCH).contains(&sizes.len()) {
            return Err(Error::Invalid("a send must have from 1 to 1,000 messages"));
        } else if size > limit {
            return Err(Error::TooLarge(format!(
                "a send of {size} bytes with its framing is over the limit of {limit}; split it, or raise max_message_size"
            )));
        }
        let entries = |payloads: Vec<_>| {
            payloads
                .into_iter()
                .map(|payload| BatchEntry { sequence: 0, more: true, payload })
                .collect()
        };
        let Some(Local { storage, outbox, .. }) = &shared.local else {
            if other.is_none() {
                self.require_nodes().await?;
            }
            realm_calls::charge_queue(realm, name, &sizes)?;
            let call = realm_calls::call_queue(
                realm,
                name,
                Action::Publish,
                QueueBatch { entries: entries(payloads), ..QueueBatch::default() }.encode(),
            );
            let reply = other.iter().fold(call, |call, other| call.realm(other.as_str())).await;
            return read_reply::<SendReply>(reply.map_err(|error| Error::of_call(error, name))?)
                .map(|_| Sent::Enqueued);
        };

        let (held, backlog, reached) = storage.read(|state| {
            (
                state.holds(name),
                state.backlog(&self.to).is_some(),
                state.destination(&self.to).is_some_and(|destination| destination.host.is_some()),
            )
        });
        let reach = match other {
            Some(other) => {
                realm_calls::check_queue_route(realm, other, name).await.map_err(Error::from)
            }
            None if held => Ok(()),
            None => self.require_nodes().await.map(drop),
        };
        let unreachable = match reach {
            Err(error)
                if matches!(error, Error::NotFound(_)) || error.as_refusal(reached).is_some() =>
            {
                return Err(error);
            }
            reach => reach.is_err(),
        };
        realm_calls::charge_queue(realm, name, &sizes)?;
        // A send also goes through the outbox while that has earlier messages for the queue, so
        // that their order is kept.
        if other.is_some() || !held || backlog {
            let tenant = realm.handle().actor().guest_prefix();
            return outbox.send(&self.to, payloads, unreachable, tenant.as_deref()).await;
        }
        let entries: Vec<_> = entries(payloads);
        let allowance = realm.store().allowance(name).await;
        storage
            .change(|state, now| state.enqueue(now, name, None, &entries, allowance.as_ref()))
            .await
            .map(|_| Sent::Enqueued)
    }

    /// Takes up to `max` messages, oldest first. If there are none, it waits up to `wait` for some,
    /// and then returns none. `max` is at most 1,000, and `wait` at most a minute.
    ///
    /// It is safe to cancel: the messages that it had taken come back at once, and do not count as
    /// delivered.
    pub async fn receive(&self, max: usize, wait: Duration) -> Result<Vec<Job>, Error> {
        self.authorize(Action::Subscribe)?;
        if !(1..=MAX_BATCH).contains(&max) || wait > MAX_WAIT {
            return Err(Error::Invalid(
                "a receive takes from 1 to 1,000 messages, and waits at most 60 s",
            ));
        }
        let (deadline, mut swept) = (Instant::now() + wait, false);
        let left = || deadline.saturating_duration_since(Instant::now());
        loop {
            let (began, mut outcome) = (Instant::now(), Ok(()));
            let mut nodes = match self.require_nodes().await {
                Err(error @ Error::Unavailable(_)) => {
                    outcome = Err(error);
                    Vec::new()
                }
                found => found?,
            };
            nodes.shuffle(&mut rand::rng());
            let poll_time = match nodes.len() {
                1 => LONG_POLL,
                _ if swept => SHORT_POLL,
                _ => Duration::ZERO,
            };
            for (at, node) in nodes.into_iter().enumerate() {
                match self.poll(node, max, poll_time.min(left())).await {
                    Ok(jobs) if !jobs.is_empty() => return Ok(jobs),
                    Ok(_) => outcome = Ok(()),
                    Err(error) if error.as_refusal(false).is_some() => return Err(error),
                    Err(error) if at == 0 => outcome = Err(error),
                    Err(_) => {}
                }
            }
            if left().is_zero() {
                return outcome.map(|()| Vec::new());
            }
            if std::mem::replace(&mut swept, true) {
                sleep(SHORT_POLL.saturating_sub(began.elapsed()).min(left())).await;
            }
        }
    }

    /// One receive at one node. It does not wait there if too many others already wait at other nodes.
    async fn poll(&self, node: NodeId, max: usize, wait: Duration) -> Result<Vec<Job>, Error> {
        let permit =
            (node != self.handle.realm.id()).then(|| self.handle.shared.polls.try_acquire());
        let (wait, ticket) =
            (if matches!(permit, Some(Err(_))) { Duration::ZERO } else { wait }, rand::random());
        let mut guard = AbandonOnDrop(Some((self, node, ticket)));
        let answer = self.call(node, &Command::Receive { max: max as u32, wait, ticket }).await;
        let (ReceiveReply { taken, lease: hidden_for }, payloads) =
            ReceiveReply::read(answer.map_err(|error| Error::of_call(error, self.name()))?)?;
        guard.0 = None;
        let job = |((lease, deliveries), payload)| {
            Job::new(protocol::receipt(node, lease), payload, deliveries, hidden_for)
        };
        Ok(taken.into_iter().zip(payloads).map(job).collect())
    }

    /// Finishes up to 1,000 messages, given as [`Job`]s or their receipts.
    ///
    /// Like [`nack`](Self::nack) and [`extend`](Self::extend), this returns how many receipts were
    /// valid. A receipt stops being valid once its message is finished, returned or received again.
    pub async fn ack(&self, receipts: &[impl AsRef<str>]) -> Result<usize, Error> {
        self.settle(Settlement::Ack, receipts).await
    }

    /// Returns messages to the queue, to be received again after `delay`.
    pub async fn nack(
        &self,
        receipts: &[impl AsRef<str>],
        delay: Duration,
    ) -> Result<usize, Error> {
        if delay > MAX_VISIBILITY {
            return Err(Error::Invalid("a delay can be at most 12 hours"));
        }
        self.settle(Settlement::Nack(delay), receipts).await
    }

    /// Keeps messages hidden for `time` from now.
    pub async fn extend(
        &self,
        receipts: &[impl AsRef<str>],
        time: Duration,
    ) -> Result<usize, Error> {
        check_visibility(time)?;
        self.settle(Settlement::Extend(time), receipts).await
    }

    async fn settle(
        &self,
        settlement: Settlement,
        receipts: &[impl AsRef<str>],
    ) -> Result<usize, Error> {
        self.authorize(Action::Subscribe)?;
        if receipts.len() > MAX_BATCH {
            return Err(Error::Invalid("at most 1,000 receipts can be passed at once"));
        }
        let mut leases = BTreeMap::<_, Vec<_>>::new();
        for receipt in receipts {
            let (node, lease) = protocol::read_receipt(receipt.as_ref())?;
            leases.entry(node).or_default().push(lease);
        }
        let (nodes, mut counted, mut outcome) = (self.require_nodes().await?, 0, Ok(()));
        for (node, leases) in leases {
            if !nodes.contains(&node) && self.is_all_in_reach() {
                continue;
            }
            for leases in leases.chunks((self.handle.realm.max_message_size() - FRAMING) / 32) {
                match self.ask::<usize>(node, &Command::Settle(settlement, leases.to_vec())).await {
                    Ok((count, _)) => counted += count.min(leases.len()),
                    Err(error) => {
                        outcome = Err(error);
                        break;
                    }
                }
            }
        }
        outcome.map(|()| counted)
    }

    fn authorize(&self, action: Action) -> Result<(), Error> {
        if self.to.realm.is_some() {
            return Err(Error::Invalid("another realm's queue can only be sent to"));
        }
        Ok(realm_calls::authorize_queue(&self.handle.realm, None, self.name(), action)?)
    }

    /// The live nodes that hold the queue.
    async fn nodes(&self) -> Result<Vec<NodeId>, Error> {
        let (shared, here) = (&self.handle.shared, self.handle.realm.id());
        let mut nodes = shared.realm.rpc().queue_nodes(self.name()).await?;
        nodes.retain(|node| *node != here);
        nodes.extend(
            self.handle
                .storage()
                .into_iter()
                .filter(|storage| storage.read(|state| state.holds(self.name())))
                .map(|_| here),
        );
        Ok(nodes)
    }

    /// Like `nodes`, but an empty result is an error. New members get a moment to say what they
    /// hold.
    async fn require_nodes(&self) -> Result<Vec<NodeId>, Error> {
        let began = Instant::now();
        loop {
            match self.nodes().await? {
                nodes if !nodes.is_empty() => return Ok(nodes),
                _ if !self.is_all_in_reach() => {
                    return Err(Error::Unavailable(self.name().clone()));
                }
                _ if began.elapsed() >= GRACE => return Err(Error::NotFound(self.name().clone())),
                _ => sleep(GRACE / 40).await,
            }
        }
    }

    /// Whether every node that could hold the queue is alive. This includes the node that the
    /// outbox has pinned, since the realm forgets dead nodes after a while.
    fn is_all_in_reach(&self) -> bool {
        let (realm, storage) = (&self.handle.shared.realm, self.handle.storage());
        let (members, pinned) = (
            realm.members(),
            storage.and_then(|storage| storage.read(|state| state.destination(&self.to))?.host),
        );
        realm.is_ready()
            && members.iter().all(|member| member.state == State::Alive)
            && pinned.is_none_or(|tag| {
                members.iter().any(|member| host_tag(&member.id, self.name()) == tag)
            })
    }

    fn call(&self, node: NodeId, command: &Command) -> mesh_pubsub::Call {
        let wait = if let Command::Receive { wait, .. } = command { *wait } else { Duration::ZERO };
        realm_calls::call_queue(&self.handle.realm, self.name(), command.action(), command.encode())
            .at(node)
            .timeout(TIMEOUT + wait)
    }

    async fn ask<T: DeserializeOwned>(
        &self,
        node: NodeId,
        command: &Command,
    ) -> Result<(T, Vec<Bytes>), Error> {
        read_reply(
            self.call(node, command).await.map_err(|error| Error::of_call(error, self.name()))?,
        )
    }

    async fn ask_all<T: DeserializeOwned>(
        &self,
        nodes: Vec<NodeId>,
        command: Command,
    ) -> Result<Vec<T>, Error> {
        let answers = join_all(nodes.into_iter().map(|node| self.ask(node, &command))).await;
        answers.into_iter().map(|answer| Ok(answer?.0)).collect()
    }
}

/// Tells a queue's node that a receive was cancelled, unless it is cleared first. The reply may
/// already be on its way, so the node would not notice by itself.
struct AbandonOnDrop<'a>(Option<(&'a Queue, NodeId, Secret)>);

impl Drop for AbandonOnDrop<'_> {
    fn drop(&mut self) {
        if let Some((queue, node, ticket)) = self.0
            && let Ok(permit) = queue.handle.shared.abandons.clone().try_acquire_owned()
        {
            let call = queue.call(node, &Command::Abandon(ticket));
            queue.handle.shared.spawner.spawn(async move { drop((call.await, permit)) });
        }
    }
}
