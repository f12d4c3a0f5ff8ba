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
use crate::connector::Connector;
use crate::{Error, Job, QueueInfo, QueueOptions, QueueStatus, Realm, Sent, Topic};

/// Lists the queues whose names match `pattern`.
pub(crate) async fn list(connector: &Connector, pattern: &str) -> Result<Vec<QueueInfo>, Error> {
    let request = proto::ListRequest { pattern: pattern.into() };
    let answer =
        ask(connector, request, |mut queues, request| async move { queues.list(request).await })
            .await?;
    let info = |proto::QueueInfo { realm, name, nodes, outbox, refusal }| {
        let mut info = QueueInfo::new(realm.parse()?, name.parse()?);
        info.nodes = nodes.iter().map(|node| node.parse()).collect::<Result<_, _>>()?;
        (info.outbox, info.refusal) = (outbox, refusal);
        Ok::<_, mesh_wire::NameError>(info)
    };
    answer.queues.into_iter().map(info).collect::<Result<_, _>>().map_err(Error::protocol)
}

/// Sends a request, and repeats it while the connection fails or the queue's node is out of reach.
async fn ask<R: Clone, T, F>(
    connector: &Connector,
    request: R,
    send: impl Fn(QueuesClient<Channel>, R) -> F,
) -> Result<T, Error>
where
    F: Future<Output = Result<Response<T>, Status>>,
{
    let again = |error: &Error| error.is_connection_error() || error.code() == "queue_unavailable";
    ask_while(connector, again, request, send).await
}

/// Sends a request, and repeats it while `again` accepts its error.
async fn ask_while<R: Clone, T, F>(
    connector: &Connector,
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
    connector.retry(connector.deadline(), again, attempt).await
}

/// A work queue. Each message goes to one consumer at a time, until one acknowledges it.
///
/// An operation is retried for up to [`retry_for`](crate::Options::retry_for) while the connection
/// fails or the queue's node is out of reach. A send is retried only if it never left the client:
/// after the errors `connection_lost`, `unavailable` and `queue_unavailable`, it may have been
/// enqueued.
///
/// ```no_run
/// # use std::time::Duration;
/// # async fn work(client: mesh_client::Client) -> Result<(), mesh_client::Error> {
/// let thumbnails = client.queue("thumbnails")?;
/// thumbnails.declare(mesh_client::QueueOptions::new()).await?;
/// thumbnails.send("cat.png").await?;
///
/// let jobs = thumbnails.receive(10, Duration::from_secs(5)).await?;
/// thumbnails.ack(&jobs).await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Queue {
    connector: Arc<Connector>,
    name: Topic,
    realm: Option<Realm>,
}

impl Queue {
    pub(crate) fn new(connector: Arc<Connector>, name: Topic) -> Self {
        Self { connector, name, realm: None }
    }

    /// Returns the queue of the same name in another realm. It is reached through a gateway, and
    /// can only be sent to.
    pub fn in_realm(self, realm: impl AsRef<str>) -> Result<Self, Error> {
        Ok(Self { realm: Some(Realm::new(realm.as_ref())?), ..self })
    }

    /// The queue's name.
    pub fn name(&self) -> &Topic {
        &self.name
    }

    fn address(&self) -> proto::QueueName {
        proto::QueueName {
            name: self.name.to_string(),
            realm: self.realm.as_ref().map_or(String::new(), Realm::to_string),
        }
    }

    /// Creates the queue at the client's node, unless a reachable node already has it, and applies
    /// `options`. Returns whether the queue is new.
    pub async fn declare(&self, options: QueueOptions) -> Result<bool, Error> {
        let request =
            proto::DeclareRequest { queue: Some(self.address()), options: Some(options.into()) };
        Ok(ask(&self.connector, request, |mut queues, request| async move {
            queues.declare(request).await
        })
        .await?
        .created)
    }

