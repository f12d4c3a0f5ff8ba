//! Publishes at QoS 1 and 2: an event goes to the log, then to the replicas, and is then acknowledged.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::Either;
use mesh_auth::Action;
use mesh_event::delivery::Stamp;
use mesh_event::{EventId, Message, Qos, Receipt};
use mesh_log::{Log, NewRecord, Pending, Query, Record};
use mesh_realm::Error;
use mesh_realm::access::Actor;
use mesh_rt::blocking;
use mesh_wire::{Pattern, Topic};

use crate::base::node::Base;
use crate::disk::attributes;
use crate::disk::config::check_replicas;
use crate::disk::quota::{Allowance, Quotas, Reservation};
use crate::fetch::guard::RollbackGuard;
use crate::replica_set::state::ReplicaSet;

/// The headers that a true repeat of an event may change: it has a trace of its own, and is signed anew.
const PER_ATTEMPT: [&str; 3] = ["traceparent", "tracestate", "mesh-signature"];

/// The outcome of a publish that has its place in the order. Dropping it does not undo the publish.
#[must_use = "the event is not known to be stored until this is awaited"]
pub struct Ack(Pin<Box<dyn Future<Output = Result<Receipt, Error>> + Send>>);

impl Ack {
    /// The acknowledgement of a publish that is already complete.
    pub fn ready(receipt: Receipt) -> Self {
        Self::new(std::future::ready(Ok(receipt)))
    }

    fn new(outcome: impl Future<Output = Result<Receipt, Error>> + Send + 'static) -> Self {
        Self(Box::pin(outcome))
    }
}

impl Future for Ack {
    type Output = Result<Receipt, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.as_mut().poll(cx)
    }
}

impl fmt::Debug for Ack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ack").finish_non_exhaustive()
    }
}

/// Hashes an event, to tell a true repeat from a different event with the same idempotency key. The hash is
/// stored, so it must stay the same in every release.
fn fingerprint(record: &NewRecord) -> [u8; 8] {
    let mut headers: Vec<_> = record.headers.iter().collect();
    headers.retain(|(name, _)| !PER_ATTEMPT.contains(name));
    headers.sort_unstable();
    let headers = headers.into_iter().flat_map(|(name, value)| [name.as_bytes(), value.as_bytes()]);
    let key = record.key.as_deref().unwrap_or_default();
    let mut hasher = blake3::Hasher::new();
    for part in [record.topic.as_str().as_bytes(), key, &record.payload].into_iter().chain(headers)
    {
        hasher.update(&(part.len() as u64).to_le_bytes()).update(part);
    }
    hasher.finalize().as_bytes().as_chunks().0[0]
}

/// Queues a write, waiting for room.
async fn queued<T>(
    log: &Log,
    write: impl Fn() -> Result<Pending<T>, mesh_log::Error>,
) -> Result<Pending<T>, Error> {
    loop {
        match write() {
            Err(mesh_log::Error::QueueFull) => log.room().await,
            other => return Ok(other?),
        }
    }
}

/// Appends messages to this node's own log.
pub(crate) struct Publisher {
    base: Arc<Base>,
    replica_set: Arc<ReplicaSet>,
    guard: Arc<RollbackGuard>,
    pub(crate) quotas: Quotas,
}

impl Publisher {
    pub(crate) fn new(
        base: &Arc<Base>,
        replica_set: &Arc<ReplicaSet>,
        guard: &Arc<RollbackGuard>,
    ) -> Self {
        Self {
            base: base.clone(),
            replica_set: replica_set.clone(),
            guard: guard.clone(),
            quotas: Quotas::new(&base.access),
        }
    }

    /// Fails if `message` cannot be published.
    pub(crate) fn check(&self, message: &Message) -> Result<(), Error> {
        self.base.context.check_size(&message.payload)?;
        let Message { replicas, key, idempotency_key: idempotency, .. } = message;
        let rule = match message.effective_qos() {
            Qos::AtMostOnce if replicas.is_some() || key.is_some() || idempotency.is_some() => {
                "QoS 0 stores nothing, so it takes no replicas, key or idempotency key"
            }
            Qos::AtMostOnce => return Ok(()),
            Qos::AtLeastOnce if idempotency.is_some() => "an idempotency key needs QoS 2",
            Qos::ExactlyOnce if idempotency.is_none() => "QoS 2 needs an idempotency key",
            // An unset variable in a script must not make every event a repeat of the first.
            _ if idempotency.as_ref().is_some_and(|key| key.is_empty()) => {
                "the idempotency key is empty"
            }
            _ if key.as_ref().is_some_and(|key| !(1..=Record::MAX_KEY).contains(&key.len())) => {
                "a key must have 1 to 4,096 bytes"
            }
            _ if self.base.storage.is_none() => return Err(Error::NoStorage),
            _ => {
                let replicas = self.replicas_of(message);
                return check_replicas(replicas)
                    .and_then(|()| self.replica_set.check_enough_nodes(replicas, &message.topic));
            }
        };
        Err(Error::Invalid(rule))
    }

