//! One queue, wherever it is held.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use mesh_auth::Action;
use mesh_event::encoding::{BatchEntry, QueueBatch};
use mesh_event::{Job, QueueOptions, QueueStatus, Sent};
use mesh_pubsub::port::allowance;
use mesh_swim::State;
use mesh_wire::{NodeId, Realm, Topic};
use rand::seq::SliceRandom;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep};

use crate::entry::{Address, MAX_VISIBILITY, Secret, Settings, check_visibility};
use crate::protocol::{
    self, Deliveries, FRAMING, Holdings, Landing, MAX_BATCH, MAX_WAIT, Operation, Verdict,
    host_tag, read_reply,
};
use crate::{Error, Queues};

/// How long a queue's node may take over an operation, beyond the time that it is asked to wait.
const TIMEOUT: Duration = Duration::from_secs(10);
/// How long a receive waits at a queue's only node before it looks for others.
const LONG_POLL: Duration = Duration::from_secs(5);
/// How long it waits at one of several, or between tries where it cannot wait at the node.
const SHORT_POLL: Duration = Duration::from_millis(200);
/// How long a node that has just joined may take to say what it holds.
const GRACE: Duration = Duration::from_secs(2);

/// A work queue, used through this node. Each message goes to one consumer at a time, until one
/// acknowledges it.
#[derive(Debug, Clone)]
pub struct Queue {
    queues: Queues,
    to: Address,
}

impl Queue {
    pub(crate) fn new(queues: Queues, name: Topic) -> Self {
        Self { queues, to: Address { realm: None, name } }
    }

    /// The queue of this name in another realm, which can only be sent to, through a gateway.
    pub fn in_realm(mut self, realm: impl AsRef<str>) -> Result<Self, Error> {
        self.to.realm =
            Some(Realm::new(realm.as_ref())?).filter(|realm| realm != self.queues.realm());
        Ok(self)
    }

    /// Its name.
    pub fn name(&self) -> &Topic {
        &self.to.name
    }

    /// Makes the queue at this node, unless a node in reach has it, and sets `options`. Returns
    /// whether it is new.
    pub async fn declare(&self, options: QueueOptions) -> Result<bool, Error> {
        self.authorize(Action::Register)?;
        Settings::DEFAULT.with(&options)?;
        self.queues.realm.charge_queue(self.name(), &[0])?;
        let tenant = self.queues.realm.guest_prefix();
        // A node that has not joined would take every queue for new.
        let _ = tokio::time::timeout(GRACE, self.queues.realm.ready()).await;
        match self.nodes().await? {
            nodes if nodes.is_empty() => {
                self.queues.shared.declare_here(self.name(), &options, tenant.as_deref()).await
            }
            // Each would make one more at its node, which is not told whose share that comes from.
            _ if tenant.is_some()
                && self.name().as_str().ends_with(".dead")
                && options.max_deliveries.is_some_and(|most| most > 0) =>
            {
                Err(Error::Invalid(
                    "a tenant's dead-letter queue cannot have one of its own; leave max_deliveries out",
                ))
            }
            nodes => {
                Ok(self.ask_all::<bool>(nodes, Operation::Declare(options)).await?.contains(&true))
            }
        }
    }

    /// Deletes the queue and its messages at the nodes in reach, and those for it in this node's
    /// outbox. Of another realm's queue it deletes only the latter.
    pub async fn delete(&self) -> Result<(), Error> {
        self.queues.realm.authorize_queue(None, self.name(), Action::Register)?;
        if let Some(other) = &self.to.realm {
            self.queues.realm.authorize_queue(Some(other), self.name(), Action::Publish)?;
        }
        let discarded = match &self.queues.shared.storage {
            Some(storage) => storage.change(|ledger, _| Ok(ledger.discard(&self.to))).await?,
            None => false,
        };
        match self.to.realm {
            None if discarded => {
                self.ask_all::<()>(self.nodes().await?, Operation::Delete).await.map(drop)
            }
            None => self.ask_all::<()>(self.some_nodes().await?, Operation::Delete).await.map(drop),
            Some(_) => discarded.then_some(()).ok_or(Error::Invalid(
                "only its own realm can delete a queue, and this node's outbox has nothing for it",
            )),
        }
    }

