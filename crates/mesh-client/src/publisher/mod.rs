//! Publishing: a queue of events, and the task that drains it into a gRPC stream.
//!
//! A batch is whatever is queued when the connection can take more, so batches form under load and
//! an idle client adds no delay.

mod queue;

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::{FutureExt, stream};
use mesh_proto::v1::outcome::Result as Outcome;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use self::queue::{AckSender, PublishQueue};
use crate::connection::Connection;
use crate::connector::{Connector, RetryTimer};
use crate::{Error, Message, Receipt};

/// The future outcome of a publish that is already queued. Dropping it does not undo the publish.
#[derive(Debug)]
#[must_use = "the event is not known to be stored until this is awaited"]
pub struct Ack(oneshot::Receiver<Result<Receipt, Error>>);

impl Future for Ack {
    type Output = Result<Receipt, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let stopped = |_| Err(Error::Lost("the client's runtime has stopped".into()));
        self.0.poll_unpin(cx).map(|outcome| outcome.unwrap_or_else(stopped))
    }
}

/// The queue, as the client's handles and the sending task share it.
struct SharedQueue {
    queue: Mutex<PublishQueue>,
    /// Wakes everything that is waiting for room or for a flush, whenever events have left the
    /// queue.
    progress: Notify,
}

pub(crate) struct Publisher(Arc<SharedQueue>);

impl Publisher {
    pub(crate) fn start(connector: Arc<Connector>) -> Self {
        let queue = Mutex::new(PublishQueue::new(rand::random(), connector.counters.clone()));
        let shared = Arc::new(SharedQueue { queue, progress: Notify::new() });
        tokio::spawn(run(shared.clone(), connector));
        Self(shared)
    }

    /// Calls `attempt` now and whenever events have left the queue, until it returns a value.
    async fn wait_until<T>(&self, mut attempt: impl FnMut(&mut PublishQueue) -> Option<T>) -> T {
        let first = attempt(&mut self.0.queue.lock());
        if let Some(done) = first {
            // A program that publishes in a tight loop must yield now and then, or the sending task
            // would never run.
            tokio::task::coop::consume_budget().await;
            return done;
        }
        loop {
            let progress = self.0.progress.notified();
            if let Some(done) = attempt(&mut self.0.queue.lock()) {
                return done;
            }
            progress.await;
        }
    }

    pub(crate) async fn send(&self, topic: &str, mut payload: Bytes) -> Result<(), Error> {
        self.wait_until(|queue| {
            queue.has_room().then(|| {
                let message = Message::to(queue.topic(topic)?, std::mem::take(&mut payload));
                queue.push(message, None);
                Ok(())
            })
        })
        .await
    }

    pub(crate) async fn send_acknowledged(&self, message: Message) -> Ack {
        let (reply, ack): (AckSender, _) = oneshot::channel();
        let mut entry = Some((message, reply));
        self.wait_until(|queue| {
            let (message, reply) = entry.take_if(|_| queue.has_room())?;
            queue.push(message, Some(reply));
            Some(())
        })
        .await;
        Ack(ack)
    }

    /// Waits until every event that is queued now has been answered or given up.
    pub(crate) async fn settled(&self) {
        let mark = self.0.queue.lock().mark();
        self.wait_until(|queue| queue.is_past(mark).then_some(())).await;
    }

    pub(crate) async fn flush(&self) -> Result<(), Error> {
        self.settled().await;
        self.0.queue.lock().unreported.take().map_or(Ok(()), Err)
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        self.0.queue.lock().close();
    }
}

/// The sending task. It opens a stream whenever there are events, and a new one after each failure.
async fn run(shared: Arc<SharedQueue>, connector: Arc<Connector>) {
    // The deadline is when the queued events are given up, unless a node answers first. It is set
    // when a stream first breaks.
    let (mut deadline, mut backoff) = (None, RetryTimer::default());
    loop {
        if shared.queue.lock().is_empty() {
            deadline = None;
        }
        if !std::future::poll_fn(|cx| shared.queue.lock().poll_work(cx)).await {
            return;
        }
        backoff.pause().await;
        let (error, retry) =
            match connector.connection(deadline.or_else(|| connector.deadline())).await {
                Ok(connection) => {
                    let mut answered = false;
                    let sending = Box::pin(send_stream(&shared, &connection, &mut answered));
                    let error = match connection.replaced.run_until_cancelled(sending).await {
                        Some(error) => connection.record_error(error),
                        None => connection.broken().await,
                    };
                    if answered || deadline.is_none() {
                        deadline = connector.deadline();
                    }
                    if answered {
                        backoff = RetryTimer::default();
                    }
                    let retry = error.is_connection_error() && deadline > Some(Instant::now());
                    (error, retry)
                }
                Err(error) => (error, false),
            };
        shared.queue.lock().interrupt(&error, retry);
        shared.progress.notify_waiters();
    }
}

/// Sends the queue over one stream until that fails, and returns why. Sets `answered` once the node
/// has answered a batch.
async fn send_stream(
    shared: &Arc<SharedQueue>,
    connection: &Arc<Connection>,
    answered: &mut bool,
) -> Error {
    let (number, source, limits) =
        (shared.queue.lock().stream(), shared.clone(), connection.limits);
    let batches = stream::poll_fn(move |cx| source.queue.lock().poll_batch(cx, number, limits));
    let mut grpc = connection.grpc();
    let mut answers = match pin!(grpc.publish_stream(batches)).await {
        Ok(answers) => answers.into_inner(),
        Err(status) => return Error::from_status(status),
    };
    loop {
        let settled = match answers.message().await {
            Ok(Some(answer)) => {
                for outcome in &answer.outcomes {
                    if let Some(Outcome::Error(fault)) = &outcome.result {
                        connection.record_code(&fault.code);
                    }
                }
                shared.queue.lock().settle(answer)
            }
            // A node ends the stream without an error only after the client has ended its side.
            Ok(None) => return Error::protocol("it ended the stream of publishes"),
            Err(status) => return Error::from_status(status),
        };
        shared.progress.notify_waiters();
        match settled {
            Ok(()) => *answered = true,
            Err(error) => return error,
        }
    }
}