    fn replicas_of(&self, message: &Message) -> u8 {
        let rules =
            self.base.config.replicas.iter().filter(|(pattern, _)| pattern.matches(&message.topic));
        rules.map(|(_, count)| *count).chain(message.replicas).max().unwrap_or(1)
    }

    /// The logs that count against a tenant's quota. What subscribers were sent is only a cache.
    fn logs_under_quota(&self) -> Option<[&Log; 2]> {
        self.base.storage.as_ref().map(|storage| [&storage.own, &storage.replicas])
    }

    pub(crate) async fn keep_quotas_measured(self: Arc<Self>) {
        if let Some(logs) = self.logs_under_quota() {
            self.quotas.keep_measured(&logs).await;
        }
    }

    /// Counts a message that has been checked against the quota of bytes that its topic is under.
    async fn reserve(
        &self,
        actor: &Actor,
        message: &Message,
    ) -> Result<Option<Reservation>, Error> {
        let logs = self.logs_under_quota().ok_or(Error::NoStorage)?;
        let reserved = self.quotas.reserve(message, &logs).await;
        reserved.map_err(Error::from).inspect_err(|error| {
            actor.record_denial(Action::Publish, message.topic.as_str(), error);
        })
    }

    /// What the quota of bytes that the queue `name` is under leaves for queues.
    pub(crate) async fn allowance(&self, name: &Topic) -> Option<Allowance> {
        let logs = self.logs_under_quota();
        let logs = logs.as_ref().map_or(&[][..], |logs| logs);
        self.quotas.allowance(name, logs).await
    }

    /// Makes the record of a message that has been checked, once this node knows who subscribes to it.
    async fn prepare(&self, actor: &Actor, message: Message) -> Result<NewRecord, Error> {
        self.base.router.ensure_route(&message.topic).await?;
        let replicas = self.replicas_of(&message);
        if let Some(storage) = &self.base.storage {
            self.guard.before_writing(&storage.run).await;
            storage.summaries.expect(&message.topic, replicas, &self.base.clock).await;
        }
        let mut record = NewRecord::new(message.topic, message.payload, self.base.clock.now());
        (record.headers, record.key) = (message.headers, message.key);
        (record.replicas, record.idempotency) =
            (replicas, message.idempotency_key.map(|key| actor.private_hash(&key)));
        record.fingerprint = record.idempotency.map(|_| fingerprint(&record));
        record.attributes = message.stamp.map(|stamp| {
            attributes::of_stamp(&Stamp {
                producer: actor.private_producer_id(stamp.producer),
                ..stamp
            })
        });
        self.replica_set.want_replicas(replicas);
        Ok(record)
    }

    /// Gives a message of QoS 1 or 2 its place in this node's log, and returns its acknowledgement to await.
    pub(crate) async fn publish(
        self: &Arc<Self>,
        actor: &Actor,
        message: Message,
    ) -> Result<Ack, Error> {
        let span = self.base.router.publish_span(&message);
        actor.check(Action::Publish, &message.topic)?;
        self.check(&message)?;
        let mut reserved = self.reserve(actor, &message).await?;
        let record = self.prepare(actor, message).await?;
        actor.charge(Some(&record.topic), record.payload.len())?;
        let log = &self.base.storage.as_ref().ok_or(Error::NoStorage)?.own;
        let (pending, replicas) =
            (queued(log, || log.append(record.clone())).await?, record.replicas);
        let (publisher, epoch) = (self.clone(), log.source().epoch);
        reserved.iter_mut().for_each(|reserved| reserved.is_written = true);
        let pending = match reserved {
            None => Either::Left(pending),
            // The reservation ends with the commit, however late the acknowledgement is awaited.
            Some(mut reserved) => {
                let committed = self.base.context.runtime().spawn(async move {
                    let stored = pending.await;
                    reserved.is_written = stored.as_ref().is_ok_and(|stored| !stored.duplicate);
                    drop(reserved);
                    stored
                });
                Either::Right(committed.map(|it| it.unwrap_or(Err(mesh_log::Error::Closed))))
            }
        };
        Ok(Ack::new(async move {
            let _span = span;
            publisher.acknowledge(epoch, pending.await?, replicas).await
        }))
    }

