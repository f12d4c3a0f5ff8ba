//! One established connection, from its first heartbeat to its close.
//!
//! A link *retires* when either end says goodbye: both finish their event streams, read the
//! other's to its end, say so, and only then close. A link that *fails* closes at once.

mod certificates;
mod control;
mod events;
mod punch;

use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::select;
use mesh_wire::frame::FrameType;
use mesh_wire::{Envelope, Protocol};
use quinn::Connection;
use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

pub(crate) use self::certificates::follow_identity;
pub(crate) use self::events::Handover;
use crate::compression::Compression;
use crate::error::{NO_FAULT, REFUSAL_GRACE};
use crate::frames::FrameQueue;
use crate::handshake::{Candidate, ControlStream};
use crate::links::Shared;
use crate::{LinkError, LinkState, LinkStatus, Path, Peer, RemoteNode};

/// Why a link retires when its pair has another.
pub(crate) const REPLACED: &str = "a newer link replaces it";
/// How long the conversations on such a link then have to finish. Without it, the first calls between two
/// nodes that dialled each other at once would be lost.
const LINGER: Duration = Duration::from_secs(2);

/// The latest answer to a heartbeat.
#[derive(Debug, Clone, Copy)]
struct Pong {
    /// When its ping was sent, counted from the start of the link.
    sent: Duration,
    round_trip: Duration,
}

/// How far a retiring link has got.
#[derive(Debug, Default, Clone, Copy)]
struct Drain {
    /// This end has read the peer's events to their end.
    read: bool,
    /// The peer has read this end's.
    written: bool,
}

pub(crate) struct Link {
    pub(crate) remote: RemoteNode,
    pub(crate) relayed: bool,
    pub(crate) started: Instant,
    /// Cancelled once the link takes no more traffic, because it is retiring or has failed.
    pub(crate) ending: CancellationToken,
    reason: OnceLock<LinkError>,
    /// Cancelled once this end has refused the link, and waits only for the peer to read why.
    refused: CancellationToken,
    connection: Connection,
    peer: Peer,
    control: FrameQueue,
    relay: FrameQueue,
    healthy: AtomicBool,
    /// Set by events and relayed packets, cleared at each heartbeat.
    used: AtomicBool,
    /// Whether the peer needs the link for its overlay.
    wanted_by_peer: AtomicBool,
    pong: watch::Sender<Option<Pong>>,
    drain: watch::Sender<Drain>,
    /// The body of the peer's latest [`FrameType::CERTIFICATE`].
    proof: watch::Sender<Option<Bytes>>,
    punching: punch::Punching,
}

impl Link {
    /// Starts the link's tasks. Its events follow those of the link that `handover` came from.
    pub(crate) fn start(
        shared: &Arc<Shared>,
        peer: &Peer,
        candidate: Candidate,
        handover: &mut Handover,
    ) -> Arc<Self> {
        let Candidate { control, remote, relayed, .. } = candidate;
        let link = Arc::new(Self {
            remote,
            relayed,
            started: Instant::now(),
            ending: CancellationToken::new(),
            reason: OnceLock::new(),
            connection: control.connection.clone(),
            refused: CancellationToken::new(),
            peer: peer.clone(),
            control: FrameQueue::new(shared.config.control_queue),
            relay: FrameQueue::new(shared.config.control_queue),
            healthy: AtomicBool::new(true),
            used: AtomicBool::new(false),
            wanted_by_peer: AtomicBool::new(true),
            pong: watch::Sender::new(None),
            drain: watch::Sender::default(),
            proof: watch::Sender::default(),
            punching: Default::default(),
        });
        let (event_stream, accepted) = oneshot::channel();
        handover.continue_on(shared, &link, accepted);
        link.start_punching(shared);
        shared.tasks.spawn(link.clone().run(shared.clone(), control, event_stream));
        link
    }

