//! The bounded queue of envelopes that have reached their destination.

use std::sync::Arc;

use mesh_wire::Envelope;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

/// The envelopes addressed to this node. It holds up to 8 MiB; more are dropped and counted.
#[derive(Debug)]
pub struct Inbox(mpsc::Receiver<(Envelope, OwnedSemaphorePermit)>);

impl Inbox {
    /// The next envelope, or `None` once the links are gone.
    pub async fn next(&mut self) -> Option<Envelope> {
        self.0.recv().await.map(|(envelope, _)| envelope)
    }
}

pub(crate) struct InboxSender {
    envelopes: mpsc::Sender<(Envelope, OwnedSemaphorePermit)>,
    /// One permit for each byte that the inbox still has room for.
    free_bytes: Arc<Semaphore>,
}

impl InboxSender {
    const BYTES: usize = 8 << 20;
    /// The bytes that an envelope is charged beyond its payload.
    const OVERHEAD: usize = 256;

    pub(crate) fn new() -> (Self, Inbox) {
        let (envelopes, receiver) = mpsc::channel(Self::BYTES / Self::OVERHEAD);
        (Self { envelopes, free_bytes: Arc::new(Semaphore::new(Self::BYTES)) }, Inbox(receiver))
    }

    /// Queues `envelope`. Returns whether there was room.
    pub(crate) fn push(&self, envelope: Envelope) -> bool {
        let cost = (envelope.payload.len() + Self::OVERHEAD) as u32;
        let permit = self.free_bytes.clone().try_acquire_many_owned(cost);
        permit.is_ok_and(|permit| self.envelopes.try_send((envelope, permit)).is_ok())
    }
}
