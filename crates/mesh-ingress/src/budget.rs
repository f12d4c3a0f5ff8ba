//! Bounds the memory of responses that are built in full before they are sent.
//!
//! Such a response counts against its client's budget until the connection has written it, so a
//! client that sends requests and never reads cannot make the node hold more and more.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::error::RequestError;

/// The most pages of stored events that one client may have unread.
const MAX_PAGES: usize = 16;
/// The most payload bytes, of replies to calls and of queue messages, that it may have unread.
const MAX_BYTES: usize = 256 << 20;
/// A response up to this size takes no more memory than its request did, and is not counted.
pub(crate) const UNCOUNTED_SIZE: usize = 4 << 10;

/// What is left of one client's budget.
#[derive(Debug)]
struct Budget {
    pages: Arc<Semaphore>,
    bytes: Arc<Semaphore>,
}

/// The budget of each client that has a reservation, or is waiting for one.
#[derive(Default)]
pub(crate) struct Budgets(Mutex<HashMap<String, Weak<Budget>>>);

impl Budgets {
    fn of(&self, client: String) -> Arc<Budget> {
        let mut budgets = self.0.lock();
        if let Some(budget) = budgets.get(&client).and_then(Weak::upgrade) {
            return budget;
        }
        // Unused entries are removed only when the table would otherwise grow.
        if budgets.len() == budgets.capacity() {
            budgets.retain(|_, budget| budget.strong_count() > 0);
        }
        let budget = Arc::new(Budget {
            pages: Arc::new(Semaphore::new(MAX_PAGES)),
            bytes: Arc::new(Semaphore::new(MAX_BYTES)),
        });
        budgets.insert(client, Arc::downgrade(&budget));
        budget
    }

    pub(crate) async fn reserve_page(
        &self,
        client: String,
        wait: Duration,
    ) -> Result<Reservation, RequestError> {
        let budget = self.of(client);
        match timeout(wait, budget.pages.clone().acquire_owned()).await {
            Ok(Ok(permit)) => Ok(Reservation::new(budget, permit)),
            _ => Err(RequestError::limit_reached(MAX_PAGES, "unread pages of one client")),
        }
    }

    pub(crate) fn reserve_bytes(
        &self,
        client: String,
        size: usize,
    ) -> Result<Reservation, RequestError> {
        let detail = "the request was carried out, but its answer is dropped: the client is at its \
            limit of 256 MiB of unread answers; read those first";
        let budget = self.of(client);
        match budget.bytes.clone().try_acquire_many_owned(size.min(MAX_BYTES) as u32) {
            Ok(permit) => Ok(Reservation::new(budget, permit)),
            Err(_) => Err(RequestError::new("limit_reached", detail)),
        }
    }
}

/// The part of a client's budget that one response uses. It is released when the last clone is
/// dropped. The default reserves nothing.
#[derive(Debug, Clone, Default)]
pub struct Reservation(Option<Arc<Reserved>>);

#[derive(Debug)]
struct Reserved {
    _permit: OwnedSemaphorePermit,
    _budget: Arc<Budget>,
    /// Cancelled by `_on_release` when this is dropped.
    released: CancellationToken,
    _on_release: DropGuard,
}

/// Response data that keeps its reservation alive.
struct ReservedBytes {
    data: Bytes,
    _reservation: Reservation,
}

impl AsRef<[u8]> for ReservedBytes {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

impl Reservation {
    fn new(_budget: Arc<Budget>, _permit: OwnedSemaphorePermit) -> Self {
        let released = CancellationToken::new();
        let _on_release = released.clone().drop_guard();
        Self(Some(Arc::new(Reserved { _permit, _budget, released, _on_release })))
    }

    /// Returns the same bytes, which keep the reservation until they are dropped. Use it where a
    /// connection drops a response long before it has written the response's data.
    #[inline]
    pub fn attach(&self, data: Bytes) -> Bytes {
        if self.0.is_none() {
            return data;
        }
        Bytes::from_owner(ReservedBytes { data, _reservation: self.clone() })
    }

    /// Cancels `connection` unless the reservation is released within `time`.
    pub fn cancel_unless_released(&self, time: Duration, connection: CancellationToken) {
        let Some(reserved) = &self.0 else { return };
        let released = reserved.released.clone();
        tokio::spawn(async move {
            if timeout(time, released.cancelled()).await.is_err() {
                connection.cancel();
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_counts_against_its_own_client_until_its_data_is_dropped() {
        let budgets = Budgets::default();
        let data = budgets.reserve_bytes("a".into(), MAX_BYTES).unwrap().attach("x".into());
        assert!(budgets.reserve_bytes("a".into(), 1).is_err());
        assert!(budgets.reserve_bytes("b".into(), 1).is_ok());
        drop(data);
        assert!(budgets.reserve_bytes("a".into(), 1).is_ok());
    }

    #[tokio::test]
    async fn only_a_response_that_stays_unread_closes_its_connection() {
        let budgets = Budgets::default();
        let (read, unread) = (CancellationToken::new(), CancellationToken::new());
        let reserve = || budgets.reserve_bytes("a".into(), 1).unwrap();
        reserve().cancel_unless_released(Duration::from_millis(1), read.clone());
        let kept = reserve();
        kept.cancel_unless_released(Duration::from_millis(5), unread.clone());
        unread.cancelled().await;
        assert!(!read.is_cancelled());
    }
}
