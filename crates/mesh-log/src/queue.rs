//! The bounded queue between callers and the writer thread.

use std::collections::VecDeque;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

use crate::error::{Error, Result};
use crate::pending::Reply;
use crate::{Mark, Receipt, Record};

pub(crate) enum Request {
    Append(Record, Reply<Receipt>),
    Batch(Vec<Record>, Reply<Vec<Receipt>>),
    /// Stores copies and a mark. With neither, it only forces a sync.
    Copies(Vec<Record>, Option<Mark>, Reply<usize>),
    /// Seals the newest segment, so that retention can reach its records.
    Roll(Reply<()>),
}

impl Request {
    pub(crate) fn fail(self, error: Error) {
        match self {
            Self::Append(_, reply) => reply.send(Err(error)),
            Self::Batch(_, reply) => reply.send(Err(error)),
            Self::Copies(_, _, reply) => reply.send(Err(error)),
            Self::Roll(reply) => reply.send(Err(error)),
        }
    }
}

#[derive(Default)]
struct Contents {
    requests: VecDeque<Request>,
    bytes: usize,
    woken: bool,
    closed: bool,
}

pub(crate) struct Queue {
    contents: Mutex<Contents>,
    limit: usize,
    work: Condvar,
    room: Notify,
}

impl Queue {
    pub(crate) fn new(limit: usize) -> Self {
        Self { contents: Mutex::default(), limit, work: Condvar::new(), room: Notify::new() }
    }

    /// Queues a request of `weight` bytes, unless the queue is full or closed. A queue that is not full
    /// takes a request of any weight, so that a large one cannot starve. The log's internal requests
    /// have no weight and are taken even when it is full, since they come one at a time.
    pub(crate) fn push(&self, request: Request, weight: usize) -> Result<()> {
        let mut contents = self.contents.lock();
        if contents.closed {
            return Err(Error::Closed);
        }
        if weight > 0 && contents.bytes >= self.limit {
            return Err(Error::QueueFull);
        }
        contents.bytes += weight;
        contents.requests.push_back(request);
        drop(contents);
        self.work.notify_one();
        Ok(())
    }

    pub(crate) async fn room(&self) {
        loop {
            let emptied = self.room.notified();
            if self.bytes() < self.limit {
                return;
            }
            emptied.await;
        }
    }

    /// Waits for a request, a wake-up or the deadline, and moves everything that is queued to `into`,
    /// which must be empty. Returns `false` once the queue is closed.
    pub(crate) fn take(&self, into: &mut VecDeque<Request>, deadline: Option<Instant>) -> bool {
        let mut contents = self.contents.lock();
        if contents.requests.is_empty() && !contents.closed && !contents.woken {
            match deadline {
                Some(deadline) => _ = self.work.wait_until(&mut contents, deadline),
                None => self.work.wait(&mut contents),
            }
        }
        into.shrink_to(1024);
        std::mem::swap(into, &mut contents.requests);
        contents.woken = false;
        if std::mem::take(&mut contents.bytes) >= self.limit {
            self.room.notify_waiters();
        }
        !contents.closed
    }

    pub(crate) fn wake(&self) {
        self.contents.lock().woken = true;
        self.work.notify_one();
    }

    pub(crate) fn close(&self) {
        self.contents.lock().closed = true;
        self.work.notify_one();
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.contents.lock().closed
    }

    pub(crate) fn bytes(&self) -> usize {
        self.contents.lock().bytes
    }
}
