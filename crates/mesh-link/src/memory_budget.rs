//! Limits the memory that the frames on one peer's channels take together.
//!
//! QUIC's windows bound only unread bytes, and a frame is read as it arrives. Without this limit, a
//! peer could stop just short of the end of a large frame on every stream, and hold far more.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::config::Config;
use crate::error::LinkError;

/// This much of each frame is not counted, so that small frames still pass when the budget is used
/// up.
const FREE: usize = 16 << 10;

/// The bytes that are still free for one peer's channels. Clones share them.
#[derive(Debug, Clone)]
pub(crate) struct MemoryBudget(Arc<AtomicUsize>);

impl MemoryBudget {
    /// The budget covers a reply of the largest size to each call that can be under way, plus 128
    /// MiB for incoming calls.
    pub(crate) fn new(config: &Config) -> Self {
        let replies = config.max_message_size.saturating_mul(config.max_streams as usize / 2);
        Self(Arc::new(replies.saturating_add(128 << 20).into()))
    }

    pub(crate) fn reservation(&self) -> Reservation {
        Reservation { budget: self.clone(), bytes: 0 }
    }
}

/// The part of the budget that one channel holds. Dropping it gives that back.
pub(crate) struct Reservation {
    budget: MemoryBudget,
    bytes: usize,
}

impl Reservation {
    /// Changes the reservation to cover a frame of `len` bytes. It fails instead of waiting, since
    /// an unread frame would use up the flow-control window that other frames need to finish.
    pub(crate) fn resize(&mut self, len: usize) -> Result<(), LinkError> {
        let bytes = len.saturating_sub(FREE);
        if bytes != self.bytes {
            (self.budget.0)
                .fetch_update(Relaxed, Relaxed, |left| (left + self.bytes).checked_sub(bytes))
                .map_err(|_| LinkError::lost("the peer has too many large frames under way"))?;
            self.bytes = bytes;
        }
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let _ = self.resize(0);
    }
}
