//! Work queues.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use mesh_proto::convert::millis;
use mesh_proto::v1 as proto;
use mesh_proto::v1::queues_client::QueuesClient;
use tonic::{Response, Status};

use crate::connection::{Channel, Connection};
use crate::link::Link;
use crate::{Client, Error, Job, QueueInfo, QueueOptions, QueueStatus, Realm, Sent, Topic};

impl Client {
    /// The queue of that name in the client's realm, whether or not it exists.
    pub fn queue(&self, name: impl AsRef<str>) -> Result<Queue, Error> {
        Ok(Queue { link: self.link.clone(), name: Topic::new(name.as_ref())?, realm: None })
    }

    /// The queues whose names match `pattern` and that the client may use, by realm and name.
    pub async fn list_queues(&self, pattern: impl AsRef<str>) -> Result<Vec<QueueInfo>, Error> {
        let request = proto::ListRequest { pattern: pattern.as_ref().into() };
        let answer =
            ask(
                &self.link,
                request,
                |mut queues, request| async move { queues.list(request).await },
            )
            .await?;
        let info = |proto::QueueInfo { realm, name, nodes, outbox, refusal }| {
            let mut info = QueueInfo::new(realm.parse()?, name.parse()?);
            info.nodes = nodes.iter().map(|node| node.parse()).collect::<Result<_, _>>()?;
            (info.outbox, info.refusal) = (outbox, refusal);
            Ok::<_, mesh_wire::NameError>(info)
        };
        answer.queues.into_iter().map(info).collect::<Result<_, _>>().map_err(Error::protocol)
    }
}

/// Tries again while the connection or the queue's node is to blame.
async fn ask<R: Clone, T, F>(
    link: &Link,
    request: R,
    send: impl Fn(QueuesClient<Channel>, R) -> F,
) -> Result<T, Error>
where
    F: Future<Output = Result<Response<T>, Status>>,
{
    let again = |error: &Error| error.is_of_connection() || error.code() == "queue_unavailable";
    ask_while(link, again, request, send).await
}

async fn ask_while<R: Clone, T, F>(
    link: &Link,
    again: fn(&Error) -> bool,
    request: R,
    send: impl Fn(QueuesClient<Channel>, R) -> F,
) -> Result<T, Error>
where
    F: Future<Output = Result<Response<T>, Status>>,
{
    let attempt = |connection: Arc<Connection>| {
        let answer = send(connection.queues(), request.clone());
        async move { answer.await.map(Response::into_inner).map_err(|status| connection.failed(status)) }
    };
    link.retry(link.deadline(), again, attempt).await
}

/// A work queue. Each message goes to one consumer at a time, until one acknowledges it.
///
/// An operation is tried again for [`retry_for`](crate::Options::retry_for) while the connection
/// breaks or the queue's node is out of reach. A send is tried again only if it was never sent:
/// after `connection_lost`, `unavailable` or `queue_unavailable` it may have been enqueued.
#[derive(Clone)]
pub struct Queue {
    link: Arc<Link>,
    name: Topic,
    realm: Option<Realm>,
}

impl Queue {
    /// The queue of this name in another realm, which can only be sent to, through a gateway.
    pub fn in_realm(self, realm: impl AsRef<str>) -> Result<Self, Error> {
        Ok(Self { realm: Some(Realm::new(realm.as_ref())?), ..self })
    }

    /// Its name.
    pub fn name(&self) -> &Topic {
        &self.name
    }

    fn address(&self) -> proto::QueueName {
        proto::QueueName {
            name: self.name.to_string(),
            realm: self.realm.as_ref().map_or(String::new(), Realm::to_string),
        }
    }

    /// Makes the queue at the client's node, unless a node in reach has it, and sets `options`.
    /// Returns whether it is new.
    pub async fn declare(&self, options: QueueOptions) -> Result<bool, Error> {
        let request =
            proto::DeclareRequest { queue: Some(self.address()), options: Some(options.into()) };
        Ok(ask(
            &self.link,
            request,
            |mut queues, request| async move { queues.declare(request).await },
        )
        .await?
        .created)
    }

    /// Deletes the queue and its messages, and those for it in the outbox of the client's node.
    pub async fn delete(&self) -> Result<(), Error> {
        ask(&self.link, self.address(), |mut queues, request| async move {
            queues.delete(request).await
        })
        .await
        .map(drop)
    }