    /// Deletes the queue and its messages, including those that are still in the outbox of the
    /// client's node.
    pub async fn delete(&self) -> Result<(), Error> {
        ask(&self.connector, self.address(), |mut queues, request| async move {
            queues.delete(request).await
        })
        .await
        .map(drop)
    }

    /// The queue's settings, and how much it holds.
    pub async fn status(&self) -> Result<QueueStatus, Error> {
        let answer = ask(&self.connector, self.address(), |mut queues, request| async move {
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
        self.connector.current().map_or(Ok(()), |connection| {
            connection.limits.check_size(payloads.iter().map(Bytes::len).sum())
        })?;
        let request = proto::SendRequest { queue: Some(self.address()), payloads };
        let answer = ask_while(
            &self.connector,
            Error::is_unsent,
            request,
            |mut queues, request| async move { queues.send(request).await },
        )
        .await?;
        Ok(if answer.enqueued { Sent::Enqueued } else { Sent::Stored })
    }

    /// Receives up to `max` messages, oldest first. If none is ready, it waits for up to `wait`,
    /// and then returns none. `max` is at most 1,000, and `wait` at most a minute.
    ///
    /// If the future is dropped, messages that the node has already sent stay hidden until their
    /// visibility timeout. No others are affected.
    pub async fn receive(&self, max: usize, wait: Duration) -> Result<Vec<Job>, Error> {
        let request = proto::ReceiveRequest {
            queue: Some(self.address()),
            max: Some(max.try_into().unwrap_or(u32::MAX)),
            wait_ms: millis(wait),
        };
        let receive = |mut queues: QueuesClient<Channel>, request| async move {
            queues.receive(request).await
        };
        let answer = match ask(&self.connector, request.clone(), receive).await {
            // The wait may have used up the time allowed for finding another node, so start afresh
            // once.
            Err(error) if error.is_connection_error() && !error.is_unsent() => {
                ask(&self.connector, request, receive).await?
            }
            answer => answer?,
        };
        Ok(answer
            .messages
            .into_iter()
            .map(|proto::Job { receipt, payload, deliveries, lease_ms }| {
                Job::new(receipt, payload, deliveries, lease_ms.map(Duration::from_millis))
            })
            .collect())
    }

    fn settle_request(&self, receipts: &[impl AsRef<str>], time: Duration) -> proto::SettleRequest {
        proto::SettleRequest {
            queue: Some(self.address()),
            receipts: receipts.iter().map(|receipt| receipt.as_ref().into()).collect(),
            time_ms: millis(time),
        }
    }

    /// Finishes up to 1,000 messages, given as [`Job`]s or their receipts.
    ///
    /// Like [`nack`](Self::nack) and [`extend`](Self::extend), it returns how many of the receipts
    /// were still valid. A receipt stops being valid once its message is finished, returned or
    /// received again.
    pub async fn ack(&self, receipts: &[impl AsRef<str>]) -> Result<usize, Error> {
        let request = self.settle_request(receipts, Duration::ZERO);
        Ok(ask(
            &self.connector,
            request,
            |mut queues, request| async move { queues.ack(request).await },
        )
        .await?
        .counted as usize)
    }

    /// Returns messages to the queue, to be received again after `delay`.
    pub async fn nack(
        &self,
        receipts: &[impl AsRef<str>],
        delay: Duration,
    ) -> Result<usize, Error> {
        let request = self.settle_request(receipts, delay);
        Ok(ask(
            &self.connector,
            request,
            |mut queues, request| async move { queues.nack(request).await },
        )
        .await?
        .counted as usize)
    }

    /// Keeps messages hidden for `time` from now.
    pub async fn extend(
        &self,
        receipts: &[impl AsRef<str>],
        time: Duration,
    ) -> Result<usize, Error> {
        let request = self.settle_request(receipts, time);
        Ok(ask(&self.connector, request, |mut queues, request| async move {
            queues.extend(request).await
        })
        .await?
        .counted as usize)
    }
}

impl fmt::Debug for Queue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Queue").field("name", &self.name).field("realm", &self.realm).finish()
    }
}
