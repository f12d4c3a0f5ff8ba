//! The route envelope, which carries a message over several links.

use bytes::{BufMut, Bytes, BytesMut};

use crate::frame::{self, FrameType};
use crate::{NodeId, WireError};

/// Which protocol an envelope's payload belongs to. Nodes forward the ones they do not know.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Protocol(pub u8);

impl Protocol {
    /// Membership.
    pub const SWIM: Self = Self(1);
    /// The distributed hash table.
    pub const KAD: Self = Self(2);
    /// The directory of adverts.
    pub const DIRECTORY: Self = Self(3);
    /// An encrypted packet of a QUIC link between source and destination.
    pub const RELAY: Self = Self(4);
    /// Messages about which node holds which stored events.
    pub const STORE: Self = Self(5);
}

const HAS_VIA: u8 = 1;

/// A message on its way between two nodes of a realm that may have no link.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Envelope {
    /// The node that sent it. Only the first hop can verify this, so protocols sign what matters in a
    /// payload.
    pub source: NodeId,
    /// The node that it is for.
    pub destination: NodeId,
    /// A node to reach first, set where routing by distance met a dead end.
    pub via: Option<NodeId>,
    /// The links crossed so far.
    pub hops: u8,
    /// The most links that it may cross.
    pub hop_limit: u8,
    /// The protocol that the payload belongs to.
    pub protocol: Protocol,
    /// The message.
    pub payload: Bytes,
}

impl Envelope {
    /// The hop limit of a new envelope.
    pub const DEFAULT_HOP_LIMIT: u8 = 10;
    /// The largest payload.
    pub const MAX_PAYLOAD: usize = 256 << 10;
    /// The largest frame body: payload, fixed fields and `via`.
    pub const MAX_BODY: usize = Self::MAX_PAYLOAD + 100;

    /// An envelope that has crossed no link yet.
    pub fn new(source: NodeId, destination: NodeId, protocol: Protocol, payload: Bytes) -> Self {
        let hop_limit = Self::DEFAULT_HOP_LIMIT;
        Self { source, destination, via: None, hops: 0, hop_limit, protocol, payload }
    }

    /// Counts one more link. Returns `false`, and changes nothing, at the hop limit.
    #[must_use]
    pub fn take_hop(&mut self) -> bool {
        let allowed = self.hops < self.hop_limit;
        self.hops += u8::from(allowed);
        allowed
    }

    /// The length of the frame's body.
    pub fn body_len(&self) -> usize {
        68 + self.via.map_or(0, |_| 32) + self.payload.len()
    }

    /// Appends the envelope as a frame.
    pub fn encode(&self, out: &mut BytesMut) {
        frame::put_header(out, FrameType::ENVELOPE, self.body_len());
        let flags = self.via.map_or(0, |_| HAS_VIA);
        out.put_slice(&[flags, self.protocol.0, self.hops, self.hop_limit]);
        for id in [self.source, self.destination].iter().chain(&self.via) {
            out.put_slice(id.as_bytes());
        }
        out.put_slice(&self.payload);
    }

    /// Decodes the body of an [`ENVELOPE`](FrameType::ENVELOPE) frame.
    pub fn decode(body: &Bytes) -> Result<Self, WireError> {
        let (&[flags, protocol, hops, hop_limit], mut rest) =
            body.split_first_chunk().ok_or(WireError::Truncated("route header"))?;
        if flags & !HAS_VIA != 0 {
            return Err(WireError::Invalid("route flags"));
        }
        if hops > hop_limit {
            return Err(WireError::Invalid("hop count"));
        }
        let mut id = |field| {
            let (id, after) = rest.split_first_chunk().ok_or(WireError::Truncated(field))?;
            rest = after;
            Ok::<_, WireError>(NodeId::from_bytes(*id))
        };
        let (source, destination) = (id("source")?, id("destination")?);
        let via = (flags & HAS_VIA != 0).then(|| id("waypoint")).transpose()?;
        if rest.len() > Self::MAX_PAYLOAD {
            return Err(WireError::TooLarge { size: rest.len() as u64, limit: Self::MAX_PAYLOAD });
        }
        let (protocol, payload) = (Protocol(protocol), body.slice_ref(rest));
        Ok(Self { source, destination, via, hops, hop_limit, protocol, payload })
    }
}
