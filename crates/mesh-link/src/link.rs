//! One established connection, as the rest of the crate sees it. The tasks that run it are in
//! `driver`.
//!
//! A link *retires* when either end says goodbye: both finish their event streams, read the
//! other's to its end, say so, and only then close. A link that *fails* closes at once.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use mesh_wire::frame::FrameType;
use mesh_wire::{Envelope, Protocol, codec};
use parking_lot::Mutex;
use quinn::{Connection, RecvStream, SendStream};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use crate::channel::{Channel, UsageGuard};
use crate::compression::Compression;
use crate::config::Config;
use crate::error::LinkError;
use crate::frames::FrameQueue;
use crate::hello::RemoteNode;
use crate::status::{LinkState, LinkStatus, Path};
use crate::traffic::PeerTraffic;

/// The reason with which a link retires when its two nodes have a newer one.
pub(crate) const REPLACED: &str = "a newer link replaces it";

/// The body of a ping, and of the pong that echoes it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Heartbeat {
    /// Microseconds since the link started, on the clock of the end that pings.
    pub(crate) sent: u64,
    /// Whether the end that pings needs the link even when it is idle.
    pub(crate) wanted: bool,
}

/// The latest answer to a heartbeat.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Pong {
    /// When its ping was sent, counted from the start of the link.
    pub(crate) sent: Duration,
    pub(crate) round_trip: Duration,
}

/// How far a retiring link has got.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct Drain {
    /// This end has read the peer's events to their end.
    pub(crate) read: bool,
    /// The peer has read this end's events to their end.
    pub(crate) written: bool,
}

/// A connection that has completed its handshake.
pub(crate) struct Link {
    pub(crate) remote: RemoteNode,
    pub(crate) relayed: bool,
    pub(crate) started: Instant,
    pub(crate) connection: Connection,
    pub(crate) traffic: Arc<PeerTraffic>,
    /// The frames that wait for the control stream.
    pub(crate) control: FrameQueue,
    /// The relayed packets that wait for their stream.
    pub(crate) relay_packets: FrameQueue,
    /// Cancelled once the link takes no more traffic, because it is retiring or has failed.
    pub(crate) ending: CancellationToken,
    /// Cancelled once this end has refused the link, and waits only for the peer to read why.
    pub(crate) refused: CancellationToken,
    /// The first reason that was given for ending the link.
    reason: OnceLock<LinkError>,
    pub(crate) drain: watch::Sender<Drain>,
    pub(crate) healthy: AtomicBool,
    /// Set by incoming events and outgoing relayed packets, and cleared at each heartbeat.
    pub(crate) used: AtomicBool,
    /// Whether it has ever carried a channel.
    pub(crate) had_channel: AtomicBool,
    pub(crate) pong: watch::Sender<Option<Pong>>,
    /// The address at which the peer says that it sees this node.
    pub(crate) observed_address: Mutex<Option<SocketAddr>>,
}

impl Link {
    pub(crate) fn new(
        connection: Connection,
        remote: RemoteNode,
        relayed: bool,
        traffic: Arc<PeerTraffic>,
        config: &Config,
    ) -> Self {
        Self {
            remote,
            relayed,
            started: Instant::now(),
            connection,
            traffic,
            control: FrameQueue::new(config.control_queue),
            relay_packets: FrameQueue::new(config.control_queue),
            ending: CancellationToken::new(),
            refused: CancellationToken::new(),
            reason: OnceLock::new(),
            drain: watch::Sender::default(),
            healthy: AtomicBool::new(true),
            used: AtomicBool::new(false),
            had_channel: AtomicBool::new(false),
            pong: watch::Sender::new(None),
            observed_address: Mutex::new(None),
        }
    }

    /// Ends the link without losing an event.
    pub(crate) fn retire(&self, reason: &str) {
        if self.reason.set(LinkError::lost(reason)).is_ok() {
            self.control.push(FrameType::GOODBYE, reason.as_bytes());
            self.ending.cancel();
        }
    }