    /// Publishes the messages that are to be stored, in order and in one commit, and then the others, in order.
    /// If one is invalid or the disk fails, none is published.
    pub(crate) async fn publish_all(
        &self,
        actor: &Actor,
        mut messages: Vec<Message>,
    ) -> Result<Vec<Receipt>, Error> {
        let router = &self.base.router;
        for message in &mut messages {
            router.sign(actor, message)?;
            actor.check(Action::Publish, &message.topic)?;
            self.check(message)?;
            router.ensure_route(&message.topic).await?;
        }
        let sizes: Vec<_> =
            messages.iter().map(|message| (&message.topic, message.payload.len())).collect();
        let mut reserved = Vec::new();
        for message in messages.iter().filter(|message| message.is_stored()) {
            reserved.extend(self.reserve(actor, message).await?);
        }
        actor.charge_all(&sizes)?;
        let _spans: Vec<_> = messages.iter().filter_map(|it| router.publish_span(it)).collect();
        let stored = messages.iter().filter(|message| message.is_stored()).cloned().collect();
        let mut stored = self.store_all(actor, stored, reserved).await?.into_iter();
        let mut receipts = Vec::with_capacity(messages.len());
        for message in messages {
            let Message { topic, headers, payload, .. } = &message;
            match message.is_stored() {
                true => receipts.extend(stored.next()),
                false => receipts
                    .push(router.publish_prepaid(actor, topic.as_str(), headers, payload).await?),
            }
        }
        Ok(receipts)
    }

    /// Stores all of `messages` in one commit, or none. They have been checked and charged for.
    async fn store_all(
        &self,
        actor: &Actor,
        messages: Vec<Message>,
        mut reserved: Vec<Reservation>,
    ) -> Result<Vec<Receipt>, Error> {
        let (mut records, mut receipts) = (Vec::new(), Vec::new());
        for message in messages {
            records.push(self.prepare(actor, message).await?);
        }
        if let Some(storage) = self.base.storage.as_ref().filter(|_| !records.is_empty()) {
            let pending =
                queued(&storage.own, || storage.own.append_batch(records.clone())).await?;
            reserved.iter_mut().for_each(|reserved| reserved.is_written = true);
            let stored = pending.await;
            reserved.drain(..).for_each(|mut reserved| reserved.is_written = stored.is_ok());
            for (stored, record) in stored?.into_iter().zip(records) {
                receipts.push(
                    self.acknowledge(storage.own.source().epoch, stored, record.replicas).await?,
                );
            }
        }
        Ok(receipts)
    }

    /// Fails if the event at `sequence` was first published without replicas, since replicas never get such
    /// an event.
    async fn check_is_copied(&self, sequence: u64) -> Result<(), Error> {
        let log = self.base.storage.as_ref().ok_or(Error::NoStorage)?.own.clone();
        let query =
            Query::new(log.source(), vec![Pattern::new("**")?]).after(sequence - 1).until(sequence);
        match blocking(move || log.read(&query)).await?.records.first() {
            Some(record) if record.replicas == 1 => Err(Error::Invalid(
                "this idempotency key was first published with no replicas, and a repeat cannot add any",
            )),
            _ => Ok(()),
        }
    }

    /// Waits for the replicas of an event that the log has stored, and makes its receipt.
    async fn acknowledge(
        &self,
        epoch: u64,
        stored: mesh_log::Receipt,
        replicas: u8,
    ) -> Result<Receipt, Error> {
        self.base.clock.observe(stored.timestamp);
        if replicas > 1 {
            if stored.duplicate {
                Box::pin(self.check_is_copied(stored.sequence)).await?;
            }
            self.replica_set.replicated(stored.sequence, replicas).await?;
        }
        let id = EventId::new(self.base.id, epoch, stored.sequence);
        // Only what the origin has synced is copied.
        let synced = stored.synced || replicas > 1;
        Ok(Receipt::new(id, stored.timestamp, Some(stored.offset), synced, stored.duplicate))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fingerprint_keeps_its_stored_bytes() {
        let mut record = NewRecord::new("t".parse().unwrap(), "payload", 0);
        record.key = Some("k".into());
        record.headers.insert("h", "v").unwrap();
        assert_eq!(fingerprint(&record), [164, 252, 174, 73, 3, 115, 14, 29]);
    }
}
