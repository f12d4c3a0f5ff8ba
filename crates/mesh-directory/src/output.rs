//! What the state machine asks its driver to do.

use bytes::Bytes;
use mesh_event::Confirmation;
use mesh_kad::Neighbourhood;
use mesh_wire::{NodeId, Protocol};

use crate::advert::{Advert, Prefix};

/// What the control plane wants done. The order matters: an advert comes before its confirmation.
#[derive(Debug)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's doc covers its fields")]
pub enum Output {
    /// Send an envelope. `path` picks among first hops.
    Send { to: NodeId, protocol: Protocol, payload: Bytes, path: u8 },
    /// A member is live at this address.
    MemberUp { id: NodeId, address: String, boot: u64 },
    /// A live member's record has changed.
    MemberChanged { id: NodeId },
    /// A member died or left.
    MemberDown { id: NodeId, died: bool },
    /// Keep links to these members; with `keep_all`, close no other either.
    Overlay { peers: Vec<NodeId>, keep_all: bool },
    /// Dial this member once, unless it is linked: it is silent, perhaps for want of a route.
    Seek(NodeId),
    /// The links that other nodes advertise have changed.
    Neighbourhood(Neighbourhood),
    /// Add another node's advert to the routing table, or remove it.
    Advert { node: NodeId, advert: Advert, present: bool },
    /// The answer to [`Control::confirm`](crate::Control::confirm).
    Confirmed { token: u64, confirmation: Confirmation },
    /// The answer to [`Control::watch`](crate::Control::watch).
    Watched { prefix: Prefix, found: bool },
    /// A node, or any if `None`, may have published while it had no advert of this one's.
    OutOfTouch(Option<NodeId>),
    /// The node has joined, and its directory is in sync.
    Ready,
    /// Store this boot count.
    BootRaised(u64),
}
