//! The memory that one peer's frames on channels may take together.
//!
//! QUIC's windows bound only what is unread. A frame is read as it comes, so a peer that stops just
//! short of the end of a large one on every stream would hold far more.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::{Config, LinkError};

/// A frame of this size is not counted, so that small conversations go on while the room is full.
const FREE: usize = 16 << 10;

#[derive(Debug, Clone)]
pub(crate) struct Room(Arc<AtomicUsize>);

impl Room {
    /// Enough for the largest reply to each call that can be under way, and as much again as a node
    /// holds of the calls to it.
    pub(crate) fn new(config: &Config) -> Self {
        let replies = config.max_message_size.saturating_mul(config.max_streams as usize / 2);
        Self(Arc::new(replies.saturating_add(128 << 20).into()))
    }

    pub(crate) fn share(&self) -> Share {
        Share { room: self.clone(), bytes: 0 }
    }
}

/// What one channel has taken.
pub(crate) struct Share {
    room: Room,
    bytes: usize,
}

impl Share {
    /// Exchanges it for what a frame of `len` bytes takes. It does not wait, since unread frames
    /// would use up the window that the others need to finish.
    pub(crate) fn resize(&mut self, len: usize) -> Result<(), LinkError> {
        let bytes = len.saturating_sub(FREE);
        if bytes != self.bytes {
            (self.room.0)
                .fetch_update(Relaxed, Relaxed, |left| (left + self.bytes).checked_sub(bytes))
                .map_err(|_| LinkError::lost("the peer has too many large frames under way"))?;
            self.bytes = bytes;
        }
        Ok(())
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let _ = self.resize(0);
    }
}
