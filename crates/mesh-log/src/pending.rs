//! The handle that a write returns.
//!
//! This is not tokio's one-shot channel, whose blocking receive panics on a runtime's thread.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use parking_lot::{Condvar, Mutex};

use crate::error::{Error, Result};

#[derive(Debug)]
struct Slot<T> {
    contents: Mutex<(Option<Result<T>>, Option<Waker>)>,
    filled: Condvar,
}

/// A queued write. Await it, under any runtime, or [`wait`](Self::wait) for it.
///
/// The write already has its place in the log's order, and goes ahead even if this handle is dropped.
/// If the disk fails, the write is undone. It can then reappear only after a crash that came before the
/// undo was synced.
#[derive(Debug)]
#[must_use = "a write is not acknowledged until this resolves"]
pub struct Pending<T>(Arc<Slot<T>>);

impl<T> Pending<T> {
    pub(crate) fn new() -> (Reply<T>, Self) {
        let slot = Arc::new(Slot { contents: Mutex::new((None, None)), filled: Condvar::new() });
        (Reply(Some(slot.clone())), Self(slot))
    }

    /// Blocks the thread until the write is acknowledged or has failed.
    pub fn wait(self) -> Result<T, Error> {
        let mut contents = self.0.contents.lock();
        loop {
            match contents.0.take() {
                Some(answer) => return answer,
                None => self.0.filled.wait(&mut contents),
            }
        }
    }
}

impl<T> Future for Pending<T> {
    type Output = Result<T, Error>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let mut contents = self.0.contents.lock();
        contents.0.take().map(Poll::Ready).unwrap_or_else(|| {
            contents.1 = Some(context.waker().clone());
            Poll::Pending
        })
    }
}

/// The writer's end of a [`Pending`]. If it is dropped without an answer, it answers [`Error::Closed`].
pub(crate) struct Reply<T>(Option<Arc<Slot<T>>>);

impl<T> Reply<T> {
    pub(crate) fn send(mut self, answer: Result<T>) {
        self.fill(answer);
    }

    fn fill(&mut self, answer: Result<T>) {
        let Some(slot) = self.0.take() else { return };
        let (_, waker) = std::mem::replace(&mut *slot.contents.lock(), (Some(answer), None));
        slot.filled.notify_one();
        if let Some(waker) = waker {
            waker.wake();
        }
    }
}

impl<T> Drop for Reply<T> {
    fn drop(&mut self) {
        self.fill(Err(Error::Closed));
    }
}