    /// Starts to retire the link because the peer has said goodbye.
    pub(crate) fn retired_by_peer(&self, reason: LinkError) {
        let _ = self.reason.set(reason);
        self.ending.cancel();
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

    /// Closes the connection after a failure. If the peer may have missed events, the next link
    /// will tell it how many.
    pub(crate) fn close_after(&self, error: &LinkError) {
        let _ = self.reason.set(error.clone());
        error.close(&self.connection);
        self.ending.cancel();
        if !self.drain.borrow().written {
            self.traffic.outbox.link_broke();
        }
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

    /// Queues an envelope for the peer. Returns whether there was room.
    pub(crate) fn send_envelope(&self, envelope: &Envelope) -> bool {
        if envelope.protocol == Protocol::RELAY {
            self.used.store(true, Relaxed);
            self.relay_packets.push_envelope(envelope)
        } else {
            self.control.push_envelope(envelope)
        }
    }

    /// Sends a heartbeat, and returns its time since the start of the link.
    pub(crate) fn ping(&self, wanted: bool) -> Duration {
        let sent = self.started.elapsed().as_micros() as u64;
        self.control.push(FrameType::PING, &codec::encode(&Heartbeat { sent, wanted }));
        Duration::from_micros(sent)
    }

    /// Sends a heartbeat, and returns whether the peer answers it. It waits for four round trips or
    /// one second, whichever is longer, but no longer than `limit`.
    pub(crate) async fn answers(&self, limit: Duration) -> bool {
        let mut pongs = self.pong.subscribe();
        let asked = self.ping(true);
        let answered = pongs.wait_for(|pong| pong.is_some_and(|pong| pong.sent >= asked));
        let wait = (self.connection.rtt() * 4).max(Duration::from_secs(1)).min(limit);
        let outcome = timeout(wait, self.ending.run_until_cancelled(answered)).await;
        matches!(outcome, Ok(Some(Ok(_))))
    }

    pub(crate) async fn open_channel(&self, usage: UsageGuard) -> Result<Channel, LinkError> {
        let streams = self.connection.open_bi().await.map_err(LinkError::from_connection)?;
        Ok(self.channel(streams, usage))
    }

    pub(crate) fn channel(&self, streams: (SendStream, RecvStream), usage: UsageGuard) -> Channel {
        self.had_channel.store(true, Relaxed);
        Channel::new(self.remote.clone(), streams, usage, self.traffic.budget.reservation())
    }

    /// Opens a one-way stream, and writes the byte that says what it carries.
    pub(crate) async fn open_stream(&self, kind: u8) -> Result<SendStream, LinkError> {
        let mut stream = self.connection.open_uni().await.map_err(LinkError::from_connection)?;
        stream.write_all(&[kind]).await.map_err(LinkError::from_write)?;
        Ok(stream)
    }

    pub(crate) fn path(&self) -> Path {
        if self.relayed { Path::Relayed } else { Path::Direct(self.connection.remote_address()) }
    }

    pub(crate) fn status(&self) -> LinkStatus {
        let (outbox, packets) = (self.traffic.outbox.status(), self.connection.stats());
        LinkStatus {
            id: self.traffic.id,
            name: self.remote.claims().name().clone(),
            path: self.path(),
            outbound: self.is_outbound(),
            state: if self.is_healthy() { LinkState::Healthy } else { LinkState::Unhealthy },
            round_trip: self.pong.borrow().map(|pong| pong.round_trip),
            queued_bytes: outbox.bytes,
            lagging: outbox.lagging,
            events_sent: outbox.sent,
            events_dropped: outbox.dropped,
            events_received: self.traffic.events_received.load(Relaxed),
            reconnects: self.traffic.links_made.load(Relaxed).saturating_sub(1),
            send_delay: outbox.delay,
            bytes_sent: packets.udp_tx.bytes,
            bytes_received: packets.udp_rx.bytes,
            bytes_saved: self.remote.compression.as_ref().map_or(0, Compression::saved),
        }
    }
}