    /// Its settings, and how much it holds.
    pub async fn status(&self) -> Result<QueueStatus, Error> {
        let answer = ask(&self.link, self.address(), |mut queues, request| async move {
            queues.status(request).await
        })
        .await?;
        let mut status = QueueStatus::default();
        status.options = answer.options.unwrap_or_default().into();
        (status.ready, status.in_flight, status.bytes) =
            (answer.ready, answer.in_flight, answer.bytes);
        Ok(status)
    }

    /// Sends one message, and returns once it is on disk: in the queue, or in a node's outbox.
    pub async fn send(&self, payload: impl Into<Bytes>) -> Result<Sent, Error> {
        self.send_all(vec![payload.into()]).await
    }

    /// Sends up to 1,000 messages in order. The queue takes all or none.
    pub async fn send_all(&self, payloads: Vec<Bytes>) -> Result<Sent, Error> {
        self.link.current().map_or(Ok(()), |connection| {
            connection.check_size(payloads.iter().map(Bytes::len).sum())
        })?;
        let request = proto::SendRequest { queue: Some(self.address()), payloads };
        let answer =
            ask_while(&self.link, Error::is_unsent, request, |mut queues, request| async move {
                queues.send(request).await
            })
            .await?;
        Ok(if answer.enqueued { Sent::Enqueued } else { Sent::Stored })
    }

    /// Takes from 1 to `max` messages, oldest first, or none once it has waited for `wait`. `max` is
    /// at most 1,000, and `wait` at most a minute.
    ///
    /// If it is cancelled, only a reply that has left the node waits for its visibility timeout.
    pub async fn receive(&self, max: usize, wait: Duration) -> Result<Vec<Job>, Error> {
        let request = proto::ReceiveRequest {
            queue: Some(self.address()),
            max: Some(max.try_into().unwrap_or(u32::MAX)),
            wait_ms: millis(wait),
        };
        let receive = |mut queues: QueuesClient<Channel>, request| async move {
            queues.receive(request).await
        };
        let answer = match ask(&self.link, request.clone(), receive).await {
            // The wait may have used up the time for finding another node.
            Err(error) if error.is_of_connection() && !error.is_unsent() => {
                ask(&self.link, request, receive).await?
            }
            answer => answer?,
        };
        Ok(answer
            .messages
            .into_iter()
            .map(|proto::Job { receipt, payload, deliveries, lease_ms }| Job {
                receipt,
                payload,
                deliveries,
                lease: lease_ms.map(Duration::from_millis),
            })
            .collect())
    }

    fn settling(&self, receipts: &[impl AsRef<str>], time: Duration) -> proto::SettleRequest {
        proto::SettleRequest {
            queue: Some(self.address()),
            receipts: receipts.iter().map(|receipt| receipt.as_ref().into()).collect(),
            time_ms: millis(time),
        }
    }

    /// Finishes up to 1,000 messages, given as [`Job`]s or their receipts.
    ///
    /// Like [`nack`](Self::nack) and [`extend`](Self::extend), it returns how many receipts counted.
    /// One does not once its message is finished, returned or received again.
    pub async fn ack(&self, receipts: &[impl AsRef<str>]) -> Result<usize, Error> {
        let request = self.settling(receipts, Duration::ZERO);
        Ok(ask(&self.link, request, |mut queues, request| async move { queues.ack(request).await })
            .await?
            .counted as usize)
    }

    /// Returns messages to the queue, to be received again after `delay`.
    pub async fn nack(
        &self,
        receipts: &[impl AsRef<str>],
        delay: Duration,
    ) -> Result<usize, Error> {
        let request = self.settling(receipts, delay);
        Ok(
            ask(
                &self.link,
                request,
                |mut queues, request| async move { queues.nack(request).await },
            )
            .await?
            .counted as usize,
        )
    }

    /// Keeps messages hidden for `time` from now.
    pub async fn extend(
        &self,
        receipts: &[impl AsRef<str>],
        time: Duration,
    ) -> Result<usize, Error> {
        let request = self.settling(receipts, time);
        Ok(ask(
            &self.link,
            request,
            |mut queues, request| async move { queues.extend(request).await },
        )
        .await?
        .counted as usize)
    }
}

impl fmt::Debug for Queue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Queue").field("name", &self.name).field("realm", &self.realm).finish()
    }
}