    async fn run(
        self: Arc<Self>,
        shared: Arc<Shared>,
        control: ControlStream,
        event_stream: oneshot::Sender<quinn::RecvStream>,
    ) {
        let ControlStream { mut send, mut receive, .. } = control;
        let mut writing = pin!(self.control.write_to(&mut send));
        let mut drain = self.drain.subscribe();
        let drained = async {
            let _ = drain.wait_for(|drain| drain.read && drain.written).await.map(drop);
            let replaced =
                matches!(self.reason(), LinkError::Lost(reason) if reason.ends_with(REPLACED));
            if replaced && self.peer.0.channels.load(Relaxed) > 0 {
                sleep(LINGER.min(shared.config.drain_timeout / 2)).await;
            }
        };
        let gave_up = async {
            self.ending.cancelled().await;
            sleep(shared.config.drain_timeout).await;
            LinkError::lost("the peer did not read its last events in time")
        };
        let error = tokio::select! {
            biased;
            () = drained => {
                return self.connection.close(NO_FAULT, b"goodbye");
            }
            () = self.refused.cancelled() => self.reason(),
            error = self.read_control(&shared, &mut receive) => error,
            error = &mut writing => return self.broke(&error),
            error = self.beat(&shared) => error,
            error = self.guard(&shared) => error,
            error = self.accept_streams(&shared, event_stream) => error,
            error = self.write_relayed() => error,
            error = gave_up => error,
        };
        self.fail(error.clone());
        if self.refused.is_cancelled() {
            let _ = timeout(REFUSAL_GRACE, select(writing, pin!(self.connection.closed()))).await;
        }
        self.broke(&error);
    }

    fn broke(&self, error: &LinkError) {
        let _ = self.reason.set(error.clone());
        error.close(&self.connection);
        self.ending.cancel();
        if !self.drain.borrow().written {
            self.peer.0.outbox.link_broke();
        }
    }

    /// Ends the link without losing an event.
    pub(crate) fn retire(&self, reason: &str) {
        if self.reason.set(LinkError::lost(reason)).is_ok() {
            self.control.push(FrameType::GOODBYE, reason.as_bytes());
            self.ending.cancel();
        }
    }

    /// Ends the link now, and tells the peer why.
    pub(crate) fn fail(&self, error: LinkError) {
        let first = self.reason.set(error.clone()).is_ok();
        match error.to_frame() {
            Some(body) if first => {
                self.control.push(FrameType::REFUSE, &body);
                self.refused.cancel();
            }
            _ if self.refused.is_cancelled() => {}
            _ => error.close(&self.connection),
        }
        self.ending.cancel();
    }

    pub(crate) async fn closed(&self) {
        self.connection.closed().await;
    }

    /// Why the link is ending.
    pub(crate) fn reason(&self) -> LinkError {
        self.reason.get().cloned().unwrap_or_else(LinkError::shutting_down)
    }

    pub(crate) fn is_healthy(&self) -> bool {
        self.healthy.load(Relaxed)
    }

    pub(crate) fn is_outbound(&self) -> bool {
        self.connection.side().is_client()
    }

    /// Returns whether there was room.
    pub(crate) fn send_envelope(&self, envelope: &Envelope) -> bool {
        if envelope.protocol == Protocol::RELAY {
            self.used.store(true, Relaxed);
            self.relay.push_envelope(envelope)
        } else {
            self.control.push_envelope(envelope)
        }
    }

    /// Whether the peer answers a heartbeat sent now, within `limit` or a few round trips.
    pub(crate) async fn answers(&self, limit: Duration) -> bool {
        let mut pongs = self.pong.subscribe();
        let asked = self.ping(true);
        let answered = pongs.wait_for(|pong| pong.is_some_and(|pong| pong.sent >= asked));
        let patience = (self.connection.rtt() * 4).max(Duration::from_secs(1)).min(limit);
        let outcome = timeout(patience, self.ending.run_until_cancelled(answered)).await;
        matches!(outcome, Ok(Some(Ok(_))))
    }

    pub(crate) fn path(&self) -> Path {
        if self.relayed { Path::Relayed } else { Path::Direct(self.connection.remote_address()) }
    }

    pub(crate) fn status(&self) -> LinkStatus {
        let (outbox, packets) = (self.peer.0.outbox.status(), self.connection.stats());
        LinkStatus {
            id: self.peer.id(),
            name: self.remote.claims().name().clone(),
            path: self.path(),
            outbound: self.is_outbound(),
            state: if self.is_healthy() { LinkState::Healthy } else { LinkState::Unhealthy },
            round_trip: self.pong.borrow().map(|pong| pong.round_trip),
            queued_bytes: outbox.bytes,
            lagging: outbox.lagging,
            events_sent: outbox.sent,
            events_dropped: outbox.dropped,
            events_received: self.peer.0.events_received.load(Relaxed),
            reconnects: self.peer.0.links_made.load(Relaxed).saturating_sub(1),
            send_delay: outbox.delay,
            bytes_sent: packets.udp_tx.bytes,
            bytes_received: packets.udp_rx.bytes,
            bytes_saved: self.remote.compression.as_ref().map_or(0, Compression::saved),
        }
    }
}
