//! Bounds the answers that are built whole, from then until they have been written to their client.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::caller::Caller;
use crate::problem::Problem;

const MAX_PAGES: usize = 16;
/// Of the payloads of replies and received messages.
const MAX_BYTES: usize = 256 << 20;
/// An answer up to this size takes no more than its request did, and is not counted.
const SMALL: usize = 4 << 10;

/// What one client may still have unread.
struct Room {
    pages: Arc<Semaphore>,
    bytes: Arc<Semaphore>,
}

/// The room of each client that is using some.
#[derive(Default)]
pub(crate) struct Rooms(Mutex<HashMap<String, Weak<Room>>>);

impl Rooms {
    fn of(&self, client: String) -> Arc<Room> {
        let mut rooms = self.0.lock();
        if let Some(room) = rooms.get(&client).and_then(Weak::upgrade) {
            return room;
        }
        if rooms.len() == rooms.capacity() {
            rooms.retain(|_, room| room.strong_count() > 0);
        }
        let room = Arc::new(Room {
            pages: Arc::new(Semaphore::new(MAX_PAGES)),
            bytes: Arc::new(Semaphore::new(MAX_BYTES)),
        });
        rooms.insert(client, Arc::downgrade(&room));
        room
    }

    fn take_bytes(&self, client: String, size: usize) -> Option<Held> {
        let room = self.of(client);
        let permit = room.bytes.clone().try_acquire_many_owned(size.min(MAX_BYTES) as u32).ok()?;
        Some(Held::new(room, permit))
    }
}

struct Place {
    _permit: OwnedSemaphorePermit,
    _room: Arc<Room>,
    freed: CancellationToken,
    _free: DropGuard,
}

/// An answer's place in its client's room. It goes in the response's extensions.
#[derive(Clone, Default)]
pub(crate) struct Held(Option<Arc<Place>>);

struct Attached {
    data: Bytes,
    _held: Held,
}

impl AsRef<[u8]> for Attached {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

impl Held {
    fn new(room: Arc<Room>, permit: OwnedSemaphorePermit) -> Self {
        let freed = CancellationToken::new();
        let _free = freed.clone().drop_guard();
        Self(Some(Arc::new(Place { _permit: permit, _room: room, freed, _free })))
    }

    /// The connection drops a body long before it has written the data, so the data keeps the place.
    pub(crate) fn attach(&self, data: Bytes) -> Bytes {
        if self.0.is_none() {
            return data;
        }
        Bytes::from_owner(Attached { data, _held: self.clone() })
    }

    /// Cancels `connection` unless the place is free within `patience`.
    pub(crate) fn watch(&self, patience: Duration, connection: CancellationToken) {
        let Some(place) = &self.0 else { return };
        let freed = place.freed.clone();
        tokio::spawn(async move {
            if timeout(patience, freed.cancelled()).await.is_err() {
                connection.cancel();
            }
        });
    }
}

impl Caller {
    /// Waits for its turn to read a page of stored events.
    pub(crate) async fn hold_page(&self) -> Result<Held, Problem> {
        let room = self.app.rooms.of(self.name());
        let turn =
            timeout(self.app.config.request_timeout, room.pages.clone().acquire_owned()).await;
        match turn {
            Ok(Ok(permit)) => Ok(Held::new(room, permit)),
            _ => Err(Problem::limit(MAX_PAGES, "unread pages of one client")),
        }
    }

    /// Counts an answer that has been made, with payloads of `size` bytes.
    pub(crate) fn hold_bytes(&self, size: usize) -> Result<Held, Problem> {
        if size <= SMALL {
            return Ok(Held::default());
        }
        let detail = "the request was carried out, but its answer is dropped: the client is at its limit of 256 MiB of unread answers; read those first";
        self.app
            .rooms
            .take_bytes(self.name(), size)
            .ok_or_else(|| Problem::new("limit_reached", detail))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_counts_against_its_own_client_until_its_data_is_dropped() {
        let rooms = Rooms::default();
        let data = rooms
            .take_bytes("a".into(), MAX_BYTES)
            .map(|held| held.attach(Bytes::from_static(b"x")));
        assert!(rooms.take_bytes("a".into(), 1).is_none());
        assert!(rooms.take_bytes("b".into(), 1).is_some());
        drop(data);
        assert!(rooms.take_bytes("a".into(), 1).is_some());
    }
}
