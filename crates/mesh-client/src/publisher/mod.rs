//! Publishing: one queue, and the stream that drains it. A batch is whatever is queued when the
//! connection can take more, so batches form under load and an idle client adds no delay.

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

use self::queue::{Queue, Reply};
use crate::connection::Connection;
use crate::link::{Backoff, Link};
use crate::{Error, Message, Receipt};

/// The outcome of a publish that has its place in the order. Dropping it does not undo the publish.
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

struct Shared {
    queue: Mutex<Queue>,
    /// Tells all that wait for room, or for a flush, that events have left the queue.
    progress: Notify,
}

pub(crate) struct Publisher(Arc<Shared>);

impl Publisher {
    pub(crate) fn start(link: Arc<Link>) -> Self {
        let queue = Mutex::new(Queue::new(rand::random(), link.counters.clone()));
        let shared = Arc::new(Shared { queue, progress: Notify::new() });
        tokio::spawn(run(shared.clone(), link));
        Self(shared)
    }

    /// Repeats `attempt` whenever the queue has moved, until it gives something.
    async fn when<T>(&self, mut attempt: impl FnMut(&mut Queue) -> Option<T>) -> T {
        let first = attempt(&mut self.0.queue.lock());
        if let Some(done) = first {
            // A publisher in a loop must let the tasks that carry its events run.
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
        self.when(|queue| {
            queue.has_room().then(|| {
                let message = Message::to(queue.topic(topic)?, std::mem::take(&mut payload));
                queue.push(message, None);
                Ok(())
            })
        })
        .await
    }

    pub(crate) async fn send_acknowledged(&self, message: Message) -> Ack {
        let (reply, ack): (Reply, _) = oneshot::channel();
        let mut entry = Some((message, reply));
        self.when(|queue| {
            let (message, reply) = entry.take_if(|_| queue.has_room())?;
            queue.push(message, Some(reply));
            Some(())
        })
        .await;
        Ack(ack)
    }

    /// Waits until all that is queued now has left the queue.
    pub(crate) async fn settled(&self) {
        let mark = self.0.queue.lock().mark();
        self.when(|queue| queue.is_past(mark).then_some(())).await;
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

async fn run(shared: Arc<Shared>, link: Arc<Link>) {
    // When the events that wait are given up, unless a node answers first. It runs from the first break.
    let (mut deadline, mut backoff) = (None, Backoff::default());
    loop {
        if shared.queue.lock().is_empty() {
            deadline = None;
        }
        if !std::future::poll_fn(|cx| shared.queue.lock().poll_work(cx)).await {
            return;
        }
        backoff.pause().await;
        let (error, retry) = match link.connection(deadline.or_else(|| link.deadline())).await {
            Ok(connection) => {
                let mut answered = false;
                let carried = Box::pin(carry(&shared, &connection, &mut answered));
                let error = match connection.left.run_until_cancelled(carried).await {
                    Some(error) => connection.blame(error),
                    None => connection.broken().await,
                };
                if answered || deadline.is_none() {
                    deadline = link.deadline();
                }
                if answered {
                    backoff = Backoff::default();
                }
                let retry = error.is_of_connection() && deadline > Some(Instant::now());
                (error, retry)
            }
            Err(error) => (error, false),
        };
        shared.queue.lock().interrupt(&error, retry);
        shared.progress.notify_waiters();
    }
}

/// Carries the queue over one stream, until that ends.
async fn carry(shared: &Arc<Shared>, connection: &Arc<Connection>, answered: &mut bool) -> Error {
    let (number, source, limits) =
        (shared.queue.lock().stream(), shared.clone(), connection.clone());
    let batches = stream::poll_fn(move |cx| source.queue.lock().poll_batch(cx, number, &limits));
    let mut grpc = connection.grpc();
    let mut answers = match pin!(grpc.publish_stream(batches)).await {
        Ok(answers) => answers.into_inner(),
        Err(status) => return Error::of_status(status),
    };
    loop {
        let settled = match answers.message().await {
            Ok(Some(answer)) => {
                for outcome in &answer.outcomes {
                    if let Some(Outcome::Error(fault)) = &outcome.result {
                        connection.note(&fault.code);
                    }
                }
                shared.queue.lock().settle(answer)
            }
            // The node ends the stream in good order only after the client has.
            Ok(None) => return Error::protocol("it ended the stream of publishes"),
            Err(status) => return Error::of_status(status),
        };
        shared.progress.notify_waiters();
        match settled {
            Ok(()) => *answered = true,
            Err(error) => return error,
        }
    }
}
