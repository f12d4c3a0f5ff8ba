//! The status, events and counters that links report.

use std::net::SocketAddr;
use std::time::Duration;

use mesh_wire::{NodeId, NodeName};

use crate::error::LinkError;

/// How a link's packets travel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Path {
    /// Straight to this address.
    Direct(SocketAddr),
    /// In envelopes through other nodes, which cannot read them.
    Relayed,
}

/// Whether a link answers heartbeats.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum LinkState {
    /// The link answers heartbeats.
    Healthy,
    /// The link has missed [several](crate::Config::unhealthy_after) heartbeats in a row, and no
    /// envelopes are routed over it.
    Unhealthy,
}

/// A change in a link.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum LinkEvent {
    /// A link came up, replaced an older one, or answers heartbeats again.
    Healthy(NodeId),
    /// The link has missed [several](crate::Config::unhealthy_after) heartbeats in a row.
    Unhealthy(NodeId),
    /// There is no link to the node any more.
    Disconnected(NodeId, LinkError),
    /// An attempt to link failed, at either end. Holds the other end's address.
    Failed(String, LinkError),
}

/// One live link.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct LinkStatus {
    /// The peer's id.
    pub id: NodeId,
    /// The peer's name.
    pub name: NodeName,
    /// How packets travel.
    pub path: Path,
    /// Whether this node dialled.
    pub outbound: bool,
    /// Whether the link answers heartbeats.
    pub state: LinkState,
    /// The round trip of the latest heartbeat.
    pub round_trip: Option<Duration>,
    /// The bytes of events that wait to be sent.
    pub queued_bytes: usize,
    /// Whether the link has stalled, and drops events instead of making publishers wait.
    pub lagging: bool,
    /// The events handed to links to this peer.
    pub events_sent: u64,
    /// The events for this peer that were dropped.
    pub events_dropped: u64,
    /// The bytes of the QUIC packets sent on this link.
    pub bytes_sent: u64,
    /// The bytes of the QUIC packets received on this link.
    pub bytes_received: u64,
    /// The bytes that [compression](crate::Features::COMPRESSION) saved on this link, in both
    /// directions together.
    pub bytes_saved: u64,
    /// The QoS 0 events that came on links from this peer.
    pub events_received: u64,
    /// How many links to this peer were made after the first, since it became a member.
    pub reconnects: u64,
    /// For each write to the link, how long its oldest event had been queued.
    pub send_delay: mesh_telemetry::Timings,
}

/// Totals over one realm's links since the start.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Events dropped before they were sent.
    pub events_dropped: u64,
    /// Other nodes' envelopes that this one passed on.
    pub envelopes_forwarded: u64,
    /// Envelopes dropped at their hop limit.
    pub envelopes_expired: u64,
    /// Envelopes dropped for want of a route or of room in a queue.
    pub envelopes_dropped: u64,
    /// The bytes of other nodes' relayed packets that this one passed on.
    pub relayed_bytes: u64,
    /// Other nodes' relayed packets that were dropped because [relaying](crate::Config::relay) is
    /// off, or at its limit.
    pub relay_refused: u64,
    /// Links that this node refused or closed for the peer's certificate.
    pub certificates_refused: u64,
}