    /// Its settings, and how much it holds.
    pub async fn status(&self) -> Result<QueueStatus, Error> {
        self.authorize(Action::Subscribe)?;
        let mut total = QueueStatus::default();
        for part in self.ask_all::<Holdings>(self.some_nodes().await?, Operation::Status).await? {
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
        let (Queues { shared, realm, .. }, Address { realm: other, name }) =
            (&self.queues, &self.to);
        realm.authorize_queue(other.as_ref(), name, Action::Publish)?;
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
        let parcels = |payloads: Vec<_>| {
            payloads
                .into_iter()
                .map(|payload| BatchEntry { sequence: 0, more: true, payload })
                .collect()
        };
        let Some(storage) = &shared.storage else {
            if other.is_none() {
                self.some_nodes().await?;
            }
            realm.charge_queue(name, &sizes)?;
            let call = realm.call_queue(
                name,
                Action::Publish,
                QueueBatch { entries: parcels(payloads), ..QueueBatch::default() }.encode(),
            );
            let reply = other.iter().fold(call, |call, other| call.realm(other.as_str())).await;
            return read_reply::<Landing>(reply.map_err(|error| Error::of_call(error, name))?)
                .map(|_| Sent::Enqueued);
        };

        let (held, backlog, reached) = storage.read(|ledger| {
            (
                ledger.holds(name),
                ledger.backlog(&self.to).is_some(),
                ledger.route(&self.to).is_some_and(|route| route.host.is_some()),
            )
        });
        let reach = match other {
            Some(other) => realm.check_queue_route(other, name).await.map_err(Error::from),
            None if held => Ok(()),
            None => self.some_nodes().await.map(drop),
        };
        let away = match reach {
            Err(error)
                if matches!(error, Error::NotFound(_)) || error.as_refusal(reached).is_some() =>
            {
                return Err(error);
            }
            reach => reach.is_err(),
        };
        realm.charge_queue(name, &sizes)?;
        // Behind what is in the outbox, so that order holds.
        if other.is_some() || !held || backlog {
            let tenant = realm.guest_prefix();
            return shared.post(storage, &self.to, payloads, away, tenant.as_deref()).await;
        }
        let parcels: Vec<_> = parcels(payloads);
        let allowance = allowance(realm, name).await;
        storage
            .change(|ledger, now| ledger.enqueue(now, name, None, &parcels, allowance.as_ref()))
            .await
            .map(|_| Sent::Enqueued)
    }

    /// Takes from 1 to `max` messages, oldest first, or none once it has waited for `wait`. `max` is
    /// at most 1,000, and `wait` at most a minute.
    ///
    /// Safe to cancel: what it had taken comes back at once, and does not count as delivered.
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
            let mut nodes = match self.some_nodes().await {
                Err(error @ Error::Unavailable(_)) => {
                    outcome = Err(error);
                    Vec::new()
                }
                found => found?,
            };
            nodes.shuffle(&mut rand::rng());
            let patience = match nodes.len() {
                1 => LONG_POLL,
                _ if swept => SHORT_POLL,
                _ => Duration::ZERO,
            };
            for (at, node) in nodes.into_iter().enumerate() {
                match self.poll(node, max, patience.min(left())).await {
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

    async fn poll(&self, node: NodeId, max: usize, wait: Duration) -> Result<Vec<Job>, Error> {
        let turn = (node != self.queues.realm.id()).then(|| self.queues.shared.polls.try_acquire());
        let (wait, ticket) =
            (if matches!(turn, Some(Err(_))) { Duration::ZERO } else { wait }, rand::random());
        let mut unclaimed = Unclaimed(Some((self, node, ticket)));
        let answer = self.call(node, &Operation::Receive { max: max as u32, wait, ticket }).await;
        let (Deliveries { taken, lease: hidden_for }, payloads) =
            Deliveries::read(answer.map_err(|error| Error::of_call(error, self.name()))?)?;
        unclaimed.0 = None;
        let job = |((lease, deliveries), payload)| {
            Job::new(protocol::receipt(node, lease), payload, deliveries, hidden_for)
        };
        Ok(taken.into_iter().zip(payloads).map(job).collect())
    }

    /// Finishes up to 1,000 messages, given as [`Job`]s or their receipts.
    ///
    /// Like [`nack`](Self::nack) and [`extend`](Self::extend), it returns how many receipts counted.
    /// One does not once its message is finished, returned or received again.
    pub async fn ack(&self, receipts: &[impl AsRef<str>]) -> Result<usize, Error> {
        self.settle(Verdict::Ack, receipts).await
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
        self.settle(Verdict::Nack(delay), receipts).await
    }

    /// Keeps messages hidden for `time` from now.
    pub async fn extend(
        &self,
        receipts: &[impl AsRef<str>],
        time: Duration,
    ) -> Result<usize, Error> {
        check_visibility(time)?;
        self.settle(Verdict::Extend(time), receipts).await
    }

    async fn settle(&self, verdict: Verdict, receipts: &[impl AsRef<str>]) -> Result<usize, Error> {
        self.authorize(Action::Subscribe)?;
        if receipts.len() > MAX_BATCH {
            return Err(Error::Invalid("at most 1,000 receipts can be passed at once"));
        }
        let mut leases = BTreeMap::<_, Vec<_>>::new();
        for receipt in receipts {
            let (node, lease) = protocol::read_receipt(receipt.as_ref())?;
            leases.entry(node).or_default().push(lease);
        }
        let (nodes, mut counted, mut outcome) = (self.some_nodes().await?, 0, Ok(()));
        for (node, leases) in leases {
            if !nodes.contains(&node) && self.is_all_in_reach() {
                continue;
            }
            for leases in leases.chunks((self.queues.realm.max_message_size() - FRAMING) / 32) {
                match self.ask::<usize>(node, &Operation::Settle(verdict, leases.to_vec())).await {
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
        Ok(self.queues.realm.authorize_queue(None, self.name(), action)?)
    }

    /// The live nodes that hold it.
    async fn nodes(&self) -> Result<Vec<NodeId>, Error> {
        let (shared, here) = (&self.queues.shared, self.queues.realm.id());
        let mut nodes = shared.realm.queue_nodes(self.name()).await?;
        nodes.retain(|node| *node != here);
        nodes.extend(
            shared
                .storage
                .iter()
                .filter(|storage| storage.read(|ledger| ledger.holds(self.name())))
                .map(|_| here),
        );
        Ok(nodes)
    }

    /// The same, or why there is none.
    async fn some_nodes(&self) -> Result<Vec<NodeId>, Error> {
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

    /// Whether every node that could hold it is alive. The realm forgets dead nodes in time, and the
    /// outbox does not.
    fn is_all_in_reach(&self) -> bool {
        let (realm, storage) = (&self.queues.shared.realm, self.queues.shared.storage.as_ref());
        let (members, pinned) = (
            realm.members(),
            storage.and_then(|storage| storage.read(|ledger| ledger.route(&self.to))?.host),
        );
        realm.is_ready()
            && members.iter().all(|member| member.state == State::Alive)
            && pinned.is_none_or(|tag| {
                members.iter().any(|member| host_tag(&member.id, self.name()) == tag)
            })
    }

    fn call(&self, node: NodeId, operation: &Operation) -> mesh_pubsub::Call {
        let wait =
            if let Operation::Receive { wait, .. } = operation { *wait } else { Duration::ZERO };
        self.queues
            .realm
            .call_queue(self.name(), operation.action(), operation.encode())
            .at(node)
            .timeout(TIMEOUT + wait)
    }

    async fn ask<T: DeserializeOwned>(
        &self,
        node: NodeId,
        operation: &Operation,
    ) -> Result<(T, Vec<Bytes>), Error> {
        read_reply(
            self.call(node, operation).await.map_err(|error| Error::of_call(error, self.name()))?,
        )
    }

    async fn ask_all<T: DeserializeOwned>(
        &self,
        nodes: Vec<NodeId>,
        operation: Operation,
    ) -> Result<Vec<T>, Error> {
        let answers = join_all(nodes.into_iter().map(|node| self.ask(node, &operation))).await;
        answers.into_iter().map(|answer| Ok(answer?.0)).collect()
    }
}

/// A receive whose reply has not been taken. The reply may be on its way, so the node must be told.
struct Unclaimed<'a>(Option<(&'a Queue, NodeId, Secret)>);

impl Drop for Unclaimed<'_> {
    fn drop(&mut self) {
        if let Some((queue, node, ticket)) = self.0
            && let Ok(turn) = queue.queues.shared.abandons.clone().try_acquire_owned()
        {
            let call = queue.call(node, &Operation::Abandon(ticket));
            queue.queues.shared.spawn(async move { drop((call.await, turn)) });
        }
    }
}
