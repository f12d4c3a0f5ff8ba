//! Counts what happens on one realm's links, and announces their changes.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio::sync::broadcast;

use crate::error::{LinkError, Refusal};
use crate::status::{Counters, LinkEvent};

/// The live form of [`Counters`], and the source of [`LinkEvent`]s.
pub(crate) struct Monitor {
    events: broadcast::Sender<LinkEvent>,
    pub(crate) events_dropped: AtomicU64,
    pub(crate) envelopes_forwarded: AtomicU64,
    pub(crate) envelopes_expired: AtomicU64,
    pub(crate) envelopes_dropped: AtomicU64,
    pub(crate) relayed_bytes: AtomicU64,
    pub(crate) relay_refused: AtomicU64,
    certificates_refused: AtomicU64,
}

impl Monitor {
    pub(crate) fn new() -> Self {
        Self {
            events: broadcast::Sender::new(256),
            events_dropped: AtomicU64::new(0),
            envelopes_forwarded: AtomicU64::new(0),
            envelopes_expired: AtomicU64::new(0),
            envelopes_dropped: AtomicU64::new(0),
            relayed_bytes: AtomicU64::new(0),
            relay_refused: AtomicU64::new(0),
            certificates_refused: AtomicU64::new(0),
        }
    }

    pub(crate) fn subscribe(&self) -> broadcast::Receiver<LinkEvent> {
        self.events.subscribe()
    }

    /// Announces `event`, and counts it if this node refused a certificate.
    pub(crate) fn emit(&self, event: LinkEvent) {
        if let LinkEvent::Failed(_, error) | LinkEvent::Disconnected(_, error) = &event
            && matches!(
                error,
                LinkError::Refused { kind: Refusal::Certificate, by_peer: false, .. }
            )
        {
            self.certificates_refused.fetch_add(1, Relaxed);
        }
        // An error only means that nobody listens.
        let _ = self.events.send(event);
    }

    pub(crate) fn counters(&self) -> Counters {
        Counters {
            events_dropped: self.events_dropped.load(Relaxed),
            envelopes_forwarded: self.envelopes_forwarded.load(Relaxed),
            envelopes_expired: self.envelopes_expired.load(Relaxed),
            envelopes_dropped: self.envelopes_dropped.load(Relaxed),
            relayed_bytes: self.relayed_bytes.load(Relaxed),
            relay_refused: self.relay_refused.load(Relaxed),
            certificates_refused: self.certificates_refused.load(Relaxed),
        }
    }
}
